"""Turn one workstation's logged stops into samples of lives, repairs and maintenance times."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jlqgp.production._statistics.weibull import Sample

INSTANT = 1e-7  # hours, below which two times are the same


@dataclass(slots=True)
class LoggedStop:
    """A stop in hours from the log's start. `row` is its index in the table's data rows."""

    start: float
    end: float  # inf if none is given
    failure: bool
    row: int


class History(NamedTuple):
    """What a log tells of one workstation, in working hours.

    A life runs from the end of one stop to the start of the next. It is complete if it ends in a
    failure, and otherwise censored. A repair or a maintenance is censored if it is still going on.
    """

    lives: Sample
    repairs: Sample
    maintenance: Sample
    failures: int
    maintenances: int
    age: float  # when the log ends


def build_history(
    stops: list[LoggedStop], length: float, starts_new: bool, remarks: dict[str, list[int]]
) -> History:
    """The history of one workstation from its stops in a log that spans `length` hours.

    `starts_new` says that it was as good as new when the log began. Rows that deserve a warning are
    added to `remarks`, under the text of that warning.
    """
    stops = _merged(stops, remarks)
    # Both hold pairs of hours and whether that time is complete. Repairs are under True in
    # `durations`, and maintenance under False.
    lives: list[tuple[float, bool]] = []
    durations: dict[bool, list[tuple[float, bool]]] = {True: [], False: []}
    last_renewal = 0.0 if starts_new else math.inf  # inf while the age is unknown
    for stop in stops:
        if (life := stop.start - last_renewal) > INSTANT:
            lives.append((life, stop.failure))
        elif stop.failure and last_renewal < math.inf:
            remarks.setdefault("with no running time before it, so no life", []).append(stop.row)
        if stop.end < math.inf:
            durations[stop.failure].append((stop.end - stop.start, True))
        elif stop is stops[-1]:
            durations[stop.failure].append((length - stop.start, False))
            remarks.setdefault("with no end, taken to be still going on", []).append(stop.row)
        else:
            remark = "with no end but with later stops, so of unknown length, as is the next life"
            remarks.setdefault(remark, []).append(stop.row)
        last_renewal = stop.end
    if (age := max(length - last_renewal, 0)) > INSTANT:
        lives.append((age, False))
    samples = (
        Sample(np.array([h for h, _ in pairs], float), np.array([done for _, done in pairs], bool))
        for pairs in (lives, durations[True], durations[False])
    )
    failures = sum(stop.failure for stop in stops)
    return History(
        next(samples), next(samples), next(samples), failures, len(stops) - failures, age
    )


def _merged(stops: list[LoggedStop], remarks: dict[str, list[int]]) -> list[LoggedStop]:
    """Merge the stops that overlap or repeat each other. The first to begin gives the kind."""
    merged: list[LoggedStop] = []
    for stop in sorted(stops, key=lambda stop: (stop.start, not stop.failure, stop.end)):
        last = merged[-1] if merged else None
        if last is None or not _continues(last, stop):
            merged.append(stop)
            continue
        remarks.setdefault("merged into one that overlaps or repeats it", []).append(stop.row)
        ends = (last.end, stop.end)
        # A stop that was logged twice, once without its end, takes the end that is known.
        is_open_duplicate = stop.start - last.start < INSTANT and math.inf in ends
        last.end = min(ends) if is_open_duplicate else max(ends)
    return merged


def _continues(last: LoggedStop, stop: LoggedStop) -> bool:
    """Whether `stop` belongs to `last`. Stops that only touch do if they are of the same kind."""
    if last.end == math.inf:  # a work order left open must not swallow the rest of the log
        return stop.end == math.inf or stop.start - last.start < INSTANT
    return stop.start < last.end + (INSTANT if stop.failure == last.failure else -INSTANT)
