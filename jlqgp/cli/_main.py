"""Run one command, and turn however it ends into an exit code."""

import contextlib
import sys
import warnings

from cyclopts import CycloptsError

from jlqgp.production import InputError
from jlqgp.production._common.questions import OpenQuestions

from . import _files, _planning, _promise, _replay  # noqa: F401  (importing them registers their commands)
from ._app import app
from ._cache import discard_bad_entries
from ._cautions import caution, cautions
from ._output import complain
from ._report import command_line
from ._streams import GuardedStream


def dispatch(tokens: list[str]) -> int:
    """Run the command that `tokens` name, and return its exit code."""
    output, errors = GuardedStream(sys.stdout), GuardedStream(sys.stderr)
    with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
        code = _run_command(tokens)
        # A reader that leaves early, such as `head`, has had all that it wants.
        if code or output.failure is None or isinstance(output.failure, BrokenPipeError):
            return code
        complain(
            f"error: cannot write to standard output ({output.failure.strerror}). Any files "
            "that you asked for were written. Send the output somewhere else, and run again."
        )
        return 2


def _run_command(tokens: list[str]) -> int:
    command_line.set(tokens)
    cautions.set([])
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.filterwarnings("default", category=UserWarning)
            app(tokens, print_error=False, exit_on_error=False, result_action="return_value")
    except InputError as error:
        told = error.with_command(tokens) if isinstance(error, OpenQuestions) else error
        complain(f"error: {told}")
        return 2
    except CycloptsError as error:
        command = " ".join(["jlqgp", *app.parse_commands(tokens)[0]])
        complain(f"error: {error} See `{command} --help`.")
        return 2
    return 0


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line. One about the cache is dealt with and not shown."""
    if not discard_bad_entries(str(message)):
        caution(str(message))
