"""Estimators over paths. A cost has the paths on its last axis, and any batch before it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, safe_sqrt
from jlqgp._common.status import Status, nan_unless_ok

Costs = Float[Array, "*batch paths"]

_FOLDS = 8
_FEWEST_FOR_ALL = 128  # paths; with fewer, fitting all the variates would add more than it removes
_NO_MEAN = (
    "This gradient changes how likely the jumps are, which only a mean over all paths can show. "
    "Write the statistic with paths.expect: a variance is paths.expect(lambda p: p.final**2) - "
    "paths.final.mean(axis=0)**2. For the worst paths use paths.cvar."
)


@jax.custom_jvp
def with_score(values: Array, log_likelihood: Float[Array, "*batch paths"]) -> Array:
    """The values, whose tangent gains the score-function term."""
    return values


@with_score.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, log_likelihood), (tangent, score) = primals, tangents
    axis, count = log_likelihood.ndim - 1, log_likelihood.shape[-1]
    # The mean of the other paths is a baseline: it lowers the variance and adds no bias.
    others = jax.lax.stop_gradient(values.sum(axis, keepdims=True) - values) / max(count - 1, 1)
    # The likelihood ratio is 1, and carries the score into second derivatives.
    ratio, score = (_on_rows(x, values) for x in (jnp.exp(log_likelihood), score))
    return with_score(*primals), ratio * (tangent + (values - others) * score)


def _on_rows(x: Costs, values: Array) -> Array:
    return x.reshape(x.shape + (1,) * (values.ndim - x.ndim))


@eqx.filter_custom_vjp
def require_mean(given: tuple[Array, Costs], throw: bool) -> Array:
    """The first array, whose paths must all count alike if the log-likelihood has a derivative.

    A statistic of the paths that is not their mean gives each a cotangent of its own. The
    score-function term is then wrong, so the gradient raises, or without `throw` is NaN.
    """
    return given[0]


@require_mean.def_fwd
def _(perturbed: PyTree, given: tuple[Array, Costs], throw: bool) -> tuple[Array, None]:
    return given[0], None


@require_mean.def_bwd
@in_plain_mode
def _(_: None, cotangent: Array | None, perturbed: PyTree, given: PyTree, throw: bool) -> PyTree:
    if cotangent is None or not perturbed[1]:
        return cotangent, None
    fixed = jax.lax.stop_gradient(cotangent)
    first = jax.lax.slice_in_dim(fixed, 0, 1, axis=given[1].ndim - 1)
    differs = jnp.abs(fixed - first) > 16 * jnp.finfo(fixed.dtype).eps * jnp.abs(first)
    status = jnp.where(jnp.any(differs), Status.INVALID_INPUT.value, 0)
    if throw:
        status = raise_unless_ok(status, lambda *_: ValueError(_NO_MEAN))
    return nan_unless_ok(status, cotangent), None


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
def standard_error(cost: Costs, log_likelihood: Costs | None) -> Float[Array, "*batch"]:
    unit = jax.lax.stop_gradient(jnp.max(jnp.abs(cost), axis=-1))  # so that no square overflows
    unit = jnp.where(unit > 0, unit, 1)
    scaled = cost / unit[..., None]
    if log_likelihood is None:
        variance = jnp.var(scaled, axis=-1)
    else:
        mean = jnp.mean(with_score(scaled, log_likelihood), axis=-1, keepdims=True)
        variance = jnp.mean(with_score((scaled - mean) ** 2, log_likelihood), axis=-1)
    return unit * safe_sqrt(variance / (cost.shape[-1] - 1))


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
