"""Estimators over paths. A cost has the paths on its last axis, and any batch before it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, safe_sqrt

Costs = Float[Array, "*batch paths"]

_FOLDS = 8
_FEWEST_FOR_ALL = 128  # paths; with fewer, fitting all the variates would add more than it removes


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
def less_best_multiples(cost: Costs, variates: Float[Array, "*batch paths variates"]) -> Costs:
    """Each cost less the multiples of its control variates that leave the least variance.

    The paths are dealt into folds, and each fold's multiples come from a regression on the others.
    So they add no bias.
    """
    if cost.ndim > 1:
        return jax.vmap(less_best_multiples)(cost, variates)
    # An exact value function needs just the first variate, once. The fit is of what that leaves.
    count, left = len(cost), cost - variates[:, 0]
    if count < _FOLDS:
        return left
    variates = variates if count >= _FEWEST_FOR_ALL else variates[:, :1]
    data = jax.lax.stop_gradient(jnp.column_stack([variates, left]))
    data -= data.mean(axis=0)
    unit = jnp.max(jnp.abs(data), axis=0)  # so that no square overflows
    unit = jnp.where(unit > 0, unit, 1)
    rows = jnp.pad(jnp.column_stack([data / unit, jnp.ones(count)]), ((0, -count % _FOLDS), (0, 0)))
    folds = rows.reshape(-1, _FOLDS, rows.shape[1])
    products = jnp.einsum("ifa,ifb->fab", folds, folds, precision="highest")
    multiples = jax.vmap(_slopes)(products.sum(axis=0) - products) * unit[-1] / unit[:-1]
    return left - jnp.sum(multiples[jnp.arange(count) % _FOLDS] * variates, axis=1)


def _slopes(products: Float[Array, "k+2 k+2"]) -> Float[Array, " k"]:
    """A ridge regression, from the sums of products of the columns: regressors, target and ones."""
    count, sums = products[-1, -1], products[-1, :-1]
    covariance = products[:-1, :-1] - jnp.outer(sums, sums) / count
    squares = jnp.diag(covariance)[:-1]
    # A variate that is 0 on all these paths says nothing, and gets no multiple.
    is_known = squares > 1e-4
    # The first is not held back, so that its multiple can fall to 0 if the variate is useless.
    share = jnp.where(jnp.arange(len(squares)) == 0, 0, jnp.maximum(1 / count, 1e-4))
    ridge = jnp.where(is_known, squares * share, 1)
    return jnp.linalg.solve(
        covariance[:-1, :-1] + jnp.diag(ridge), jnp.where(is_known, covariance[:-1, -1], 0)
    )


@jax.jit
@in_plain_mode
def standard_error(cost: Costs) -> Float[Array, "*batch"]:
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(cost), axis=-1))  # so that no square overflows
    unit = jnp.where(unit > 0, unit, 1)
    return unit * safe_sqrt(jnp.var(cost / unit[..., None], axis=-1, ddof=1) / cost.shape[-1])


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
