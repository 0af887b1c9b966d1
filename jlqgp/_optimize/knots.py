"""The times at which a law's coefficients are stored. Between them they are linear."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import float_dtype
from jlqgp._simulation.columns import Time

Knots = Float[np.ndarray, " knots"]

# Even, and then ever closer towards tf, where gains may soar.
_FRACTIONS = np.concatenate([np.arange(46) / 48, 1 - 0.6 ** np.arange(1, 9) / 16, [1]])
_MOST_BREAKS = 64  # that get knots of their own
_FOR_FUNCTIONS = 48  # further knots, if a function of time may ask for quick changes
_ACROSS_BREAK = 16  # the distance between the knots on the two sides of a break; others are 1 apart


def knots_for(t0: float, tf: float, breaks: np.ndarray, has_functions: bool) -> tuple[Knots, Knots]:
    """The knots, and each one's place on a scale that tells how alike their values should be.

    A law may jump at a break, so a knot lies on either side of it. The number of knots depends on
    the number of breaks and not on their values, so that new values do not recompile.
    """
    count = len(_FRACTIONS) + 2 * min(len(breaks), _MOST_BREAKS) + _FOR_FUNCTIONS * has_functions
    gap = max(1e-7 * (tf - t0), 8 * float(np.finfo(float_dtype()).eps) * max(abs(t0), abs(tf)))
    breaks = np.unique(breaks[(breaks > t0 + 3 * gap) & (breaks < tf - 3 * gap)]).astype(float)
    breaks = (
        breaks[np.diff(breaks, prepend=t0) > 3 * gap] if len(breaks) <= _MOST_BREAKS else breaks[:0]
    )
    plain = t0 + (tf - t0) * _FRACTIONS
    is_clear = np.all(np.abs(plain[:, None] - breaks) > 2 * gap, axis=1)
    is_clear[:-1] &= np.diff(plain) > gap
    knots = np.sort(np.concatenate([plain[is_clear], breaks - gap, breaks]))
    while len(knots) < count:
        # The earliest of the longest, so that rounding does not choose among equals.
        lengths = np.diff(knots)
        i = np.argmax(lengths > 0.99 * lengths.max())
        knots = np.insert(knots, i + 1, knots[i] + lengths[i] / 2)
    return knots, np.cumsum(np.where(np.isin(knots, breaks), _ACROSS_BREAK, 1.0))


def hats(knots: Float[Array, " knots"], t: Time) -> Float[Array, "#paths knots"]:
    """Each knot's weight in linear interpolation. Beyond the ends, the end has it all."""
    t, gaps = jnp.clip(t, knots[0], knots[-1]).reshape(-1, 1), jnp.diff(knots)
    before, after = jnp.append(gaps[0], gaps), jnp.append(gaps, gaps[-1])
    return jnp.maximum(1 - jnp.where(t < knots, (knots - t) / before, (t - knots) / after), 0)


def at_time(
    table: Float[Array, "knots *shape"], weights: Float[Array, "#paths knots"]
) -> Float[Array, "*shape #paths"]:
    """The table's value, for the weights of `hats`."""
    return matmul(weights, table.reshape(len(table), -1)).T.reshape(*table.shape[1:], -1)
