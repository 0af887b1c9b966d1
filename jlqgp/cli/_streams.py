"""Standard output and error that are closed, full, or a pipe whose reader has left."""

import errno
import io
import os
import sys
from typing import TextIO


class GuardedStream(io.TextIOBase):
    """Passes text on to a stream. If that fails, it notes why and drops all further text.

    So a command goes on to write its files, whatever has become of its standard output.

    Attributes:
        failure: the first error, or None.
    """

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream  # Python has None for a stream that was closed when it started
        self.failure: OSError | None = None

    @property
    def encoding(self) -> str:  # pyright: ignore[reportIncompatibleVariableOverride]
        return getattr(self._stream, "encoding", None) or "utf-8"

    def isatty(self) -> bool:
        return self._stream is not None and not self._stream.closed and self._stream.isatty()

    def fileno(self) -> int:
        return super().fileno() if self._stream is None else self._stream.fileno()

    def write(self, text: str) -> int:
        if text and self.failure is None:
            try:
                if self._stream is None or self._stream.closed:
                    raise OSError(errno.EBADF, "It is closed")
                self._stream.write(text)
                self._stream.flush()
            except OSError as error:
                self.failure = error
        return len(text)


def reserve_closed_descriptors() -> None:
    """Open each of the descriptors 0 to 2 that is closed, so that writing to it still fails.

    Otherwise the next file to be opened would take its number, and get what a library prints.
    """
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:
            os.open(os.devnull, os.O_RDONLY)  # which takes the lowest free number


def discard_unwritten_text() -> None:
    """Empty the streams' buffers. Python would try them again at exit, and end with code 120."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
