"""A weekly pattern of shifts and closed days, unrolled into periods of elapsed hours."""

import math
from collections.abc import Sequence
from datetime import date, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from jaxtyping import Float

from jlqgp.production._common.zones import HOUR

from .periods import Periods


class Shift(NamedTuple):
    """A shift on some days of the week, where Monday is 0.

    Its times are hours from the midnight before it begins, so a night shift closes after 24.
    """

    opens: float
    closes: float
    days: frozenset[int]


class Closure(NamedTuple):
    """Days of the week, or a range of dates, on which no shift begins."""

    days: frozenset[int] = frozenset()
    first: date = date.max
    last: date = date.min


def list_shifts(
    shifts: Sequence[Shift],
    closed: Sequence[Closure],
    extra: Periods,
    origin: datetime | None,
    length: float,
) -> Periods:
    """Each single shift and the `extra` ones, in hours from `origin` up to `length`.

    With no origin, time 0 is a midnight. The pattern then names no days, so any date will do.
    """
    origin = origin or datetime(2001, 1, 1)
    since_midnight = (origin - origin.replace(hour=0, minute=0, second=0, microsecond=0)) / HOUR
    days = np.arange(-1, math.ceil(length / 24) + 2)  # yesterday's night shift may still run
    weekday = (days + origin.weekday()) % 7
    ordinal = days + origin.toordinal()
    working = ~np.isin(weekday, [day for closure in closed for day in closure.days])
    for _, first, last in closed:
        a, b = np.searchsorted(ordinal, [first.toordinal(), last.toordinal() + 1])
        working[a:b] = False
    spans = np.concatenate(
        [
            24.0 * days[working & np.isin(weekday, list(shift_days)), None] + [opens, closes]
            for opens, closes, shift_days in shifts
        ]
    )
    spans = spans - _clock_gain(origin, spans)  # from the clock's readings to elapsed hours
    # Rounding lets a shift that ends at 06:20 tomorrow touch one that starts then.
    spans = np.round(np.concatenate([spans - since_midnight, extra]) * 3600, 3) / 3600
    spans = np.clip(spans, 0, length)
    return spans[spans[:, 1] > spans[:, 0]]


def _clock_gain(
    origin: datetime, readings: Float[np.ndarray, "*shape"]
) -> Float[np.ndarray, "*shape"]:
    """The hours by which the clock has been put forward since `origin`, at each of its readings.

    The readings are hours on the clock's face from the midnight before `origin`.
    """
    if not isinstance(origin.tzinfo, ZoneInfo) or not readings.size:
        return np.zeros_like(readings)
    midnight = origin.replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    at_origin = origin.utcoffset() or timedelta()

    def gain(reading: float) -> float:
        return (((midnight + reading * HOUR).utcoffset() or timedelta()) - at_origin) / HOUR

    # Ask the zone once a day, and again only for the readings on a day when the clocks change.
    day = (readings // 24).astype(int)
    daily = np.array([gain(24 * d) for d in range(day.min(), day.max() + 2)])
    gains = daily[day - day.min()]
    next_day = daily[day - day.min() + 1]
    changing = gains != next_day
    gains[changing] = [gain(reading) for reading in readings[changing].tolist()]
    return gains
