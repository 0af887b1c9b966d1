"""Arithmetic on periods of time, in NumPy alone, so that `check` and `plan` can share it.

A "spell" is an unbroken period of working time.
"""

import numpy as np
from jaxtyping import Float

Periods = Float[np.ndarray, "periods 2"]  # the beginning and the end of each, in hours

SHIFT_HOURS = 8.0  # the length of a shift in a plant that names none


def merged(periods: Periods) -> Periods:
    """The same time as periods in order that neither touch nor overlap."""
    if not len(periods):
        return periods
    # A new period begins where one opens after all earlier ones have closed.
    opens, closes = periods[np.argsort(periods[:, 0], kind="stable")].T
    closes = np.maximum.accumulate(closes)
    gap = opens[1:] > closes[:-1]
    return np.column_stack([opens[np.r_[True, gap]], closes[np.r_[gap, True]]])


def working_hours(
    spells: Periods, times: float | Float[np.ndarray, "..."]
) -> Float[np.ndarray, "..."]:
    """The working time that has passed by each of `times`."""
    done = np.cumsum(spells[:, 1] - spells[:, 0])
    return np.interp(
        np.asarray(times), spells.ravel(), np.column_stack([np.r_[0, done[:-1]], done]).ravel()
    )


def hours_available(spells: Periods, begin: float, stops: Periods) -> float:
    """The working time from `begin` to the last spell's end that none of the `stops` takes."""
    return float(hours_available_by(spells, begin, stops, spells[-1, 1:])[0])


def hours_available_by(
    spells: Periods, begin: float, stops: Periods, times: Float[np.ndarray, " times"]
) -> Float[np.ndarray, " times"]:
    """The working time from `begin` to each of `times` that none of the `stops` takes."""
    worked = working_hours(spells, times)
    left = worked - working_hours(spells, begin)
    if len(stops):
        # On a clock that runs in working time alone, the stops are periods like the spells.
        left -= working_hours(merged(working_hours(spells, np.maximum(stops, begin))), worked)
    return np.maximum(left, 0.0)


def regular_handovers(horizon: float) -> Float[np.ndarray, " handovers"]:
    """When the shift changes in a plant that names no shifts."""
    return np.arange(SHIFT_HOURS, horizon, SHIFT_HOURS)
