"""A steady state that was solved about a centre, and its public terms, which are about 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._equations.centre import Centre
from jlqgp._equations.precise import precise_matvec

Point = Float[Array, "*regimes m"]


class Centred(NamedTuple):
    """The centre, and what rounding has taken from D and the offset on their way to 0.

    The public terms thus remain the whole law, also for a user who changes or differentiates them.
    """

    centre: Centre
    x: Point  # the centre's state, with the axes of D, so that a batch of results broadcasts too
    lost_slope: Float[Array, "*regimes m"]
    lost_offset: Float[Array, "*regimes n"]

    def slope(
        self, S: Float[Array, "*regimes m m"], D: Float[Array, "*regimes m"]
    ) -> Float[Array, "*regimes m"]:
        """The slope of the value at the centre."""
        return _evaluate(S, D, self.x) + self.lost_slope

    def control(
        self, gain: Float[Array, "*regimes n m"], offset: Float[Array, "*regimes n"]
    ) -> Float[Array, "*regimes n"]:
        """The control at the centre."""
        return _evaluate(-gain, offset, self.x) + self.lost_offset


def move_to_origin(
    P: Float[Array, "*regimes z z"], K: Float[Array, "*regimes n z"], centre: Centre | None
) -> tuple[Float[Array, "*regimes m"], Float[Array, "*regimes n"], Centred | None]:
    """D and the offset, from P and K about the centre, and the way back."""
    slope = P[..., :-1, -1]
    control = -K[..., -1]
    if centre is None:
        return slope, control, None
    S = P[..., :-1, :-1]
    gain = K[..., :-1]
    x = jnp.broadcast_to(centre.x, slope.shape)
    control += centre.u
    D = _evaluate(-S, slope, x)
    offset = _evaluate(gain, control, x)
    lost = slope - _evaluate(S, D, x), control - _evaluate(-gain, offset, x)
    return D, offset, Centred(centre, x, *lost)


def rise_to_origin(
    S: Float[Array, "*regimes m m"], slope: Float[Array, "*regimes m"], x: Point
) -> Float[Array, "*regimes"]:
    """The value at 0 less that at x, where it has this slope."""
    return jnp.sum(_evaluate(S / 2, -slope, x) * x, axis=-1)


def _evaluate(
    M: Float[Array, "*regimes i m"], constant: Float[Array, "*regimes i"], x: Point
) -> Float[Array, "*regimes i"]:
    """`M @ x + constant`."""
    rows = jnp.concatenate([M, constant[..., None]], axis=-1)
    return precise_matvec(rows, jnp.concatenate([x, jnp.ones_like(x[..., :1])], axis=-1))
