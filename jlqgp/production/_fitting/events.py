"""Place recorded stops on the time axis of a plan, for a replay to follow."""

import math
from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise
from typing import NamedTuple

from jlqgp.production._common.notes import warn_of_rows
from jlqgp.production._common.when import both_ways
from jlqgp.production._common.words import quote
from jlqgp.production._common.zones import hours_after

from .cuts import join_pieces
from .stops import LoggedStop, StopRecords, Time

_ROUNDING = 1e-9  # hours by which a stop may seem to run into the next, as 0.1 + 0.2 does into 0.3


class Event(NamedTuple):
    """One stop, in hours from time 0. `workstation` indexes the plant's, and `row` the table's."""

    time: float
    workstation: int
    failure: bool
    duration: float
    row: int


def place_events(
    table: StopRecords,
    indices: Sequence[int],
    names: Sequence[str],
    horizon: float,
    start: datetime | None,
) -> list[Event]:
    """The stops within the plan, in order of time. `indices` are their workstations in `names`."""
    stations: list[list[LoggedStop]] = [[] for _ in names]

    def elapsed(time: Time) -> float:
        return hours_after(start, time) if isinstance(time, datetime) else time

    for row, index in zip(table.stops, indices, strict=True):
        is_dated = isinstance(row.start, datetime)
        try:
            stop = LoggedStop.place(row, elapsed)
        except ValueError as error:
            raise table.error(row.row, "start" if is_dated else "end", str(error)) from None
        if stop.end < stop.start:
            raise table.ends_before_start_error(row)
        if not (0 <= stop.start <= horizon or is_dated):
            remedy = f"Give a time from 0 to {horizon:g} hours."
            raise table.error(row.row, "start", f"{stop.start:g} is outside the plan. {remedy}")
        stations[index].append(stop)
    join_pieces(table, stations)
    events = []
    outside = []
    for index, stop in ((i, stop) for i, own in enumerate(stations) for stop in own):
        time = max(stop.start, 0)
        stated = stop.source.duration
        if stop.start > horizon or (stop.start < 0 and stop.end <= 0):
            outside.append(stop.row)  # a dated log may well cover more than the plan
        else:
            # A stop that is under way at time 0 counts from then. A stated duration is kept to
            # the last digit.
            duration = stated if stated and time + stated == stop.end else stop.end - time
            events.append(Event(time, index, stop.failure, duration, stop.row))
    plan = f"the plan from {both_ways(0, start)} to {both_ways(horizon, start)}"
    warn_of_rows(table, outside, "stop", f"left out, being outside {plan}")
    events = _check_overlaps(table, events, names, start)
    endless = [event.row for event in events if math.isinf(event.duration)]
    warn_of_rows(table, endless, "stop", "with no end, taken to last past the horizon")
    return events


def _check_overlaps(
    table: StopRecords, events: list[Event], names: Sequence[str], start: datetime | None
) -> list[Event]:
    """Sort the events by time, and refuse two of one workstation that overlap."""
    events = sorted(events, key=lambda event: (event.workstation, event.time, event.duration))
    for i, (a, b) in enumerate(pairwise(list(events))):
        if a.workstation != b.workstation or a.time + a.duration <= b.time:
            continue
        if a.time + a.duration > b.time + _ROUNDING:
            end = (
                "has no end"
                if math.isinf(a.duration)
                else f"lasts until {both_ways(a.time + a.duration, start)}"
            )
            raise table.error(
                b.row,
                None,
                f"this stop of {quote(names[b.workstation])} at {both_ways(b.time, start)} "
                f"overlaps the one in {table.numbered([a.row])}, which {end}. "
                "Shorten one, or merge them.",
            )
        # The overlap is only rounding error. Shorten the first stop so that, in floating point, it
        # ends no later than the second begins.
        gap = b.time - a.time
        events[i] = a._replace(duration=gap if a.time + gap <= b.time else math.nextafter(gap, 0))
    return sorted(events, key=lambda event: (event.time, event.workstation))
