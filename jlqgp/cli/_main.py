"""Run one command, and turn however it ends into an exit code."""

import os
import sys
import warnings
from collections.abc import Sequence

from cyclopts import CycloptsError

from ..production._errors import InputError
from ._app import app
from ._output import complain


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line. Returns 0, 2 for bad input, or 130 after Ctrl-C."""
    tokens = list(sys.argv[1:] if argv is None else argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(f"warning: {message}")
            warnings.filterwarnings("default", category=UserWarning)
            app(tokens, print_error=False, exit_on_error=False, result_action="return_value")
        sys.stdout.flush()
    except InputError as error:
        complain(f"error: {error}")
        return 2
    except CycloptsError as error:
        command = " ".join(["jlqgp", *app.parse_commands(tokens)[0]])
        complain(f"error: {error} See `{command} --help`.")
        return 2
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would fail again on flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    return 0
