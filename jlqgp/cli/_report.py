"""The option `--report`."""

import shlex
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

from ._output import progress_bar

if TYPE_CHECKING:
    from jlqgp.production import Comparison, LineState, Plan, Plant, Replay

command_line: ContextVar[list[str]] = ContextVar("command_line")


def write_report(
    path: Path,
    plant: "Plant | Mapping[str, Plant]",
    result: "Plan | Comparison | Replay",
    start: "LineState | None",
    seed: int,
    read: Mapping[Path, bytes],
) -> None:
    """The page records the inputs as they were `read`: the user may have changed them since."""
    from jlqgp.production.report._write import write_page

    command = shlex.join(["jlqgp", *command_line.get()])
    with progress_bar() as progress:
        progress("Writing the report", 0, 1)
        write_page(path, plant, result, start, seed, read, command)
