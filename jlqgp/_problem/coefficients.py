"""Coefficients that vary with time or with the state. A constant is a plain array."""

import abc
from collections.abc import Callable
from typing import TypeGuard

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._common.arrays import ArrayInput, Scalar, Tree, as_array, count_up_to, float_dtype

from .function import Function
from .limits import check_limit
from .rounding import check_rounded_pulses


class Varying(eqx.Module):
    """A coefficient that is not constant. Call it with a time to read its value.

    Attributes:
        breaks: the times at which it may jump or have a kink. Between them it is smooth.
    """

    breaks: eqx.AbstractVar[Float[Array, " breaks"]]

    @abc.abstractmethod
    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        """The value at time t and state x."""


Coefficient = Array | Varying
CoefficientInput = ArrayInput | Varying  # what a user may pass as a coefficient


class Piecewise(Varying):
    """A coefficient that is constant between its breaks. `piecewise` makes one.

    Attributes:
        breaks: the times at which the value changes.
        values: the value of each piece, on the first axis.
    """

    breaks: Float[Array, " breaks"]
    values: Float[Array, "breaks+1 *shape"]

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return self.values[count_up_to(self.breaks, t)]


class Interpolated(Varying):
    """A coefficient that is linear between its breaks. `interpolated` makes one.

    Attributes:
        breaks: the times of the given values.
        values: the value at each of those times, on the first axis.
    """

    breaks: Float[Array, " breaks"]
    values: Float[Array, "breaks *shape"]

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        if len(self.breaks) == 1:
            return self.values[0]
        # The value is continuous, so a simulation's gradient need not take this search for a step.
        passed = count_up_to(self.breaks, jax.lax.stop_gradient(t))
        i = jnp.clip(passed - 1, 0, len(self.breaks) - 2)
        start, end = self.breaks[i], self.breaks[i + 1]
        fraction = (t - start) / jnp.where(end > start, end - start, 1)
        fraction = jnp.where(t >= end, 1, jnp.where(t < start, 0, fraction))
        return self.values[i] + fraction * (self.values[i + 1] - self.values[i])


class TimeVarying(Varying):
    """A coefficient `fn(t)`. `time_varying` makes one."""

    breaks: Float[Array, " breaks"]
    fn: Function

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return as_array(self.fn(jnp.asarray(t, float_dtype())), "the function's result")


class StateDependent(Varying):
    """A coefficient `fn(t, x)`. `state_dependent` makes one."""

    breaks: Float[Array, " breaks"]
    fn: Function

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return as_array(self.fn(jnp.asarray(t, float_dtype()), x), "the function's result")


class Frozen(Varying):
    """A state-dependent coefficient, held at one state."""

    breaks: Float[Array, " breaks"]
    fn: Function
    state: Float[Array, " m"]

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return StateDependent(self.breaks, self.fn)(t, self.state)


def piecewise(breaks: "ArrayInput", values: "ArrayInput") -> Varying:
    """Make a coefficient that is constant between given times.

    Gradients reach both the times and the values.

    Args:
        breaks: the times at which the value changes, in increasing order.
        values: one more value than there are breaks, stacked on the first axis. `values[i]` holds
            from `breaks[i - 1]` up to, but not at, `breaks[i]`.

    Returns:
        A coefficient for `Dynamics`, `Cost`, a jump or `Regimes`. Call it with a time to read it.

    Raises:
        ValueError: an argument is not numeric, or `breaks` is no list of times. Their order and the
            number of values are checked where the coefficient is used.

    Example:
        >>> import jlqgp
        >>> price = jlqgp.piecewise([2.0], [0.5, 1.0])
        >>> cost = jlqgp.Cost(Q2=1.0, R2=price)  # effort is dearer from t = 2
        >>> price(1.0).item(), price(2.0).item()
        (0.5, 1.0)
    """
    values = as_array(values, "piecewise: values")
    return Piecewise(_times(breaks, "piecewise: breaks", values), values)


def interpolated(ts: "ArrayInput", values: "ArrayInput") -> Varying:
    """Make a coefficient that is linear between given points, and constant beyond the ends.

    Args:
        ts: the times of the points, in increasing order.
        values: the value at each time, stacked on the first axis.

    Returns:
        A coefficient for `Dynamics`, `Cost`, a jump or `Regimes`. Call it with a time to read it.

    Raises:
        ValueError: an argument is not numeric, or `ts` is no list of times. Their order and the
            number of values are checked where the coefficient is used.

    Example:
        >>> import jlqgp
        >>> ramp = jlqgp.interpolated([0.0, 2.0], [0.0, 1.0])
        >>> cost = jlqgp.Cost.tracking(x_ref=ramp, Q2=1.0, R2=1.0)
        >>> ramp(1.0).item(), ramp(5.0).item()
        (0.5, 1.0)
    """
    values = as_array(values, "interpolated: values")
    return Interpolated(_times(ts, "interpolated: ts", values), values)


