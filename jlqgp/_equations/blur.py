"""How coarse the coefficients are about a centre, if they are worked out afresh at each time.

A reference near 293 moves in steps of 3e-5 in float32. About the centre that is noise, and an
adaptive solver that tried to follow it would never finish.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, take_row
from jlqgp._problem.coefficients import Piecewise, evaluate, varying_in
from jlqgp._problem.per_regime import PerRegime

from .terms import Terms

_STEPS = 64  # that a blurred drift is allowed to ask for, over which its errors average out


class Blur(NamedTuple):
    """The rounding error of each state's reference, and of its drift."""

    position: Float[Array, " m"]
    drift: Float[Array, " m"]

    def of_state(self, rate: Scalar, span: Scalar, size: int) -> Float[Array, " size"]:
        """Both as an error of the state, over one step. Any further entries have none."""
        error = self.position + self.drift / (rate + _STEPS / span)
        return jnp.pad(error, (0, size - len(error)))


def find_blur(regimes: PerRegime[Terms], t: Scalar, is_rounded: bool = False) -> Blur | None:
    """The blur at a typical time, or None. `is_rounded` tells that a policy has some of its own."""
    first, numbers = next(regimes.items())
    centre = first.centre if len(numbers) == 1 else take_row(first.centre, 0)
    moving = varying_in([(terms.dynamics, terms.u_ref) for terms in regimes.groups])
    is_rounded |= not all(isinstance(c, Piecewise) for c in moving)
    if centre is None or not (is_rounded or centre.track is not None):
        return None
    x = jnp.abs(centre.x)
    speed = jnp.zeros_like(x)
    if centre.track is not None:
        travel = jnp.abs(centre.track.points).max(axis=0)
        x += travel
        speed = travel * centre.track.pace / 8  # The spline averages its points' errors.

    def of_drift(terms: Terms) -> Float[Array, " m"]:
        u = jnp.maximum(jnp.abs(centre.u), jnp.abs(evaluate(terms.u_ref, (terms.n,), t)))
        return matvec(jnp.abs(terms(t)[0].drift), jnp.concatenate([x, jnp.zeros(1), u]))

    drift = speed + regimes.map(of_drift).max(axis=0)
    eps = jnp.finfo(x.dtype).eps
    return Blur(eps * x, eps * drift)
