"""Read a file as bytes, text or a TOML document, whichever encoding it was saved in."""

import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain
from pathlib import Path

from charset_normalizer import from_bytes

from jlqgp.production._common import limits
from jlqgp.production._common.streams import FilePath as FilePath
from jlqgp.production._common.words import quote
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError

_recorded: ContextVar[dict[Path, bytes] | None] = ContextVar("read", default=None)
_SYNTAX_HINT = (
    'Give each field once, as name = value, with text and units in straight quotes ("2 h") '
    "and numbers with a decimal point."
)
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


@contextmanager
def record_reads() -> Iterator[dict[Path, bytes]]:
    """Yield a dict that receives the content of every file read inside the block.

    This includes files that another file names, such as a plant's table of workstations. A command
    uses it to avoid overwriting an input, and a report to record the inputs as they were read.
    """
    read: dict[Path, bytes] = {}
    token = _recorded.set(read)
    try:
        yield read
    finally:
        _recorded.reset(token)


def read_bytes(path: FilePath, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    try:
        with open(path, "rb") as file:
            too_large = os.fstat(file.fileno()).st_size > limit
            data = b"" if too_large else file.read(limit + 1)  # a pipe has no size
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check the name and folder.") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder. Give the name of a file.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read the file ({reason}). Check its access.") from None
    if too_large or len(data) > limit:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit / 1e6:g} MB. "
            "Check that it is the right file, or cut it down."
        )
    if (read := _recorded.get()) is not None:
        read[Path(path)] = data
    return data


def decode(
    data: bytes, path: FilePath, encoding: str | None = None, remedy: str = "Save it as UTF-8."
) -> str:
    """Text in `encoding`, or else in one of the usual ones, with lines ended by a newline alone."""
    if encoding is not None:
        try:
            text = data.decode(encoding)
        except (LookupError, ValueError):
            message = f"{path}: this is not text in an encoding called {quote(encoding)}."
            raise InputError(f"{message} {remedy}") from None
    else:
        # Names such as Ü1 look like noise. But other bytes are hardly ever valid UTF-8, and a
        # byte-order mark leaves no doubt, so only the remaining readings must look like text.
        found = from_bytes(data, threshold=100, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
        is_narrow = b"\0" not in data[:2]
        sure = (r for r in found if r.bom or (is_narrow and "utf_8" in r.could_be_from_charset))
        if (reading := next(chain(sure, (r for r in found if r.chaos < 0.5)), None)) is None:
            raise InputError(f"{path}: this is not a text file in a known encoding. {remedy}")
        text = str(reading)
    # Joined files hold several byte-order marks, and fields of fixed width are padded with zeros.
    return re.sub(r"\r\r?\n|\r", "\n", text.replace("\ufeff", "").replace("\0", ""))


def read_toml(path: FilePath, remedy: str = _SYNTAX_HINT) -> Document:
    """Parse a TOML file. The message for a syntax error quotes the line and ends with `remedy`."""
    text = decode(read_bytes(path, limits.TOML_BYTES), path)
    try:
        try:
            return tomllib.loads(text)
        except tomllib.TOMLDecodeError:
            # Pasting from a web page or a word processor brings spaces that TOML does not know.
            return tomllib.loads(re.sub("[\u00a0\u202f\u2009]", " ", text))
    except (ValueError, RecursionError) as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        raise InputError(
            f"{path}: this is not valid TOML: {error}{f', in {quote(line, 120)}' if line else ''}. "
            + remedy
        ) from None
