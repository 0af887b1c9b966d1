"""The one rule for time zones.

Hours are elapsed time. A time with an offset is an instant, and one without is read on the plant's
clock, as are the shifts. A plant that names no zone has no such clock, so offsets are then ignored.
"""

from datetime import datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from .notes import warn
from .words import fold, quote, suggestion

HOUR = timedelta(hours=1)


def named_zone(value: object) -> ZoneInfo:
    """The zone of a name such as "Europe/Berlin", in any letter case."""
    known = {fold(name): name for name in sorted(available_timezones())}
    key = fold(str(value)).replace(" ", "_")
    if key in known:
        return ZoneInfo(known[key])
    # A city alone is offered, not taken, because some names of cities are not unique.
    in_full = [name for folded, name in known.items() if folded.endswith(f"/{key}")]
    nearest = suggestion(in_full[0] if in_full else key, known.values())
    remedy = nearest if nearest.endswith("?") else 'Give a name such as "Europe/Berlin".'
    raise ValueError(f"{quote(value)} is not a time zone. {remedy}")


def on_clock(moment: datetime, zone: tzinfo | None) -> datetime:
    """A moment as the plant's clock shows it. `zone` is the plant's, if it has one."""
    if moment.tzinfo is None:
        return moment.replace(tzinfo=zone) if zone else moment
    if zone is None:
        warn(
            "Time zones are left out, because the plant's calendar has none. To use them, add one "
            'under [calendar], as in zone = "Europe/Berlin".'
        )
        return moment.replace(tzinfo=None)
    # UTC says nothing of the plant's clock, but an offset one hour from the plant's suggests
    # summer time, which a fixed offset does not follow.
    offset = moment.utcoffset()
    if isinstance(zone, timezone) and offset and abs(offset - zone.utcoffset(None)) == HOUR:
        warn(
            f"Some times are in {moment.tzname()}, but the calendar stays in {zone} all year. If "
            'its clocks change, add its zone under [calendar], as in zone = "Europe/Berlin".'
        )
    return moment.astimezone(zone)


def hours_between(first: datetime, second: datetime) -> float:
    """The elapsed hours between two moments that both have a zone, or both have none."""
    span = second - first
    # Python subtracts the readings of one zone's clock, and so misses a change of clocks.
    if first.tzinfo is not None and first.tzinfo is second.tzinfo:
        span -= (second.utcoffset() or timedelta()) - (first.utcoffset() or timedelta())
    return span.total_seconds() / 3600


def later(moment: datetime, span: timedelta) -> datetime:
    """The moment after an elapsed time, on the same clock."""
    if (offset := moment.utcoffset()) is None:
        return moment + span
    return (moment.replace(tzinfo=timezone(offset)) + span).astimezone(moment.tzinfo)


def hours_after(start: datetime | None, moment: datetime) -> float:
    """The hours from `start`, the date of time 0, to `moment`."""
    if start is None:
        raise ValueError(
            f"{moment:%Y-%m-%d} is a date, but the plant has no start. "
            "Give hours from 0, or add start under [calendar] in the plant file."
        )
    return hours_between(start, on_clock(moment, start.tzinfo))
