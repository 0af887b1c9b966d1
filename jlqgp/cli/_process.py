"""The command line as a process of its own, which may take over Ctrl-C and JAX's settings."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence
from typing import NoReturn

INTERRUPTED = 130
_GRACE = 0.5  # seconds for the command to unwind by itself


def run() -> NoReturn:
    """The `jlqgp` program."""
    interrupted = _watch_for_ctrl_c()
    try:
        import gc
        import logging

        from ._cache import compilation_cache

        # It would tell of building its list of fonts, and of a cache folder that is read-only.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        gc.set_threshold(200_000, 20, 100)  # tracing makes millions of objects, and few cycles
        with compilation_cache():
            code = main()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    finally:
        # Inside an import or a callback, the interrupt may have turned into another error.
        if interrupted.is_set():
            _end_now()
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command in this process. Returns 0, 2 for bad input, or 130 after Ctrl-C."""
    try:
        from ._main import dispatch  # here, so that Ctrl-C is quiet while libraries load

        return dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return INTERRUPTED


def _end_now() -> NoReturn:
    """End without waiting for any thread, and leave no draft of a file."""
    writer = sys.modules.get(
        "jlqgp.production.files.text._write"
    )  # no import: one may be under way
    for draft in list(getattr(writer, "DRAFTS", ())):
        with contextlib.suppress(OSError):
            draft.unlink()
    os._exit(INTERRUPTED)


def _watch_for_ctrl_c() -> threading.Event:
    """End the process soon after Ctrl-C, even if no Python code of the main thread can run.

    XLA cannot be interrupted while it compiles, and Python waits for its threads.
    """
    interrupted = threading.Event()
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as for a job in the background
        return interrupted
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def interrupt(*_: object) -> None:
        if not interrupted.is_set():  # a second one must not cut the cleaning short
            interrupted.set()
            sys.unraisablehook = lambda _: None
            raise KeyboardInterrupt

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE)
            if os.isatty(2):
                os.write(2, b"\x1b[?25h\n")  # the progress bar hides the cursor
            _end_now()

    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, interrupt)
    threading.Thread(target=watch, daemon=True).start()
    return interrupted
