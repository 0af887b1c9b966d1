"""What the columns of a table hold, whatever their headers. It is told, and never interpreted."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from itertools import islice
from typing import Literal

from jlqgp.production._common.words import clean, counted, listing, quote, split_words
from jlqgp.production.files.text._dates import compact_date, stamp
from jlqgp.production.files.text._quantities import is_length

from ._cells import Cell, Row

Content = Literal["dates with times", "dates", "times of day", "numbers", "words"]
DATES: tuple[Content, ...] = ("dates with times", "dates")
YES = frozenset(["1", "x", "y", "yes", "true", "ja", "wahr"])
NO = frozenset(["", "-", "0", "n", "no", "false", "nein", "falsch"])
BLANK = "(blank)"  # how messages and options spell an empty cell
# The words of a header over people, whose names no message shows.
PEOPLE = (
    "operator technician tech engineer mechanic employee person user by supervisor assigned "
    "assignee lead owner who customer client buyer contact bearbeiter bediener techniker wer kunde "
    "opérateur technicien operador operario técnico tecnico operatore"
)
_FULL_NAME = re.compile(r"[A-Z][^\W\dA-Z]*[.,]? [A-Z][^\W\dA-Z]+")
_MOST_WORDS = 200  # a column with more different values holds no kinds
_MOST_CODES = 12  # the same, for whole numbers


@dataclass(eq=False)
class TableColumn:
    """The column at one position of some rows, under its header."""

    header: str
    position: int
    rows: list[Row]

    def mentions(self, words: str) -> bool:
        """Whether its header has one of these words, which spaces separate."""
        return not set(words.split()).isdisjoint(split_words(self.header))

    @cached_property
    def content(self) -> Content | None:
        """What most of its first cells hold, or None if it is empty."""
        cells = (cells[self.position] for _, cells in self.rows)
        found: list[Content] = [_classify(c) for c in islice((c for c in cells if c != ""), 50)]
        if "dates with times" in found:  # midnight looks like a date alone
            found = ["dates with times" if content == "dates" else content for content in found]
        return max(found, key=found.count) if found else None

    @cached_property
    def words(self) -> list[str]:
        """Each cell as text."""
        cells = [cells[self.position] for _, cells in self.rows]
        # Few names fill many rows, so each is cleaned once. Other equal cells may look different.
        names = {cell: as_name(cell) for cell in {c for c in cells if type(c) in (str, int)}}
        return [names[cell] if type(cell) in (str, int) else as_name(cell) for cell in cells]

    @cached_property
    def counts(self) -> Counter[str]:
        """How often each value occurs. Empty if they are too many, or are no words or codes."""
        most = {"words": _MOST_WORDS, "numbers": _MOST_CODES}.get(self.content or "", 0)
        # The first rows spare a long column of remarks or numbers the full count.
        if len({cells[self.position] for _, cells in self.rows[:1000]}) > most:
            return Counter()
        counts = Counter(self.words)
        is_kept = self.content == "words" or all(re.fullmatch(r"-?\d*", word) for word in counts)
        return counts if len(counts) <= most and is_kept else Counter()

    @property
    def holds_kinds(self) -> bool:
        """Whether a few values recur in it, as those of a status or a kind of stop do."""
        recurs = any(count > 1 for word, count in self.counts.items() if word)
        return recurs and 1 < len(self.counts) <= max(len(self.rows) * 2 / 3, 3)

    @property
    def has_gaps(self) -> bool:
        """Whether some of its cells are empty, or say no."""
        return any(cells[self.position] in NO for _, cells in self.rows)

    def describe(self) -> str:
        """What it holds. The values are shown only if they are few, and do not look like people."""
        names = sum(bool(_FULL_NAME.fullmatch(word)) for word in self.counts)
        is_private = self.mentions(PEOPLE) or names >= len(self.counts.keys() - {""})
        if not is_private and (self.holds_kinds or self.content == "words"):
            return with_counts(self.counts, 12)
        if self.content == "words":
            return counted(len(set(self.words) - {""}), "different text")
        return self.content or "nothing"


def _classify(cell: Cell) -> Content:
    if found := stamp(cell) or compact_date(cell):
        return "times of day" if not found.days else "dates with times" if found.clock else "dates"
    if isinstance(cell, timedelta):
        return "times of day"
    return "numbers" if is_length(cell) else "words"


def as_name(cell: Cell) -> str:
    """A cell as the text that it shows."""
    if type(cell) is float:
        return f"{cell:.15g}"
    # A workbook writes a line break as _x000D_, and tools that convert it to text leave that in.
    return clean(re.sub("_x000[9AD]_", " ", str(cell)))


def with_counts(counts: Counter[str], most: int = 6) -> str:
    """Words with how often each occurs, as in '"Jam" (3), "Leak" (2)'."""
    shown = (f"{quote(word, 40) if word else BLANK} ({n:,})" for word, n in counts.most_common())
    return listing(shown, most)
