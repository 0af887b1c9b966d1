"""Bounds on the control. Each side is a coefficient, so it may vary with time and the state."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import ArrayInput, Scalar, as_array
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_shape, check_table, shape_of
from jlqgp._problem.coefficients import (
    Coefficient,
    CoefficientInput,
    Varying,
    evaluate,
    freeze,
    in_order,
    state_dependent,
    varying_in,
)
from jlqgp._problem.snapshots import with_snapshots

from .columns import Controls, States, Time, read
from .differences import Widths, with_differences

_Side = CoefficientInput | Callable[[Scalar, Array], ArrayInput] | None
BoundsInput = tuple[_Side, _Side] | Callable[[Scalar, Array], tuple[ArrayInput, ArrayInput]]
Limits = Float[Array, "#n #paths"]


class Bounds(eqx.Module):
    """The least and the greatest control. A side with no bound is infinite."""

    lower: Coefficient
    upper: Coefficient
    widths: Widths = None  # of the differences that stand for slopes in the state

    def at(self, t: Time, x: States) -> tuple[Limits, Limits]:
        """Both sides on each path."""
        lower, upper = (
            with_differences(functools.partial(read, side, (-1,), t), x, self.widths, side)
            for side in (self.lower, self.upper)
        )
        return lower, upper

    def clipped(self, u: Controls, t: Time, x: States) -> Controls:
        """The control within its bounds, or NaN where they cross."""
        lower, upper = self.at(t, x)
        inside = clip(u, lower, upper)
        return jnp.where(lower <= upper, inside, jnp.nan) if varying_in(self) else inside

    def is_valid(self) -> Bool[Array, ""]:
        """All that can be told without a time or a state."""
        if isinstance(self.lower, Varying) or isinstance(self.upper, Varying):
            return in_order(self)
        return jnp.all(self.lower <= self.upper)

    def check_at(self, t: Scalar, x: Float[Array, " m"]) -> None:
        """Raise if the sides are known to cross at this time and state."""
        sides = concrete_or_none([evaluate(c, (-1,), t, x) for c in (self.lower, self.upper)])
        if sides is None or np.all(
            (sides[0] <= sides[1]) & (sides[0] < np.inf) & (sides[1] > -np.inf)
        ):
            return
        place = concrete_or_none((t, x)) if varying_in(self) else None
        at = "" if place is None else f" at t = {place[0]:.6g} and x = {place[1]}"
        lower, upper = map(np.squeeze, sides)
        raise ValueError(
            f"bounds must have lower ≤ upper, got {lower} and {upper}{at}. For no bound, give "
            "None, or -inf below and inf above."
        )


def clip(u: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, whose derivative would be halved on a bound, and takes longer."""
    return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))


def as_bounds(
    given: BoundsInput | None, n: int, t0: Scalar, x0: Float[Array, " m"]
) -> Bounds | None:
    """A user's bounds, checked for n controls at the start of a path."""
    if given is None:
        return None
    if callable(given) and not isinstance(given, Varying):
        given = eqx.Partial(_side_of, given, 0), eqx.Partial(_side_of, given, 1)
    if not hasattr(given, "__len__") or len(given) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {given!r:.80}.")
    lower, upper = (_as_side(x, none) for x, none in zip(given, (-np.inf, np.inf), strict=True))
    bounds = with_snapshots(Bounds(lower, upper), len(x0), renew=True)
    for side in (bounds.lower, bounds.upper):
        _check_side(side, n, x0)
    bounds.check_at(t0, x0)
    return bounds


def _side_of(function: Callable[[Scalar, Array], tuple], i: int, t: Scalar, x: Array) -> ArrayInput:
    pair = function(t, x)
    if len(pair) != 2:
        raise ValueError(f"it must return a pair (lower, upper), got {len(pair)} values")
    return (-np.inf, np.inf)[i] if pair[i] is None else pair[i]


def _as_side(side: _Side, none: float) -> Coefficient:
    if isinstance(side, Varying):
        return side
    return (
        state_dependent(side)
        if callable(side)
        else as_array(none if side is None else side, "bounds")
    )


def _check_side(side: Coefficient, n: int, x0: Float[Array, " m"]) -> None:
    if isinstance(side, Varying):
        check_table(side, "bounds")
    frozen = freeze(side, x0)
    if shape_of(frozen, "bounds") != ():
        check_shape(frozen, "bounds", (n,), "one number, or one a control")
