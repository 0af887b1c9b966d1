"""Low guesses at the sizes of the moments and the cost, for the tolerances of their integration."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, diagonal_of
from jlqgp._equations.sizes import Links, Sizes, fastest_rate, negligible, passed_on, reach_of


class LoopStrengths(NamedTuple):
    """The absolute sizes of the terms of the closed loop."""

    links: Links
    push: Float[Array, " m"]  # the drift that does not depend on the state
    noise: Float[Array, " m"]
    cost: Float[Array, "z z"]  # as a quadratic form in z = (x, 1)


class MomentSizes(Sizes):
    """The sizes of the P of `MomentEquation`, which are the same for every regime."""

    reach: Links
    cost: Float[Array, "z z"]

    def __init__(
        self,
        low: LoopStrengths,
        high: LoopStrengths,
        initial: Float[Array, "z+1 z+1"],
        span: Scalar,
        may_regrow: bool,
    ) -> None:
        rate, m = fastest_rate(high.links) + 1 / span, len(low.links)
        self.reach, eps = reach_of(low.links, rate), np.finfo(initial.dtype).eps
        # The cost's terms may nearly cancel, as they do close to a distant reference. At the
        # default tolerance, this factor allows no more than their rounding error.
        self.cost = min(1e10 * eps, 1) * low.cost / rate
        share = negligible(may_regrow)
        variance, mean = diagonal_of(initial)[:m], jnp.abs(initial[:m, m])
        self.sources = _assembled(
            jnp.diag(low.noise / rate + share * variance),
            low.push / rate + share**0.5 * mean,
            0 * rate,
        )
        squares = low.noise / rate + variance + (low.push / rate + mean) ** 2
        self.units = jnp.pad(jnp.sqrt(passed_on(squares, self.reach**2)), (0, 2))

    def implied_by(self, P: Float[Array, "regimes z+1 z+1"]) -> Float[Array, "regimes z+1 z+1"]:
        m, total = len(self.reach), P.max(axis=0)
        mean = passed_on(total[:m, m], self.reach)
        # A variance that should be zero holds the mean's rounding errors.
        rounding = np.finfo(P.dtype).eps ** 0.75 * mean**2
        spread = jnp.sqrt(passed_on(diagonal_of(total)[:m], self.reach**2) + rounding)
        z = jnp.append(mean + spread, jnp.ones((), P.dtype))
        cost = jnp.sum(z * matvec(self.cost, z))
        return jnp.broadcast_to(_assembled(jnp.outer(spread, spread), mean, cost), P.shape)


def _assembled(C: Array, mean: Array, cost: Scalar) -> Float[Array, "z+1 z+1"]:
    """The layout of P, with a probability of 1."""
    moments = jnp.block([[C, mean[:, None]], [mean[None], jnp.ones((1, 1), C.dtype)]])
    return jnp.pad(moments, (0, 1)) + jnp.pad(cost[None, None], (len(moments), 0))
