"""Parse dates and times of day in their usual spellings.

A value that cannot be read raises `ValueError` with a remedy. The caller adds the file and the
place. An "order" here is that of day, month and year in a date such as 03/04/26.
"""

import math
import re
from contextlib import suppress
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from functools import lru_cache
from typing import NamedTuple

from ._quantities import hours, tidy
from ._words import quote
from ._zones import HOUR, hours_between, on_clock

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
ORDERS: tuple[str, ...] = ("dmy", "mdy", "ymd")

_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
# A time of day at the end of the text. Its groups are the hour, minute and second, "a" or "p" for
# am or pm, a name of UTC, and the sign, hours and minutes of an offset. A dot may separate hour and
# minute (14.30) only after a date, because on its own that is a decimal number.
_CLOCK = re.compile(
    r"(?:^|,? (?:at |- )?|(?<=\d)t)(\d\d?)"
    r"(?:(?:[:h]|(?<!^\d)(?<!^\d\d)\.)([0-5]\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:([ap])\.?m\.?)? ?(z|utc|gmt)? ?(?:([-+])([01]?\d):?([0-5]\d)?)?$"
)
# A time of day before the date or its year, as in "14:30 31/03/2026" or "Tue Mar 31 14:30 2026".
_CLOCK_FIRST = re.compile(r"(|[^:]* )(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?),? ([^:]*\d\d)")
_ISO = re.compile(r"(\d{4}-\d\d-\d\d)[ T]([01]\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_DATE_HINT = "is not a date. Write it as in 2026-03-31 14:30."


class Stamp(NamedTuple):
    """A date, a time of day or both, before the order of day and month is known.

    Attributes:
        days: the date under each order that can read it. Empty for a time of day alone.
        clock: the time since midnight, or None for a date alone.
        zone: the time zone, if one was written.
    """

    days: dict[str, date]
    clock: timedelta | None = None
    zone: tzinfo | None = None

    def at(self, order: str) -> datetime:
        """The date and time under one of the orders in `days`."""
        return datetime.combine(self.days[order], time(), self.zone) + (self.clock or timedelta())

    @property
    def ambiguous(self) -> bool:
        """Whether different orders give different dates."""
        dates = list(self.days.values())
        return bool(dates) and dates.count(dates[0]) < len(dates)


def stamp(value: object) -> Stamp | None:
    """Parse a value as a date, a time of day or both. Returns None if it is neither."""
    if isinstance(value, datetime | time):
        clock = timedelta(0, value.second, value.microsecond, 0, value.minute, value.hour)
        days = dict.fromkeys(ORDERS, value.date()) if isinstance(value, datetime) else {}
        return Stamp(days, clock, value.tzinfo)
    if isinstance(value, date):
        return Stamp(dict.fromkeys(ORDERS, value))
    if not isinstance(value, str):
        return None
    # Most exports write this form, and it is read in a third of the time that the others take.
    if (iso := _ISO.fullmatch(value)) and (days := _days(iso[1])):
        return Stamp(days, timedelta(0, 3600 * int(iso[2]) + 60 * int(iso[3]) + int(iso[4] or 0)))
    if len(text := tidy(value)) > 80:
        return None
    # The compact form of ISO 8601, as in 20260331T1430.
    if text[8:9] == "t" and re.fullmatch(r"\d{8}t\d{4}.*", text):
        with suppress(ValueError):
            return stamp(datetime.fromisoformat(text.upper()))
    if not (found := _CLOCK.search(text)):
        if early := _CLOCK_FIRST.fullmatch(text):
            return stamp(f"{early[1]}{early[3]} {early[2]}")  # with the time moved to the end
        return Stamp(days) if (days := _days(text)) else None
    hour, minute, second, am_pm, utc, sign, zone_hours, zone_minutes = found.groups("")
    if am_pm and not 1 <= int(hour) <= 12:
        return None
    whole_hours = int(hour) % 12 + 12 * (am_pm == "p") if am_pm else int(hour)
    seconds = 3600 * whole_hours + 60 * int(minute or 0) + float(second.replace(",", ".") or 0)
    days = _days(day := text[: found.start()])
    if seconds > 86400 or (day and not days):
        return None
    zone = None
    if utc or sign:
        offset = timedelta(hours=int(zone_hours or 0), minutes=int(zone_minutes or 0))
        zone = timezone(-offset if sign == "-" else offset)
    return Stamp(days, timedelta(0, seconds), zone)


@lru_cache(maxsize=8192)
def _days(text: str) -> dict[str, date]:
    """The date that `text` means under each order. Orders that give no valid date are left out."""
    # Drop a leading weekday, and ordinal endings as in "3rd of March".
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b( of)?", "", _WEEKDAY.sub("", text))
    if not re.fullmatch(r"[a-z\d]+(?:[-/., 年月]+[a-z\d]+){2}[.日]?|\d\d?[a-z]{3}\d{4}", text):
        return {}
    parts = re.findall(r"\d+|[a-z]+", text)
    named = [part.isalpha() for part in parts]
    if len(parts) != 3 or not (any(named) or re.search("[-/.年]", text)):
        return {}
    # A leading four-digit year or a month's name fixes the layout, whichever order is asked for.
    if len(parts[0]) == 4 and not named[0]:
        layouts = dict.fromkeys(ORDERS, "ymd")
    elif any(named):
        layouts = dict.fromkeys(ORDERS, "mdy" if named[0] else "dmy")
    else:
        layouts = {order: order for order in ORDERS}
    days = {}
    for order, layout in layouts.items():
        day, month, year = (parts[layout.index(letter)] for letter in "dmy")
        months = [str(i + 1) for i, name in enumerate(_MONTHS) if name.startswith(month)]
        with suppress(ValueError, OverflowError):
            month = months[0] if len(month) >= 3 and months else month
            # Two-digit years run from 1970 to 2069.
            century = {2: 1900 if year >= "70" else 2000, 4: 0}.get(len(year))
            if century is not None and 1900 <= century + int(year) < 3000 and len(day) <= 2:
                days[order] = date(century + int(year), int(month), int(day))
    return days


def usual_orders(text: str) -> set[str]:
    """The orders that a date may plausibly have.

    Only with dashes may a short year lead: 26-03-31.
    """
    return set(ORDERS) if re.match(r"\D*\d+-", text) else {"dmy", "mdy"}


def spelled(moment: date) -> str:
    """A date with the month's name, as in "3 April 2026", so that a message is unambiguous."""
    return f"{moment.day} {_MONTHS[moment.month - 1].title()} {moment.year}"


def single_date(value: object, end_of_day: bool = False) -> datetime:
    """Parse a date that stands alone, and so must be unambiguous by itself.

    A date without a time of day means the start of that day, or its end if `end_of_day` is set.
    """
    if not (found := stamp(value)) or not found.days:
        raise ValueError(f"{quote(value)} {_DATE_HINT}")
    orders = sorted(usual_orders(str(value)) & set(found.days)) or list(found.days)
    if len(days := sorted({found.days[order] for order in orders})) > 1:
        raise ValueError(
            f"{quote(value)} could be {' or '.join(map(spelled, days))}. "
            f"Write the year first, as in {days[0]}."
        )
    if not 1900 <= days[0].year < 3000:
        raise ValueError(f"{quote(value)} is not between the years 1900 and 2999. Retype it.")
    return found.at(orders[0]) + (24 * HOUR if end_of_day and found.clock is None else timedelta())


def hours_after(start: datetime | None, moment: datetime) -> float:
    """The hours from `start`, the date of time 0, to `moment`.

    A moment with no zone is on the clock of `start`. `_zones` has the whole rule.
    """
    if start is None:
        raise ValueError(
            f"{moment:%Y-%m-%d} is a date, but the plant has no start. "
            "Give hours from 0, or add start under [calendar] in the plant file."
        )
    return hours_between(start, on_clock(moment, start.tzinfo))


def plan_time(value: object, start: datetime | None, end_of_day: bool = False) -> float:
    """Parse a point in time, given as hours or as a date, into hours from time 0."""
    found = stamp(value)
    if found and found.days:
        return hours_after(start, single_date(value, end_of_day))
    if found and start is not None:
        raise ValueError(f"{quote(value)} is a time of day. Add its date, or give hours from 0.")
    # It has the form of a date but is none, such as 2026-02-30.
    if isinstance(value, str) and re.search(r"\d[-/.]\d+[-/.]\d", value):
        raise ValueError(f"{quote(value)} {_DATE_HINT}")
    if math.isinf(elapsed := hours(value)):
        raise ValueError(f"{quote(value)} is not finite. Give hours from 0, or a date.")
    return elapsed
