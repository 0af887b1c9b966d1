"""A user's words: how they are compared, and how a message shows them."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\ufeff]")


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
