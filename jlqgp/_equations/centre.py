"""The centre: the state and the control that an equation measures from, in the place of 0.

About 0, the cost of a room at 293 K is a small difference of terms of the size 293². So a problem
with a reference is solved in x − c(t) and u − v, for a centre (c, v) that lies near the
reference. Any smooth centre gives the same answer but for rounding, so gradients hold it still.

A problem with no reference has the centre None, which stands for 0 and costs nothing.
"""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matvec
from jlqgp._common.arrays import Scalar, Tree, symmetric
from jlqgp._problem.clock import Clock

from .track import Track


class CentreShift(NamedTuple):
    """How far one centre is from another at one time, and how fast their states part."""

    x: Float[Array, " m"]
    u: Float[Array, " n"]
    speed: Float[Array, " m"]

    @property
    def w(self) -> Float[Array, " w"]:
        """The change in w = (x, 1, u)."""
        return jnp.concatenate([self.x, jnp.zeros(1, self.x.dtype), self.u])


class Centre(eqx.Module):
    """A fixed point, and a track that is added to its state. Their sum is too coarse to store."""

    x: Float[Array, " m"]
    u: Float[Array, " n"]
    track: Track | None  # None if it does not move
    has_control: bool = eqx.field(static=True)  # if not, u is 0
    # How far rounding may take the cost to go, from evenly spaced times. None for a single constant
    # reference, which the centre meets exactly.
    doubt: Float[Array, "regimes times"] | None = None

    def travel(self, t: Scalar) -> CentreShift:
        """From the fixed point to the centre at time t."""
        x, speed = (jnp.zeros_like(self.x),) * 2 if self.track is None else self.track(t)
        return CentreShift(x, jnp.zeros_like(self.u), speed)

    def without_track(self) -> Centre:
        return dataclasses.replace(self, track=None)

    def delay(self, by: Scalar) -> Centre:
        """The same centre at later times."""
        if self.track is None:
            return self
        return eqx.tree_at(lambda centre: centre.track.t0, self, self.track.t0 + by)


def localise_with_centre(
    tree: Tree, centre: Centre | None, clock: Clock
) -> tuple[Tree, Centre | None]:
    """Coefficients and the centre of their result, both in the clock's local time."""
    return clock.local(tree), centre and centre.delay(-clock.t0)


def subtract_centre(centre: Centre | None, t: Scalar, x: Float[Array, " m"]) -> Float[Array, " m"]:
    """A state as it is measured from the centre."""
    return x if centre is None else (x - centre.x) - centre.travel(t).x


def add_centre(centre: Centre | None, t: Scalar, x: Float[Array, " m"]) -> Float[Array, " m"]:
    """The state that lies at x from the centre."""
    return x if centre is None else centre.x + (centre.travel(t).x + x)


def find_shift(old: Centre | None, new: Centre | None, t: Scalar) -> CentreShift | None:
    """From one centre to another at time t. It is None if both are."""
    if (either := old or new) is None:
        return None
    origin = Centre(jnp.zeros_like(either.x), jnp.zeros_like(either.u), None, False)
    old = old or origin
    new = new or origin
    before = old.travel(t)
    after = new.travel(t)
    return CentreShift(
        (new.x - old.x) + (after.x - before.x),
        new.u - old.u,
        after.speed - before.speed,
    )


def shift_gain(
    K: Float[Array, "*regimes n z"], shift: CentreShift | None
) -> Float[Array, "*regimes n z"]:
    """The K of u = −K (x, 1), once x and u are measured from a centre that is `shift` further."""
    if shift is None:
        return K
    # With a filter K acts on (x, x̂, 1), and only the columns of x̂ are not 0.
    offset = K[..., -1] + (matvec(K[..., -1 - len(shift.x) : -1], shift.x) + shift.u)
    return jnp.concatenate([K[..., :-1], offset[..., None]], axis=-1)


def shift_value(
    P: Float[Array, "*regimes z z"], shift: CentreShift | None
) -> Float[Array, "*regimes z z"]:
    """The P of ½ zᵀP z, once x is measured from a centre that is `shift` further."""
    if shift is None:
        return P
    step = jnp.append(shift.x, 0)
    P = P.at[..., :, -1].add(matvec(P, step))
    return symmetric(P.at[..., -1, :].add(matvec(P.mT, step)))


def apply_gain(
    K: Float[Array, "*regimes n z"], centre: Centre | None, t: Scalar, x: Float[Array, " m"]
) -> Float[Array, "*regimes n"]:
    """The control in state x, for a K about the centre."""
    u = -matvec(K, jnp.append(subtract_centre(centre, t, x), 1))
    return u if centre is None else centre.u + u
