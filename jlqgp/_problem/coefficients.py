"""Coefficients that vary with time or with the state. A constant is a plain array."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar, as_array, float_dtype
from jlqgp._common.tracing import is_traced


class Varying(eqx.Module):
    """A coefficient that is not constant. It is smooth between its `breaks`."""

    breaks: eqx.AbstractVar[Float[Array, " breaks"]]

    @abc.abstractmethod
    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        """The value at time t and state x."""


Coefficient = Array | Varying


class Piecewise(Varying):
    breaks: Float[Array, " breaks"]
    values: Float[Array, "breaks+1 *shape"]

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return self.values[jnp.sum(self.breaks <= t)]


class Interpolated(Varying):
    breaks: Float[Array, " breaks"]
    values: Float[Array, "breaks *shape"]

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        if len(self.breaks) == 1:
            return self.values[0]
        i = jnp.sum(self.breaks[1:-1] <= t)
        start, end = self.breaks[i], self.breaks[i + 1]
        share = (t - start) / jnp.where(end > start, end - start, 1)
        share = jnp.where(t >= end, 1, jnp.where(t < start, 0, share))
        return self.values[i] + share * (self.values[i + 1] - self.values[i])


class Function(eqx.Module):
    """Any callable as a pytree whose leaves are its arrays, so that plain `jax.jit` takes it."""

    arrays: list[Array | None]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, fn: Callable[..., Any]) -> None:
        leaves, self.structure = jax.tree.flatten(fn)
        leaves = [as_array(x, "a parameter") if isinstance(x, float) else x for x in leaves]
        self.arrays = [jnp.asarray(x) if eqx.is_array(x) else None for x in leaves]
        self.rest = tuple(None if eqx.is_array(x) else x for x in leaves)

    def __call__(self, *args: Any) -> Any:
        leaves = [b if a is None else a for a, b in zip(self.arrays, self.rest, strict=True)]
        return jax.tree.unflatten(self.structure, leaves)(*args)


class TimeVarying(Varying):
    breaks: Float[Array, " breaks"]
    fn: Function

    def __call__(self, t: Scalar, x: Float[Array, " m"] | None = None) -> Array:
        return as_array(self.fn(jnp.asarray(t, float_dtype())), "the function's result")


class StateDependent(Varying):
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


def piecewise(breaks: Any, values: Any) -> Varying:
    """A coefficient that is `values[i]` from `breaks[i - 1]` up to, but not at, `breaks[i]`.

    There is one more value than breaks. Gradients reach both.
    """
    return Piecewise(_times(breaks, "piecewise: breaks"), as_array(values, "piecewise: values"))


def interpolated(ts: Any, values: Any) -> Varying:
    """A coefficient that is linear between `values[i]` at `ts[i]`, and constant beyond the ends."""
    return Interpolated(_times(ts, "interpolated: ts"), as_array(values, "interpolated: values"))


def time_varying(fn: Callable[[Scalar], Any], *, breaks: Any = ()) -> Varying:
    """A coefficient `fn(t)`, written with `jax.numpy`. List its jumps and kinks in `breaks`.

    Arrays that `fn` carries as an Equinox module or `equinox.Partial` are leaves of the
    problem: gradients reach them, and new values of them never recompile.
    """
    times = _times(breaks, "time_varying: breaks")
    coefficient = TimeVarying(times, _function(fn, "time_varying"))
    try:
        closed = eqx.filter_closure_convert(lambda t: coefficient(t), jnp.zeros((), float_dtype()))
    except (TypeError, ValueError):
        return coefficient  # Whoever receives it reports the fault under the coefficient's name.
    leaves = {id(leaf) for leaf in jax.tree.leaves(coefficient)}
    if is_traced([x for x in jax.tree.leaves(closed) if id(x) not in leaves]):
        # The tracers in its closure become leaves. Otherwise they would leak when a solution is
        # returned from `jit` or `vmap`.
        return TimeVarying(times, Function(closed))
    return coefficient


def state_dependent(fn: Callable[[Scalar, Array], Any], *, breaks: Any = ()) -> Varying:
    """A coefficient `fn(t, x)`. A solve freezes x; a simulation uses the live state.

    `breaks` lists the times at which it jumps or has a kink.
    """
    times = _times(breaks, "state_dependent: breaks")
    return StateDependent(times, _function(fn, "state_dependent"))


def _function(fn: Any, maker: str) -> Function:
    if not callable(fn):
        raise ValueError(f"{maker} takes a function, got {fn!r:.80}. Pass a constant as it is.")
    return Function(fn)


def _times(value: Any, name: str) -> Float[Array, " breaks"]:
    times = as_array(value, name)
    if times.ndim > 1:
        raise ValueError(f"{name} must be a list of times, got shape {times.shape}.")
    return times.reshape(-1) if times.ndim == 0 else times


def as_coefficient(value: Any, name: str) -> Coefficient:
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


def is_varying(node: Any) -> bool:
    return isinstance(node, Varying)


def varying_in(tree: Any) -> list[Varying]:
    """The coefficients of a tree that are not constant."""
    return [c for c in jax.tree.leaves(tree, is_leaf=is_varying) if is_varying(c)]


def breaks_in(tree: Any) -> Float[Array, " breaks"]:
    """Every break of a tree's coefficients, in the order of `varying_in`."""
    return jnp.concatenate([jnp.zeros(0, float_dtype()), *(c.breaks for c in varying_in(tree))])


def in_order(tree: Any) -> Bool[Array, ""]:
    """Whether the breaks of each coefficient increase."""
    gaps = [jnp.diff(c.breaks, append=c.breaks[-1:]) for c in varying_in(tree)]
    return jnp.all(jnp.concatenate([jnp.zeros(0), *gaps]) >= 0)


def freeze(tree: Any, state: Float[Array, " m"]) -> Any:
    """Hold every state-dependent coefficient of a tree at `state`."""
    return jax.tree.map(
        lambda c: Frozen(c.breaks, c.fn, state) if isinstance(c, StateDependent) else c,
        tree,
        is_leaf=is_varying,
    )
