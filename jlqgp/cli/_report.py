"""The option `--report`."""

import shlex
from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

from ._output import progress_bar

if TYPE_CHECKING:
    from jlqgp.production import Comparison, LineState, Plan, Plant, Replay

# The words of the running command, which the report shows as the way to make it again.
command_line: ContextVar[list[str]] = ContextVar("command_line")


def write_report(
    path: Path,
    plant: "Plant | Mapping[str, Plant]",
    result: "Plan | Comparison | Replay",
    start: "LineState | Mapping[str, LineState] | None",
    seed: int,
    read: Mapping[Path, bytes],
    warnings: list[str],
) -> None:
    """Write the page, with the inputs as they were `read`: the files may have changed since."""
    from jlqgp.production.report._write import write_page

    command = shlex.join(["jlqgp", *command_line.get()])
    with progress_bar() as progress:
        progress("Writing the report", 0, 1)
        write_page(path, plant, result, start, seed, read, command, warnings)
