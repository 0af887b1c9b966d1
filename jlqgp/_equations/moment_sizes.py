"""Low guesses at the sizes of the moments and the cost, for the tolerances of their integration."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, diagonal_of, symmetric

from .blur import Blur
from .increments import Stage
from .sizes import Links, Sizes, fastest_rate, negligible, passed_on, reach_of


class LoopStrengths(NamedTuple):
    """The absolute sizes of the terms of the closed loop."""

    links: Links
    push: Float[Array, " m"]  # the drift that does not depend on the state
    noise: Float[Array, " m"]
    cost: Float[Array, "z z"]  # as a quadratic form in z = (x, 1)
    discount: Scalar


def loop_strengths(stage: Stage, span: Scalar) -> LoopStrengths:
    """The strengths of a stage that has no control left."""
    increment, cost = stage
    drift, squares = jnp.abs(increment.drift), increment.squares()
    return LoopStrengths(
        links=(drift[:, :-1] + jnp.sqrt(squares[:, :-1] / span)).T,
        push=drift[:, -1],
        noise=diagonal_of(increment.noise) + squares[:, -1],
        cost=jnp.abs(cost),
        discount=jnp.zeros_like(span) if increment.discount is None else increment.discount,
    )


class MomentSizes(Sizes):
    """The sizes of the P of `MomentEquation`, which are the same for every regime."""

    reach: Links
    cost: Float[Array, "z z"]
    blur: Float[Array, " m"] | None
    sets: int = eqx.field(static=True)  # of blocks, each of which has sizes of its own

    def __init__(
        self,
        low: LoopStrengths,
        high: LoopStrengths,
        initial: Float[Array, "z+1 z+1"],
        span: Scalar,
        may_regrow: bool,
        sets: int = 1,
        blur: Blur | None = None,
    ) -> None:
        rate, m = fastest_rate(high.links) + high.discount + 1 / span, len(low.links)
        self.sets = sets
        self.reach = reach_of(low.links, rate)
        self.blur = blur and passed_on(blur.of_state(rate, span, m), self.reach)
        self.cost = _allowance(initial.dtype) * low.cost / rate
        share = negligible(may_regrow)
        variance, mean = diagonal_of(initial)[:m], jnp.abs(initial[:m, m])
        self.sources = _assembled(
            jnp.diag(low.noise / rate + share * variance),
            low.push / rate + share**0.5 * mean,
            0 * rate,
        )
        squares = low.noise / rate + variance + (low.push / rate + mean) ** 2
        self.units = jnp.pad(jnp.sqrt(passed_on(squares, self.reach**2)), (0, 2))

    def implied_by(self, P: Float[Array, "blocks z+1 z+1"]) -> Float[Array, "blocks z+1 z+1"]:
        return jax.vmap(self._in_one_set)(P.reshape(self.sets, -1, *P.shape[1:])).reshape(P.shape)

    def rounding_of(
        self, P: Float[Array, "blocks z+1 z+1"]
    ) -> Float[Array, "blocks z+1 z+1"] | None:
        if self.blur is None:
            return None
        m = len(self.reach)
        total = P.max(axis=0)
        spread = jnp.sqrt(diagonal_of(total)[:m])
        z = jnp.append(total[:m, m] + spread + self.blur, 1)
        cost = jnp.sum(self.blur * matvec(self.cost[:m], z)) / _allowance(P.dtype)
        rounding = _assembled(2 * symmetric(jnp.outer(spread, self.blur)), self.blur, cost)
        return jnp.broadcast_to(rounding.at[m, m].set(0), P.shape)

    def _in_one_set(self, P: Float[Array, "regimes z+1 z+1"]) -> Float[Array, "regimes z+1 z+1"]:
        m, total = len(self.reach), P.max(axis=0)
        mean = passed_on(total[:m, m], self.reach)
        # A variance that should be zero holds the mean's rounding errors.
        rounding = np.finfo(P.dtype).eps ** 0.75 * mean**2
        spread = jnp.sqrt(passed_on(diagonal_of(total)[:m], self.reach**2) + rounding)
        z = jnp.append(mean + spread, jnp.ones((), P.dtype))
        cost = jnp.sum(z * matvec(self.cost, z))
        return jnp.broadcast_to(_assembled(jnp.outer(spread, spread), mean, cost), P.shape)


def _allowance(dtype: np.dtype) -> float:
    """The part of the cost's terms that its size is taken to be, since they may nearly cancel.

    At the default tolerance, it allows no more than their rounding error.
    """
    return min(1e10 * np.finfo(dtype).eps, 1)


def _assembled(C: Array, mean: Array, cost: Scalar) -> Float[Array, "z+1 z+1"]:
    """The layout of P, with a probability of 1."""
    moments = jnp.block([[C, mean[:, None]], [mean[None], jnp.ones((1, 1), C.dtype)]])
    return jnp.pad(moments, (0, 1)) + jnp.pad(cost[None, None], (len(moments), 0))
