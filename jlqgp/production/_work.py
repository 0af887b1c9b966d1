"""How much work a path is, which sets the sizes of tapes and samples."""

import math

import jax
import numpy as np

from ._loop import NOISE_TICKS
from ._plant import Plant
from .policies import Policy


def expected_steps(plant: Plant, policy: Policy) -> float:
    """Roughly how many steps the event loop takes for one path."""
    plant, pm_interval = jax.tree.map(np.asarray, (plant, policy.pm_interval))
    stations, horizon = plant.workstations, float(plant.horizon)
    pm_interval = stations.pm_interval if pm_interval is None else pm_interval
    failing = 1 / (np.minimum(stations.mtbf, stations.max_life) + stations.mttr)
    stops = horizon * np.sum(failing + 1 / (pm_interval + stations.pm_duration + 1e-6 * horizon))
    known = plant.demand.due.size + plant.demand.starts.size
    known += 0 if plant.calendar is None else 2 * plant.calendar.opens.size
    ticks = NOISE_TICKS if plant.stages.noise is not None else int(policy._reviews)
    return float(3 * stops + known + ticks * horizon / float(plant.review))


def step_bound(plant: Plant, policy: Policy) -> int:
    """Steps that few paths exceed. It is coarse, so that new values seldom compile anew."""
    timing = plant.horizon, plant.review, plant.workstations, policy.pm_interval
    if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(timing)):
        return 3072
    concrete = jax.tree.map(lambda x: np.zeros(x.shape) if isinstance(x, jax.core.Tracer) else x, plant)
    steps = 1.3 * expected_steps(concrete, policy) + 20
    return 3 * 4 ** math.ceil(math.log(steps / 3, 4))
