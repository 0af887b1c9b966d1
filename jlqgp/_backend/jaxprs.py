"""Reading the parts of a jaxpr, which differ a little between operations and versions of JAX."""

import jax.numpy as jnp
from jax.extend import core
from jaxtyping import PyTree


def open_jaxpr(jaxpr: PyTree) -> core.Jaxpr:
    """The jaxpr itself, if it is closed over constants."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def body_of(call: core.JaxprEqn) -> PyTree:
    """The jaxpr that a call runs, which may be a closed one."""
    return call.params["jaxpr" if "jaxpr" in call.params else "call_jaxpr"]


def is_float(x: PyTree) -> bool:
    """Whether an array, or a variable of a jaxpr, holds floating-point numbers."""
    kind = getattr(x, "aval", x)
    return hasattr(kind, "dtype") and jnp.issubdtype(kind.dtype, jnp.floating)
