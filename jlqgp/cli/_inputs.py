"""The options of the commands that simulate, and what they turn into.

The readers are imported late throughout, so that `--help` need not wait for them.
"""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter, validators

from .. import production
from ..production._errors import InputError

if TYPE_CHECKING:
    from ..production import LineState, Plant, Policy

Rule = Annotated[
    str,
    Parameter(
        name="--policy", help="target, hedging, paper, catch-up, demand, flat-out or a policy file."
    ),
]
Paths = Annotated[
    int | None,
    Parameter(
        name="--paths",
        help="How many fresh paths to test on. By default enough to know each cost to 0.3%.",
        validator=validators.Number(gte=2, lt=2**32),
    ),
]
Status = Annotated[
    Path | None, Parameter(name="--status", help="A status file to start from, in place of time 0.")
]
Service = Annotated[
    str | None,
    Parameter(
        name="--service",
        help="The least chance of meeting demand, as 0.95 or 95%.",
        allow_leading_hyphen=True,
    ),
]


def start_up(plant: Path, status: Path | None) -> tuple["Plant", "LineState | None"]:
    """Read the plant and its status, in double precision."""
    import jax

    jax.config.update("jax_enable_x64", True)
    line = production.read_plant(plant)
    return line, None if status is None else production.read_status(status, line)


def rule_for(text: str, plant: "Plant") -> "Policy | str":
    """A policy's name as it is, or the policy in that file."""
    from ..production.files._text import suggestion
    from ..production.policies import BY_NAME

    if text in BY_NAME:
        return text
    if not os.path.exists(text):
        raise InputError(
            f"--policy {text}: there is no such policy or file. {suggestion(text, BY_NAME)}"
        )
    return production.read_policy(text, plant)


def chance(text: str | None) -> float | None:
    from ..production.files._quantities import share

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
    from ..production.files._dates import plan_time

    try:
        return None if text is None else plan_time(text, plant.start)
    except ValueError as error:
        raise InputError(f"{flag} {text}: {error}") from None


def check_outputs(outputs: list[Path | None], inputs: list[Path | None]) -> None:
    """Before any long work: each output can be written, and replaces no input or other output."""
    from ..production.files import check_writable

    taken = [os.path.realpath(path) for path in inputs if path is not None]
    for path in filter(None, outputs):
        check_writable(path)
        if (real := os.path.realpath(path)) in taken:
            raise InputError(f"{path}: this command already uses that file. Write to another one.")
        taken.append(real)
