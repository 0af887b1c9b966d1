"""A workstation's renewal cycle: it runs until a failure or a PM, is stopped, and is new again.

Every long-run rate is a ratio of means over one cycle, by the renewal-reward theorem. So this one
formula gives the availability that `check` shows, the capacity that `plan` shows, and the best PM
age. It leaves out imperfect repair, ageing by use and waiting for a crew. It needs NumPy alone,
because `check` does without JAX.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from .plant import Workstations

Hours = Float[np.ndarray, "..."]
_POINTS = 8000  # grid points of the trapezoid rule, which is then good to about six digits
_NEGLIGIBLE = 40  # a cumulative hazard at which the chance of survival is below rounding error


class Cycle(NamedTuple):
    """The mean hours in each status up to the next renewal, and how the cycle ends."""

    uptime: Hours  # inf for a workstation that never stops
    in_repair: Hours
    in_pm: Hours
    failure_chance: Float[np.ndarray, "..."]  # that the stop is a failure, and not a PM

    @property
    def length(self) -> Hours:
        return self.uptime + self.in_repair + self.in_pm

    def availability(self, pm_capacity: float | Hours) -> Float[np.ndarray, "..."]:
        """The long-run share of its top rate that the workstation gives."""
        return 1 - (self.in_repair + (1 - pm_capacity) * self.in_pm) / self.length


class Reliability(NamedTuple):
    """How one workstation fails and is stopped. The fields are those of the plant file."""

    mtbf: float  # inf if the life is uniform, or if it never fails
    weibull_shape: float
    max_life: float  # inf unless the life is uniform
    mttr: float
    pm_duration: float
    random_pm: bool  # PM comes at a uniform age up to the interval, and not at its end

    @classmethod
    def of(cls, stations: "Workstations") -> list["Reliability"]:
        """The reliability of each of a plant's workstations, in their order."""
        defaults = {"weibull_shape": 1.0, "random_pm": False}
        columns = (
            [defaults[name]] * len(stations.names)
            if values is None
            else np.asarray(values).tolist()
            for name, values in ((name, getattr(stations, name)) for name in cls._fields)
        )
        return [cls(*row) for row in zip(*columns, strict=True)]

    @property
    def _scale(self) -> float:
        """The Weibull scale that gives a mean life of `mtbf`."""
        return self.mtbf / math.gamma(1 + 1 / self.weibull_shape)

    @property
    def _longest_life(self) -> float:
        return min(self.max_life, self._scale * _NEGLIGIBLE ** (1 / self.weibull_shape))

    def survival(self, ages: Hours) -> Float[np.ndarray, "..."]:
        """The chance that a new workstation, left without PM, reaches each age."""
        ages = np.minimum(ages, self._longest_life)
        return np.exp(-((ages / self._scale) ** self.weibull_shape)) * (1 - ages / self.max_life)

    def cycle(self, pm_interval: float | Hours, age: float | Hours = 0.0) -> Cycle:
        """The part of the cycle that remains at `age`; at age 0, the whole cycle.

        `pm_interval` is inf for no PM, and `age` must exceed neither it nor the longest life. The
        two arguments broadcast against each other.
        """
        interval, age = np.broadcast_arrays(np.asarray(pm_interval, float), np.asarray(age, float))
        if math.isinf(self._longest_life):  # it never fails
            left = interval - age
            uptime, pm_chance = left / 2 if self.random_pm else left, 1.0 * np.isfinite(left)
            return Cycle(uptime, 0 * pm_chance, pm_chance * self.pm_duration, 0 * pm_chance)
        uptime, pm_chance = self._until_the_stop(interval, age)
        return Cycle(
            uptime, (1 - pm_chance) * self.mttr, pm_chance * self.pm_duration, 1 - pm_chance
        )

    def _until_the_stop(self, interval: Hours, age: Hours) -> tuple[Hours, Hours]:
        """The mean time to the next stop, and the chance that it is a PM."""
        end = np.minimum(interval, self._longest_life)
        # A geometric grid resolves both the early failures of a small shape and its long tail.
        last = max(float(end.max()), np.finfo(float).tiny ** 0.5)
        grid = np.geomspace(1e-7 * min(self.mtbf, last), last, _POINTS)
        grid = np.unique(np.concatenate([[0], grid, end.ravel(), age.ravel()]))
        survival, alive = self.survival(grid), self.survival(age)

        def integral(values: Hours) -> Hours:
            """Integrate from `age` to `end`, and divide by the chance of surviving to `age`."""
            areas = np.diff(grid) * (values[1:] + values[:-1]) / 2
            total = np.append(0, np.cumsum(areas))
            return (np.interp(end, grid, total) - np.interp(age, grid, total)) / alive

        uptime = integral(survival)
        if self.random_pm:
            # PM starts with the density 1 / left, and so by age a with the chance (a − age) / left.
            left = interval - age
            density = 1 / np.where(left > 0, left, np.inf)
            pm_chance = np.where(left > 0, density * uptime, 1)
            uptime = uptime - density * (integral(grid * survival) - age * uptime)
        else:
            pm_chance = np.where(interval > end, 0, self.survival(end) / alive)
        # With one lifetime distribution and no PM the mean is known exactly, so use that.
        if math.isinf(max(self.mtbf, self.max_life)):
            mean_life = min(self.mtbf, self.max_life / 2)
            uptime = np.where(np.isinf(interval) & (age == 0), mean_life, uptime)
        return uptime, pm_chance


def cycles_of(stations: "Workstations") -> Cycle:
    """The whole cycle of each of a plant's workstations, with their own PM intervals."""
    pairs = zip(Reliability.of(stations), np.asarray(stations.pm_interval), strict=True)
    return Cycle(*np.array([own.cycle(interval) for own, interval in pairs]).T)
