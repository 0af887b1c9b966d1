"""Small array helpers, and the dense kernels that are chosen by size."""

from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, Float, PyTree

# Below these sizes a fused loop beats the overhead of a call into BLAS or LAPACK.
_SMALL_PRODUCT = 2048
_SMALL_SYSTEM = 6


def float_dtype() -> np.dtype:
    """The floating type of JAX's present precision setting."""
    return jnp.result_type(float)


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def known(tree: PyTree) -> PyTree | None:
    """The tree with NumPy leaves, or None under `jit` or `vmap`. Plain `grad` hides nothing."""
    leaves, structure = jax.tree.flatten(tree)
    leaves = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    if any(x is None for x in leaves):
        return None
    return jax.tree.unflatten(structure, [np.asarray(x) for x in leaves])


def as_array(value: Any, name: str) -> Array:
    """Convert numbers to a floating array that stays concrete under `jit` if they were."""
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


def product(a: Float[Array, "*batch i k"], b: Float[Array, "..."]) -> Float[Array, "*batch i j"]:
    """The matrix product, at full precision on every backend."""
    if a.shape[-2] * a.shape[-1] * b.shape[-1] <= _SMALL_PRODUCT:
        return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)
    return jnp.matmul(a, b, precision="highest")


def apply(a: Float[Array, "*batch i k"], x: Float[Array, " k"]) -> Float[Array, "*batch i"]:
    return product(a, x[:, None])[..., 0]


def root(x: Array) -> Array:
    """The square root, with slope 0 in place of infinity at 0. Below 0 it is NaN."""
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def largest(x: Array) -> Float[Array, ""]:
    """The greatest absolute entry. NaN counts as infinite."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), initial=0)


def solve_definite(R: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """R⁻¹ rhs, or NaN unless R is positive definite."""
    n = len(R)
    if n > _SMALL_SYSTEM:
        return jsl.cho_solve((jnp.linalg.cholesky(R), True), rhs)
    if n == 1:
        return rhs / jnp.where(R > 0, R, jnp.nan)
    rows = jnp.concatenate([R, rhs], axis=1)
    for i in range(n):
        pivot = rows[i, 0]
        row = rows[i, 1:] / jnp.where(pivot > 0, pivot, jnp.nan)
        rows = jnp.where(np.arange(n)[:, None] == i, row, rows[:, 1:] - rows[:, :1] * row)
    return rows


def nudged(x: Array, target: Array) -> Array:
    """The value of `target` with the derivative of `x`, for corrections of rounding size."""
    return jax.lax.stop_gradient(target) + (x - jax.lax.stop_gradient(x))
