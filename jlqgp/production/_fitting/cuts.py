"""Join the pieces of a stop that the log cut at midnight, a month's end or a change of shift.

A short gap alone proves nothing, since a machine that jams often may well jam again in a minute. So
the gaps at each time of day are held against the number that chance would put there.
"""

import math
from collections import Counter
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from jlqgp.production._common.notes import warn_of_rows

from .stops import INSTANT, NEAR, LoggedStop, StopRecords, as_hours

_DAY = 1440  # minutes
_WINDOW = 15  # gaps of up to this many times NEAR show how common short lives are
_WIDE_WINDOW = 240  # the same, for a workstation that fails seldom, but in bursts
_CHANCE = 0.01  # of joining stops that only happen to lie close


class _Gap(NamedTuple):
    """A short gap: the stop after it, and the minutes of the day that it touches."""

    after: LoggedStop
    minutes: list[int]
    is_exact: bool  # it runs from the last second of an hour to the first of the next
    is_ragged: bool  # neither of its ends is on a whole minute, as that of a cut tends to be


class _ShortGaps(NamedTuple):
    """Some short gaps, and the counts of the longer ones within each window."""

    gaps: list[_Gap]
    longer: int
    far_longer: int
    hours: set[int]  # of the day, in which any stop begins


def join_pieces(records: StopRecords, stations: Sequence[list[LoggedStop]]) -> None:
    """Sort each workstation's stops, and join those that are pieces of one, in place."""
    found = [_short_gaps(stops) for stops in stations]
    # Cutting is a habit of the whole log, so the workstations' evidence is pooled too.
    every = [gap for own in found for gap in own.gaps]
    longer = sum(own.longer for own in found)
    far_longer = sum(own.far_longer for own in found)
    hours = {hour for own in found for hour in own.hours}
    common = _cut_times(_ShortGaps(every, longer, far_longer, hours))
    joined = []
    for stops, own in zip(stations, found, strict=True):
        gaps = own.gaps
        times = common | _cut_times(own)
        cut = [gap for gap in gaps if gap.is_exact or times.intersection(gap.minutes)]
        # In a log that is known to cut, any short gap is a cut where short lives are rare.
        if len(cut) > max(1, len(gaps) / 2) and own.longer < _WINDOW / 5:
            cut = gaps
        if pieces := {gap.after.row for gap in cut}:
            stops[:] = _joined(stops, pieces)
            joined += pieces
    finding = f"joined to the stop that ended up to {60 * NEAR:g} minutes before"
    warn_of_rows(records, joined, "row", f"{finding}, as if the log had cut it")


