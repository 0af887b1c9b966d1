"""Find the likeliest column for each one that a table of stops lacks, and ask about it.

A guess is put into the table, so that the rest can be read and its doubts raised in the same round.
"""

import re

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._cells import Cell
from jlqgp.production.files.tables._header_row import HeaderRow, choice_or_column
from jlqgp.production.files.tables._headers import NO_COLUMN, stated_unit
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._dates import HOUR, stamp
from jlqgp.production.files.text._quantities import HOURS_IN
from jlqgp.production.files.text._words import fold, quote

from ._inquiry import Inquiry
from ._spare_columns import Content, SpareColumn, SpareColumns
from ._vocabulary import usual_meaning

# Words that make a header of times that of the start, the end, or neither.
_BEGINS = "start, started, begin, began, from"
_STOPS = "stop, stopped, down, failed, failure, fault, breakdown"
_ENDS = "end, ended, finish, finished, fixed, restored, restart, restarted, resumed, repaired"
_INTENDED = "planned, scheduled, target, due, expected, estimated, shift"
_MACHINES = "machine equip asset station node unit device turbine"


class MissingColumns:
    """The columns that one table lacks. Its first time is called "start" in either layout."""

    def __init__(
        self, header: HeaderRow, table: DataTable, spares: SpareColumns, inquiry: Inquiry
    ) -> None:
        self._table, self._spares, self._inquiry = table, spares, inquiry
        self._chosen = {"start" if c == "time" else c: h for c, h in header.chosen.items()}
        self.asked = False

    def declined(self, *columns: str) -> bool:
        """Whether the user said that the table has none of one of these columns."""
        return any(fold(self._chosen.get(column, "")) == NO_COLUMN for column in columns)

    def ask(self, column: str, guess: SpareColumn | None, otherwise: str = "") -> None:
        """Say that a column is missing, and offer the guess."""
        self.asked = self._inquiry.lacks_header = True
        sentence = f"There is no column {choice_or_column(self._chosen, column)}"
        if guess is None or not guess.header:
            self._inquiry.doubt(self._table.name, f"{sentence}: add it{otherwise}.")
        else:
            self._inquiry.doubt(
                self._table.name, f"{sentence}: it may be {quote(guess.header)}{otherwise}."
            )
            self._inquiry.offer_column(column, guess.header)
        if guess is not None:
            guess.take(column)
        self._chosen.pop(column, None)

    def ask_of_failed_choices(self) -> None:
        """Name each header that the user chose in vain, unless it has been asked about."""
        for column in list(self._chosen):
            if column not in self._table.columns and not self.declined(column):
                self.ask(column, None, f', or name its header with --column {column}="HEADER"')

    def find_times(self) -> None:
        """Look for the start and the end among the columns that hold dates and times."""
        table, columns = self._table, self._table.columns
        if not columns.keys() & {"start", "start_date"}:
            self._take_named("start", _BEGINS, "moments", "days")
        if lacks_start := not columns.keys() & {"start", "start_date"}:
            self._guess_time("start", "start_date", self._spares.left("numbers"))
        elif "start" not in columns and self._spares.at("start_date").content == "days":
            # Only a date has been found, and its time of day may be beside it.
            self._take_named("start", _BEGINS, "clocks", "moments")
            if "start" not in columns and "duration" in columns:
                self._take_named("start", f"{_STOPS}, occurred", "clocks", "moments")
        if not columns.keys() & {"end", "duration", "end_date"}:
            self._find_end(lacks_start)
        self._add_time_of_day("start", _BEGINS)
        self._add_time_of_day("end", _ENDS)
        # A date column with no time column beside it holds the whole time.
        for column, day in [("start", "start_date"), ("end", "end_date")]:
            if column not in columns and day in columns:
                columns[column], table.units[column] = columns.pop(day), ""
        if {"start", "duration"} <= columns.keys() and not table.units["duration"]:
            self._find_unit()

    def _add_time_of_day(self, column: str, words: str) -> None:
        """If a column has dates alone, take the one whose header gives their times of day."""
        columns, day = self._table.columns, f"{column}_date"
        if column not in columns or day in columns or self._spares.at(column).content != "days":
            return
        clocks = [s for s in self._spares.left("clocks") if s.mentions(words) and not _has_unit(s)]
        if len(clocks) == 1:
            self._spares.at(column).take(day)
            clocks[0].take(column)

    def _find_unit(self) -> None:
        """Give bare durations the unit in which they match the time to some column of ends."""
        table = self._table
        begins, lengths = (table.columns[column] for column in ("start", "duration"))
        ends = [self._spares.at("end")] if "end" in table.columns else self._spares.left("moments")
        for spare in ends:
            sizes = [
                span / float(str(cells[lengths]))
                for _, cells in table.rows[:50]
                if re.fullmatch(r"[1-9]\d*(\.\d+)?", str(cells[lengths]))
                and (span := _hours_from(cells[begins], cells[spare.position]))
            ]
            for unit in ("s", "min", "h", "days"):
                fits = sum(abs(size / HOURS_IN[unit] - 1) < 0.1 for size in sizes)
                if fits >= max(0.7 * len(sizes), 3):
                    table.units["duration"] = unit

    def _take_named(self, column: str, words: str, *contents: Content) -> None:
        """Take a column of times if it is the only one whose header has one of these words."""
        named = [
            spare
            for spare in self._spares.left(*contents)
            if spare.mentions(words) and not spare.mentions(_INTENDED) and not _has_unit(spare)
        ]
        if len(named) == 1 and column not in self._chosen:
            named[0].take(column)

    def _find_end(self, lacks_start: bool) -> None:
        """A log may have no ends, but not while it has a column that looks like them."""
        if self.declined("end", "duration"):
            return
        none = ", or else give --column end=none"
        numbers = [s for s in self._spares.left("numbers") if s.role != "aside"]
        timed = [s for s in self._spares.left("numbers", "clocks") if _has_unit(s)]
        # Beside a date with a time, a time of day may be the end. Beside a bare date it is more
        # likely a length, such as 1:30.
        start = self._spares.at("start").content if "start" in self._table.columns else "days"
        times = self._spares.left("moments", "days", *(() if start == "days" else ("clocks",)))
        times = [spare for spare in times if spare.role != "aside" and spare not in timed]
        if "start" in self._table.columns and not lacks_start:
            begins = self._spares.at("start")
            earlier = [spare for spare in times if _is_earlier(spare, begins)]
            # In some logs the machine stops first, and then starts again.
            if stopped := next((spare for spare in earlier if spare.mentions(_STOPS)), None):
                doubt = f"Column {quote(begins.header)} comes after {quote(stopped.header)}"
                self._inquiry.doubt(self._table.name, f"{doubt}, and so may be the end.")
                for column, spare in [("start", stopped), ("end", begins)]:
                    self._inquiry.offer_column(column, spare.header)
                    spare.take(column)
                return
            times = [spare for spare in times if spare not in earlier]
            if (
                len(times) == 1
                and times[0].content == start
                and times[0].mentions(f"{_ENDS}, stop")
            ):
                times[0].take("end")
                return
        if times:
            self._guess_time("end", "end_date", [], times, none)
        elif guesses := timed or self._spares.left("clocks") or (numbers if lacks_start else []):
            self.ask("duration", guesses[0], none)

    def _guess_time(
        self,
        column: str,
        day_column: str,
        last_resort: list[SpareColumn],
        times: list[SpareColumn] | None = None,
        otherwise: str = "",
    ) -> None:
        times = times or self._spares.left("moments", "days") or last_resort
        # Headers such as ACTSTART run their words together.
        named = ("start", "begin") if column == "start" else ("end", "finish")
        times = sorted(times, key=lambda spare: not any(x in fold(spare.header) for x in named))
        first, *rest = times or [None]
        clocks = [s for s in self._spares.left("clocks") if not _has_unit(s)]
        after = [s for s in clocks if first and s.position > first.position]
        if first and first.content == "days" and after:
            self.ask(day_column, first)
            first = after[0]
        elif first and first.content == "days" and column == "start":
            first = next((spare for spare in rest if spare and spare.content == "moments"), first)
        remedy = f', or name its header with --column {column}="HEADER"'
        self.ask(column, first, otherwise if first else remedy)

    def find_names(self, named: bool, needed: bool) -> None:
        """Look for the workstations' names. A log without them may be that of one machine.

        `named` says that the user gave that machine's name, and `needed` that it must have one.
        """
        if "workstation" in self._table.columns or (named and "workstation" not in self._chosen):
            return
        states = list(filter(_holds_states, self._spares.left("words")))
        if states and "event" in self._table.columns and _holds_states(self._spares.at("event")):
            own = quote(self._table.header("event"))
            raise InputError(
                f"{self._table.name}: the columns {own} and {quote(states[0].header)} both hold "
                "states, as if each were a machine. Fit one at a time, as in "
                f"--column event={own} --name {own}, or give each machine rows of its own."
            )
        guesses = list(filter(_may_hold_names, self._spares.left("words", "numbers")))
        guesses.sort(key=_unlikeness_as_names)
        otherwise = "; for a log of one machine, give --name NAME instead"
        if guesses and not self.declined("workstation"):
            self.ask("workstation", guesses[0], otherwise)
        elif needed:
            self.ask(
                "workstation", next(iter(self._spares.left("words", "numbers")), None), otherwise
            )


