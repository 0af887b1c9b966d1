"""A workstation's renewal cycle: it runs until a failure or a PM, is stopped, and is new again.

Every long-run rate is a ratio of means over one cycle, by the renewal-reward theorem. So this one
formula gives the availability that `check` shows, the capacity that `plan` shows, and the best PM
age. It leaves out imperfect repair, ageing by use and waiting for a crew. It needs NumPy alone,
because `check` does without JAX.

A further kind of failure does not end the cycle. In the workstation's uptime it is a renewal
process of its own, which each PM starts anew.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Float

if TYPE_CHECKING:
    from .plant import FailureKinds, Plant, Workstations

Hours = Float[np.ndarray, "..."]
_POINTS = 8000  # grid points of the trapezoid rule, which is then good to about six digits
_NEGLIGIBLE = 40  # a cumulative hazard at which the chance of survival is below rounding error


class Cycle(NamedTuple):
    """The mean hours in each status up to the next renewal, and how the cycle ends."""

    uptime: Hours  # inf for a workstation that never stops
    in_repair: Hours
    in_pm: Hours
    failure_chance: Float[np.ndarray, "..."]  # that the stop is a failure of its own
    pm_chance: Float[np.ndarray, "..."]  # that it is a PM; both are 0 if neither ever comes
    other_failures: tuple[Hours, ...] = ()  # the mean number of each further kind meanwhile

    @property
    def length(self) -> Hours:
        return self.uptime + self.in_repair + self.in_pm

    def availability(self, pm_capacity: float | Hours) -> Float[np.ndarray, "..."]:
        """The long-run share of its top rate that the workstation gives."""
        return 1 - (self.in_repair + (1 - pm_capacity) * self.in_pm) / self.length


class FailureKind(NamedTuple):
    """A further kind of failure."""

    mtbf: float
    weibull_shape: float
    mttr: float

    def failures(self, uptime: Hours) -> Float[np.ndarray, "..."]:
        """The mean number of failures in so much uptime from new: the renewal function."""
        lives = uptime / self.mtbf
        if self.weibull_shape == 1:
            return lives
        grid, later = _later_renewals(self.weibull_shape)
        inside = np.minimum(lives, grid[-1])
        # Beyond the grid, failures come at their long-run rate.
        return (
            _failed_by(inside, self.weibull_shape) + np.interp(inside, grid, later) + lives - inside
        )


def _failed_by(lives: Hours, shape: float) -> Float[np.ndarray, "..."]:
    """The Weibull distribution function, in units of its mean."""
    return -np.expm1(-((lives * math.gamma(1 + 1 / shape)) ** shape))


@functools.cache
def _later_renewals(shape: float) -> tuple[Hours, Hours]:
    """Times up to ten mean lives, and the mean number of failures after the first by each.

    It solves the renewal equation M(t) = F(t) + ∫ F(t − s) dM(s) by the midpoint rule.
    """
    grid = np.linspace(0, 10, 1001)
    first, halfway = _failed_by(grid, shape), _failed_by(grid[1:] - grid[1] / 2, shape)
    rises = np.zeros(grid.size - 1)
    for i in range(rises.size):
        earlier = rises[:i] @ (1 - halfway[i:0:-1])
        rises[i] = (first[i + 1] - earlier) / (1 - halfway[0])
    return grid, np.append(0, np.cumsum(rises)) - first


class Reliability(NamedTuple):
    """How one workstation fails and is stopped. The fields are those of the plant file."""

    mtbf: float  # inf if the life is uniform, or if it never fails
    weibull_shape: float
    max_life: float  # inf unless the life is uniform
    mttr: float
    pm_duration: float
    random_pm: bool  # PM comes at a uniform age up to the interval, and not at its end
    kinds: tuple[FailureKind, ...] = ()

    @classmethod
    def of(
        cls, stations: "Workstations", kinds: "FailureKinds | None" = None
    ) -> list["Reliability"]:
        """The reliability of each of a plant's workstations, in their order."""
        defaults = {"weibull_shape": 1.0, "random_pm": False}
        columns = (
            [defaults[name]] * len(stations.names)
            if values is None
            else np.asarray(values).tolist()
            for name, values in ((name, getattr(stations, name)) for name in cls._fields[:-1])
        )
        result: list[Reliability] = [cls(*row) for row in zip(*columns, strict=True)]
        for i, j in enumerate(kinds.workstation if kinds else ()):
            kind = FailureKind(*(float(getattr(kinds, name)[i]) for name in FailureKind._fields))
            result[j] = result[j]._replace(kinds=(*result[j].kinds, kind))
        return result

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
        own = self._own_cycle(interval, age)
        if not self.kinds:
            return own
        if np.isinf(own.uptime).any():  # with no stop that ends it, any stretch serves as a cycle
            stretch = min(kind.mtbf for kind in self.kinds)
            own = own._replace(uptime=np.where(np.isinf(own.uptime), stretch, own.uptime))
        counts = self._other_failures(own, self._own_cycle(interval, 0 * age))
        repairs = sum(count * kind.mttr for count, kind in zip(counts, self.kinds, strict=True))
        return own._replace(in_repair=own.in_repair + repairs, other_failures=counts)

    def _other_failures(self, left: Cycle, whole: Cycle) -> tuple[Hours, ...]:
        """The mean number of each further kind of failure in what is `left` of a `whole` cycle.

        The uptime from one PM to the next is taken at its mean. That is exact if the workstation
        has no failures of its own, and its PM comes at a fixed age.
        """
        has_pm = whole.pm_chance > 0
        between = np.where(has_pm, whole.uptime / np.where(has_pm, whole.pm_chance, 1), 1)
        counts = []
        for kind in self.kinds:
            if math.isinf(self._longest_life):
                count = kind.failures(between) - kind.failures(np.maximum(between - left.uptime, 0))
            else:
                count = kind.failures(between) / between * left.uptime
            counts.append(np.where(has_pm, count, left.uptime / kind.mtbf))
        return tuple(counts)

    def _own_cycle(self, interval: Hours, age: Hours) -> Cycle:
        if math.isinf(self._longest_life):  # it never fails
            left = interval - age
            uptime, pm_chance = left / 2 if self.random_pm else left, 1.0 * np.isfinite(left)
            return Cycle(
                uptime, 0 * pm_chance, pm_chance * self.pm_duration, 0 * pm_chance, pm_chance
            )
        uptime, pm_chance = self._until_the_stop(interval, age)
        return Cycle(
            uptime,
            (1 - pm_chance) * self.mttr,
            pm_chance * self.pm_duration,
            1 - pm_chance,
            pm_chance,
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


def cycles_of(plant: "Plant") -> list[tuple[Reliability, Cycle]]:
    """Each of a plant's workstations, and its whole cycle with its own PM interval."""
    stations = plant.workstations
    each = zip(
        Reliability.of(stations, plant.failure_kinds), stations.pm_interval.tolist(), strict=True
    )
    return [(own, own.cycle(interval)) for own, interval in each]


def availabilities(plant: "Plant") -> Float[np.ndarray, " W"]:
    """The long-run share of its top rate that each of a plant's workstations gives."""
    in_pm = plant.workstations.pm_capacity
    return np.array(
        [
            cycle.availability(0.0 if in_pm is None else float(in_pm[j]))
            for j, (_, cycle) in enumerate(cycles_of(plant))
        ]
    )
