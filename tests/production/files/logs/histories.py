"""A simulated history of stops, and the ways in which plants write one down."""

import math
from datetime import datetime, timedelta
from itertools import pairwise
from typing import NamedTuple

import numpy as np

FIRST = datetime(2026, 1, 5)
MINUTE, SECOND = timedelta(minutes=1), timedelta(seconds=1)
HEADER = ["machine", "start", "end", "event"]


class Stop(NamedTuple):
    machine: str
    start: datetime
    end: datetime
    event: str

    @property
    def hours(self):
        return (self.end - self.start) / timedelta(hours=1)


def simulated(seed, machines=("Saw",), count=40, mtbf=60, shape=1.8, mttr=6, due=math.inf):
    """Stops to the minute, in order for each machine. All end within that of the first."""
    rng, stops, close = np.random.default_rng(seed), [], None
    for machine in machines:
        now = FIRST
        for _ in range(count if close is None else 10 * count):
            life = mtbf / math.gamma(1 + 1 / shape) * rng.weibull(shape)
            length = rng.gamma(3, mttr / 3) if life < due else rng.uniform(1, 2)
            start = now + MINUTE * math.ceil(60 * min(life, due) + 3)
            now = start + MINUTE * math.ceil(60 * length)
            if close is None or now <= close:
                stops.append(Stop(machine, start, now, "failure" if life < due else "maintenance"))
        close = close or now
    return stops


def text(header, rows):
    return "\n".join(",".join(map(str, row)) for row in [header, *rows])


def cut(stops, is_cut, before=SECOND, after=timedelta()):
    """The stops in pieces, cut at each tenth minute that `is_cut` accepts."""
    for stop in stops:
        start = stop.start
        mark = start.replace(minute=0)
        while (mark := mark + 10 * MINUTE) < stop.end - after:
            if mark - before > start and is_cut(mark):
                yield stop._replace(start=start, end=mark - before)
                start = mark + after
        yield stop._replace(start=start)


def with_running(stops, running="Running", slack=timedelta()):
    """The stops, and a row for the time between each two of one machine."""
    yield stops[0]
    for a, b in pairwise(stops):
        if a.machine == b.machine:
            yield Stop(a.machine, a.end + slack, b.start - slack, running)
        yield b


def changes(stops, running="Running"):
    for stop in stops:
        yield stop.machine, stop.start, stop.event
        yield stop.machine, stop.end, running


def samples(stops, step):
    """The state of each machine at every step, from the first day to just past the last stop."""
    count = (max(stop.end for stop in stops) - FIRST) // step + 2
    for machine in dict.fromkeys(stop.machine for stop in stops):
        states = ["Running"] * count
        for stop in (stop for stop in stops if stop.machine == machine):
            first, last = (math.ceil((time - FIRST) / step) for time in (stop.start, stop.end))
            states[first:last] = [stop.event] * (last - first)
        yield from ((machine, FIRST + i * step, state) for i, state in enumerate(states))
