"""Estimators over paths. The last axis of a cost is that of the paths, and any others are a batch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, safe_sqrt

Costs = Float[Array, "*batch paths"]

_FEWEST_TO_FIT = 8  # with fewer paths, a fitted multiple would add more variance than it removes


@jax.custom_jvp
def with_score(values: Array, log_likelihood: Float[Array, "*batch paths"]) -> Array:
    """The values, whose tangent gains the score-function term."""
    return values


@with_score.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, log_likelihood), (tangent, score) = primals, tangents
    axis, count = log_likelihood.ndim - 1, log_likelihood.shape[-1]
    # The mean of the other paths is a baseline: it lowers the variance and adds no bias.
    others = (values.sum(axis, keepdims=True) - values) / max(count - 1, 1)
    score = score.reshape(score.shape + (1,) * (values.ndim - score.ndim))
    return values, tangent + (values - others) * score


@jax.jit
@in_plain_mode
def less_best_multiple(cost: Costs, variate: Costs) -> Costs:
    """Each cost less the multiple of its control variate that leaves the least variance.

    A path's multiple is the slope of a regression on the other paths, so it adds no bias.
    """
    count = cost.shape[-1]
    if count < _FEWEST_TO_FIT:
        return cost - variate
    y, x = (a - a.mean(axis=-1, keepdims=True) for a in jax.lax.stop_gradient((cost, variate)))
    unit = jnp.max(jnp.abs(x), axis=-1, keepdims=True)  # so that no square overflows
    y, x = (a / jnp.where(unit > 0, unit, 1) for a in (y, x))
    covariance, variance = (
        a.sum(axis=-1, keepdims=True) - a * count / (count - 1) for a in (x * y, x * x)
    )
    # If the others hardly vary, they say nothing of the slope, and that of an exact value is taken.
    is_known = variance > 1e-4
    return cost - jnp.where(is_known, covariance / jnp.where(is_known, variance, 1), 1) * variate


@jax.jit
@in_plain_mode
def standard_error(cost: Costs) -> Float[Array, "*batch"]:
    return safe_sqrt(jnp.var(cost, axis=-1, ddof=1) / cost.shape[-1])


@jax.jit
@in_plain_mode
def tail(cost: Costs, level: Scalar) -> tuple[Float[Array, "*batch"], Costs]:
    """The value at risk, and each path's term of what the conditional value at risk adds to it.

    That is Rockafellar and Uryasev's formula. It is stationary in the value at risk, which
    therefore needs no gradient. The path at the threshold counts in part.
    """
    count, level = cost.shape[-1], jnp.where((level > 0) & (level < 1), level, jnp.nan)
    order = jnp.argsort(jax.lax.stop_gradient(cost), axis=-1, descending=True)
    in_tail = jax.lax.stop_gradient((1 - level) * count)
    last = jnp.clip(jnp.ceil(in_tail).astype(int) - 1, 0, count - 1)
    threshold = jax.lax.stop_gradient(jnp.take_along_axis(cost, order[..., last, None], axis=-1))
    weights = jnp.clip(in_tail - jnp.argsort(order, axis=-1), 0, 1)
    return threshold[..., 0], weights * (cost - threshold) / (1 - level)
