"""From hours of the plan to a date, for tables, pages and messages alike."""

from datetime import datetime, timedelta

from ._limits import HORIZON


def date_at(hours: float, start: datetime) -> datetime:
    """To the second, so that rounding error never shows."""
    return start + timedelta(seconds=round(3600 * hours))


def when(hours: float, start: datetime | None) -> str:
    """The date to the nearest minute, or the hour if there is no start."""
    if start is None or not abs(hours) <= HORIZON:
        return f"hour {hours:,g}"
    return f"{date_at(hours, start) + timedelta(seconds=30):%a %Y-%m-%d %H:%M}"


def both_ways(hours: float, start: datetime | None) -> str:
    """The date and the hour, for a message about a time that the user wrote as either."""
    date, hour = when(hours, start), when(hours, None)
    return hour if date == hour else f"{date} ({hour})"
