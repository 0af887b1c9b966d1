"""A charge for the age left at the horizon, and the PM intervals that it implies.

Without it, tuning would put every PM off until just after the horizon. The charge is the relative
value of an age in Barlow and Hunter's age-replacement model: the extra cost, in the long run, of
starting from that age and not from new.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp.production._model.lifetimes import cumulative_hazard
from jlqgp.production._model.plant import FAILED, UP, Workstations

_POINTS = 129


class Wear(eqx.Module):
    top_age: Float[Array, "W 1"]
    by_age: Float[Array, "W points"]  # from 0 to `top_age`
    in_repair: Float[Array, "W 1"]
    in_pm: Float[Array, "W 1"]

    def __call__(self, status: Int[Array, "W P"], age: Float[Array, "W P"]) -> Float[Array, " P"]:
        place = jnp.minimum(age / self.top_age, 1) * (_POINTS - 1)
        index = jnp.minimum(place.astype(jnp.int32), _POINTS - 2)
        low, high = (jnp.take_along_axis(self.by_age, index + i, axis=1) for i in (0, 1))
        stopped = jnp.where(status == FAILED, self.in_repair, self.in_pm)
        return jnp.sum(jnp.where(status == UP, low + (place - index) * (high - low), stopped), 0)


def best_intervals(
    stations: Workstations, bills: tuple[float, float], downtime: Float[np.ndarray, "2 W"]
) -> tuple[Float[np.ndarray, " W"], Wear]:
    """The long-run best PM age of each workstation that has PM, and the charge for its age.

    A repair and a PM each cost their `bills` entry and what their `downtime` costs the line.
    """
    from scipy.integrate import cumulative_trapezoid  # slow to load, and a plan has no use for it

    intervals, rows = np.array(stations.pm_interval), []
    for j in range(len(intervals)):
        own = jax.tree.map(lambda x, j=j: x[j], stations)
        longest = min(float(own.max_life), 30 * float(own.mtbf))
        if np.isinf(intervals[j]) or np.isinf(longest):
            intervals[j] = np.inf
            rows.append((1.0, np.zeros(_POINTS), 0.0, 0.0))
            continue
        ages = longest * np.linspace(0, 1, 4001) ** 2
        alive = np.exp(-np.asarray(cumulative_hazard(own, jnp.asarray(ages)), float))
        ages, alive = ages[alive > 1e-6], alive[alive > 1e-6]
        (repair, pm), hours = bills + downtime[:, j], (float(own.mttr), float(own.pm_duration))
        # Of a cycle from new, if PM comes at each age.
        cost = repair * (1 - alive) + pm * alive
        length = cumulative_trapezoid(alive, ages, initial=0) + hours[0] * (1 - alive)
        rate = cost[1:] / (length + hours[1] * alive)[1:]
        # A free and instant PM is best done all the time, which no simulation could follow.
        soonest = np.searchsorted(ages, length[-1] / 50)
        best = soonest + np.argmin(rate[soonest - 1 :])
        pays = rate[best - 1] < 0.999 * rate[-1]
        best, intervals[j] = (best, ages[best]) if pays else (len(ages) - 1, np.inf)
        g, last = rate[best - 1], alive[best]
        to_come = (
            repair * (alive - last) + pm * last - g * (length[best] - length + hours[1] * last)
        )
        values = np.interp(np.linspace(0, ages[best], _POINTS), ages, to_come / alive)
        rows.append((ages[best], values, *(downtime[:, j] - g * np.array(hours))))
    columns = (
        jnp.asarray(np.array(x), float).reshape(len(rows), -1) for x in zip(*rows, strict=True)
    )
    return intervals, Wear(*columns)
