"""Read a file as bytes, text or a TOML document, whichever encoding it was saved in."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TypeAlias

from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError

from . import _limits
from ._words import quote

FilePath: TypeAlias = str | os.PathLike[str]

_recorded: ContextVar[dict[Path, bytes] | None] = ContextVar("read", default=None)
_SYNTAX_HINT = (
    'Give each field once, as name = value, with text and units in straight quotes ("2 h") '
    "and numbers with a decimal point."
)
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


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


def named_file(name: str, path: FilePath, field: str) -> Path:
    """The file that a field of the TOML file `path` names, from that file's folder."""
    found = Path(path).parent / name.replace("\\", "/")
    if not os.path.exists(found):
        raise InputError(
            f"{path}: {field}: there is no file {found}. "
            "Give its path from the plant file's folder."
        )
    return found


def decode(data: bytes, path: FilePath) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ended by a newline alone."""
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)][:1]
    # UTF-16 without a byte-order mark shows itself by a zero in every other byte of Latin text. If
    # zeros are rare, they are only stray characters in UTF-8.
    if not encodings and b"\0" in (head := data[:2000]):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
        if head.count(0) < len(head) / 4:
            encodings = ["utf-8"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            # Old Windows programs end a file with Ctrl-Z, and joined files hold several byte-order
            # marks.
            text = data.decode(encoding).rstrip("\x1a\0").replace("\ufeff", "")
        except UnicodeDecodeError:
            continue
        # Windows-1252 decodes nearly any bytes, so control characters must reveal a binary file.
        if not re.search(r"[\x01-\x08]", text[:2000]):
            text = re.sub(r"\r\r?\n|\r", "\n", text.replace("\0", ""))
            # Text copied from a chat or a manual may still have its code fence.
            return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text
    raise InputError(f"{path}: this is not a text file in a known encoding. Save it as UTF-8.")


def read_toml(path: FilePath, remedy: str = _SYNTAX_HINT) -> Document:
    """Parse a TOML file. The message for a syntax error quotes the line and ends with `remedy`."""
    text = decode(read_bytes(path, _limits.TOML_BYTES), path)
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
