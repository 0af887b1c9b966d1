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

from ._streams import discard_unwritten_text, reserve_closed_descriptors

INTERRUPTED = 130  # the shell's exit code for Ctrl-C: 128 + SIGINT
_GRACE = 0.5  # seconds for the command to unwind by itself


def run() -> NoReturn:
    """Run the `jlqgp` program on `sys.argv`, and exit the process.

    This is the entry point of `jlqgp` and `python -m jlqgp`. Beyond what `main` does, it sets up
    the compilation cache, tunes the garbage collector and the switching of threads, and makes
    Ctrl-C end the process within about half a second, even while XLA compiles. Those settings
    affect the whole process, so call `main` to run a command inside another program.

    Returns:
        It never returns.

    Raises:
        SystemExit: with the exit code, which is 0 for success and 2 for bad input. After Ctrl-C the
            process ends at once with 130.

    Example:
        >>> import subprocess, sys
        >>> from importlib.metadata import version
        >>> command = [sys.executable, "-m", "jlqgp", "--version"]
        >>> done = subprocess.run(command, capture_output=True, text=True)
        >>> done.returncode, done.stdout.strip() == version("jlqgp")
        (0, True)
    """
    reserve_closed_descriptors()
    interrupted = _watch_for_ctrl_c()
    try:
        import gc
        import logging

        from ._cache import compilation_cache

        # Matplotlib would log that it builds its font list, or that its cache is read-only.
        logging.getLogger("matplotlib").setLevel(logging.ERROR)
        gc.set_threshold(10**6, 4, 100)  # imports and tracing make many objects, and few cycles
        # While one thread traces, another waits this long for the interpreter after each call to
        # XLA. Python's 5 ms would add up to seconds, in which a core stands idle.
        sys.setswitchinterval(5e-4)
        # A command seldom uses a GPU, and JAX would take most of its memory on starting.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        with compilation_cache():
            code = main()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    finally:
        # Inside an import or a callback, the interrupt may have turned into another error.
        if interrupted.is_set():
            _end_now()
    discard_unwritten_text()
    gc.freeze()  # or Python would search all of JAX's objects for cycles as it shuts down
    sys.exit(code)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command of the command line in this process.

    Results go to standard output, and errors and warnings to standard error. The commands that
    simulate switch JAX to double precision, and leave it so.

    Args:
        argv: the words after `jlqgp`, such as `["check", "plant.toml"]`. By default `sys.argv[1:]`.

    Returns:
        The exit code: 0 for success, 2 for bad input or unwritable output, or 130 after Ctrl-C.

    Raises:
        Exception: only an unexpected one, which is passed on. Bad input gives a message and code 2.

    Example:
        >>> from jlqgp.cli import main
        >>> main(["init", "tandem"])
        Wrote tandem.toml.
        Next: jlqgp check tandem.toml, then jlqgp plan tandem.toml
        0
    """
    try:
        from ._main import dispatch  # here, so that Ctrl-C is quiet while libraries load

        return dispatch(list(sys.argv[1:] if argv is None else argv))
    except KeyboardInterrupt:
        return INTERRUPTED


def _end_now() -> NoReturn:
    """Exit without waiting for any thread, after removing the temporary files of any write."""
    # Look the module up and do not import it: the interrupted thread may hold an import lock.
    writer = sys.modules.get("jlqgp._common.atomic")
    for draft in list(getattr(writer, "DRAFTS", ())):
        with contextlib.suppress(OSError):
            draft.unlink()
    os._exit(INTERRUPTED)


def _watch_for_ctrl_c() -> threading.Event:
    """End the process soon after Ctrl-C, even if the main thread cannot run Python code.

    XLA cannot be interrupted while it compiles, and Python waits for its threads. So a second
    thread waits on the signal's wake-up socket, which the interpreter writes to at once, and ends
    the process if the command has not done so after a short grace. The event that is returned is
    set once the main thread has seen the interrupt.
    """
    interrupted = threading.Event()
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:  # as for a job in the background
        return interrupted
    reader, writer = socket.socketpair()
    writer.setblocking(False)

    def interrupt(*_: object) -> None:
        if not interrupted.is_set():  # a second one must not cut the cleaning short
            interrupted.set()
            sys.unraisablehook = lambda _: None  # no traceback if it lands in a destructor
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
