"""Guessing the size of each entry of a solution, in a way that no choice of units can change.

A tolerance needs a size to be relative to, and an entry that is zero has none of its own. A fixed
number will not do, since in some units it is huge. So the size comes from what feeds the entry:
its sources, and the other states that are linked to it. Every guess here changes with the units of
state, control, cost and time just as the solution does.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import MOST_COUNTED, Scalar, Tree, float_dtype

Links = Float[Array, "m m"]  # entry (i, j) is the rate at which a size passes from state i to j


class Sizes(eqx.Module):
    """Low guesses at the sizes of the entries of an equation's P.

    Attributes:
        sources: the sizes that the coefficients give P by themselves, before the links pass them
            on.
        units: a natural unit for each entry of a row of P, or 0 where there is none.
    """

    sources: Float[Array, "*regimes z z"]
    units: Float[Array, " z"]

    @abc.abstractmethod
    def implied_by(self, P: Float[Array, "*regimes z z"]) -> Float[Array, "*regimes z z"]:
        """The size that each entry gets from the others, given the absolute values of all."""

    @abc.abstractmethod
    def rounding_of(self, P: Float[Array, "*regimes z z"]) -> Float[Array, "*regimes z z"] | None:
        """The error of a step that a `Blur` causes in each entry, given the same; None for none."""


def negligible(may_regrow: bool) -> float:
    """The share of its starting value below which a decaying entry need not be followed closely.

    Following it all the way takes many steps. That is needed if the dynamics change with time,
    since what has decayed may then grow again.
    """
    return 0 if may_regrow else float(np.finfo(float_dtype()).eps)


def fastest_rate(links: Links) -> Scalar:
    """The greatest geometric mean of the links round any cycle, by Karp's algorithm.

    It is within a factor m of the spectral radius of `links`. Units cancel round a cycle.
    """
    logs, m = jnp.log(links), len(links)

    def extend(heaviest: Array, _: None) -> tuple[Array, Array]:
        return jnp.max(heaviest[:, None] + logs, axis=0), heaviest

    # The heaviest walk to each state, for each number of links.
    longest, shorter = jax.lax.scan(extend, jnp.zeros(m, links.dtype), length=m)
    means = (longest[None] - shorter) / np.arange(m, 0, -1, dtype=links.dtype)[:, None]
    return jnp.exp(jnp.max(jnp.where(jnp.isfinite(longest), jnp.min(means, axis=0), -jnp.inf)))


def reach_of(links: Links, rate: Scalar) -> Links:
    """What part of a size passes from state i to state j in the time 1 / rate, by the best route.

    This is the Floyd–Warshall algorithm. `rate` must be at least `fastest_rate(links)`.
    """

    def via(k: Array, reach: Links) -> Links:
        into, out_of = (
            jax.lax.dynamic_index_in_dim(reach, k, axis, allow_negative_indices=False)
            for axis in (1, 0)
        )
        return jnp.maximum(reach, into * out_of)

    itself = np.eye(len(links), dtype=bool)
    return jax.lax.fori_loop(0, len(links), via, jnp.where(itself, 1, links / rate))


def passed_on(sizes: Float[Array, "*regimes m"], reach: Links) -> Float[Array, "*regimes m"]:
    """The sizes, with what each state gets from the others."""
    return matmul(sizes.reshape(-1, len(reach)), reach).reshape(sizes.shape)


def positive_or_least(sizes: Float[Array, " m"]) -> Float[Array, " m"]:
    """The sizes, with the least of them in the place of each zero, or 1 if all are zero."""
    is_known = (sizes > 0) & (sizes < jnp.inf)
    least = jnp.min(jnp.where(is_known, sizes, jnp.inf))
    return jnp.where(is_known, sizes, jnp.where(least < jnp.inf, least, 1))


def low_and_high(
    strengths_at: Callable[[Scalar], Tree], times: Float[Array, " times"]
) -> tuple[Tree, Tree]:
    """A low value and the highest value of each entry, over the times and a first axis of regimes.

    The low value is the least that is not zero. The tail of a pulse is no guide, so it is at least
    √eps of the highest.
    """
    strengths_at = jax.jit(strengths_at, inline=True)  # so that it is traced once
    shapes = jax.eval_shape(strengths_at, times[0])
    if len(times) == 1 and len(jax.tree.leaves(shapes)[0]) == 1:
        only = jax.tree.map(lambda x: x[0], strengths_at(times[0]))
        return only, only

    def widen(extremes: tuple[Tree, Tree], t: Scalar) -> tuple[Tree, Tree]:
        least, most = extremes
        strengths = strengths_at(t)
        least = jax.tree.map(lambda a, x: jnp.where((x > 0) & (x < a), x, a), least, strengths)
        most = jax.tree.map(lambda a, x: jnp.where((x > a) & (x < jnp.inf), x, a), most, strengths)
        return least, most

    def widen_if_new(old: tuple[Tree, Tree], pair: Float[Array, " 2"]) -> tuple[PyTree, None]:
        if len(times) <= MOST_COUNTED:
            return widen(old, pair[0]), None
        # Many regimes share their breaks, and equal times then come in a row.
        return jax.lax.cond(pair[0] != pair[1], widen, lambda same, _: same, old, pair[0]), None

    start = tuple(
        jax.tree.map(lambda x, v=v: jnp.full(x.shape, v, x.dtype), shapes) for v in (np.inf, 0)
    )
    pairs = jnp.stack([times, jnp.append(jnp.nan, times[:-1])], axis=1)
    (least, most), _ = jax.lax.scan(widen_if_new, start, pairs)
    least = jax.tree.map(lambda x: x.min(axis=0), least)
    most = jax.tree.map(lambda x: x.max(axis=0), most)
    margin = np.finfo(float_dtype()).eps ** 0.5
    return jax.tree.map(lambda a, b: jnp.clip(a, margin * b, b), least, most), most
