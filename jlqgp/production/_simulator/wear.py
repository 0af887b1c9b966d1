"""A charge for the age left at the horizon, and the PM intervals that it implies.

Without it, tuning would put every PM off until just after the horizon. The charge is the relative
value of an age in Barlow and Hunter's age-replacement model: the extra cost, in the long run, of
starting from that age and not from new.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp.production._model.failure_kinds import owners, repair_prices
from jlqgp.production._model.plant import FAILED, UP, Plant
from jlqgp.production._model.renewal import Cycle, Reliability

_POINTS = 129  # ages at which the charge is tabulated


class Wear(eqx.Module):
    """The charge for each workstation's state, as a table over age and a value for each stop."""

    top_age: Float[Array, "W 1"]
    by_age: Float[Array, "W points"]  # from 0 to `top_age`
    in_repair: Float[Array, "W 1"]
    in_pm: Float[Array, "W 1"]

    def __call__(self, status: Int[Array, "W P"], age: Float[Array, "W P"]) -> Float[Array, " P"]:
        """Each path's charge, summed over the workstations, and linear between tabulated ages."""
        status, age = status[: len(self.by_age)], age[: len(self.by_age)]  # not the further kinds
        place = jnp.minimum(age / self.top_age, 1) * (_POINTS - 1)
        index = jnp.minimum(place.astype(jnp.int32), _POINTS - 2)
        low, high = (jnp.take_along_axis(self.by_age, index + i, axis=1) for i in (0, 1))
        stopped = jnp.where(status == FAILED, self.in_repair, self.in_pm)
        return jnp.sum(jnp.where(status == UP, low + (place - index) * (high - low), stopped), 0)


def best_intervals(
    plant: Plant, downtime: Float[np.ndarray, "2 W"], billed: bool = True
) -> tuple[Float[np.ndarray, " W"], Wear]:
    """The long-run best PM interval of each workstation that has PM, and the charge for its age.

    Args:
        plant: the line.
        downtime: what the lost time of a repair (row 0) and of a PM (row 1) costs the line.
        billed: whether the plant's bills for repairs and PMs count too.
    """
    stations, owner = plant.workstations, owners(plant)
    repair_bills = billed * np.asarray(repair_prices(plant))
    intervals, rows = np.full(len(stations.names), np.inf), []
    has_pm = np.isfinite(stations.pm_interval)
    for j, reliability in enumerate(Reliability.of(stations, plant.failure_kinds)):
        wearing = [kind.mtbf for kind in reliability.kinds if kind.weibull_shape > 1]
        longest = min(
            reliability.max_life, 30 * reliability.mtbf, 30 * max(wearing, default=np.inf)
        )
        if not has_pm[j] or np.isinf(longest):
            rows.append((1.0, np.zeros(_POINTS), 0.0, 0.0))
            continue
        # The candidate intervals: dense at young ages, and none that almost no life reaches.
        ages = longest * np.linspace(0, 1, 4001)[1:] ** 2
        ages = ages[reliability.survival(ages) > 1e-6]
        # The downtime of a further kind is priced in proportion to its length.
        lengths = np.array([1, *(kind.mttr / reliability.mttr for kind in reliability.kinds)])
        repairs = repair_bills[owner == j] + downtime[0, j] * lengths
        prices = np.append(billed * float(plant.costs.maintenance) + downtime[1, j], repairs)
        intervals[j], rate = _best_interval(reliability, ages, prices)
        # The relative value of a state: the cost up to the next renewal, less the long-run rate
        # of cost for that time.
        top_age = min(intervals[j], ages[-1])
        left = reliability.cycle(intervals[j], np.linspace(0, top_age, _POINTS))
        by_age = _cost(left, prices) - rate * left.length
        stopped = downtime[:, j] - rate * np.array([reliability.mttr, reliability.pm_duration])
        rows.append((top_age, by_age, *stopped))
    columns = (
        jnp.asarray(np.array(x), float).reshape(len(rows), -1) for x in zip(*rows, strict=True)
    )
    return intervals, Wear(*columns)


def _cost(cycle: Cycle, prices: Float[np.ndarray, " stops"]) -> Float[np.ndarray, "..."]:
    """The mean price of the cycle's stops, from those of a PM, a repair and each further kind."""
    return np.tensordot(prices, [cycle.pm_chance, cycle.failure_chance, *cycle.other_failures], 1)


def _best_interval(
    reliability: Reliability, ages: Float[np.ndarray, " ages"], prices: Float[np.ndarray, " stops"]
) -> tuple[float, float]:
    """The interval of least long-run cost an hour, or inf if PM does not pay, and that cost."""
    without_pm = reliability.cycle(np.inf)
    rate_without = float(_cost(without_pm, prices) / without_pm.length)
    # A random PM comes halfway on average, so its best interval may lie beyond the longest life.
    intervals = 4 * ages if reliability.random_pm else ages
    # A free and instant PM is best done all the time, which no simulation could follow.
    intervals = intervals[intervals >= without_pm.length / 50]
    if not intervals.size:  # its repairs far outlast its lives
        return np.inf, rate_without
    cycles = reliability.cycle(intervals)
    rates = _cost(cycles, prices) / cycles.length
    best = np.argmin(rates)
    pays = rates[best] < 0.999 * rate_without  # a gain under 0.1% is not worth having PM for
    return (float(intervals[best]), float(rates[best])) if pays else (np.inf, rate_without)
