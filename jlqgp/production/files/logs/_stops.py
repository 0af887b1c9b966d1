"""A stop as its table gives it, and as a span of hours."""

from dataclasses import dataclass
from typing import NamedTuple

from jlqgp.production.files.tables._table_times import Time

INSTANT = 1e-7  # hours, below which two times are the same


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

    @property
    def failure(self) -> bool:
        return self.source.failure

    @property
    def row(self) -> int:
        return self.source.row
