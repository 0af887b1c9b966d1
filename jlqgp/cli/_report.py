"""The option `--report`."""

import shlex
from collections.abc import Callable
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any

from cyclopts import Parameter

from ._inputs import check_outputs
from ._output import progress_bar

Report = Annotated[
    Path | None,
    Parameter(name="--report", help="An HTML page to write, which works offline and prints on A4."),
]
command_line: ContextVar[list[str]] = ContextVar("command_line")


def reporter(
    path: Path | None, inputs: list[Path | None], policy: str | None, seed: int
) -> Callable[[Any, Any, Any], None]:
    """`write(plant, result, start)`, which writes the report if one was asked for.

    The inputs are recorded now: by then `--out`, or the user, may have changed them.
    """
    if path is None:
        return lambda plant, result, start: None
    from ..production.policies import BY_NAME
    from ..production.report._sources import sources
    from ..production.report._write import write_page

    if policy is not None and policy not in BY_NAME:
        inputs = [*inputs, Path(policy)]
    check_outputs([path], inputs)
    files, command = sources(filter(None, inputs)), shlex.join(["jlqgp", *command_line.get()])

    def write(plant: Any, result: Any, start: Any) -> None:
        with progress_bar() as progress:
            progress("Writing the report", 0, 1)
            write_page(path, plant, result, start, seed, files, command)

    return write
