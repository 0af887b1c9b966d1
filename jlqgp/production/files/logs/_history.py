"""From one workstation's work orders to its lives, repairs and maintenance."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jlqgp.production._statistics.weibull import Sample

INSTANT = 1e-7  # hours, below which two times are the same


@dataclass(slots=True)
class Stop:
    start: float
    end: float  # inf if none is given
    failure: bool
    row: int


class History(NamedTuple):
    """What a log tells of one workstation, in working hours."""

    lives: Sample
    repairs: Sample
    maintenance: Sample
    failures: int
    maintenances: int
    age: float  # when the log ends


def history(stops: list[Stop], length: float, new: bool, remarks: dict[str, list[int]]) -> History:
    """`new` says that it was as good as new when the log began. `remarks` gathers rows by doubt."""
    stops = _merged(stops, remarks)
    lives: list[tuple[float, bool]] = []
    durations: dict[bool, list[tuple[float, bool]]] = {True: [], False: []}
    renewed = 0.0 if new else math.inf  # inf while the age is unknown
    for stop in stops:
        if (life := stop.start - renewed) > INSTANT:
            lives.append((life, stop.failure))
        elif stop.failure and renewed < math.inf:
            remarks.setdefault("with no running time before it, so no life", []).append(stop.row)
        if stop.end < math.inf:
            durations[stop.failure].append((stop.end - stop.start, True))
        elif stop is stops[-1]:
            durations[stop.failure].append((length - stop.start, False))
            remarks.setdefault("with no end, taken to be still going on", []).append(stop.row)
        else:
            remark = "with no end but with later stops, so of unknown length, as is the next life"
            remarks.setdefault(remark, []).append(stop.row)
        renewed = stop.end
    if (age := max(length - renewed, 0)) > INSTANT:
        lives.append((age, False))
    samples = (
        Sample(np.array([h for h, _ in pairs], float), np.array([done for _, done in pairs], bool))
        for pairs in (lives, durations[True], durations[False])
    )
    failures = sum(stop.failure for stop in stops)
    return History(
        next(samples), next(samples), next(samples), failures, len(stops) - failures, age
    )


def _merged(stops: list[Stop], remarks: dict[str, list[int]]) -> list[Stop]:
    """One stop for each run of work orders that overlap. The first to begin gives its kind."""
    merged: list[Stop] = []
    for stop in sorted(stops, key=lambda stop: (stop.start, not stop.failure, stop.end)):
        last = merged[-1] if merged else None
        if last is None or not _continues(last, stop):
            merged.append(stop)
            continue
        remarks.setdefault("merged into one that overlaps or repeats it", []).append(stop.row)
        ends = (last.end, stop.end)
        is_closed_twin = stop.start - last.start < INSTANT and math.inf in ends
        last.end = min(ends) if is_closed_twin else max(ends)
    return merged


def _continues(last: Stop, stop: Stop) -> bool:
    if last.end == math.inf:  # a work order left open must not swallow the rest of the log
        return stop.end == math.inf or stop.start - last.start < INSTANT
    return stop.start < last.end + (INSTANT if stop.failure == last.failure else -INSTANT)
