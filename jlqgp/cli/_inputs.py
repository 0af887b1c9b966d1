"""What the options turn into.

The readers are imported late, so that `--help` need not wait for them.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from jlqgp import production
from jlqgp.production import InputError
from jlqgp.production.files.text._source import recording
from jlqgp.production.files.text._words import suggestion
from jlqgp.production.files.text._write import check_outputs

if TYPE_CHECKING:
    from jlqgp.production import LineState, Plant, Policy


@contextmanager
def reading_before(*outputs: Path | None) -> Iterator[dict[Path, bytes]]:
    """Read a command's inputs in here. Then no output can replace one, or fail after the work."""
    with recording() as read:
        yield read
    check_outputs(outputs, read)


def start_up(plant: Path, status: Path | None) -> tuple["Plant", "LineState | None"]:
    """Read the plant and its status, in double precision."""
    import jax

    jax.config.update("jax_enable_x64", True)
    line = production.read_plant(plant)
    return line, None if status is None else production.read_status(status, line)


def rule_for(text: str, plant: "Plant") -> "Policy | str":
    """A policy's name as it is, or the policy in that file."""
    from jlqgp.production.policies import BY_NAME

    if text in BY_NAME:
        return text
    if not os.path.exists(text):
        raise InputError(
            f"--policy {text}: there is no such policy or file. {suggestion(text, BY_NAME)}"
        )
    return production.read_policy(text, plant)


def chance(text: str | None) -> float | None:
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


def moment(flag: str, text: str | None, plant: "Plant") -> float | None:
    from jlqgp.production.files.text._dates import plan_time

    try:
        return None if text is None else plan_time(text, plant.start)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None


def column_map(columns: list[str] | None) -> dict[str, str]:
    """The `--column` options as the `columns` argument of a reader."""
    return pairs("--column", columns, 'workstation="Asset ID"')


def pairs(flag: str, options: list[str] | None, example: str) -> dict[str, str]:
    """The values of a repeated option of the form NAME=VALUE."""
    mapping = {}
    for option in options or []:
        name, equals, value = (part.strip().strip('"') for part in option.partition("="))
        if not (equals and value):
            raise InputError(f"{flag} {option}: write NAME=VALUE, as in {flag} {example}.")
        if mapping.setdefault(name, value) != value:
            raise InputError(f"{flag} {name} is given twice. Keep one.")
    return mapping
