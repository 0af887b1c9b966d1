"""Estimators over paths. A cost has the paths on its last axis, and any batch before it."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status, nan_unless_ok

Costs = Float[Array, "*batch paths"]
Variates = Float[Array, "*batch paths variates"]

_FOLDS = 8
_FEWEST_FOR_ALL = 128  # paths; with fewer, fitting all the variates would add more than it removes
_NO_MEAN = (
    "This gradient changes how likely the jumps are, or a variance near 0, which only a mean over "
    "all paths can show. Write the statistic with paths.expect: a variance is "
    "paths.expect(lambda p: p.final**2) - paths.final.mean(axis=0)**2. For the worst paths use "
    "paths.cvar."
)


@jax.custom_jvp
def with_score(values: Array, log_likelihood: Float[Array, "*batch paths"]) -> Array:
    """The values, whose tangent gains the score-function term."""
    return values


@with_score.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (values, log_likelihood), (tangent, score) = primals, tangents
    others = mean_of_others(values, log_likelihood.ndim - 1)
    # The likelihood ratio is 1, and carries the score into second derivatives.
    ratio, score = (on_rows(x, values) for x in (jnp.exp(log_likelihood), score))
    return with_score(*primals), ratio * (tangent + (values - others) * score)


def mean_of_others(values: Array, axis: int) -> Array:
    """For each path, the mean of the others. As a baseline it lowers a variance, with no bias."""
    values = jax.lax.stop_gradient(values)
    return (values.sum(axis, keepdims=True) - values) / max(values.shape[axis] - 1, 1)


def on_rows(x: Array, values: Array) -> Array:
    """A number for each path, with the further axes of the paths' values."""
    return x.reshape(x.shape + (1,) * (values.ndim - x.ndim))


# Arrays whose derivative bears on a mean, and for each member of a batch whether it does so.
Causes = list[tuple[Array, Bool[Array, "*batch"]]]


@eqx.filter_custom_vjp
def require_mean(given: tuple[Array, Causes], throw: bool) -> Array:
    """The first array, whose paths must all count alike if one of the causes has a derivative.

    A statistic of the paths that is not their mean gives each a cotangent of its own. The terms of
    the score and the companions are then wrong, so the gradient raises, or without `throw` is NaN.
    """
    return given[0]


@require_mean.def_fwd
def _(perturbed: PyTree, given: tuple[Array, Causes], throw: bool) -> tuple[Array, None]:
    return given[0], None


@require_mean.def_bwd
@in_plain_mode
def _(_: None, cotangent: Array | None, perturbed: PyTree, given: PyTree, throw: bool) -> PyTree:
    flags = [flag for (_, flag), (moves, _) in zip(given[1], perturbed[1], strict=True) if moves]
    nothing = [(None, None)] * len(given[1])
    if cotangent is None or not flags:
        return cotangent, nothing
    fixed = jax.lax.stop_gradient(cotangent)
    first = jax.lax.slice_in_dim(fixed, 0, 1, axis=flags[0].ndim)
    differs = jnp.abs(fixed - first) > 16 * jnp.finfo(fixed.dtype).eps * jnp.abs(first)
    differs &= on_rows(jnp.any(jnp.stack(flags), axis=0), differs)
    status = jnp.where(jnp.any(differs), Status.INVALID_INPUT.value, 0)
    if throw:
        status = raise_unless_ok(status, lambda *_: ValueError(_NO_MEAN))
    return nan_unless_ok(status, cotangent), nothing


@jax.jit
@in_plain_mode
def fit_multiples(cost: Costs, variates: Variates) -> Variates:
    """For each path, the multiples of its control variates that leave the least variance.

    An exact value function needs just the first variate, once, and these are the multiples beyond
    that. The paths are dealt into folds, and each fold's come from a regression on the others. So
    they add no bias.
    """
    if cost.ndim > 1:
        return jax.vmap(fit_multiples)(cost, variates)
    count, left, blank = len(cost), cost - variates[:, 0], jnp.zeros_like(variates)
    if count < _FOLDS:
        return blank
    variates = variates if count >= _FEWEST_FOR_ALL else variates[:, :1]
    data = jax.lax.stop_gradient(jnp.column_stack([variates, left]))
    data -= data.mean(axis=0)
    unit = jnp.max(jnp.abs(data), axis=0)  # so that no square overflows
    unit = jnp.where(unit > 0, unit, 1)
    rows = jnp.pad(jnp.column_stack([data / unit, jnp.ones(count)]), ((0, -count % _FOLDS), (0, 0)))
    folds = rows.reshape(-1, _FOLDS, rows.shape[1])
    products = jnp.einsum("ifa,ifb->fab", folds, folds, precision="highest")
    multiples = jax.vmap(_slopes)(products.sum(axis=0) - products) * unit[-1] / unit[:-1]
    return blank.at[:, : variates.shape[1]].set(multiples[jnp.arange(count) % _FOLDS])


@jax.jit
@in_plain_mode
def subtract_variates(cost: Costs, variates: Variates, multiples: Variates) -> Costs:
    return cost - variates[..., 0] - jnp.sum(multiples * variates, axis=-1)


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
def find_tail(cost: Costs, masses: Costs, level: Scalar) -> tuple[Float[Array, "*batch"], Costs]:
    """The value at risk, and for each path the factor on its excess over that, in the mean excess.

    The conditional value at risk is their sum, by Rockafellar and Uryasev's formula. That is
    stationary in the value at risk, which therefore needs no gradient. Each path stands for as many
    as its mass says, and the one at the threshold counts in part.
    """
    cost, masses = jax.lax.stop_gradient((cost, masses))
    level = jnp.where((level > 0) & (level < 1), level, jnp.nan)
    order = jnp.argsort(cost, axis=-1, descending=True)
    masses = jnp.take_along_axis(masses, order, axis=-1)
    reached = jnp.cumsum(masses, axis=-1)
    room = jax.lax.stop_gradient(1 - level) * reached[..., -1:] - (reached - masses)
    last = jnp.maximum(jnp.sum(room > 0, axis=-1, keepdims=True) - 1, 0)
    threshold = jnp.take_along_axis(cost, jnp.take_along_axis(order, last, axis=-1), axis=-1)
    inside = jnp.clip(room / jnp.maximum(masses, jnp.finfo(masses.dtype).tiny), 0, 1)
    inside = jnp.take_along_axis(inside, jnp.argsort(order, axis=-1), axis=-1)
    # If the dearest path alone overfills the tail, dearer ones that were not drawn would count.
    first = jnp.argmax(masses > 0, axis=-1, keepdims=True)
    threshold *= jnp.where(jnp.take_along_axis(room >= 0.99 * masses, first, axis=-1), 1, jnp.nan)
    return threshold[..., 0], inside / (1 - level)
