"""Reading the parts of a jaxpr, which differ a little between operations and versions of JAX."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array, PyTree

COMPARISONS = {"gt": 1, "ge": 1, "lt": 0, "le": 0}  # and whether each is true of the greater
ROUNDINGS = {"floor", "ceil", "round"}
CALLS = {"jit", "closed_call", "remat2"}  # that have no derivative of their own


def open_jaxpr(jaxpr: PyTree) -> core.Jaxpr:
    """The jaxpr itself, if it is closed over constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def body_of(call: core.JaxprEqn) -> PyTree:
    """The jaxpr that a call runs, which may be a closed one."""
    return call.params["jaxpr" if "jaxpr" in call.params else "call_jaxpr"]


def run_equation(eqn: core.JaxprEqn, operands: Sequence[Array]) -> list[Array]:
    """The results of one operation."""
    params = eqn.primitive.get_bind_params(eqn.params)
    with eqn.ctx.manager:
        results = eqn.primitive.bind(*operands, **params)  # pyright: ignore
    return list(results) if eqn.primitive.multiple_results else [results]


def is_float(x: PyTree) -> bool:
    """Whether an array, or a variable of a jaxpr, holds floating-point numbers."""
    kind = getattr(x, "aval", x)
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)
