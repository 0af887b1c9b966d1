"""The [calendar] of a plant file, and the working time that it defines.

A "spell" is an unbroken interval of working time. Shifts that touch or overlap make one spell.
"""

import re
from collections.abc import Sequence
from datetime import datetime, time, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo

import numpy as np
from pydantic import BeforeValidator, Field, field_validator, model_validator

from jlqgp.production._common import limits
from jlqgp.production._common.words import quote, suggestion
from jlqgp.production._common.zones import hours_after, named_zone, on_clock
from jlqgp.production._documents import Document
from jlqgp.production._model.periods import Periods, merged
from jlqgp.production._model.shift_pattern import Closure, Shift, list_shifts
from jlqgp.production.files.text._dates import HOUR, WEEKDAYS, single_date, stamp
from jlqgp.production.files.text._quantities import number, tidy
from jlqgp.production.files.text._source import FilePath

from ._fields import Deadline, Moment, Section, many, quantity, validate

_EVERY_DAY = frozenset(range(7))
_GROUPS = {"weekday": range(5), "weekend": range(5, 7), "daily": range(7), "everyday": range(7)}
# What stands between the two ends of a range.
_TO = r" ?(?:[-–—]|\.\.|\bto\b|\buntil\b|\bthrough\b) ?"
_TIME = r"\d\d?(?:[:.h]?\d\d){0,2}(?: ?[ap]\.?m\.?|h)?"
# The groups are days before the times, the opening time, the closing time, and days after them.
_SHIFT = re.compile(rf"(\D*?)[ :,]*({_TIME}){_TO}({_TIME})[ ,]*(\D*)")


def _weekday(word: str) -> int:
    found = [i for i, name in enumerate(WEEKDAYS) if len(word) > 1 and f"{name}s".startswith(word)]
    if not found:
        known = [name.title() for name in WEEKDAYS]
        raise ValueError(f"{quote(word)} is not a day of the week. {suggestion(word, known)}")
    return found[0]


def _weekdays(value: object) -> frozenset[int]:
    """The days in "Mon-Fri", "Sat, Sun", "weekends" or a list of such."""
    text = tidy(" ".join(map(str, value)) if isinstance(value, list) else str(value))
    text = re.sub(_TO, "-", text.replace("every day", "daily"))
    days: set[int] = set()
    for word in re.findall(r"[^\s,;/&+()]+", re.sub(r"\band\b|\.", "", text)):
        if word.removesuffix("s") in _GROUPS:
            days.update(_GROUPS[word.removesuffix("s")])
            continue
        first, _, last = word.partition("-")
        a = _weekday(first)
        b = _weekday(last or first)
        # A range may wrap round the end of the week, as "Sat-Tue" does.
        days.update((a + step) % 7 for step in range((b - a) % 7 + 1))
    if not days:
        raise ValueError(f'{quote(value)} names no day. Write days as in "Mon-Fri" or "Sat, Sun".')
    return frozenset(days)


def _time_of_day(value: object) -> float:
    """Hours from midnight, from 6, "0600", "6.00", "6 am" or a TOML time."""
    if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value <= 24:
        return float(value)
    clock = value
    if isinstance(value, str) and (bare := re.fullmatch(r"(\d\d?)[.h]?(\d\d)?", tidy(value))):
        clock = f"{bare[1]}:{bare[2] or '00'}"
    # On its own, `stamp` takes only colons between hours, minutes and seconds.
    found = stamp(
        clock.replace(".", ":", 1) if isinstance(clock, str) and clock[-1:] == "0" else clock
    )
    if not found or found.days or found.clock is None:
        raise ValueError(f'{quote(value)} is not a time of day. Write it as in "06:00".')
    return found.clock / HOUR


def _span(table: Document, also: list[str]) -> tuple[object, object]:
    """The two ends in a table with `from` and `to`, or `start` and `end`.

    `also` lists other keys.
    """
    for key in table:
        if key not in (known := ["from", "to", "start", "end", *also]):
            raise ValueError(f"unknown field {quote(key)}. {suggestion(key, known)}")
    ends = [
        [table[key] for key in keys if key in table] for keys in (("from", "start"), ("to", "end"))
    ]
    if [len(given) for given in ends] != [1, 1]:
        raise ValueError("give from and to, once each.")
    return ends[0][0], ends[1][0]


def _shift(value: object) -> Shift:
    """Parse a shift from a table, a pair of times, or text such as "Mon-Fri 22:00-06:00"."""
    if isinstance(value, dict):
        opens, closes = _span(value, ["days", "name"])
        days = value.get("days", "daily")
    elif isinstance(value, list) and len(value) == 2:
        opens, closes = value
        days = "daily"
    elif isinstance(value, str) and len(value) < 200 and (found := _SHIFT.fullmatch(tidy(value))):
        opens = found[2]
        closes = found[3]
        days = f"{found[1]} {found[4]}".strip() or "daily"
    else:
        raise ValueError(
            f'{quote(value)} is not a shift. Write it as in "06:00-14:00" or "Mon-Fri 22:00-06:00".'
        )
    opens = _time_of_day(opens)
    closes = _time_of_day(closes)
    if opens == closes:
        raise ValueError('the shift ends as it starts. For a whole day write "00:00-24:00".')
    return Shift(opens, closes if closes > opens else closes + 24, _weekdays(days))