def _short_gaps(stops: list[LoggedStop]) -> _ShortGaps:
    """The short gaps between stops of one kind, and the count of those a little longer."""
    stops.sort(key=lambda stop: (stop.start, not stop.source.failure, stop.end))
    gaps = []
    hours = {int(minute_of_day(stop.source.start) // 60) for stop in stops}
    longer = far_longer = 0
    reach = -math.inf
    for before, after in pairwise(stops):
        reach = max(reach, before.end) if before.end < math.inf else -math.inf
        if not INSTANT < (gap := after.start - reach) <= _WIDE_WINDOW * NEAR:
            continue
        if before.failure != after.failure or not after.source.timed:
            continue
        if gap > NEAR + INSTANT:
            longer += gap <= _WINDOW * NEAR
            far_longer += 1
            continue
        resumed = minute_of_day(after.source.start)
        first = math.ceil(resumed - 60 * gap - 0.5)
        last = math.floor(resumed + 0.5)
        is_exact = gap < 1.01 / 3600 and resumed % 60 == 0
        is_ragged = all(abs(x - round(x)) > 0.02 for x in (resumed, resumed - 60 * gap))
        minutes = [minute % _DAY for minute in range(first, last + 1)]
        gaps.append(_Gap(after, minutes, is_exact, is_ragged))
    return _ShortGaps(gaps, longer, far_longer, hours)


def minute_of_day(time: datetime | float) -> float:
    if isinstance(time, datetime):
        return 60 * time.hour + time.minute + time.second / 60
    return round(60 * time, 6) % _DAY


def _cut_times(found: _ShortGaps) -> set[int]:
    """The minutes of the day that more of these gaps touch than chance explains."""
    # A gap touches about two minutes. In bursts, as under a Weibull shape of a half, the count of
    # lives below a length grows with its square root.
    worked = 60 * max(len(found.hours), 1)  # minutes of the day
    steady = 2 * (found.longer / worked + 0.5 / _DAY) / (_WINDOW - 1)
    in_bursts = max(steady, 2 * found.far_longer / math.sqrt(_WIDE_WINDOW) / worked)
    neat = {minute for gap in found.gaps if not gap.is_ragged for minute in gap.minutes}
    # A log cuts a workstation once a day at each time, so the two gaps around a jam count as one.
    touched = {
        (
            minute,
            gap.after.source.workstation,
            round(as_hours(gap.after.source.start) / 24 - minute / _DAY),
        )
        for gap in found.gaps
        for minute in gap.minutes
    }
    counts = Counter(minute for minute, _, _ in touched)
    # Where lives are as short as the gaps, the other minutes of the working day show what chance
    # gives. Cuts touch too few minutes for that.
    usual = counts.total() / worked if len(counts) > worked / 8 else 0.0
    steady = max(steady, usual)
    in_bursts = max(in_bursts, usual)
    times = set()
    for minute, count in counts.items():
        # The rounder a time is, the fewer others there are that would have been as suspect.
        as_round = next(_DAY // step for step in (_DAY, 60, 30, 1) if minute % step == 0)
        if _at_least(count, steady if minute in neat else in_bursts) * as_round < _CHANCE:
            times.add(minute)
    # One cut at each of several changes of shift is evidence too, where chance would give none.
    halves = {minute for minute in counts if minute % 30 == 0}
    if 48 * in_bursts < 0.5 and _at_least(len(halves), 48 * in_bursts) < _CHANCE:
        times |= halves
    return times


def _at_least(count: int, expected: float) -> float:
    """The chance of at least `count` events of a Poisson process."""
    if not count:
        return 1.0
    from scipy import special  # slow to import, and a replay seldom needs it

    return float(special.gammainc(count, expected))


def _joined(stops: list[LoggedStop], pieces: set[int]) -> list[LoggedStop]:
    kept: list[LoggedStop] = []
    for stop in stops:
        if stop.row in pieces:
            kept[-1].end = stop.end
        else:
            kept.append(stop)
    return kept


def warn_of_overnight_pieces(records: StopRecords, stations: Sequence[list[LoggedStop]]) -> None:
    """Warn of failures that end as the plant closes and go on as it opens, with no calendar."""
    nights: dict[tuple[int, int], list[int]] = {}
    pairs = 0
    for before, after in (pair for stops in stations for pair in pairwise(stops)):
        gap = after.start - before.end
        stop = after.source
        if 1 <= gap <= 72 and stop.failure and stop.timed and before.source.failure:
            pairs += 1
            opens = minute_of_day(stop.start)
            # Shifts change on the hour or the half hour, and a log may miss that by a minute.
            ends = [(opens - 60 * gap) / 30, opens / 30]
            if before.source.measured and all(abs(x - round(x)) < 0.04 for x in ends):
                nights.setdefault((round(ends[0]) % 48, round(ends[1]) % 48), []).append(stop.row)
    times, rows = max(nights.items(), key=lambda item: len(item[1]), default=((0, 0), []))
    # In a log that is kept to the hour, each pair of times comes up now and then.
    kinds = max(len({closes for closes, _ in nights}) * len({opens for _, opens in nights}), 24)
    expected = sum(map(len, nights.values())) / kinds
    if len(rows) >= max(3, pairs / 50) and _at_least(len(rows), expected) * kinds < _CHANCE:
        closes, opens = (f"{half // 2:02}:{30 * (half % 2):02}" for half in times)
        finding = f"at {opens} after one that ended at {closes}"
        remedy = "If the plant is closed in between, give --calendar PLANT, or each piece of a stop"
        warn_of_rows(records, rows, "failure", finding, f"{remedy} counts as a failure.")
