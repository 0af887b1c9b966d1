"""Bounds on the control. Each side is a coefficient, so it may vary with time and the state."""

import functools
import inspect
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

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
    is_stacked,
    state_dependent,
    varying_in,
)
from jlqgp._problem.snapshots import with_snapshots

from .columns import Controls, OwnCoefficient, RegimeIndices, States, Time, read
from .differences import Widths, with_differences

_Side = CoefficientInput | Callable[..., ArrayInput] | None
BoundsInput = tuple[_Side, _Side] | Callable[..., tuple[ArrayInput, ArrayInput]]
Limits = Float[Array, "#n #paths"]


class Bounds(eqx.Module):
    """The least and the greatest control. A side with no bound is infinite.

    One that depends on the regime is a stack, with a function for each.
    """

    lower: Coefficient
    upper: Coefficient
    widths: Widths = None  # of the differences that stand for slopes in the state

    def at(self, t: Time, x: States, regime: RegimeIndices) -> tuple[Limits, Limits]:
        """Both sides on each path. With no regimes given, all paths are in the first."""

        def read_side(side: Coefficient) -> Limits:
            rows = jnp.zeros(x.shape[1], int) if regime is None else regime
            own = OwnCoefficient(side, rows) if is_stacked(side) else side
            return with_differences(functools.partial(read, own, (-1,), t), x, self.widths, side)

        return read_side(self.lower), read_side(self.upper)

    @property
    def regimes(self) -> int:
        """The number of regimes that it tells apart, which is 1 if it serves all alike."""
        return max((len(c.breaks) for c in varying_in(self) if is_stacked(c)), default=1)

    def in_every_regime(
        self, t: Scalar, x: States
    ) -> tuple[Float[Array, "regimes #n #paths"], ...]:
        """Both sides in each of its regimes."""
        return jax.vmap(lambda i: self.at(t, x, jnp.full(x.shape[1], i)))(jnp.arange(self.regimes))

    def clipped(self, u: Controls, t: Time, x: States, regime: RegimeIndices) -> Controls:
        """The control within its bounds, or NaN where they cross."""
        lower, upper = self.at(t, x, regime)
        inside = clip(u, lower, upper)
        return jnp.where(lower <= upper, inside, jnp.nan) if varying_in(self) else inside

    def is_valid(self) -> Bool[Array, ""]:
        """All that can be told without a time or a state."""
        if isinstance(self.lower, Varying) or isinstance(self.upper, Varying):
            return in_order(self)
        return jnp.all(self.lower <= self.upper)

    def check_at(self, t: Scalar, x: Float[Array, " m"]) -> None:
        """Raise if the sides are known to cross at this time and state."""

        def read_side(side: Coefficient) -> Float[Array, "#regimes #n"]:
            value = functools.partial(evaluate, shape=(-1,), t=t, x=x)
            return jax.vmap(value)(side) if is_stacked(side) else value(side)[None]

        if (sides := concrete_or_none([read_side(self.lower), read_side(self.upper)])) is None:
            return
        is_fine = np.all(
            (sides[0] <= sides[1]) & (sides[0] < np.inf) & (sides[1] > -np.inf), axis=1
        )
        if is_fine.all():
            return
        regime = np.argmin(is_fine)
        place = concrete_or_none((t, x)) if varying_in(self) else None
        at = "" if place is None else f" at t = {place[0]:.6g} and x = {place[1]}"
        at += f" in regime {regime}" if len(is_fine) > 1 else ""
        lower, upper = (np.squeeze(side[regime % len(side)]) for side in sides)
        raise ValueError(
            f"bounds must have lower ≤ upper, got {lower} and {upper}{at}. For no bound, give "
            "None, or -inf below and inf above."
        )


def clip(u: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip`, whose derivative would be halved on a bound, and takes longer."""
    return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))


def as_bounds(
    given: BoundsInput | None, n: int, t0: Scalar, x0: Float[Array, " m"], regimes: int
) -> Bounds | None:
    """A user's bounds, checked for n controls at the start of a path. 0 regimes stands for none."""
    if given is None:
        return None
    is_one_function = callable(given) and not isinstance(given, Varying)
    if not is_one_function and (not hasattr(given, "__len__") or len(given) != 2):  # pyright: ignore
        raise ValueError(f"bounds must be a pair (lower, upper), got {given!r:.80}.")
    sides = []
    for i, none in enumerate((-np.inf, np.inf)):
        side: PyTree = given if is_one_function else given[i]  # pyright: ignore
        if callable(side) and not isinstance(side, Varying):
            function: PyTree = eqx.Partial(_side_of, side, i) if is_one_function else side
            side = (
                _stack(function, regimes, x0) if _needs_regime(side) else state_dependent(function)
            )
        elif not isinstance(side, Varying):
            side = as_array(none if side is None else side, "bounds")
        if not is_stacked(side):
            side = with_snapshots(side, len(x0), renew=True)
        check = functools.partial(_check_side, n=n, x0=x0)
        (jax.vmap(check) if is_stacked(side) else check)(side)
        sides.append(side)
    bounds = Bounds(*sides)
    bounds.check_at(t0, x0)
    return bounds


def _side_of(function: Callable[..., tuple], i: int, *arguments: Array) -> ArrayInput:
    pair = function(*arguments)
    if len(pair) != 2:
        raise ValueError(f"it must return a pair (lower, upper), got {len(pair)} values")
    return (-np.inf, np.inf)[i] if pair[i] is None else pair[i]


def _needs_regime(function: Callable[..., PyTree]) -> bool:
    """Whether the function is to be called as `(t, x, regime)`, and not as `(t, x)`."""
    if isinstance(function, eqx.Partial):
        return _needs_regime(functools.partial(function.func, *function.args, **function.keywords))
    try:
        parameters = list(inspect.signature(function).parameters.values())
    except ValueError:  # as for some functions that are written in C
        return False
    if len(parameters) < 3 or parameters[2].kind > inspect.Parameter.POSITIONAL_OR_KEYWORD:
        return False
    return parameters[2].default is inspect.Parameter.empty


def _stack(function: Callable[..., ArrayInput], regimes: int, x0: Float[Array, " m"]) -> Varying:
    """A function of `(t, x, regime)` as a stack of coefficients."""
    if not regimes:
        raise ValueError(
            "bounds has a function of (t, x, regime), but the problem has no Regimes. Give it "
            "(t, x) alone."
        )

    def in_regime(regime: Int[Array, ""]) -> Varying:
        side = state_dependent(eqx.Partial(_call_in_regime, function, regimes, regime))
        return with_snapshots(side, len(x0), renew=True)

    return jax.vmap(in_regime)(jnp.arange(regimes))


def _call_in_regime(
    function: Callable[..., ArrayInput],
    count: int,
    regime: Int[Array, ""],
    t: Scalar,
    x: Float[Array, " m"],
) -> ArrayInput:
    try:
        return function(t, x, regime)
    except (jax.errors.TracerArrayConversionError, jax.errors.TracerIntegerConversionError):
        # A list or a NumPy array takes no traced index, so the function is read in every regime.
        sides = (as_array(function(t, x, i), "bounds") for i in range(count))
        return jnp.stack(jnp.broadcast_arrays(*sides))[regime]


def _check_side(side: Coefficient, n: int, x0: Float[Array, " m"]) -> None:
    if isinstance(side, Varying):
        check_table(side, "bounds")
    frozen = freeze(side, x0)
    if shape_of(frozen, "bounds") != ():
        check_shape(frozen, "bounds", (n,), "one number, or one a control")