def _closure(value: object) -> Closure:
    """Parse closed days from weekdays, one date, or a range of dates as a table, a pair or text."""
    if isinstance(value, str) and not re.search(r"\d", value):
        return Closure(days=_weekdays(value))
    ends: Sequence[object] = [value, value]
    if isinstance(value, dict):
        ends = _span(value, ["name"])
    elif isinstance(value, list) and len(value) == 2:
        ends = value
    elif isinstance(value, str) and not stamp(value):
        # Dates hold dashes and slashes too, so try each cut until both sides are dates.
        cuts = [(value[: m.start()], value[m.end() :]) for m in re.finditer(f"{_TO}|/", value[:80])]
        ends = next((cut for cut in cuts if stamp(cut[0]) and stamp(cut[1])), ends)
    first, last = map(single_date, ends)
    if first.time() != time() or last.time() != time():
        raise ValueError("only whole days can be closed. Leave out the time of day.")
    if last.date() < first.date():
        raise ValueError(f"{last:%Y-%m-%d} is before {first:%Y-%m-%d}. Put the first day first.")
    return Closure(first=first.date(), last=last.date())


_Shifts = Annotated[list[Annotated[Shift, BeforeValidator(_shift)]], many(limits.SHIFTS)]
_Closures = Annotated[list[Annotated[Closure, BeforeValidator(_closure)]], many(limits.CLOSURES)]


class ExtraShiftSection(Section):
    """One `[[calendar.extra]]`: working time on one date, even if that day is closed."""

    name: object = None  # for the file's reader alone
    opens: Moment = Field(alias="from")
    closes: Deadline = Field(alias="to")
    cost: Annotated[float, quantity(number, least=0)] = 0.0

    @model_validator(mode="after")
    def _ends_after_it_starts(self) -> "ExtraShiftSection":
        if self.closes <= self.opens:
            raise ValueError("it does not end after it starts. Correct from or to.")
        return self


class CalendarSection(Section):
    """The `[calendar]` table of a plant file."""

    start: Annotated[datetime, BeforeValidator(lambda value: single_date(value))] | None = None
    zone: Annotated[ZoneInfo, BeforeValidator(named_zone)] | None = None
    shifts: _Shifts = Field(default_factory=lambda: [Shift(0, 24, _EVERY_DAY)])
    closed: _Closures = Field(default_factory=list)
    extra: Annotated[list[ExtraShiftSection], many(limits.CLOSURES)] = Field(default_factory=list)

    @field_validator("shifts", mode="before")
    @classmethod
    def _one_pair(cls, value: object) -> object:
        """Read `shifts = [6, 14]` as one shift, not as two."""
        if value == []:
            raise ValueError("the list is empty. Add a shift, or leave shifts out to work all day.")
        is_pair = isinstance(value, list) and all(isinstance(x, int | float | time) for x in value)
        return [value] if is_pair else value

    @model_validator(mode="after")
    def _needs_start(self) -> "CalendarSection":
        if self.start is None and (self.closed or any(s.days != _EVERY_DAY for s in self.shifts)):
            raise ValueError(
                "days are named, but nothing says which day time 0 is. "
                "Add its date, as in start = 2026-03-02."
            )
        return self

    @model_validator(mode="after")
    def _start_in_zone(self) -> "CalendarSection":
        """Give the start the zone, since every reader of dates takes the plant's clock from it."""
        if self.start and self.zone:
            self.start = on_clock(self.start, self.zone)
        return self

    @property
    def clock(self) -> tzinfo | None:
        """The zone that the shifts follow: the one that is named, or else the start's offset."""
        return self.zone or (self.start.tzinfo if self.start else None)

    @property
    def limits_work(self) -> bool:
        """Whether the file gave shifts or closed days, and not just a start date."""
        return bool(self.model_fields_set - {"start", "zone", "extra"})

    def spells(self, origin: datetime | None, length: float) -> Periods:
        """The spells, in hours up to `length` from `origin`, which is on the calendar's `clock`."""
        return merged(self.shift_times(origin, length))

    def shift_times(self, origin: datetime | None, length: float) -> Periods:
        """The opening and closing time of each single shift, in the form of `spells`."""
        ahead = hours_after(origin, self.start) if origin and self.start else 0.0
        extra = np.reshape([[shift.opens, shift.closes] for shift in self.extra], (-1, 2)) + ahead
        return list_shifts(self.shifts, self.closed, extra, origin, length)


def read_calendar(document: Document, path: FilePath) -> CalendarSection:
    """Validate only the calendar of a plant file. The rest of the file may be unfinished."""
    table = document.get("calendar", {})
    place = f"{path}: calendar"
    if not isinstance(table, dict) or "extra" not in table:
        return validate(CalendarSection, table, place)
    # The dates of extra shifts can be read only once the start is known.
    start = validate(CalendarSection, table | {"extra": []}, place).start
    return validate(CalendarSection, table, place, start)
