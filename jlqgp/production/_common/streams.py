"""Outputs that must be written to and not replaced: devices, pipes and open descriptors."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import TypeAlias

FilePath: TypeAlias = str | os.PathLike[str]

# Where Linux and macOS list a process's open descriptors. /dev/stdout is a link into there.
_DESCRIPTOR = re.compile(r"(?:/dev|/proc/(?P<process>\d+)(?:/task/\d+)?)/fd/(?P<number>\d+)")
_MOST_LINKS = 40  # the system's own limit on a chain of symbolic links


def is_stream(path: FilePath) -> bool:
    """Whether this is a device, a pipe or an open descriptor, even one that leads to a file."""
    is_special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return is_special or (_descriptor(path) is not None and not os.path.isdir(path))


def write_to_stream(path: FilePath, data: bytes) -> None:
    """Add to what the stream has had so far."""
    if (number := _own_descriptor(path)) is None:
        with open(path, "ab") as file:
            file.write(data)
        return
    # Opening the name anew would start at a position of its own, and write over other output.
    for stream in filter(None, (sys.stdout, sys.stderr)):
        stream.flush()
    with contextlib.suppress(BrokenPipeError), open(number, "wb", closefd=False) as file:
        file.write(data)


def check_stream(path: FilePath) -> None:
    """Raise `OSError` for a descriptor that is closed or read-only. Opening a pipe could block."""
    if (number := _own_descriptor(path)) is not None:
        os.write(number, b"")


def standard_stream_of(path: FilePath) -> str | None:
    """The name of the standard stream that the shell has sent to this file, if any."""
    for number, name in ((1, "standard output"), (2, "standard error")):
        with contextlib.suppress(OSError):
            if os.path.samestat(os.stat(path), os.fstat(number)):
                return name
    return None


def _descriptor(path: FilePath) -> re.Match[str] | None:
    """The descriptor that a path names. Links are followed one at a time, so as to stop there."""
    link = Path(path)
    for _ in range(_MOST_LINKS):
        link = Path(os.path.realpath(link.parent), link.name)
        if (found := _DESCRIPTOR.fullmatch(str(link))) or not os.path.islink(link):
            return found
        link = link.parent / link.readlink()
    return None


def _own_descriptor(path: FilePath) -> int | None:
    """The number of the descriptor that a path names, if it belongs to this process."""
    found = _descriptor(path)
    return int(found["number"]) if found and found["process"] in (None, str(os.getpid())) else None
