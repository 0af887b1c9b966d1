"""Further paths that go with those a user asked for, and how they enter a mean.

Tilted paths have rare events more often: see `rare_events`. Antithetic pairs give the slope in a
variance near 0: see `small_variances`. Each goes with one of the user's paths, and starts where it
does. Its part of a mean is added to that path's term, so the terms stay nearly independent, and
their spread tells the error.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, tangent_only
from jlqgp._common.tracing import is_traced

from .estimates import Causes, Costs, find_tail, mean_of_others, on_rows, with_score

Values = dict[str, Array]  # those of `Paths`, by name
Rows = Int[np.ndarray, " companions"] | slice
# A function of each path. It gets the values of some paths, and the rows that those go with.
Statistic = Callable[[Values, Rows], Array]

_SHARE, _FEWEST = 8, 32  # One path in eight has companions, but at least 32 paths do.


def choose_rows(paths: int) -> Int[np.ndarray, " companions"]:
    """The paths that have companions. They are spread evenly, and in step with no pattern in x0."""
    count = max(math.ceil(paths / _SHARE), min(paths, _FEWEST))
    edges = np.arange(count + 1) * paths // count
    return edges[:-1] + (np.arange(count) * 0.6180339887 % 1 * np.diff(edges)).astype(int)


class WeightedPaths(eqx.Module):
    """One companion for each chosen row. It adds the mean of `weights * (value − baseline)`."""

    values: Values
    weights: Float[Array, "*batch companions"]


class Companions(eqx.Module):
    """All that enters a mean, apart from the values of the user's paths."""

    log_likelihood: Float[Array, "*batch paths"] | None  # of those paths: 0, with a derivative
    shares: Float[Array, "*batch paths"] | None = None  # their weights, if there are tilted ones
    tilted: WeightedPaths | None = None
    pairs: tuple[WeightedPaths, ...] = ()  # the two sides, which add a derivative and no value
    uses_pairs: Bool[Array, "*batch"] | None = None

    def find_terms(self, statistic: Statistic, values: Values, is_reweighted: bool = True) -> Array:
        """A term for each of the user's paths, whose mean estimates the statistic's expectation.

        Unless `is_reweighted`, the terms are the paths' own values, and only their derivative
        gains from the companions.
        """
        own = statistic(values, slice(None))
        if self.tilted is None and not self.pairs:
            return _add_score(own, self.log_likelihood)
        rows = choose_rows(values["cost"].shape[-1])
        tilted = self.tilted and (statistic(self.tilted.values, rows), self.tilted.weights)
        pairs = [(statistic(side.values, rows), side.weights) for side in self.pairs]
        return _combine(own, self.log_likelihood, self.shares, tilted, pairs, is_reweighted)

    def find_values(self, statistic: Statistic, values: Values) -> Array:
        """The same terms with no derivative, which is less work."""
        if self.tilted is None:
            return statistic(stop_gradient(values), slice(None))
        bare = Companions(self.log_likelihood, self.shares, self.tilted)
        return stop_gradient(bare).find_terms(statistic, stop_gradient(values))

    def list_causes(self, name: str) -> Causes:
        """What makes the terms of this name right for a mean alone, if it has a derivative."""
        causes = [(self.pairs[0].values[name], self.uses_pairs)] if self.pairs else []
        if (moved := self.log_likelihood) is not None:
            causes.append((moved, jnp.ones(moved.shape[:-1], bool)))
        return causes  # pyright: ignore[reportReturnType]

    def find_tail(self, cost: Costs, level: Scalar) -> tuple[Float[Array, "*batch"], Statistic]:
        """The value at risk, and the statistic of the excess over it. `cost` is the user's."""
        paths = cost.shape[-1]
        if self.tilted is None or self.shares is None:
            threshold, factors = find_tail(cost, jnp.ones_like(cost), level)
        else:
            tilted = self.tilted.values["cost"]
            masses = self.shares, self.tilted.weights * (paths / tilted.shape[-1])
            joined = (jnp.concatenate(x, axis=-1) for x in ((cost, tilted), masses))
            threshold, factors = find_tail(*joined, level)

        def excess(values: Values, rows: Rows) -> Array:
            beyond = values["cost"] - threshold[..., None]
            if isinstance(rows, slice):
                return factors[..., :paths] * beyond
            if self.tilted is not None and values is self.tilted.values:
                return factors[..., paths:] * beyond
            return jnp.maximum(beyond, 0) / (1 - level)

        return threshold, excess


def _add_score(values: Array, log_likelihood: Array | None) -> Array:
    if log_likelihood is None or not is_traced(log_likelihood):
        return values
    return with_score(values, log_likelihood)


Weighted = tuple[Array, Float[Array, "*batch companions"]]


@eqx.filter_jit
@in_plain_mode
def _combine(
    own: Array,
    log_likelihood: Array | None,
    shares: Array | None,
    tilted: Weighted | None,
    pairs: list[Weighted],
    is_reweighted: bool,
) -> Array:
    axis = (tilted or pairs[0])[1].ndim - 1
    rows = (slice(None),) * axis + (choose_rows(own.shape[axis]),)
    baseline = mean_of_others(own, axis)

    def weigh(values: Array, weights: Array, baseline: Array) -> Array:
        return on_rows(weights, values) * (values - baseline)

    added = sum(tangent_only(weigh(*side, baseline[rows])) for side in pairs)
    if tilted is None:
        terms = _add_score(own, log_likelihood)
    else:
        assert shares is not None
        assert log_likelihood is not None
        shares, (values, weights) = shares * jnp.exp(log_likelihood), tilted
        if is_reweighted:
            shares -= 1
        else:
            shares, weights = (x - stop_gradient(x) for x in (shares, weights))
        terms = own + weigh(own, shares, baseline)
        added += weigh(values, weights, baseline[rows])
    assert isinstance(added, jax.Array)
    # The number of companions is not random, so their mean must add nothing to the spread.
    mean = added.mean(axis, keepdims=True)
    return terms.at[rows].add((added - mean) * (own.shape[axis] / added.shape[axis])) + mean


@jax.jit(static_argnums=5)
@in_plain_mode
def weigh_tilted(
    values: Values,
    log_likelihood: Float[Array, " both"],
    odds: Float[Array, " both"],
    exposure: Float[Array, " both"],
    is_needed: Bool[Array, ""],
    paths: int,
) -> tuple[Values, Companions]:
    """Part an `Outcome` into the user's paths, which come first, and the tilted ones.

    A path that had no event with a raised rate counts only if it is the user's. Any other counts by
    the balance heuristic of multiple importance sampling, which is never much worse than either
    law alone.
    """
    count = len(odds) - paths
    has_event = (odds != 1) & is_needed
    ratio = odds * jnp.exp(exposure)
    weights = ratio / (paths * stop_gradient(ratio) + count)
    shares = jnp.where(has_event, paths * weights, odds)[:paths]
    weights = jnp.where(has_event, count * weights * jnp.exp(log_likelihood), 0)[paths:]
    own = {name: x[:paths] for name, x in values.items()}
    tilted = keep_where(has_event[paths:], {name: x[paths:] for name, x in values.items()}, own)
    return own, Companions(log_likelihood[:paths], shares, WeightedPaths(tilted, weights))


def keep_where(is_used: Bool[Array, "*companions"], values: Values, like: Values) -> Values:
    """The companions' values. Those of no use, which may never have run, copy the user's paths."""
    rows = choose_rows(len(like["cost"]))
    return {
        name: jnp.where(on_rows(is_used, x), x, stop_gradient(like[name][rows]))
        for name, x in values.items()
    }
