"""Policy files: a tuned policy as TOML, with the line that it was tuned for."""

import warnings
from collections.abc import Collection
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath, read_toml
from jlqgp.production.files.text._words import listing, quote, suggestion
from jlqgp.production.files.text._write import write_toml

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant
    from jlqgp.production.policies import Policy

FORMAT = 2  # 1 has no [checksums]
_REWRITE_HINT = "Write it again with `jlqgp tune --out` or `jlqgp plan --out`."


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

    policy._check(plant)
    tables = {
        "line": _line_names(plant),
        "tuned_for": _plant_parameters(plant),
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
    from jlqgp.production.policies import BY_NAME

    document = _read_document(path)
    name = document.get("policy")
    if not isinstance(name, str) or name not in BY_NAME:
        raise InputError(f"{path}: policy is {quote(name)}. {suggestion(str(name), BY_NAME)}")
    if difference := _line_difference(
        _table(path, document, "line", _line_names(plant)), _line_names(plant)
    ):
        raise InputError(
            f"{path}: this policy is for another line: {difference}. Tune one for this plant with "
            "`jlqgp tune`."
        )
    kind = BY_NAME[name]
    fields = _table(path, document, "weights", kind._weight_names(), kind._optional_weights())
    if "maintenance" in document:
        fields |= _table(path, document, "maintenance", ["pm_interval"])
    try:
        policy = kind(**{key: _numbers(key, value) for key, value in fields.items()})
        policy._check(plant)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    if doubt := _describe_changes(path, document, plant, policy):
        warnings.warn(f"{path}: {doubt}", stacklevel=2)
    return policy


def _describe_changes(path: FilePath, document: Document, plant: "Plant", policy: "Policy") -> str:
    """How the plant differs from that which the policy was tuned for, or "" if it does not."""
    from jlqgp.production._model.checksums import checksum_fields

    current = _plant_parameters(plant)
    saved = _table(path, document, "tuned_for", current)
    changed = [key for key in current if not _alike(saved[key], current[key])]
    has_checksums = document["format"] != 1
    if has_checksums:
        now = checksum_fields(plant)
        then = document.get("checksums")
        if not isinstance(then, dict):
            raise InputError(f"{path}: [checksums] is missing. {_REWRITE_HINT}")
        changed += [key for key in now | then if now.get(key) != then.get(key)]
    sentences = []
    if changed:
        sentences.append(
            f"the plant's {listing(dict.fromkeys(changed))} differed when this policy was tuned. "
            "It runs, but a new one may cost less."
        )
    if not has_checksums and policy.weights():
        subject = "The file" if changed else "the file"
        sentences.append(
            f"{subject} has format 1, which cannot show whether costs, buffers, yields or due "
            f"times have changed. {_REWRITE_HINT}"
        )
    return " ".join(sentences)


def _read_document(path: FilePath) -> Document:
    """Parse a policy file, and check its format, its top-level keys and that it is complete."""
    document = read_toml(path, f"It may be cut short or damaged. {_REWRITE_HINT}")
    version = document.get("format")
    # A file with only its format so far was cut short, which is reported below.
    if "policy" not in document and len(document) > 1:
        raise InputError(f"{path}: this is not a policy file. Give one that `jlqgp tune` wrote.")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"{path}: the file has format {version}, and this jlqgp reads up to {FORMAT}. "
            "Upgrade jlqgp."
        )
    if "end" not in document:
        raise InputError(f"{path}: the file is cut short: it has no [end]. {_REWRITE_HINT}")
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{path}: format is {quote(version)}. Write format = {FORMAT}.")
    known = ("format", "policy", "line", "tuned_for", "weights", "maintenance", "end")
    known += () if version == 1 else ("checksums",)
    for key in [key for key in document if key not in known] + list(document["end"] or ()):
        raise InputError(f"{path}: {quote(key)} does not belong there. {suggestion(key, known)}")
    return document


def _table(
    path: FilePath,
    document: Document,
    name: str,
    keys: Collection[str],
    optional: Collection[str] = (),
) -> Document:
    """The TOML table `name`, which must have these keys, but for the optional, and no others."""
    table = document.get(name)
    if not isinstance(table, dict):
        raise InputError(f"{path}: [{name}] is missing. {_REWRITE_HINT}")
    for key in table.keys() - set(keys):
        raise InputError(f"{path}: [{name}] has no field {quote(key)}. {suggestion(key, keys)}")
    for key in keys:
        if key not in table and key not in optional:
            raise InputError(f"{path}: [{name}] lacks {key}. {_REWRITE_HINT}")
    return table


def _numbers(key: str, value: object) -> Float[np.ndarray, "..."]:
    cells = np.array(value, dtype=object)
    if not all(type(cell) in (int, float) for cell in cells.flat):
        raise InputError(
            f"{key} is not a list of numbers, or of equally long such lists. {_REWRITE_HINT}"
        )
    return cells.astype(float)


def _line_names(plant: "Plant") -> Document:
    """The names of the stages, and of the workstations in each."""
    stations, stages = plant.workstations, plant.stages.names
    members = [
        [name for name, own in zip(stations.names, stations.stage, strict=True) if own == stage]
        for stage in range(len(stages))
    ]
    return {"stages": list(stages), "workstations": members}


def _plant_parameters(plant: "Plant") -> Document:
    """The main parameters of a plant, which the file holds as numbers."""
    from jlqgp.production._model.known import demand_in_all

    stations = plant.workstations
    parameters = {key: getattr(stations, key) for key in ("rate", "mtbf", "max_life", "mttr")}
    parameters |= {"horizon": plant.horizon, "review": plant.review}
    return {key: x.tolist() for key, x in parameters.items()} | {"demand": demand_in_all(plant)}


def _alike(saved: ArrayLike, current: ArrayLike) -> bool:
    """Whether two values agree, with a tolerance that covers a file written in float32."""
    try:
        return np.shape(saved) == np.shape(current) and np.allclose(
            saved, current, rtol=1e-5, atol=0
        )
    except (TypeError, ValueError):
        return False


def _line_difference(saved: Document, current: Document) -> str:
    """The first difference between the names of two lines in words, or "" if there is none."""

    def shown(names: object) -> str:
        return listing(map(quote, names if isinstance(names, list) else [names]))

    if saved["stages"] != current["stages"]:
        return (
            f"it has the stages {shown(saved['stages'])}, and the plant {shown(current['stages'])}"
        )
    members = saved["workstations"]
    if not isinstance(members, list) or len(members) != len(current["stages"]):
        return "its workstations are not one list a stage"
    for stage, old, new in zip(current["stages"], members, current["workstations"], strict=True):
        if old != new:
            own = f"its {quote(stage)} has the workstations {shown(old)}"
            return f"{own}, and the plant's {shown(new)}"
    return ""
