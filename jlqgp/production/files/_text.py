"""From a path to bytes, text or a TOML document, however the file was saved."""

import codecs
import difflib
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterable
from typing import Any, TypeAlias

from .._errors import InputError
from . import _limits

FilePath: TypeAlias = str | os.PathLike[str]

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\ufeff]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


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
    return data


def decode(data: bytes, path: FilePath) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ended by a newline alone."""
    encodings = [name for mark, name in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in (head := data[:2000]):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
        if head.count(0) < len(head) / 4:
            encodings = ["utf-8"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding).rstrip("\x1a\0").replace("\ufeff", "")
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x01-\x08]", text[:2000]):
            text = re.sub(r"\r\r?\n|\r", "\n", text.replace("\0", ""))
            # Text copied from a chat or a manual may still have its code fence.
            return re.sub(r"(?m)^```\w* *$", "", text) if "```" in text else text
    raise InputError(f"{path}: this is not a text file in a known encoding. Save it as UTF-8.")


def read_toml(path: FilePath) -> dict[str, Any]:
    """A TOML document. A syntax error is shown with its line."""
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
            'Give each field once, as name = value, with text and units in straight quotes ("2 h") '
            "and numbers with a decimal point."
        ) from None


def clean(text: str) -> str:
    """A name with its accents composed, single spaces and no invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    """The form in which names and keywords are compared: no letter case, no full-width letters."""
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quote(value: object, width: int = 60) -> str:
    """A user's value as a message shows it."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    text = text if len(text) <= width else text[: width - 3] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first few of some names."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold()[:100], folded, n=1)
    if nearest:
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Use one of: {listing(folded.values(), 20)}."
