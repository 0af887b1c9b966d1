"""Read one table of stops as far as it can be read, and note what is in doubt."""

import re
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

import numpy as np

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._header_row import HeaderRow, headers_seen
from jlqgp.production.files.tables._headers import TableLayout
from jlqgp.production.files.tables._stop_table import EVENT_LIST
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import table_below
from jlqgp.production.files.tables._table_times import Time, is_open, read_times
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import HOURS_IN, hours, is_numeral
from jlqgp.production.files.text._words import quote

from ._inquiry import Inquiry
from ._meanings import RowMeanings
from ._missing_columns import MissingColumns
from ._sequence import RowSequence
from ._spare_columns import SpareColumns
from ._vocabulary import STOPS, EventWords, Meaning

_TIMES = ("start", "end", "start_date", "end_date", "duration")


class StopReader:
    """One table on its way to stops. Making it settles the columns, and `read` does the rest.

    Attributes:
        table: the table. Its first time is called "start" in either layout.
        is_event_list: whether it is for a replay, which cannot do with unknown names or lengths.
        name: the workstation of the rows that name none.
        spares, words: its unused columns, and the judge of its words.
        names, starts, ends, durations, meanings: for each row. With an end, it has no duration.
        sequence: the order of the rows, or None if their times cannot be read.
    """

    def __init__(
        self,
        header: HeaderRow,
        layout: TableLayout,
        options: ReadOptions,
        events: EventWords,
        inquiry: Inquiry,
        are_serials: Callable[[list[float]], bool | None],
        name: str | None,
    ) -> None:
        self.table = table = table_below(header, layout, options)
        self.is_event_list, self.name = layout is EVENT_LIST, name
        self._header, self._inquiry, self._are_serials = header, inquiry, are_serials
        if "time" in table.columns:
            table.columns["start"] = table.columns.pop("time")
            table.units["start"] = table.units.pop("time")
        # Where many stops all lack their ends, the export has the column but nobody fills it in.
        if len(table.rows) > 5 and not self.is_event_list:
            for column in table.columns.keys() & {"end", "end_date", "duration"}:
                first = replace(table, rows=table.rows[:10]).cells(column)
                if set(first) == {None} and set(table.cells(column)) == {None}:
                    del table.columns[column]
        self.spares = SpareColumns(table)
        self._missing = MissingColumns(header, table, self.spares, inquiry)
        self._missing.find_times()
        self.names: list[str] = []
        self.starts: list[Time | None] = []
        self.ends: list[Time | None] = []
        self.durations: list[float | None] = []
        self.meanings: list[Meaning] = []
        self._fault = self._read_times(table)
        if unit := self._unit_by_steps():
            table.units["duration"] = unit
            self._fault = self._read_times(table)
        self.words = RowMeanings(table, self.spares, events, self.sequence)
        self.words.choose_columns(self.declined("event"), self.declined("reason"))
        has_names = "workstation" in table.columns
        self._missing.find_names(name is not None, self.is_event_list)
        self._missing.ask_of_failed_choices()
        if not has_names and "workstation" in table.columns:
            self.words.sequence = self.sequence = self.sequence and self._sequence()

    @property
    def has_ends(self) -> bool:
        return bool(self.table.columns.keys() & {"end", "duration"})

    @property
    def infers_events(self) -> bool:
        """Whether something other than the header "event" or its like told what the rows are."""
        return "event" not in self._header.found

    def declined(self, column: str) -> bool:
        """Whether the user said that the table has no such column."""
        return self._missing.declined(column)

    def read(self, default: Meaning | None) -> None:
        """Read the meanings. `default` is that of every row if the table has no event column."""
        table, inquiry, missing = self.table, self._inquiry, self._missing
        meanings = self.words.read(default or "failure")
        if self._fault and {"running", "ignore"} & set(meanings):
            # A row that is no stop need not be readable.
            first, self._fault = self._fault, self._read_times(_with_stops_alone(table, meanings))
            if self._fault is None and not inquiry.doubts:
                warn(f"{first} Until then, the times of the rows that are no stops are not used.")
            self.words.sequence = self.sequence
        self.words.ask(meanings, inquiry, missing.declined("event"))
        if self.is_event_list and table.name not in inquiry.doubts:
            if "event" not in table.columns and default is None:
                missing.ask("event", None, ", or say what every row is")
                inquiry.events["*"] = "failure"
            if not self.has_ends and set(meanings) <= set(STOPS):
                missing.ask("duration", None, ", or a column end")
        self._offer_unit()
        if missing.asked:
            inquiry.doubt(table.name, headers_seen(self._header.number, self._header.cells))
        if self._fault:
            self._add_fault(self._fault)
        self.meanings = [meaning or "ignore" for meaning in meanings]

    def _unit_by_steps(self) -> str | None:
        """The unit in which bare durations each reach to the next row, as those of states do."""
        table = self.table
        if self.sequence is None or "end" in table.columns or table.units.get("duration", "h"):
            return None
        steps, lengths = self.sequence.steps, self.sequence.lengths
        for unit in ("min", "s") if len(steps) > 5 else ():
            if np.mean(abs(lengths * HOURS_IN[unit] - steps) < 0.05 * steps) > 0.7:
                return unit
        return None

    def _offer_unit(self) -> None:
        """Give a guessed column of bare durations its likelier unit, to spare a second round."""
        table, sequence = self.table, self.sequence
        offered = self._inquiry.columns.get("duration", [])
        if "duration" not in table.columns or table.header("duration") not in offered:
            return
        spare = self.spares.at("duration")
        is_bare = not table.units["duration"] and is_numeral(next(filter(None, spare.words)))
        if is_bare and sequence and any(isinstance(start, datetime) for start in self.starts):
            unit = "min" if sequence.coverage > 0.5 and not sequence.is_unbroken else "h"
            self._inquiry.doubt(table.name, f"{quote(spare.header)} has no unit: it may be {unit}.")
            offered[offered.index(spare.header)] = f"{spare.header} ({unit})"

    def _add_fault(self, fault: InputError) -> None:
        """Put a cell that cannot be read with the other doubts, if there are any."""
        inquiry = self._inquiry
        if not inquiry.doubts:
            raise fault
        text = str(fault)
        # A guessed column may be the wrong one, and its cells are then not to be quoted.
        if not inquiry.lacks_header:
            inquiry.doubt(self.table.name, text.removeprefix(f"{self.table.name}: "))
        elif ways := re.findall(r"--(?:dates|decimal) [a-z]+", text):
            doubt = f"Some cells can be read in two ways: add {' or '.join(ways)} too."
            inquiry.doubt(self.table.name, doubt)

    def _read_times(self, table: DataTable) -> InputError | None:
        """Read the starts, ends and durations, and return the error that prevents it, if any."""
        self.sequence: RowSequence | None = None
        if "start" not in table.columns:
            return None
        try:
            self.starts, self.ends = read_times(table, "start", self._are_serials)
            self.durations = [
                None if end is not None or cell is None or is_open(cell) else _length(table, row)
                for row, (end, cell) in enumerate(
                    zip(self.ends, table.cells("duration"), strict=True)
                )
            ]
        except InputError as error:
            return error
        self.sequence = self._sequence()
        return None

    def _sequence(self) -> RowSequence:
        self.names = self.table.names("workstation")
        return RowSequence(self.names, self.starts, self.ends, self.durations, self.has_ends)


def _length(table: DataTable, row: int) -> float:
    cell = table.rows[row][1][table.columns["duration"]]
    if (length := table.quantity(row, "duration", cell, hours)) < 0:
        raise table.error(row, "duration", f"{quote(cell)} is negative. Correct it.")
    return length


def _with_stops_alone(table: DataTable, meanings: list[Meaning | None]) -> DataTable:
    """A copy in which the other rows have no times. Without ends, every row's time is needed."""
    if not table.columns.keys() & {"end", "duration"}:
        return table
    positions = {table.columns[column] for column in _TIMES if column in table.columns}
    rows = [
        row
        if meaning not in ("running", "ignore")
        else (row[0], ["" if i in positions else cell for i, cell in enumerate(row[1])])
        for row, meaning in zip(table.rows, meanings, strict=True)
    ]
    return replace(table, rows=rows)
