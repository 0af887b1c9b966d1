"""Where tuning starts: a first policy, and the plant to tune it on."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.timeline import Timeline
from jlqgp.production.policies import HedgingPolicy, PaperPolicy, Policy, TargetPolicy

_KNOTS = 10
_MOST_REVIEWS = 2000  # further than this from the horizon, a target is constant


def starting_policy(plant: Plant, kind: type[Policy]) -> Policy:
    """A policy of this kind with weights from the plant alone."""
    if kind is PaperPolicy:
        return PaperPolicy.for_plant(plant)
    if kind not in (HedgingPolicy, TargetPolicy):
        return kind()
    scales = jax.tree.map(np.asarray, capacity(plant))
    own = scales.stop.copy()
    if kind is HedgingPolicy:
        # It knows no other way to be ready for an order.
        own[-1] += scales.ahead * (scales.load.max() < 1)
        return HedgingPolicy(downstream_sum(jnp.minimum(own, 0.8 * scales.room)))
    # A level that cannot be reached has no gradient.
    stock = np.asarray(downstream_sum(jnp.minimum(own, scales.room / 2)))
    K, W = len(stock), len(plant.workstations.names)
    review = min(float(plant.review), float(plant.horizon))
    last = min(float(plant.horizon), _MOST_REVIEWS * review)
    knots = np.append(0, np.geomspace(min(review, last / _KNOTS), last, _KNOTS - 1))
    hours = np.max(scales.stop / scales.mean)
    fade = 1 - np.exp(-knots / (2 * hours))
    return TargetPolicy(
        knots=knots,
        stock=np.outer(stock, fade),
        reaction=np.tile(fade, (K, 1)),
        down=np.zeros((K, W)),
        risk=np.zeros((K, K)),
        pm=np.zeros((K, K)),
        pm_lead=np.full(K, 3 * hours),
        neighbours=np.zeros((K, 3)),
        pace=np.full(K, 0.9 * scales.mean.min()),
        cushion=stock,
        # Together these close a gap to the target in exactly one review.
        effort=np.full(K, review**2),
        salvage=np.full(K, review),
    )


def shortened(plant: Plant, policy: Policy, start: LineState | None) -> Plant:
    """The plant to tune on: a very long run of a steady line teaches no more than its last part."""
    if isinstance(policy, PaperPolicy) or not Timeline.of(plant).constant:
        return plant
    scales, now = capacity(plant), 0.0 if start is None else float(start.time)
    hours = max(_MOST_REVIEWS * float(plant.review), 500 * float(np.max(scales.stop / scales.mean)))
    share = hours / (float(plant.horizon) - now)
    if share > 0.5:
        return plant
    plant = dataclasses.replace(plant, horizon=jnp.full_like(plant.horizon, now + hours))
    if isinstance(policy, TargetPolicy):
        return plant
    # A rule that ignores the time trades the costs at the horizon against all the hours before.
    return eqx.tree_at(
        lambda p: (p.costs.shortfall, p.weights.salvage), plant, replace_fn=lambda x: share * x
    )


def downstream_sum(own: Array) -> Array:
    return jax.lax.cumsum(own, reverse=True)
