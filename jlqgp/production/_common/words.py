"""Compare the names and keywords that a user typed, and show them in messages."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from jlqgp.production._errors import InputError

# Terminal colour codes, control characters, soft hyphens, and zero-width and direction marks.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u00ad\u200b\u200e\u200f\ufeff]")


def clean(text: str) -> str:
    """A name with its accents composed, single spaces and no invisible characters."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def fold(text: str) -> str:
    """The form in which names and keywords are compared: no letter case, no full-width letters."""
    if text.isascii() and text.isprintable():  # as nearly every cell of a long log is
        return " ".join(text.lower().split())
    return unicodedata.normalize("NFKC", clean(text)).casefold()


def split_words(text: str) -> list[str]:
    """The words of a header or a keyword, folded. Those of CamelCase and snake_case are parted."""
    return re.findall(r"[^\W_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))


def counted(count: int, noun: str) -> str:
    """A count with its noun, as in "1 row" or "1,200 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def quote(value: object, width: int = 60) -> str:
    """A user's value for a message: text in quotes, booleans as in TOML, and cut to `width`."""
    text = str(value).lower() if isinstance(value, bool) else str(value)
    text = text if len(text) <= width else text[: width - 3] + "..."
    return f'"{text}"' if isinstance(value, str) else text


def listing(names: Iterable[object], most: int = 12) -> str:
    """The first `most` names, separated by commas, with a count of the rest."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(str, names[:most])) + more


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    folded = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(word.casefold()[:100], folded, n=1)
    if nearest:
        return f"Did you mean {quote(folded[nearest[0]])}?"
    return f"Use one of: {listing(folded.values(), 20)}." if folded else "Take it out."


class NameIndex:
    """The position of each of some names, whichever letter case it is typed in."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = list(names)
        self._positions = {fold(name): i for i, name in enumerate(self.names)}

    def find(self, name: str, absent: str, hint: str = "") -> int:
        """The position of a name. If there is none, the error begins with `absent`."""
        if fold(name) not in self._positions:
            nearest = suggestion(name, self.names) if self.names else ""
            raise InputError(" ".join(filter(None, [f"{absent} {quote(name)}.", nearest, hint])))
        return self._positions[fold(name)]
