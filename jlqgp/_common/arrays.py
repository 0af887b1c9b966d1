"""Small array helpers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer, eval_context
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, PyTree


def float_dtype() -> np.dtype:
    """The floating type of JAX's present precision setting."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def is_staged() -> bool:
    """Whether any transformation is under way. A function's closure may hold its only tracer."""
    with eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside


def known(tree: PyTree) -> PyTree | None:
    """The tree with NumPy leaves, or None under `jit` or `vmap`. Plain `grad` hides nothing."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    if any(x is None for x in leaves):
        return None
    return jax.tree.unflatten(structure, [np.asarray(x) for x in leaves])


def as_array(value: Any, name: str) -> Array:
    """Convert numbers to a floating array that stays concrete under `jit` if they were."""
    if isinstance(value, jax.Array) and value.dtype == float_dtype() and not value.weak_type:
        return value
    try:
        array = jnp.asarray(value) if is_traced(value) else value
        array = array if isinstance(array, jax.Array) else np.asarray(array)
        if not any(jnp.issubdtype(array.dtype, k) for k in (jnp.floating, jnp.integer, jnp.bool_)):
            raise TypeError(array.dtype)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a real number or a rectangular array of them, got {value!r:.80}."
        ) from None
    if isinstance(array, Tracer):
        return jnp.asarray(array, float_dtype())
    with jax.ensure_compile_time_eval():
        return jnp.asarray(array, float_dtype())


def symmetric(M: Float[Array, "*batch m m"]) -> Float[Array, "*batch m m"]:
    return 0.5 * (M + M.mT)


def root(x: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0. Below 0 it is NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def largest(x: Array) -> Float[Array, ""]:
    """The greatest absolute entry. NaN counts as infinite."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), initial=0)


def nudged(x: Array, target: Array) -> Array:
    """The value of `target` with the derivative of `x`, for corrections of rounding size."""
    return jax.lax.stop_gradient(target) + (x - jax.lax.stop_gradient(x))
