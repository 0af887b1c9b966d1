"""Turn one workstation's logged stops into samples of lives, repairs and maintenance times."""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from .stops import INSTANT, NEAR, LoggedStop
from .weibull import Sample


class History(NamedTuple):
    """What a log tells of one workstation, in working hours.

    A life runs from the end of one stop to the start of the next. It is complete if it ends in a
    failure, and otherwise censored. A repair or a maintenance is censored if it is still going on.

    Attributes:
        lives, repairs, maintenance: the samples.
        maintained: which lives ended in maintenance.
        stops: its stops, with those that overlap merged.
        starts_new: whether it was as good as new when the log began.
        age: the time since its last stop, when the log ends.
        in_service: False if it seems to have left service, so that its last life is left out.
        seen_running: whether rows of the log say that it ran for all of its last life.
    """

    lives: Sample
    repairs: Sample
    maintenance: Sample
    maintained: Bool[np.ndarray, " lives"]
    stops: list[LoggedStop]
    starts_new: bool
    age: float
    in_service: bool = True
    seen_running: bool = False

    @property
    def failures(self) -> int:
        return sum(stop.source.failure for stop in self.stops)

    @property
    def running_hours(self) -> float:
        return float(self.lives.hours.sum())

    @property
    def by_day(self) -> bool:
        """Whether only the day is known of some of its failures."""
        return any(stop.source.failure and not stop.source.timed for stop in self.stops)

    def out_of_service(self) -> "History":
        """The same without its last life, which must be the one that the log's end cuts short."""
        lives = self.lives.select(slice(-1))
        return self._replace(lives=lives, maintained=self.maintained[:-1], in_service=False)


def build_history(
    stops: list[LoggedStop], length: float, starts_new: bool, remarks: dict[str, list[int]]
) -> History:
    """The history of one workstation from its stops in a log that spans `length` hours.

    `starts_new` says that it was as good as new when the log began. Rows that deserve a warning are
    added to `remarks`, under the text of that warning.
    """
    stops = _merged(stops, remarks)
    # Repairs are under True in `durations`, and maintenance under False.
    lives: list[tuple[float, bool, int]] = []
    durations: dict[bool, list[tuple[float, bool, int]]] = {True: [], False: []}
    last_renewal = 0.0 if starts_new else math.inf  # inf while the age is unknown
    for stop in stops:
        row = stop.source.row
        failure = stop.source.failure
        if (life := stop.start - last_renewal) > INSTANT:
            lives.append((life, failure, row))
        elif failure and last_renewal < math.inf:
            remarks.setdefault("with no running time before it, so no life", []).append(row)
        last_renewal = stop.end
        if not stop.source.measured:
            continue
        if stop.end < math.inf:
            durations[failure].append((stop.end - stop.start, True, row))
        elif stop is stops[-1]:
            durations[failure].append((length - stop.start, False, row))
            remarks.setdefault("with no end, taken to be still going on", []).append(row)
        else:
            remark = "with no end but with later stops, so of unknown length, as is the next life"
            remarks.setdefault(remark, []).append(row)
    maintained = [not complete for _, complete, _ in lives]
    if (age := max(length - last_renewal, 0)) > INSTANT:
        lives.append((age, False, stops[-1].row if stops else -1))
        maintained.append(False)
    lived, repairs, maintenance = map(Sample.of, (lives, durations[True], durations[False]))
    return History(lived, repairs, maintenance, np.array(maintained, bool), stops, starts_new, age)


def place_within_days(stops: list[LoggedStop], day_ends: dict[int, float]) -> None:
    """Give times to one workstation's stops of which only the day is known, in place.

    They come with the start of their day, and `day_ends` has its end under each row. The stops of
    one day are spread evenly over it, so that each counts and the running time is kept.
    """
    untimed = sorted((stop for stop in stops if not stop.source.timed), key=lambda s: s.start)
    days = [(day, list(group)) for day, group in groupby(untimed, lambda stop: stop.start)]
    # A stop that fills its day is a piece of a longer one, which the days beside it go on with.
    full = [
        (day, day_ends[own[0].row])
        for day, own in days
        if abs(own[0].end - day_ends[own[0].row]) < NEAR
    ]
    full_from, full_until = ({round(span[i], 6) for span in full} for i in (0, 1))
    free = -math.inf  # the end of the last stop that was placed
    for day, own in days:
        lengths = [stop.end - stop.start for stop in own]
        day_end = day_ends[own[0].row]
        goes_on = round(day, 6) in full_until
        runs_over = round(day_end, 6) in full_from
        # The day begins with running if it ends in a stop, or once yesterday's stop is over.
        leading = not goes_on and (runs_over or free >= day - INSTANT)
        now = free if goes_on else max(day, free)
        room = day_end - now - sum(x for x in lengths if x < math.inf)
        gap = max(room, 0) / max(len(own) + leading - runs_over, 1)
        now += gap * leading
        for stop, length in zip(own, lengths, strict=True):
            stop.start = now
            stop.end = now + length
            free = stop.end if length < math.inf else now
            now = free + gap


def _merged(stops: list[LoggedStop], remarks: dict[str, list[int]]) -> list[LoggedStop]:
    """Merge the sorted stops that overlap or repeat. The first to begin gives the kind."""
    merged: list[LoggedStop] = []
    for stop in stops:
        last = merged[-1] if merged else None
        if last is None or not _continues(last, stop):
            merged.append(stop)
            continue
        remarks.setdefault("merged into one that overlaps or repeats it", []).append(stop.row)
        ends = (last.end, stop.end)
        # A stop that was logged twice, once without its end, takes the end that is known.
        is_open_duplicate = stop.start - last.start < INSTANT and math.inf in ends
        last.end = min(ends) if is_open_duplicate else max(ends)
        if stop.source.measured != last.source.measured:
            is_known = last.start < last.end < math.inf
            last.source = last.source._replace(measured=is_known)
    return merged


def _continues(last: LoggedStop, stop: LoggedStop) -> bool:
    """Whether `stop` belongs to `last`. Stops that only touch do if they are of the same kind."""
    if last.end == math.inf:  # a work order left open must not swallow the rest of the log
        are_open = stop.end == math.inf and last.source.measured and stop.source.measured
        return are_open or stop.start - last.start < INSTANT
    is_alike = stop.source.failure == last.source.failure
    return stop.start < last.end + (INSTANT if is_alike else -INSTANT)