def _speaks_of_machines(spare: SpareColumn) -> bool:
    return any(word in fold(spare.header) for word in _MACHINES.split())


def _holds_states(spare: SpareColumn) -> bool:
    """Whether a column says both running and stopped, in known words alone."""
    said = {usual_meaning(word) for word in spare.counts or () if word}
    return None not in said and {"running", "failure"} <= said


def _may_hold_names(spare: SpareColumn) -> bool:
    """Whether a column has several words, or whole numbers that recur, and no other plain use."""
    if spare.role == "aside" or (
        spare.role in ("status", "reason") and not _speaks_of_machines(spare)
    ):
        return False
    values = set(spare.words)
    are_codes = all(map(str.isdecimal, values - {""})) and len(values) <= len(spare.words) / 2
    return len(values) > 1 and (spare.content == "words" or spare.holds_kinds or are_codes)


def _unlikeness_as_names(spare: SpareColumn) -> tuple[bool, ...]:
    """A sort key: headers about machines, no blanks, few values, words, and then digits in them.

    Machines are often numbered, and people never are.
    """
    is_other = not _speaks_of_machines(spare) or spare.role in ("status", "reason")
    no_digit = not any(re.search(r"\d", word) for word in spare.words[:50])
    return is_other, "" in spare.words, not spare.holds_kinds, spare.content != "words", no_digit


def _is_earlier(spare: SpareColumn, other: SpareColumn) -> bool:
    """Whether the first times of one column mostly lie before those beside them in another."""
    rows = (cells for _, cells in spare.table.rows[:50])
    spans = [_hours_from(cells[other.position], cells[spare.position]) for cells in rows]
    return sum(span < 0 for span in spans) > sum(span > 0 for span in spans)


def _hours_from(first: Cell, second: Cell) -> float:
    """The hours between two cells, in the order of dates that puts them closest, or else 0."""
    if not ((a := stamp(first)) and (b := stamp(second))):
        return 0.0
    days = min((b.days[o] - a.days[o] for o in a.days if o in b.days), key=abs, default=0 * HOUR)
    return (days + (b.clock or 0 * HOUR) - (a.clock or 0 * HOUR)) / HOUR


def _has_unit(spare: SpareColumn) -> bool:
    """Whether its header or its first cell names a unit of time."""
    first = next(filter(None, spare.words), "")
    is_bare = spare.content != "numbers" or first[-1:].isdigit()
    return stated_unit(spare.header) in HOURS_IN or not is_bare