def time_varying(fn: "Callable[[Scalar], ArrayInput]", *, breaks: "ArrayInput" = ()) -> Varying:
    """Make a coefficient that is any function of time.

    Args:
        fn: `fn(t)` returns the value at one time. Write it with `jax.numpy`, and with `jnp.where`
            in place of `if`. A new function object compiles anew. To avoid that, let it carry its
            parameters as an `equinox.Partial` or an Equinox module: they are then leaves of the
            problem, gradients reach them, and new values never recompile. Any globals that it
            reads count as they are when the `Problem` is built.
        breaks: further times at which a step must end, in increasing order. The jumps and kinks of
            `fn` are found without them, and so is a sharp or smooth pulse of at least 1e-4 of the
            horizon.

    Returns:
        A coefficient for `Dynamics`, `Cost`, a jump or `Regimes`. Call it with a time to read it.

    Raises:
        ValueError: `fn` is no function, or `breaks` is no list of times.

    Example:
        >>> import jax.numpy as jnp
        >>> import jlqgp
        >>> season = jlqgp.time_varying(jnp.sin)
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, C=season)
        >>> round(season(1.0).item(), 2)
        0.84
    """
    times = _times(breaks, "time_varying: breaks")
    function = _function(fn, "time_varying")
    # Tracers in its closure must become leaves at once. Any other snapshot waits for a `Problem`.
    taken = function.with_new_snapshot(jax.ShapeDtypeStruct((), float_dtype()))
    has_tracers = taken.code.structure != function.code.structure
    return TimeVarying(times, taken if has_tracers else function)


def state_dependent(
    fn: "Callable[[Scalar, Array], ArrayInput]", *, breaks: "ArrayInput" = ()
) -> Varying:
    """Make a coefficient that is a function of time and state. The problem is then quasi-LQGP.

    `solve(problem, state=x)` freezes the coefficient at one state, and a `QuasiPolicy` solves again
    as the state moves. Both are approximations. `simulate` evaluates it at each path's current
    state, and so tells a policy's true cost.

    Args:
        fn: `fn(t, x)` returns the value at one time and one state of shape (m,). Write it with
            `jax.numpy`. As in `time_varying`, it may carry parameters as an `equinox.Partial`.
        breaks: further times at which a step must end, in increasing order. As in `time_varying`,
            jumps and kinks whose times do not depend on the state are found without them.

    Returns:
        A coefficient for `Dynamics`, `Cost`, a jump or `Regimes`. Call it with a time and a state
        to read it.

    Raises:
        ValueError: `fn` is no function, or `breaks` is no list of times.

    Example:
        >>> import jax.numpy as jnp
        >>> import jlqgp
        >>> growth = jlqgp.state_dependent(lambda t, x: 1 - x[0] ** 2)
        >>> dynamics = jlqgp.Dynamics(A=growth, B=1.0)
        >>> growth(0.0, jnp.array([2.0])).item()
        -3.0
    """
    times = _times(breaks, "state_dependent: breaks")
    return StateDependent(times, _function(fn, "state_dependent"))


def _function(fn: object, maker: str) -> Function:
    if not callable(fn):
        raise ValueError(f"{maker} takes a function, got {fn!r:.80}. Pass a constant as it is.")
    return Function(fn)


def _times(value: ArrayInput, name: str, values: Array | None = None) -> Float[Array, " breaks"]:
    times = as_array(value, name)
    if times.ndim > 1:
        raise ValueError(f"{name} must be a list of times, got shape {times.shape}.")
    check_limit(times.size, "breaks", name)
    check_rounded_pulses(value, values, name)
    return times.reshape(-1) if times.ndim == 0 else times


def as_coefficient(value: object, name: str) -> Coefficient:
    """Convert a user's value to a coefficient. `name` names it in an error."""
    if isinstance(value, Varying):
        return value
    if callable(value):
        raise ValueError(
            f"{name} is a bare function. Wrap it in jlqgp.time_varying(fn) for fn(t), "
            "or in jlqgp.state_dependent(fn) for fn(t, x)."
        )
    return as_array(value, name)


def evaluate(
    coefficient: Coefficient | None, shape: tuple[int, ...], t: Scalar, x: Array | None = None
) -> Array:
    """The value in its full shape. A coefficient that was left out is zero."""
    if coefficient is None:
        return jnp.zeros(shape, float_dtype())
    value = coefficient(t, x) if isinstance(coefficient, Varying) else coefficient
    return value.reshape(shape)


def is_varying(node: object) -> TypeGuard[Varying]:
    # Every solve asks this of every node, and `isinstance` is slow for an abstract class.
    return Varying in type(node).__mro__


def is_stacked(coefficient: Coefficient | None) -> bool:
    """Whether it varies, and each of its arrays has a first axis of regimes."""
    return is_varying(coefficient) and coefficient.breaks.ndim > 1


def varying_in(tree: PyTree) -> list[Varying]:
    """The coefficients of a tree that are not constant."""
    return [c for c in jax.tree.leaves(tree, is_leaf=is_varying) if is_varying(c)]


def breaks_in(tree: PyTree) -> Float[Array, " breaks"]:
    """Every break of a tree's coefficients, in the order of `varying_in`."""
    return jnp.concatenate(
        [jnp.zeros(0, float_dtype()), *(c.breaks.ravel() for c in varying_in(tree))]
    )


def in_order(tree: PyTree) -> Bool[Array, ""]:
    """Whether the breaks of each coefficient increase."""
    gaps = [jnp.diff(c.breaks, append=c.breaks[..., -1:]).ravel() for c in varying_in(tree)]
    return jnp.all(jnp.concatenate([jnp.zeros(0), *gaps]) >= 0)


def freeze(tree: Tree, state: Float[Array, " m"]) -> Tree:
    """Hold every state-dependent coefficient of a tree at `state`."""

    def hold(node: object) -> object:
        if not isinstance(node, StateDependent):
            return node
        # A batch of problems has a state for each member, which its regimes share.
        missing = node.breaks.shape[state.ndim - 1 : -1]
        shape = (*state.shape[:-1], *missing, state.shape[-1])
        own = jnp.broadcast_to(state[..., None, :], shape) if missing else state
        return Frozen(node.breaks, node.fn, own)

    return jax.tree.map(hold, tree, is_leaf=is_varying)
