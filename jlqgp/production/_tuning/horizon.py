"""A shorter horizon to tune on, for a steady line that runs for very long."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.known import start_time
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.timeline import has_steady_demand
from jlqgp.production.policies import Policy
from jlqgp.production.policies._base import STEADY_REVIEWS


def shortened_plant(plant: Plant, policy: Policy, start: LineState | None) -> Plant:
    """The plant to tune on: the same one, or one with a shorter horizon.

    With constant demand and no calendar, a very long run teaches no more than a shorter one. The
    shorter one still has many reviews and 500 typical stops' worth of time, and is used only if it
    at least halves the work.
    """
    constant = has_steady_demand(plant) and plant.planned_stops is None
    if policy._horizon_effect == "throughout" or not constant:
        return plant
    scales, now = (
        jax.tree.map(np.asarray, capacity(plant)),
        start_time(start),
    )
    hours = max(
        STEADY_REVIEWS * float(plant.review), 500 * float(np.max(scales.stop_loss / scales.mean))
    )
    share = hours / (float(plant.horizon) - now)
    if share > 0.5:
        return plant
    plant = dataclasses.replace(plant, horizon=jnp.full_like(plant.horizon, now + hours))
    if policy._horizon_effect == "near the end":
        return plant
    # A policy that ignores the time trades the costs at the horizon against those of all the hours
    # before. Scaling the former keeps that balance.
    return eqx.tree_at(
        lambda p: (p.costs.shortfall, p.weights.salvage), plant, replace_fn=lambda x: share * x
    )
