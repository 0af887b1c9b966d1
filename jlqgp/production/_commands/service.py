"""What a service level asks of a policy, given what running flat out can reach."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np

from jlqgp._backend.threads import Workers
from jlqgp.production._model.known import start_time
from jlqgp.production._model.open_orders import find_open
from jlqgp.production._model.plant import Excused, LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._statistics.estimates import Probability, Tally
from jlqgp.production._statistics.miss_limits import MissLimits, list_misses
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import FlatOutPolicy

_REACHABLE = 5  # the `seed_key` purpose of the paths that find the best reachable service
OUT_OF_REACH = 0.5  # the chance of a miss, flat out, above which a service level leaves it out
_LEEWAY = 0.01  # by which a single chance of a miss may exceed flat out's, if that is too high


class ServiceGoal(NamedTuple):
    """A service level as tuning and testing pursue it.

    Attributes:
        plant: the plant to tune and test on, with what is out of reach `excused`.
        allowed: the highest chances of a miss, or None without a service level.
        lost_orders: the orders that are out of reach.
        lost_horizon: whether meeting all demand by the horizon is.
    """

    plant: Plant
    allowed: MissLimits | None
    lost_orders: tuple[str, ...] = ()
    lost_horizon: bool = False


def set_goal(
    plant: Plant, service: float | None, start: LineState | None, seed: int, workers: Workers
) -> ServiceGoal:
    """The goal for a service level.

    One order that is late whatever is done would make every policy miss equally often, and leave
    the others unprotected. So what flat out usually misses is left out of the joint chance.
    """
    if service is None:
        return ServiceGoal(plant, None)
    names = plant.demand.order_names
    trial = _try_flat_out(plant, service, start, seed, workers)
    misses = list_misses(trial, 0)[: 1 + len(names)]
    begin = start_time(start)
    counts = np.append(True, find_open(plant, start) & (np.asarray(plant.demand.due) > begin))
    lost = counts & [chance.mean > max(OUT_OF_REACH, 1 - service) for chance in misses]
    if lost.any() and (counts & ~lost).any():
        excused = Excused(orders=jax.device_put(lost[1:]), horizon=jax.device_put(lost[0]))
        plant = dataclasses.replace(plant, excused=excused)
        trial = _try_flat_out(plant, service, start, seed, workers)
    together = _set_limit(trial.probability("counted_miss", 0), service, 0)
    alone = tuple(_set_limit(chance, service, _LEEWAY) for chance in misses)
    lost_orders = tuple(names[i] for i in np.flatnonzero(lost[1:]))
    return ServiceGoal(plant, MissLimits(together, alone), lost_orders, bool(lost[0]))


def _try_flat_out(
    plant: Plant, service: float, start: LineState | None, seed: int, workers: Workers
) -> Tally:
    runs = [(plant, FlatOutPolicy())]
    # About 3000 misses, for an error of 2%.
    paths = min(math.ceil(3000 / (1 - service)), affordable_paths(runs, 0.1))
    return tally(runs, seed_key(seed, _REACHABLE), paths, start, workers, "Trying flat out")


def _set_limit(flat_out: Probability, service: float, leeway: float) -> float:
    """1 − `service`, unless even flat out misses more often. Then it is just above that chance."""
    if flat_out.high <= 1 - service:
        return 1 - service
    return min(flat_out.high + 2 * (flat_out.high - flat_out.mean) + leeway, 1.0)
