"""Turn the text of options into the arguments of production's functions.

The readers are imported late, so that `--help` need not wait for them.
"""

import os
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jlqgp import production
from jlqgp.production import InputError
from jlqgp.production._common.words import suggestion
from jlqgp.production.files.text._source import record_reads
from jlqgp.production.files.text._write import check_outputs

from ._cautions import caution, list_cautions

if TYPE_CHECKING:
    from jlqgp.production import LineState, Plant, Policy


@contextmanager
def reading_inputs(*outputs: Path | None) -> Iterator[dict[Path, bytes]]:
    """Record the files that are read in the block, then check `outputs` against them.

    So a command finds out before its long work that an output cannot be written, or would replace
    an input. Yields the content of each file read, for the report.
    """
    with record_reads() as read:
        yield read
    check_outputs(outputs, read)


def read_line(
    plant: Path, status: Path | None, progress: Callable[[str, int, int], None]
) -> tuple["Plant", "LineState | None"]:
    """Switch JAX to double precision, and read the plant and its status file, if any."""
    progress("Starting", 0, 1)  # before JAX is imported, which takes a second or two
    import jax

    jax.config.update("jax_enable_x64", True)
    line = production.read_plant(plant)
    start = None if status is None else production.read_status(status, line)
    progress("Starting", 1, 1)
    return line, start


def read_starts(status: Path, plants: Mapping[str, "Plant"]) -> dict[str, "LineState"]:
    """Read the first plant's status for it and for each what-if. Messages name their plant."""
    starts = {}
    base = None
    for name, plant in plants.items():
        try:
            with warnings.catch_warnings(record=True, action="always") as assumed:
                starts[name] = production.read_status(status, plant, base=base)
        except InputError as error:
            remedy = f" The status fits the first plant, so {name} may be the file to change."
            raise InputError(f"{name}: {error}{remedy * (base is not None)}") from None
        for message in (str(warning.message) for warning in assumed):
            if message not in list_cautions():
                caution(message if base is None else f"{name}: {message}")
        base = base or plant
    return starts


def resolve_policy(text: str, plant: "Plant") -> "Policy | str":
    """The value of `--policy`: a policy's name unchanged, or the policy read from that file."""
    from jlqgp.production.policies import BY_NAME

    if text in BY_NAME:
        return text
    if not os.path.exists(text):
        raise InputError(
            f"--policy {text}: there is no such policy or file. {suggestion(text, BY_NAME)}"
        )
    return production.read_policy(text, plant)


def parse_service(text: str | None) -> float | None:
    """The value of `--service` as a probability."""
    from jlqgp.production.files.text._quantities import share

    if text is None:
        return None
    try:
        level = share(text)
    except ValueError:
        level = None
    if level is None or not 0 < level < 1:
        raise InputError(f"--service {text}: give a chance between 0 and 1, such as 0.95 or 95%.")
    return level


def parse_time(flag: str, text: str | None, plant: "Plant") -> float | None:
    """An option's date or hours as hours from time 0."""
    from jlqgp.production.files.text._dates import plan_time

    try:
        return None if text is None else plan_time(text, plant.start)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None


def column_map(columns: list[str] | None) -> dict[str, str]:
    """The `--column` options as the `columns` argument of a reader."""
    return parse_pairs("--column", columns, 'workstation="Asset ID"')


def parse_pairs(flag: str, options: list[str] | None, example: str) -> dict[str, str]:
    """The values of a repeated option of the form NAME=VALUE."""
    mapping = {}
    for option in options or []:
        name, equals, value = (part.strip().strip('"') for part in option.partition("="))
        if not (equals and value):
            raise InputError(f"{flag} {option}: write NAME=VALUE, as in {flag} {example}.")
        if mapping.setdefault(name, value) != value:
            raise InputError(f"{flag} {name} is given twice. Keep one.")
    return mapping
