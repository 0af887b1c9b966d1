"""Tune the PM intervals."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jlqgp.production._model.plant import Plant
from jlqgp.production._model.renewal import cycles_of
from jlqgp.production._model.timeline import working_hours
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._simulator.wear import best_intervals
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import Policy

from .tuner import Tuner

_PRICES = 4  # the `seed_key` purpose of the paths that price downtime


def tune_maintenance(tuner: Tuner, policy: Policy) -> tuple[Policy, Objective]:
    """Start from the intervals that are best in the long run, and refine them on paths.

    Returns the policy, and the objective that it was tuned for, which includes the charge for age.
    """
    plant, metric = maintained(tuner.plant, policy), tuner.objective.metric
    downtime = _downtime_prices(tuner, plant, dataclasses.replace(policy, pm_interval=None))
    intervals, wear = best_intervals(plant, downtime, billed=metric == "cost")
    goal = Objective(metric, wear=wear)
    guess = dataclasses.replace(policy, pm_interval=intervals)
    return dataclasses.replace(tuner, objective=goal).improve(guess, policy), goal


def _downtime_prices(tuner: Tuner, plant: Plant, policy: Policy) -> np.ndarray:
    """What the downtime of one repair, and of one PM, of each workstation costs the line.

    A workstation's own stops are replaced by random ones of that length and of no length. Its real
    ones would not do: a PM that falls beyond the horizon would seem free.
    """
    stations, horizon = plant.workstations, float(plant.horizon)
    uptimes = np.minimum([cycle.uptime for _, cycle in cycles_of(plant)], horizon)
    lengths = np.array([stations.mttr, stations.pm_duration])
    if stations.pm_capacity is not None:
        lengths[1] *= 1 - np.asarray(stations.pm_capacity)
    costs = dataclasses.replace(plant.costs, repair=jnp.zeros(()), maintenance=jnp.zeros(()))
    kinds = plant.failure_kinds
    kinds = kinds and dataclasses.replace(kinds, cost=jnp.zeros_like(kinds.cost))
    plant = dataclasses.replace(plant, costs=costs, failure_kinds=kinds)

    def with_random_stops(j: int, length: float) -> tuple[Plant, Policy]:
        """The run in which workstation j has no PM, and fails at random for `length` hours."""
        values = {"mtbf": uptimes[j], "max_life": np.inf, "pm_interval": np.inf, "weibull_shape": 1}
        values["mttr"] = max(length, 1e-9 * horizon)
        fields = {
            k: x.at[j].set(v) for k, v in values.items() if (x := getattr(stations, k)) is not None
        }
        return eqx.tree_at(
            lambda p: p.workstations, plant, dataclasses.replace(stations, **fields)
        ), policy

    prices = np.zeros_like(lengths)
    tuned = np.flatnonzero(np.isfinite(stations.pm_interval)).tolist()
    for j in tuned:
        runs = [with_random_stops(j, length) for length in (*lengths[:, j], 0)]
        # All the workstations together get 30% of the budget for an evaluation.
        paths = min(2**15, affordable_paths(runs, 0.3 / len(tuned)))
        task = f"Pricing the stops of {stations.names[j]}"
        result = tally(runs, seed_key(tuner.seed, _PRICES), paths, None, tuner.workers, task)
        extra = [result.estimate(tuner.objective.metric, run, minus=2).mean for run in (0, 1)]
        # Divide the extra cost by the expected number of stops.
        prices[:, j] = (
            np.maximum(extra, 0) * (uptimes[j] + lengths[:, j]) / _total_working_hours(plant)
        )
    return prices


def _total_working_hours(plant: Plant) -> float:
    return max(float(working_hours(plant.calendar, jnp.zeros(()), plant.horizon)), 1e-9)
