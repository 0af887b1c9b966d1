"""Judge the columns whose headers were not recognised by their values, in any language."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Literal

from jlqgp.production.files.tables._cells import Cell
from jlqgp.production.files.tables._headers import spellings, stated_unit
from jlqgp.production.files.tables._table import DataTable, as_name
from jlqgp.production.files.tables._table_times import compact_date
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import hours
from jlqgp.production.files.text._words import fold, listing, quote

from ._vocabulary import BLANK, Meaning, likely_meaning, usual_meaning

Content = Literal["moments", "days", "clocks", "numbers", "words"]
Role = Literal["reason", "status", "place", "aside"]

# The words of a header that tell what its column is for. The first role that fits counts.
_ROLES: dict[Role, str] = {
    "aside": (
        "operator, technician, tech, engineer, mechanic, employee, person, user, by, supervisor, "
        "shift, crew, team, department, dept, comment, comments, note, notes, remark, remarks, "
        "action, order, wo, ticket, priority, severity, product, batch, lot, sku, job, cost, "
        "price, week, weekday, month, year, quarter, assigned, assignee, lead, owner, who, "
        "bearbeiter, bediener, techniker, wer, schicht, opérateur, technicien, operador, operario, "
        "técnico, tecnico, operatore, turno"
    ),
    "status": "status, state, condition, activity, event, type, kind, class",
    "reason": (
        "reason, cause, mode, failure, fault, problem, error, alarm, component, category, code"
    ),
    "place": "line, area, plant, site, cell, hall, building, factory, location",
}
_ORDER_STATES = spellings("open, closed, complete, completed, done, in progress, resolved, fixed")
_VOID = spellings("cancelled, canceled, void, rejected, deleted, duplicate")
_MOST_WORDS = 200  # a column with more different values holds no kinds
_MOST_CODES = 12  # the same, for whole numbers


@dataclass(eq=False)
class SpareColumn:
    """A column of a table, seen without regard to what its header may name."""

    table: DataTable
    position: int

    @cached_property
    def header(self) -> str:
        return as_name(self.table.headers[self.position])

    @cached_property
    def _header_words(self) -> set[str]:
        return set(re.findall(r"[^\W_]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", self.header))))

    def mentions(self, words: str) -> bool:
        """Whether its header has one of these words, which commas separate."""
        return bool(self._header_words.intersection(spellings(words)))

    @cached_property
    def role(self) -> Role | None:
        """What its header says that it is for, if that is in English."""
        roles: list[Role] = [role for role, known in _ROLES.items() if self.mentions(known)]
        is_order_state = self.counts and any(fold(word) in _ORDER_STATES for word in self.counts)
        if is_order_state and not any(map(says_stop, self.counts or ())):
            return "aside"
        return next(iter(roles), None)

    @cached_property
    def content(self) -> Content | None:
        """What most of its first cells hold, or None if it is empty."""
        cells = [cells[self.position] for _, cells in self.table.rows[:2000]]
        found: list[Content] = [_content(cell) for cell in [c for c in cells if c != ""][:50]]
        if "moments" in found:  # a workbook's moment at midnight looks like a day
            found = ["moments" if content == "days" else content for content in found]
        return max(found, key=found.count) if found else None

    @cached_property
    def words(self) -> list[str]:
        """Each cell as text."""
        cells = [cells[self.position] for _, cells in self.table.rows]
        names = {cell: as_name(cell) for cell in set(cells)}
        return [names[cell] for cell in cells]

    @cached_property
    def counts(self) -> Counter[str] | None:
        """How often each value occurs, or None if they are too many or are no words or codes."""
        if self.content not in ("words", "numbers"):
            return None
        most = _MOST_WORDS if self.content == "words" else _MOST_CODES
        # The first rows spare a long column of remarks or numbers the full count.
        if len({cells[self.position] for _, cells in self.table.rows[:1000]}) > most:
            return None
        counts = Counter(self.words)
        is_code = all(re.fullmatch(r"-?\d*", word) for word in counts)
        return counts if len(counts) <= most and (is_code or self.content == "words") else None

    @property
    def holds_kinds(self) -> bool:
        """Whether a few values recur in it, as those of a status or a kind of stop do."""
        counts = self.counts or {}
        recurs = any(count > 1 for word, count in counts.items() if word)
        return recurs and 1 < len(counts) <= max(len(self.words) * 2 / 3, 3)

    def take(self, column: str) -> None:
        """Make it this column of its table."""
        self.table.columns[column] = self.position
        self.table.units[column] = stated_unit(self.header) if column == "duration" else ""


def says_stop(word: str) -> bool:
    return usual_meaning(word) == "failure"


def _content(cell: Cell) -> Content:
    if found := stamp(cell) or compact_date(cell):
        return "clocks" if not found.days else "moments" if found.clock else "days"
    if isinstance(cell, timedelta):
        return "clocks"
    try:
        hours(cell, "comma" if "," in str(cell) else "point")
    except ValueError:
        return "words"
    return "numbers"


class SpareColumns:
    """The columns of a table that are not in use. One that is taken drops out."""

    def __init__(self, table: DataTable) -> None:
        self._table = table
        self._all = [SpareColumn(table, position) for position in range(len(table.headers))]

    def left(self, *contents: Content) -> list[SpareColumn]:
        """Those with one of these contents, or with any. The reason is no use of a column."""
        table = self._table
        used = {position for column, position in table.columns.items() if column != "reason"}
        used |= {position for more in table.joined.values() for position in more}
        free = (spare for spare in self._all if spare.position not in used and spare.content)
        return [spare for spare in free if not contents or spare.content in contents]

    def at(self, column: str) -> SpareColumn:
        return self._all[self._table.columns[column]]


def with_counts(counts: Counter[str], most: int = 6) -> str:
    """Words with how often each occurs, as in '"Jam" (3), "Leak" (2)'."""
    shown = (f"{quote(word, 40) if word else BLANK} ({n:,})" for word, n in counts.most_common())
    return listing(shown, most)


def report_unread(
    table: DataTable, spares: SpareColumns, names: Sequence[str], meanings: Sequence[Meaning]
) -> list[str]:
    """Warn of each unread column that may change the figures, and return the others' headers."""
    failures = [row for row, meaning in enumerate(meanings) if meaning == "failure"]
    harmless = []
    for spare in spares.left():
        if doubt := spare.content in ("words", "numbers") and _doubt(spare, names, failures):
            first = "" if spare.header else " Give it a header first."
            warn(f"{table.name}: column {quote(spare.header or spare.position + 1)} {doubt}{first}")
        elif spare.header and spare.position != table.columns.get("reason"):
            harmless.append(spare.header)
    return harmless


