"""Turn a log's times, which may be hours or dates in any zone, into hours from its start."""

from datetime import datetime, tzinfo
from typing import Protocol

from jlqgp.production._common.zones import hours_between, later, on_clock
from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import Periods
from jlqgp.production.files.text._dates import HOUR, single_date, stamp
from jlqgp.production.files.text._quantities import hours

from .stops import StopRecords, StopRow, Time


class WorkCalendar(Protocol):
    """A plant's calendar: the date of its time 0, the zone of its clock, and its working time."""

    start: datetime | None

    @property
    def clock(self) -> tzinfo | None: ...

    def spells(self, origin: datetime | None, length: float) -> Periods: ...


def check_times_alike(records: StopRecords, calendar: WorkCalendar | None) -> None:
    """Refuse stops that mix hours and dates, or zones and none unless the calendar has one."""
    has_clock = calendar is not None and calendar.clock is not None

    def kind(time: Time) -> str:
        if not isinstance(time, datetime):
            return "a number of hours"
        if has_clock:
            return "a date"
        return "a date with a time zone" if time.tzinfo else "a date with no time zone"

    expected = kind(records.stops[0].start)
    for record in records.stops:
        for column, time in (("start", record.start), ("end", record.end)):
            if time is not None and kind(time) != expected:
                message = f"this is {kind(time)}, but the first stop has {expected}."
                raise records.error(record.row, column, f"{message} Write all times alike.")
    # A row that is no stop only marks the log's span, and cannot do so in other terms.
    records.others = [
        row
        for row in records.others
        if all(time is None or kind(time) == expected for time in (row.start, row.end))
    ]


def parse_bound(
    option: str, value: Time | str | None, like: Time, calendar: WorkCalendar | None
) -> Time | None:
    """Parse `--start` or `--end` into the same kind of time as `like`: a date or hours."""
    if value is None:
        return None
    try:
        if isinstance(like, datetime):
            bound = single_date(value, end_of_day=option == "--end")
            if calendar is not None and calendar.clock is not None:
                return bound
            # The bound has a time zone exactly if the log has one: its own, or else the log's.
            return bound.replace(tzinfo=like.tzinfo and (bound.tzinfo or like.tzinfo))
        if (found := stamp(value)) and found.days:
            raise ValueError("the log's times are hours. Give this in hours too.")
        return hours(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


class LogClock:
    """Counts the hours from when a log began: at `first`, or else with the earliest of its rows.

    Attributes:
        written: that beginning as the log or the user wrote it.
        origin: the same on the calendar's clock, if there is a calendar.
    """

    def __init__(
        self, rows: list[StopRow], first: Time | None, calendar: WorkCalendar | None
    ) -> None:
        self._calendar = calendar
        self.origin = self._local(rows[0].start)
        if first is None:
            starts = (row.start for row in rows)
            first = min(starts) if calendar is None else min(starts, key=self.elapsed)
        self.written = first
        self.origin = self._local(first)

    def _local(self, time: Time) -> Time:
        if self._calendar is None or not isinstance(time, datetime):
            return time
        return on_clock(time, self._calendar.clock)

    def elapsed(self, time: Time) -> float:
        origin = self.origin
        time = time if self._calendar is None else self._local(time)
        if isinstance(time, datetime) and isinstance(origin, datetime):
            return hours_between(origin, time)
        return time - origin  # pyright: ignore

    def after(self, elapsed: float) -> Time:
        """The time so many hours after the beginning, in the same terms as that was written."""
        if not (isinstance(self.origin, datetime) and isinstance(self.written, datetime)):
            return self.origin + elapsed  # pyright: ignore
        moment = later(self.origin, elapsed * HOUR)
        zone = self.written.tzinfo
        return moment.astimezone(zone) if zone and moment.tzinfo else moment.replace(tzinfo=zone)
