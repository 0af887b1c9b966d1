"""Policies with a state of their own, such as a filter or an integrator."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._backend.capture import Captured, capture
from jlqgp._common.arrays import ArrayInput, as_array, float_dtype
from jlqgp._common.keys import THREEFRY
from jlqgp._problem.checks import check_values
from jlqgp._problem.function import Function

UserFunction = Callable[..., ArrayInput]

_ARGUMENTS = {
    "control": ("t", "x", "memory"),
    "drift": ("t", "x", "memory", "u"),
    "noise": ("t", "x", "memory"),
    "update": ("t", "x", "memory", "u", "key"),
}


class DynamicPolicy(eqx.Module):
    """A policy with memory: a vector of k numbers that each path carries along with its state.

    The memory may follow a differential equation, `d memory = drift dt + noise dV`, where V is a
    Wiener process of its own. It may also be updated at each sample of `simulate(hold=...)`. Pass
    the policy to `simulate`. If the problem has `Regimes`, each function gets the regime as a
    further, last argument.

    Args:
        control: `control(t, x, memory)` returns u. A controller that must not see the state simply
            leaves x unused.
        memory: its value at `t0`, of shape (k,).
        drift: `drift(t, x, memory, u)` returns the memory's rate of change. u is the control that
            is applied, after `bounds` and `hold`.
        noise: a matrix with k rows and a column for each independent noise, or
            `noise(t, x, memory)`, which returns one. It is how a sensor's noise enters a filter.
        update: `update(t, x, memory, u, key)` returns the new memory at a sample, before the
            control is read. u is the control held so far, which is 0 at `t0`, and `key` is a JAX
            random key for that path and sample.

    Raises:
        ValueError: an argument is not a function or not finite. Shapes are checked by `simulate`.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> pushed = jlqgp.Dynamics(A=-1.0, B=1.0, C=1.0)
        >>> problem = jlqgp.Problem(pushed, jlqgp.Cost(Q2=1.0, R2=1.0), tf=20.0)
        >>> integral = jlqgp.DynamicPolicy(
        ...     lambda t, x, memory: -memory, memory=0.0, drift=lambda t, x, memory, u: x
        ... )
        >>> key = jax.random.key(0)
        >>> paths = jlqgp.simulate(problem, integral, 0.0, key=key, paths=1, ts=[20.0])
        >>> round(paths.memory.item(), 2)  # it has learnt the constant push
        1.0
    """

    control: Function
    memory: Float[Array, " k"]
    drift: Function | None
    noise: Function | None
    update: Function | None

    def __init__(
        self,
        control: UserFunction,
        memory: ArrayInput,
        *,
        drift: UserFunction | None = None,
        noise: ArrayInput | UserFunction | None = None,
        update: UserFunction | None = None,
    ) -> None:
        self.memory = jnp.atleast_1d(_finite(memory, "memory"))
        if self.memory.ndim != 1 or not self.memory.size:
            raise ValueError(f"memory must be a vector, got shape {self.memory.shape}. Flatten it.")
        if noise is not None and not callable(noise):
            noise = eqx.Partial(_constant, _finite(noise, "noise"))
        self.control = _function(control, "control")
        self.drift, self.noise, self.update = (
            None if fn is None else _function(fn, name)
            for name, fn in (("drift", drift), ("noise", noise), ("update", update))
        )

    def _captured(self, m: int, n: int, has_regimes: bool) -> dict[str, Captured]:
        """Each function that was given, checked for these sizes. It takes the regime last."""
        k = len(self.memory)
        shapes = {"t": (), "x": (m,), "memory": (k,), "u": (n,)}
        given = {name: jax.ShapeDtypeStruct(shape, float_dtype()) for name, shape in shapes.items()}
        given["key"] = jax.eval_shape(lambda: jax.random.key(0, impl=THREEFRY))
        regime, found = jax.ShapeDtypeStruct((), jax.dtypes.canonicalize_dtype(int)), {}
        for name, arguments in _ARGUMENTS.items():
            if (function := getattr(self, name)) is None:
                continue
            call = eqx.Partial(_call, function, name, n if name == "control" else k, has_regimes)
            try:
                found[name] = capture(call, *(given[a] for a in arguments), regime, numbers=True)
            except (TypeError, IndexError) as error:
                raise ValueError(
                    f"The policy's {name} failed when called as {name}({', '.join(arguments)}"
                    f"{', regime' * has_regimes}) with {m} states and a memory of {k}: "
                    f"{str(error).splitlines()[0]}\nWrite it with jax.numpy, and with jnp.where in "
                    "place of `if`."
                ) from error
        return found


def _finite(value: ArrayInput, name: str) -> Array:
    array = as_array(value, name)
    check_values(array, name)
    return array


def _function(fn: object, name: str) -> Function:
    if not callable(fn):
        raise ValueError(
            f"{name} must be a function ({', '.join(_ARGUMENTS[name])}), got {fn!r:.60}."
        )
    return Function(fn)


def _constant(value: Array, *_: PyTree) -> Array:
    return value


def _call(function: Function, name: str, rows: int, sees_regime: bool, *args: Array) -> Array:
    """The function's result, with its shape checked."""
    result = function(*(args if sees_regime else args[:-1]))
    result = jnp.atleast_1d(as_array(result, f"The result of the policy's {name}"))
    if name == "noise" and result.ndim == 1:  # a single row or column
        result = result[None] if rows == 1 else result[:, None]
    if result.shape[0] != rows or result.ndim != 1 + (name == "noise"):
        wanted = f"({rows}, noises)" if name == "noise" else f"({rows},)"
        each = "each control" if name == "control" else "each entry of the memory"
        raise ValueError(
            f"The policy's {name} must have shape {wanted}, a row for {each}, got shape "
            f"{result.shape}."
        )
    return result