def _doubt(spare: SpareColumn, names: Sequence[str], failures: list[int]) -> str | None:
    """Why an unread column may matter to the rows that count as failures, and what to do."""
    table = spare.table
    as_event = f"give --column event={quote(spare.header, 200)}"
    if not failures or (spare.counts is None and spare.content == "numbers"):
        return None
    counts = Counter(spare.words[row] for row in failures)
    if void := [word for word in spare.counts or () if fold(word) in _VOID and counts[word]]:
        said, option = with_counts(Counter({w: counts[w] for w in void})), f"{void[0]}=ignore"
        return f"says {said} of stops that count. To leave them out, give --event {quote(option)}."
    # Remarks and departments mention many things, so there only a plain word counts.
    is_aside = spare.role == "aside" or spare.counts is None
    odd = ("maintenance",) if is_aside else ("maintenance", "ignore", "running")
    meaning = usual_meaning if is_aside else likely_meaning
    if suspects := {w: n for w, n in counts.most_common(5000) if meaning(w) in odd}:
        said = with_counts(Counter(suspects))
        return f"says {said} of stops that count as failures. To go by it, {as_event}."
    if is_aside or not spare.holds_kinds:
        return None
    # A column that is the same for all stops of each workstation only describes the workstation.
    if len({(names[row], spare.words[row]) for row in failures}) == len(set(names)):
        return None
    own = f"+{table.header('workstation')}" if "workstation" in table.columns else ""
    as_name = f"give --column workstation={quote(spare.header + own, 400)}"
    if spare.role == "place":
        return f"has {with_counts(counts)} for one name. If those are different ones, {as_name}."
    is_reason = spare.role == "reason" or spare.position == table.columns.get("reason")
    if is_reason and "event" in table.columns:
        return None
    if is_reason:
        remedy = "For one that is none, give --event WORD=maintenance, or =ignore."
        return f"gives reasons, and all of {with_counts(counts)} count as failures. {remedy}"
    doubt = f"is not read, so all of {with_counts(counts)} count as failures."
    remedy = f" If it tells kinds of stop apart, {as_event}, or reason= for --modes"
    return doubt + remedy + ("." if spare.role else f"; if workstations, {as_name}.")
