"""Read one table of stops as far as it can be read, and note what is in doubt."""

import re
from datetime import datetime
from pathlib import Path

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.sequence import RowSequence
from jlqgp.production.files.tables._cells import Cell
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._stop_table import EVENT_LIST
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.tables._table_times import is_open, read_times
from jlqgp.production.files.text._quantities import hours

from ._cancelled import drop_cancelled
from ._columns import ask_for_ends, ask_for_names, complete_times
from ._meanings import RowMeanings
from ._vocabulary import STOPS, EventWords, Meaning

_TIMES = ("start", "end", "start_date", "end_date", "duration")


class StopReader:
    """One table on its way to stops. Making it settles the columns, and `read` does the rest.

    Attributes:
        table, file, title: the table, its file, and the name of its sheet or else of that file.
        default: the meaning of every row if it has no event column, where that is known.
        is_event_list: whether it is for a replay, which cannot do with unknown names or lengths.
        infers_events: whether no header says which column is the event.
        name: the workstation of the rows that name none.
        words: the judge of its words.
        names, meanings: for each row.
        sequence: the times of the rows, or None if they cannot be read.
    """

    def __init__(
        self, table: DataTable, events: EventWords, inquiry: Inquiry, name: str | None
    ) -> None:
        self.table = table
        self.file = Path(table.path)
        self.title = table.grid.sheet or self.file.name
        self.default: Meaning | None = None
        self.is_event_list = table.layout is EVENT_LIST
        self.infers_events = "event" not in table.columns
        self.name = name
        self._inquiry = inquiry
        self._events = events
        if "cancelled" not in table.chosen:  # by itself, such a header may be a cause of stops
            table.columns.pop("cancelled", None)
        # Where many stops all lack their ends, the export has the column but nobody fills it in.
        if len(table.rows) > 5 and not self.is_event_list:
            for column in table.columns.keys() & {"end", "end_date", "duration"}:
                if all(cell is None for cell in table.cells(column)):
                    del table.columns[column]
        complete_times(table, inquiry)
        if "start" in table.columns:
            table.drop_leftovers()
        self.names = table.names("workstation")
        self.meanings: list[Meaning] = []
        self._fault = self._read_times()
        self.words = RowMeanings(table, events, self.sequence)

    @property
    def has_ends(self) -> bool:
        return bool(self.table.columns.keys() & {"end", "duration"})

    def read(self) -> None:
        """Read the meanings, and ask all that is in doubt."""
        table = self.table
        inquiry = self._inquiry
        meanings = self.words.read(self.default or "failure")
        drop_cancelled(table, self._events, meanings, inquiry)
        if self._fault and self.has_ends and {"running", "ignore"} & set(meanings):
            # A row that is no stop need not be readable.
            first = self._fault
            _blank_other_times(table, meanings)
            self._fault = self._read_times()
            if self._fault is None:
                warn(f"{first} Until then, the times of the rows that are no stops are not used.")
        if "workstation" not in table.columns and self.name is None:
            ask_for_names(table, inquiry, self.is_event_list)
        ask_for_ends(table, inquiry, "running" in meanings)
        absent = (c for c in table.missing if c in table.chosen and not table.declines(c))
        inquiry.ask_missing(table, [column for column in absent if not inquiry.asks(column)])
        self._ask_for_unit()
        # The order of the rows shows nothing while it is not known whose they are.
        sequence = None if table.name in inquiry.doubts else self.sequence
        self.words.ask(meanings, inquiry, sequence, self.default is not None)
        if self.is_event_list and table.name not in inquiry.doubts:
            if "event" not in table.columns and self.default is None:
                sentence = 'There is no column event. Add it, or say under "*" what all rows are.'
                inquiry.ask_events(table.name, sentence, "*")
            if not self.has_ends and set(meanings) <= set(STOPS):
                inquiry.ask(table.name, "There is no column duration: add it, or a column end.")
        if self._fault and not inquiry.doubts:
            raise self._fault
        if self._fault:
            text = str(self._fault).removeprefix(f"{table.name}: ")
            flag = re.search(r"(--dates|--decimal) [a-z]", text)
            inquiry.ask(table.name, f"In {text}", flag[1] if flag else "", [None] if flag else [])
        self.meanings = [meaning or "ignore" for meaning in meanings]

    def _ask_for_unit(self) -> None:
        """Bare durations are hours. Beside dates they may be minutes, so ask on any sign of it."""
        table = self.table
        if "duration" not in table.columns or table.units["duration"] or self.sequence is None:
            return
        rows = zip(
            self.sequence.starts, self.sequence.durations, table.cells("duration"), strict=True
        )
        bare = (
            row
            for row, (start, length, cell) in enumerate(rows)
            if length and isinstance(start, datetime) and re.fullmatch(r"[\d., ]+", str(cell))
        )
        if (row := next(bare, None)) is None:
            return
        header = table["duration"].header
        has_other_ends = any(self.sequence.ends) or table.spare("dates with times")
        if self.sequence.overruns or has_other_ends or "duration" in table.chosen:
            hint = f'Give it one, as in "{header} (min)" or "{header} (h)".'
            self._inquiry.ask_columns(table, f"{quote(header)} has no unit. {hint}", "duration")
        elif not self.is_event_list:
            warn(
                f"{table.place(row, 'duration')}: durations with no unit are read as hours. "
                f'For minutes, give --column duration="{header} (min)".'
            )

    def _read_times(self) -> InputError | None:
        """Read the starts, ends and durations, and return the error that prevents it, if any."""
        table = self.table
        self.sequence: RowSequence | None = None
        if "start" not in table.columns:
            return None
        try:
            starts, ends = read_times(table)
            cells = table.cells("duration")
            if "duration" in table.chosen and not table.chosen.keys() & {"end", "end_date"}:
                # An end that was merely recognised does not overrule the user's choice.
                ends = [e if cell is None else None for e, cell in zip(ends, cells, strict=True)]
            durations = [
                None
                if end is not None or cell is None or is_open(cell)
                else _length(table, row, cell)
                for row, (end, cell) in enumerate(zip(ends, cells, strict=True))
            ]
        except InputError as error:
            return error
        self.sequence = RowSequence(self.names, starts, ends, durations, self.has_ends)
        return None


def _length(table: DataTable, row: int, cell: Cell) -> float:
    if (length := table.quantity(row, "duration", cell, hours)) < 0:
        raise table.error(row, "duration", f"{quote(cell)} is negative. Correct it.")
    return length


def _blank_other_times(table: DataTable, meanings: list[Meaning | None]) -> None:
    """Empty the times of the rows that are no stops."""
    positions = [table.columns[column] for column in _TIMES if column in table.columns]
    for (_, cells), meaning in zip(table.rows, meanings, strict=True):
        for i in positions if meaning in ("running", "ignore") else ():
            cells[i] = ""
