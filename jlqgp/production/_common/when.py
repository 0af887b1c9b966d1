"""Format hours from time 0 as dates, in the same way in tables, reports and messages."""

from datetime import datetime, timedelta

from .limits import HORIZON
from .zones import later


def date_at(hours: float, start: datetime) -> datetime:
    """The date `hours` after `start`, rounded to the second so that rounding error never shows."""
    return later(start, timedelta(seconds=round(3600 * hours)))


def when(hours: float, start: datetime | None) -> str:
    """A time as a date to the nearest minute, or as "hour 12" if the plant has no start date."""
    # A time past any horizon (or NaN) is not converted, because it could overflow a datetime.
    if start is None or not abs(hours) <= HORIZON:
        return f"hour {hours:,g}"
    # The format drops the seconds, so adding half a minute rounds to the nearest minute.
    return f"{later(date_at(hours, start), timedelta(seconds=30)):%a %Y-%m-%d %H:%M}"


def deadline(hours: float, start: datetime | None) -> str:
    """As `when`, for a time that ends something: midnight is 24:00 of the day that it ends."""
    text = when(hours, start)
    return when(hours - 1, start)[:-5] + "24:00" if text.endswith(" 00:00") else text


def both_ways(hours: float, start: datetime | None) -> str:
    """The date and the hour, for a message about a time that the user wrote as either."""
    date = when(hours, start)
    hour = when(hours, None)
    return hour if date == hour else f"{date} ({hour})"
