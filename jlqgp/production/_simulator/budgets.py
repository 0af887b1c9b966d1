"""Estimates of the work in one path, which set the sizes of samples and of the gradient's tape."""

import math
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.tracing import is_traced
from jlqgp.production._model.plant import Plant
from jlqgp.production.policies import Policy

from .loop import NOISE_TICKS

# Budgets, in the units of `path_work`. They bind only on large plants and long horizons.
_EVALUATION_WORK = 2e10
_TUNING_WORK = 6e9


def _expected_stops(plant: Plant, policy: Policy | None) -> float:
    """Roughly how many failures and PMs one path has, over all the workstations."""
    stations, horizon = jax.tree.map(np.asarray, plant.workstations), float(plant.horizon)
    own = None if policy is None else policy.pm_interval
    pm_interval = stations.pm_interval if own is None else np.asarray(own)
    failing = np.minimum(stations.mtbf, stations.max_life) + stations.mttr
    maintained = pm_interval + stations.pm_duration + 1e-6 * horizon
    return horizon * float(np.sum(1 / failing + 1 / maintained))


def expected_steps(plant: Plant, policy: Policy | None) -> float:
    """Roughly how many steps the event loop takes for one path."""
    known = plant.demand.due.size + plant.demand.starts.size
    known += 0 if plant.calendar is None else 2 * plant.calendar.opens.size
    # Each review period takes one step if the policy reviews, and several if there is noise.
    has_reviews = policy is None or policy._reviews
    ticks = NOISE_TICKS if plant.stages.noise is not None else has_reviews
    reviews = float(plant.horizon) / float(plant.review)
    # A stop takes about three steps: its start, its end, and a buffer or timer running out.
    return 3 * _expected_stops(plant, policy) + known + ticks * reviews


def _timing_is_traced(plant: Plant, pm_interval: Float[Array, " W"] | None = None) -> bool:
    """Whether the parameters that set the number of events cannot be read."""
    return is_traced((plant.horizon, plant.review, plant.workstations, pm_interval))


def step_bound(plant: Plant, policy: Policy) -> int:
    """A number of steps that few paths exceed, which sizes the gradient's tape.

    It affects speed alone. It is rounded up to 3 times a power of 4, so that new parameter values
    seldom cause a new compilation.
    """
    if _timing_is_traced(plant, policy.pm_interval):
        return 3072
    steps = 1.3 * expected_steps(plant, policy) + 20
    return 3 * 4 ** math.ceil(math.log(steps / 3, 4))


def path_work(plant: Plant, policy: Policy | None) -> float:
    """The work of one path, in units of about 3 ns on one core.

    With no policy, it is that of the costliest kind, which plans at every review.
    """
    width = len(plant.workstations.names) + 4 * len(plant.stages.names) + 10
    return width * (expected_steps(plant, policy) + 10)


def block_size(plant: Plant) -> int:
    """How many paths to run between two reports of progress: a fraction of a second's work."""
    if _timing_is_traced(plant):
        return 16384
    return _power_of_two(np.clip(5e7 / path_work(plant, None), 128, 16384))


def affordable_paths(runs: Sequence[tuple[Plant, Policy]], share: float) -> int:
    """How many paths each of these runs can have within `share` of an evaluation's budget."""
    block = min(block_size(plant) for plant, _ in runs)
    work = sum(path_work(*run) for run in runs)
    return block * max(int(share * _EVALUATION_WORK / (work * block)), 1)


def tuning_size(plant: Plant, policy: Policy) -> tuple[int, int]:
    """The paths in one step of tuning, and the number of steps."""
    # A gradient's noise falls with the stops that it sees of each workstation. Aim for 2000 in a
    # step, before rounding down, as far as the budget allows for 300 steps.
    stops = _expected_stops(plant, policy) / len(plant.workstations.names)
    wanted = np.clip(2000 / max(stops, 1e-3), 32, 4096) if stops > 0 else 32
    work = path_work(plant, policy)
    paths = _power_of_two(np.clip(_TUNING_WORK / (300 * work), 32, wanted))
    # Fewer than about 256 paths side by side take little less time.
    return paths, int(np.clip(_TUNING_WORK / (max(paths, 256) * work), 100, 300))


def _power_of_two(most: float) -> int:
    return 2 ** int(math.log2(most))
