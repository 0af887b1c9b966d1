"""The `paper` policy's simulator as a SimPy model: a peer of `line_speed.py`.

It takes the arguments of the Numba loop, and works on Python's floats, which are quicker than NumPy
for so few numbers.
"""

import math
import random
from collections.abc import Generator

import numpy as np
import simpy

from .numba_line import POINTS

UP, FAILED, MAINTENANCE = range(3)
Process = Generator[simpy.Event, None, None]


class Line:
    """One path. Each workstation is a process, whose events bring the stock up to date."""

    def __init__(self, draw: random.Random, plant: tuple) -> None:
        times, self.prices, self.stage, self.stations, self.stages, self.gains = plant
        self.horizon, self.demand, self.clear_time = times
        self.env, self.draw = simpy.Environment(), draw
        self.status = [UP] * len(self.stations)
        self.born = [-station[1] for station in self.stations]
        self.surplus, self.rates = [0.0] * len(self.stages), [0.0] * len(self.stages)
        self.time, self.timer, self.cost, self.tracking = 0.0, math.inf, 0.0, 0.0

    def run(self) -> tuple[float, float]:
        """The cost and the tracking measure."""
        for j in range(len(self.stations)):
            self.env.process(self.workstation(j))
        self.plan()
        self.env.run(self.horizon)
        self.catch_up()
        final = sum(
            stage[1] * s * s / 2 for stage, s in zip(self.stages, self.surplus, strict=True)
        )
        return self.cost + self.prices[1] * max(-self.surplus[-1], 0), self.tracking + final

    def workstation(self, j: int) -> Process:
        _, age, life, mttr, interval, pm_time = self.stations[j]
        while True:
            left, to_pm = (life - age) * self.draw.random(), max(interval - age, 0)
            yield self.env.timeout(min(left, to_pm))
            failed = left < to_pm
            self.status[j] = FAILED if failed else MAINTENANCE
            self.plan()
            yield self.env.timeout(self.draw.expovariate(1 / (mttr if failed else pm_time)))
            self.status[j], self.born[j], age = UP, self.env.now, 0.0
            if failed:
                self.timer = self.env.now + self.clear_time
                self.env.timeout(self.clear_time, self.timer).callbacks.append(self.buffers_clear)
            self.plan()

    def buffers_clear(self, event: simpy.Event) -> None:
        if event.value == self.timer:  # or a later repair has set the timer anew
            self.timer = math.inf
            self.plan()

    def catch_up(self) -> None:
        hours, self.time = self.env.now - self.time, self.env.now
        upstream = 0.0
        for k, (holding, _, below, above) in enumerate(self.stages):
            a = self.surplus[k]
            b = self.surplus[k] = a + (self.rates[k] - self.demand) * hours
            mean = (a + b) / 2
            ahead = max(mean, 0) if a * b >= 0 else max(a, b) ** 2 / (2 * abs(a - b))
            self.tracking += hours * (above * ahead + below * (ahead - mean))
            if k > 0:
                self.cost += hours * self.stages[k - 1][0] * (upstream - mean)
            if k == len(self.stages) - 1:
                self.cost += hours * (holding * ahead + self.prices[0] * (ahead - mean))
            upstream = mean

    def plan(self) -> None:
        self.catch_up()
        T, t, s = self.horizon, self.time, self.surplus
        to_go, span = T - t, min(self.timer, T) - t
        capacity, drift = [0.0] * len(s), [0.0] * len(s)
        for j, (rate, _, life, mttr, interval, pm_time) in enumerate(self.stations):
            k, age = self.stage[j], t - self.born[j]
            if self.status[j] != UP:
                drift[k] += rate / (mttr if self.status[j] == FAILED else pm_time)
                continue
            capacity[k] += rate
            drift[k] -= rate / max(life - age, T / 1000)
            if interval - age < to_go:
                drift[k] -= rate / max(interval - age, T / 1000)
        place = to_go / T * POINTS
        i = min(int(place), POINTS - 1)
        for k, (_, _, below, above) in enumerate(self.stages):
            top, self.rates[k] = capacity[k], 0.0
            if top > 0:
                want = self.demand + (s[0] - s[k]) / span
                mu, q = want / top * drift[k], -below if s[k] < 0 else above
                low, high = (
                    g[k][0] * s[k] + g[k][1] * mu + g[k][2] * q for g in self.gains[i : i + 2]
                )
                if k > 0:
                    top = min(top, self.rates[k - 1] + (s[k - 1] - s[k]) / span)
                self.rates[k] = max(min(want - low - (place - i) * (high - low), top), 0)


def as_lists(arguments: tuple) -> tuple:
    times, prices, stage, stations, stages, gains = arguments
    return times, prices, stage.tolist(), stations.T.tolist(), stages.T.tolist(), gains.tolist()


def run(seed: int, paths: int, plant: tuple) -> np.ndarray:
    draw = random.Random(seed)
    return np.array([Line(draw, plant).run() for _ in range(paths)])
