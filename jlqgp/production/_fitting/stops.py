"""A stop as its table gives it and as a span of hours, and all the stops of a log."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sized
from dataclasses import dataclass, field
from datetime import UTC, datetime
from itertools import groupby
from typing import Generic, NamedTuple, Protocol, TypeAlias, TypeVar

from jlqgp.production._common.notes import NumberedRows
from jlqgp.production._common.words import fold, listing
from jlqgp.production._errors import InputError

Time: TypeAlias = datetime | float  # a date, or a number of hours

INSTANT = 1e-7  # hours, below which two times are the same
NEAR = 2 / 60  # hours within which one row goes on from another, as 00:00 does from 23:59
_EPOCH = datetime(1970, 1, 1)
_UTC_EPOCH = _EPOCH.replace(tzinfo=UTC)


class StopRow(NamedTuple):
    """One stop as its table gives it. With neither an end nor a duration, it is still going on.

    Attributes:
        row: the index of its first row among the data rows.
        workstation, failure, start, end: as the table has them.
        duration: its hours, or None if it has an end.
        reason: the table's own word for why it stopped, or "".
        measured: False if the table does not say how long it took. The duration is then 0 in a
            table that never says so, and None in one that only fails to here.
        timed: False if only the day is known.
        running: whether the row is no stop, but says that the workstation ran.
    """

    row: int
    workstation: str
    failure: bool
    start: Time
    end: Time | None
    duration: float | None
    reason: str = ""
    measured: bool = True
    timed: bool = True
    running: bool = False


@dataclass(slots=True)
class LoggedStop:
    """A stop in hours from some origin, with the row that it came from."""

    start: float
    end: float  # inf if none is given
    source: StopRow

    @classmethod
    def place(cls, row: StopRow, elapsed: Callable[[Time], float]) -> "LoggedStop":
        """The stop of a row, given the hours that have `elapsed` from the origin to any time."""
        start = elapsed(row.start)
        if row.end is None:
            return cls(start, start + (math.inf if row.duration is None else row.duration), row)
        if (end := elapsed(row.end)) < start and isinstance(row.end, datetime):
            # When the clocks go back, a stop may end at 02:10 after it began at 02:50.
            end = elapsed(row.end.replace(fold=1))
        return cls(start, end, row)

    @property
    def failure(self) -> bool:
        return self.source.failure

    @property
    def row(self) -> int:
        return self.source.row


class RowSource(NumberedRows, Protocol):
    """A table, as far as it is needed to tell its rows from another's and to refuse one."""

    @property
    def rows(self) -> Sized: ...

    def error(self, row: int, column: str | None, message: str) -> InputError: ...


Table = TypeVar("Table", bound=RowSource)


@dataclass
class StopRecords(Generic[Table]):
    """The stops of some tables. A row is known by its index among the data rows of them all.

    Attributes:
        tables: the tables, in the order given.
        stops: the failures and the maintenance.
        others: the rows that are no stops. They still show how long the log was kept.
        understood: sentences that say how the tables were read.
    """

    tables: list[Table] = field(default_factory=list)
    stops: list[StopRow] = field(default_factory=list)
    others: list[StopRow] = field(default_factory=list)
    understood: list[str] = field(default_factory=list)
    _firsts: list[int] = field(default_factory=lambda: [0])

    @property
    def name(self) -> str:
        return listing((table.name for table in self.tables), 3)

    def add(self, table: Table, stops: list[StopRow], others: list[StopRow]) -> None:
        if first := self._firsts[-1]:
            stops = [stop._replace(row=stop.row + first) for stop in stops]
            others = [other._replace(row=other.row + first) for other in others]
        self.tables.append(table)
        self.stops += stops
        self.others += others
        self._firsts.append(first + len(table.rows))

    def locate(self, row: int) -> tuple[Table, int]:
        """The table of a row, and its index there."""
        index = bisect_right(self._firsts, row) - 1
        return self.tables[index], row - self._firsts[index]

    def error(self, row: int, column: str | None, message: str) -> InputError:
        table, own = self.locate(row)
        return table.error(own, column, message)

    def numbered(self, rows: Iterable[int]) -> str:
        """Some rows by their spreadsheet numbers, each with its table if there are several."""
        parts = []
        for _, group in groupby(map(self.locate, sorted(set(rows))), lambda found: id(found[0])):
            tables, own = zip(*group, strict=True)
            place = f" of {tables[0].name}" if len(self.tables) > 1 else ""
            parts.append(tables[0].numbered(own) + place)
        return "; ".join(parts)

    def ends_before_start_error(self, stop: StopRow) -> InputError:
        message = f"the stop ends at {stop.end}, before it starts at {stop.start}."
        return self.error(stop.row, "end", f"{message} Correct one of them.")


def as_hours(time: Time | None) -> float:
    """A number that puts times in order, or NaN for no time."""
    if isinstance(time, datetime):
        return (time - (_UTC_EPOCH if time.tzinfo else _EPOCH)).total_seconds() / 3600
    return math.nan if time is None else time


def name_key(name: str) -> str:
    """What the spellings of one workstation's name have in common."""
    return fold(name).rstrip(".,;:") or name
