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

from dateutil import parser

from jlqgp.production._common.words import quote
from jlqgp.production._common.zones import HOUR, hours_after

from ._quantities import hours, tidy

WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
ORDERS: tuple[str, ...] = ("dmy", "mdy", "ymd")

# A time of day: its hour, minute and second, and what follows them. A dot may separate hour and
# minute (14.30) only after a date, because on its own that is a decimal number.
_CLOCK = re.compile(
    r"(?:^|,? (?:at |- )?|(?<=\d)t)(\d\d?)"
    r"(?:(?:[:h]|(?<!^\d)(?<!^\d\d)\.)(\d\d)(?:[:.]([0-5]\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"( ?[ap]\.?m\.?)? ?(z|utc|gmt)??( ?[-+]\d\d?(?::?\d\d)?)?(?:$|,? (?=\d|[a-z]+\.? \d))"
)
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?|\d{8}T\d{4}.*")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d) ?(?:(\d\d):?(\d\d):?(\d\d)?)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?!\d\d?[:h])")
# Three parts make a date. dateutil would fill in any that is missing, and take "1.5" for a day.
_DAY = re.compile(
    r"([a-z]+|\d+)(?:(?:st|nd|rd|th)(?: of)?)?(?:[-/., 年]+|(?=[a-z]))"
    r"([a-z]+|\d+)(?:st|nd|rd|th)?(?:[-/., 月]+|(?<=[a-z]))(\d+)[.日]?"
)
_WORDS = parser.parserinfo()  # the names of the months, and the century of a short year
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
        midnight = datetime.combine(self.days[order], time.min, self.zone)
        return midnight + self.clock if self.clock else midnight


def stamp(value: object) -> Stamp | None:
    """Parse a value as a date, a time of day or both. Returns None if it is neither."""
    if isinstance(value, str) and _ISO.fullmatch(value):
        with suppress(ValueError):  # as for 24:00, which is read below
            value = datetime.fromisoformat(value)
    if isinstance(value, str):
        return _parse_stamp(value) if len(value) <= 80 else None
    if isinstance(value, (datetime, time)):
        seconds = 3600 * value.hour + 60 * value.minute + value.second
        days = _in_any_order(value.date()) if isinstance(value, datetime) else {}
        return Stamp(days, timedelta(0, seconds, value.microsecond), value.tzinfo)
    return Stamp(_in_any_order(value)) if isinstance(value, date) else None


def _parse_stamp(value: str) -> Stamp | None:
    """Parse the day and the minute apart, since few of each fill a long log.

    That takes a tenth of the time that dateutil needs for every cell in each of three orders.
    """
    text = tidy(value)
    if text[:1].isalpha():
        text = _WEEKDAY.sub("", text)
    if not (found := _CLOCK.search(text)):
        return Stamp(days) if (days := _parse_days(text)) else None
    hour, minute, second, am_pm, utc, offset = found.groups("")
    day = f"{text[: found.start()]} {text[found.end() :]}".strip()
    days = _parse_days(day)
    clock = _parse_clock(hour, minute or "00", am_pm, offset or utc)
    if clock is None or (day and not days):
        return None
    return Stamp(days, timedelta(0, clock[0] + float(second.replace(",", ".") or 0)), clock[1])


def compact_date(value: object) -> Stamp | None:
    """Parse a date such as 20260331 or 202603311430, which only a column of times can hold."""
    if not (found := _COMPACT.fullmatch(str(value))):
        return None
    return stamp(("{}-{}-{} {}:{}:{}" if found[4] else "{}-{}-{}").format(*found.groups("00")))


@lru_cache(maxsize=8192)
def _in_any_order(day: date) -> dict[str, date]:
    return dict.fromkeys(ORDERS, day)


@lru_cache(maxsize=8192)
def _parse_clock(hour: str, minute: str, am_pm: str, zone: str) -> tuple[int, tzinfo | None] | None:
    """The seconds since midnight, and the offset if there is one."""
    ends_the_day = (hour, minute) == ("24", "00")
    try:
        found = parser.parse(f"{0 if ends_the_day else hour}:{minute} {am_pm} {zone}".upper())
        offset = found.utcoffset()  # there is none of 24 hours, as in the shift 16:00-24:00
    except ValueError:
        return None
    seconds = 86400 * ends_the_day + 3600 * found.hour + 60 * found.minute
    return seconds, None if offset is None else timezone(offset)


@lru_cache(maxsize=8192)
def _parse_days(text: str) -> dict[str, date]:
    """The date that `text` means under each order. Orders that give no valid date are left out."""
    if not (found := _DAY.fullmatch(text)) or not re.search("[-/.年a-z]", text):
        return {}
    parts = found.groups()
    # A leading four-digit year or a month's name fixes the layout, whichever order is asked for.
    if len(parts[0]) == 4 and parts[0].isdigit():
        layouts = dict.fromkeys(ORDERS, "ymd")
    elif not "".join(parts).isdigit():
        layouts = dict.fromkeys(ORDERS, "mdy" if parts[0].isalpha() else "dmy")
    else:
        layouts = {order: order for order in ORDERS}
    days = {}
    for order, layout in layouts.items():
        day, month, year = (parts[layout.index(letter)] for letter in "dmy")
        # dateutil's parser would take another order without a word where this one does not fit.
        with suppress(ValueError, OverflowError):
            full_year = _WORDS.convertyear(int(year), century_specified=len(year) == 4)
            if len(year) in (2, 4) and 1900 <= full_year < 3000 and len(day) < 3:
                days[order] = date(full_year, _WORDS.month(month) or int(month), int(day))
    return days


def usual_orders(text: str) -> set[str]:
    """The orders that a date may plausibly have.

    Only with dashes may a short year lead: 26-03-31.
    """
    return set(ORDERS) if re.match(r"\D*\d+-", text) else {"dmy", "mdy"}


def spell_date(moment: date) -> str:
    """A date with the month's name, as in "3 April 2026", so that a message is unambiguous."""
    return f"{moment.day} {_WORDS.MONTHS[moment.month - 1][-1]} {moment.year}"


def single_date(value: object, end_of_day: bool = False) -> datetime:
    """Parse a date that stands alone, and so must be unambiguous by itself.

    A date without a time of day means the start of that day, or its end if `end_of_day` is set.
    """
    if not (found := stamp(value)) or not found.days:
        raise ValueError(f"{quote(value)} {_DATE_HINT}")
    orders = sorted(usual_orders(str(value)) & set(found.days)) or list(found.days)
    if len(days := sorted({found.days[order] for order in orders})) > 1:
        raise ValueError(
            f"{quote(value)} could be {' or '.join(map(spell_date, days))}. "
            f"Write the year first, as in {days[0]}."
        )
    if not 1900 <= days[0].year < 3000:
        raise ValueError(f"{quote(value)} is not between the years 1900 and 2999. Retype it.")
    return found.at(orders[0]) + (24 * HOUR if end_of_day and found.clock is None else timedelta())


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
