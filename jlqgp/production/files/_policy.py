"""Policy files: a tuned policy as TOML, with the line that it was tuned for."""

import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING, Annotated

import numpy as np
from pydantic import PlainValidator

from jlqgp.production._common.words import NameIndex, listing, quote, suggestion
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._fields import Section, check_format, validate
from jlqgp.production.files.text._source import FilePath, read_toml
from jlqgp.production.files.text._write import write_toml

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant
    from jlqgp.production.policies import Policy

FORMAT = 2  # 1 has no [checksums]
_REWRITE_HINT = "Write it again with `jlqgp tune --out` or `jlqgp plan --out`."


def _parse_numbers(value: object) -> np.ndarray:
    cells = np.array(value, dtype=object)
    if not all(type(cell) in (int, float) for cell in cells.flat):
        raise ValueError(
            f"this is not a list of numbers, or of equally long lists. {_REWRITE_HINT}"
        )
    return cells.astype(float)


_Numbers = Annotated[np.ndarray, PlainValidator(_parse_numbers)]


class _Line(Section):
    stages: list[str]
    workstations: list[list[str]]


class _Maintenance(Section):
    pm_interval: _Numbers


class _PolicyFile(Section):
    format: int
    policy: str
    line: _Line
    tuned_for: dict[str, _Numbers]
    checksums: dict[str, str] | None = None
    weights: dict[str, _Numbers]
    maintenance: _Maintenance | None = None
    end: Section


def write_policy(path: FilePath, plant: "Plant", policy: "Policy") -> None:
    """Write a policy to a TOML file, for `read_policy` or the command line's `--policy`.

    The file also records the names of the line, its main parameters and checksums of the rest, so
    that reading it for another plant is noticed.

    Args:
        path: the file to write. It is written whole or not at all.
        plant: the line that the policy is for.
        policy: one of jlqgp's policies, such as the `policy` of a `plan` or `tune` result. Its
            weights and any PM intervals are written exactly.

    Returns:
        None.

    Raises:
        InputError: the policy's weights do not fit the plant, or the file cannot be written.

    Example:
        >>> import tomllib
        >>> from pathlib import Path
        >>> from jlqgp import production
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> production.write_policy("policy.toml", plant, production.HedgingPolicy([20.0, 40.0]))
        >>> tomllib.loads(Path("policy.toml").read_text())["weights"]
        {'stock': [20.0, 40.0]}
    """
    from jlqgp.production._model.checksums import checksum_fields
    from jlqgp.production._model.tuned_for import list_members, list_parameters

    policy._check(plant)
    tables = {
        "line": {"stages": plant.stages.names, "workstations": list_members(plant)},
        "tuned_for": list_parameters(plant),
        "checksums": checksum_fields(plant),
        "weights": policy.weights(),
    }
    if policy.pm_interval is not None:
        tables["maintenance"] = {"pm_interval": policy.pm_interval.tolist()}
    comment = "A jlqgp policy. Lists follow the order of [line], and [end] shows that it is whole."
    write_toml(path, comment, {"format": FORMAT, "policy": policy.name, **tables, "end": {}})


def read_policy(path: FilePath, plant: "Plant") -> "Policy":
    """Read a policy file that `write_policy`, `jlqgp tune` or `jlqgp plan` wrote.

    If the plant differs from that which the policy was written for, in anything but its start
    date and the orders' names, a `UserWarning` names the fields. The policy still runs.

    Args:
        path: the policy file.
        plant: the line to use the policy on. It must have the same stages and workstations as the
            file, by name and in order.

    Returns:
        The policy, of the class that was written, with its weights and any PM intervals.

    Raises:
        InputError: the file cannot be read, is damaged or cut short, has a later format, or is for
            another line.

    Example:
        >>> from jlqgp import production
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> production.write_policy("policy.toml", plant, production.HedgingPolicy([20.0, 40.0]))
        >>> policy = production.read_policy("policy.toml", plant)
        >>> policy.name, policy.stock.tolist()
        ('hedging', [20.0, 40.0])
    """
    from jlqgp.production._model.tuned_for import compare_names, list_changes, list_parameters
    from jlqgp.production.policies import BY_NAME

    file = _load(path)
    if difference := compare_names(file.line.stages, file.line.workstations, plant):
        raise InputError(
            f"{path}: this policy is for another line: {difference}. Tune one for this plant with "
            "`jlqgp tune`."
        )
    names = NameIndex(BY_NAME)
    kind = BY_NAME[names.names[names.find(file.policy, f"{path}: there is no policy")]]
    _check_keys(file.weights, kind._weight_names(), f"{path}: [weights]", kind._optional_weights())
    _check_keys(file.tuned_for, list_parameters(plant), f"{path}: [tuned_for]")
    try:
        policy = kind(**file.weights, **dict(file.maintenance or {}))
        policy._check(plant)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    doubts = []
    if changed := list_changes(file.tuned_for, file.checksums, plant):
        doubts.append(
            f"the plant's {listing(changed)} differed when this policy was tuned. "
            "It runs, but a new one may cost less."
        )
    if file.checksums is None and policy.weights():
        doubts.append(
            f"{'The' if changed else 'the'} file has format 1, which cannot show whether costs, "
            f"buffers, yields or due times have changed. {_REWRITE_HINT}"
        )
    if doubts:
        warnings.warn(f"{path}: {' '.join(doubts)}", stacklevel=2)
    return policy


def _load(path: FilePath) -> _PolicyFile:
    """Parse a policy file, and check that it is one and is complete."""
    document = read_toml(path, f"It may be cut short or damaged. {_REWRITE_HINT}")
    # A file with only its format so far was cut short.
    if "policy" not in document and len(document) > 1:
        raise InputError(f"{path}: this is not a policy file. Give one that `jlqgp tune` wrote.")
    check_format(document, path, FORMAT)
    if "end" not in document:
        raise InputError(f"{path}: the file is cut short: it has no [end]. {_REWRITE_HINT}")
    file = validate(_PolicyFile, document, str(path))
    if file.format > 1 and file.checksums is None:
        raise InputError(f"{path}: [checksums] is missing. {_REWRITE_HINT}")
    return file


def _check_keys(
    table: Document, keys: Collection[str], place: str, optional: Collection[str] = ()
) -> None:
    """Refuse a table that lacks one of these keys, other than the optional, or has another."""
    for key in table.keys() - set(keys):
        raise InputError(f"{place} has no field {quote(key)}. {suggestion(key, keys)}")
    for key in set(keys) - table.keys() - set(optional):
        raise InputError(f"{place} lacks {key}. {_REWRITE_HINT}")
