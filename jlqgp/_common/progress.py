"""Reports of progress: to a user's function, or as a bar on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Progress = Callable[[int, int], object]  # called with the items done and their total


def check_progress(progress: object) -> None:
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise ValueError(f"progress must be True or a function (done, total), got {progress!r}.")


@contextlib.contextmanager
def reporting(progress: Progress | bool | None, task: str) -> Iterator[Progress]:
    """Yield the function to report to. A bar is drawn only if standard error is a terminal."""
    if callable(progress):
        yield progress
    elif not progress or sys.stderr is None or not sys.stderr.isatty():
        yield lambda done, total: None
    else:
        import rich.console
        import rich.progress

        columns = *rich.progress.Progress.get_default_columns(), rich.progress.MofNCompleteColumn()
        console = rich.console.Console(stderr=True)
        # What the user prints to a file or a pipe must not be moved to the terminal.
        with rich.progress.Progress(
            *columns, console=console, redirect_stdout=sys.stdout.isatty()
        ) as bar:
            row = bar.add_task(task, total=None)  # with no total yet, it pulses while JAX compiles
            yield lambda done, total: bar.update(row, completed=done, total=total)
