"""When each order will ship, and where each stage's hours go, from the ledgers of random paths."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jlqgp._backend.threads import Workers
from jlqgp.production._model.known import start_time
from jlqgp.production._model.open_orders import find_open
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.workload import power_of_two
from jlqgp.production._simulator.budgets import padded_workload
from jlqgp.production._simulator.ledger import USES_OF_TIME, account
from jlqgp.production._simulator.loop import Loop
from jlqgp.production._simulator.simulate import random_loop
from jlqgp.production._statistics.estimates import Estimate, Metrics
from jlqgp.production.policies import Policy

_WORK = 4e8  # in the units of `path_work`: about a second on one core
# An order's delay is seen only on the few paths where it is late. The hours are seen on all.
_PATHS_FOR_ORDERS, _PATHS_FOR_HOURS = 2**15, 2**12
SHIP_LEVELS = (50, 95)  # the percentiles of a ship time that a plan gives


class Outcomes(NamedTuple):
    """The fields of a `Plan` with these names."""

    ship_times: dict[str, dict[str, float]]
    pieces_short: dict[str, Estimate | None]
    hours: dict[str, dict[str, Estimate]]


class Accounts(NamedTuple):
    """The fields of a `Ledger` with these names, for many paths and the plant's own orders."""

    hours: Float[np.ndarray, "5 K paths"]
    short: Float[np.ndarray, "orders paths"]
    owed: Float[np.ndarray, "orders paths"]
    shipped: Float[np.ndarray, "orders paths"]


def outcomes(
    plant: Plant,
    policy: Policy,
    metrics: Metrics,
    key: PRNGKeyArray,
    start: LineState | None,
    workers: Workers,
) -> Outcomes:
    """Follow the first of the paths that gave `metrics` once more, and sum up their accounts."""
    accounts = follow_paths(plant, policy, key, start, metrics.paths, workers)
    result = Outcomes({}, {}, {})
    begin = start_time(start)
    due = np.maximum(np.asarray(plant.demand.due), begin).tolist()
    for i in np.flatnonzero(find_open(plant, start)):
        name = plant.demand.order_names[i]
        late = accounts.short[i] > 0
        when_late = accounts.shipped[i, late]
        result.ship_times[name] = _ship_times(due[i], metrics.orders[name].mean, when_late)
        result.pieces_short[name] = _mean(accounts.short[i, late]) if late.any() else None
    for k, stage in enumerate(plant.stages.names):
        result.hours[stage] = dict(zip(USES_OF_TIME, map(_mean, accounts.hours[:, k]), strict=True))
    return result


def follow_paths(
    plant: Plant,
    policy: Policy,
    key: PRNGKeyArray,
    start: LineState | None,
    paths: int,
    workers: Workers,
) -> Accounts:
    """The accounts of the first `paths` paths, or of as many as the budget of work allows."""
    loop = random_loop(plant, policy, key, start)
    orders = len(plant.demand.order_names)
    work, chunk = _work_and_chunk(plant, policy, loop)
    most = _PATHS_FOR_ORDERS if orders else _PATHS_FOR_HOURS
    paths = min(paths, chunk * int(np.clip(_WORK / (work * chunk), 1, most / chunk)))
    chunks = []
    for first in range(0, paths, chunk):
        workers.report("Following the orders", first, paths)
        ledger = jax.tree.map(np.asarray, account(loop, _numbers(first, chunk)))
        # The loop's further orders only pad its arrays.
        by_order = (x[:orders] for x in (ledger.short, ledger.owed, ledger.shipped))
        chunks.append((ledger.hours, *by_order))
    workers.report("Following the orders", paths, paths)
    return Accounts(*(np.concatenate(x, -1)[..., :paths] for x in zip(*chunks, strict=True)))


def _work_and_chunk(plant: Plant, policy: Policy, loop: Loop) -> tuple[float, int]:
    """The work of following one path, and how many to follow side by side."""
    size = padded_workload(plant, policy)
    # The ledger looks at every order in every step.
    work = size.path_work(policy._plans) + loop.line.timeline.orders * size.steps(policy._plans)
    return work, power_of_two(_WORK / work, 32, 512)


def _numbers(first: int, count: int) -> UInt32[Array, " count"]:
    return jax.device_put(np.arange(first, first + count, dtype=np.uint32))


def _ship_times(
    due: float, late: float, when_late: Float[np.ndarray, " paths"]
) -> dict[str, float]:
    """The percentiles of an order's ship time; inf where that is after the horizon.

    The chance of being `late` comes from all the paths, and so agrees with the one that is shown.
    Only the delay, given that it is late, comes from these fewer ones.
    """
    times = {}
    for level in SHIP_LEVELS:
        beyond = 1 - level / 100
        if late <= beyond or not when_late.size:
            times[str(level)] = due
        else:
            time = np.quantile(when_late, 1 - beyond / late, method="inverted_cdf")
            times[str(level)] = float(time)
    return times


def _mean(values: Float[np.ndarray, " paths"]) -> Estimate:
    error = values.std(ddof=1) / math.sqrt(values.size) if values.size > 1 else math.nan
    return Estimate(float(values.mean()), float(error))
