"""Linear systems whose matrix is positive definite."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from .matmul import matmul

_SMALL = 12  # up to this size a loop beats a call into LAPACK


def solve_definite(R: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """R⁻¹ rhs, or NaN unless R is positive definite."""
    return rhs / jnp.where(R > 0, R, jnp.nan) if len(R) == 1 else _solve(R, rhs)


@jax.custom_jvp
def _solve(R: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    V = _inverse_root(R)
    return matmul(V.T, matmul(V, rhs))


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (R, rhs), (on_R, on_rhs) = primals, tangents
    V = _inverse_root(R)
    x = matmul(V.T, matmul(V, rhs))
    return x, matmul(V.T, matmul(V, on_rhs - matmul(on_R, x)))


def _inverse_root(R: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of Cholesky's factor. Unlike R⁻¹ itself, it keeps the digits of a solve."""
    n, eye = len(R), np.eye(len(R), dtype=R.dtype)
    if n > _SMALL:
        return jsl.solve_triangular(jnp.linalg.cholesky(R), eye, lower=True)

    def eliminate(i: Array, rows: Array) -> Array:
        at = functools.partial(jax.lax.dynamic_index_in_dim, index=i, allow_negative_indices=False)
        row = at(rows, axis=0)
        pivot, place = at(row, axis=1), np.arange(n)[:, None]
        scale = 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        factors = jnp.where(place > i, at(rows, axis=1) / pivot, 0)
        return jnp.where(place == i, scale, 1) * rows - factors * row

    return jax.lax.fori_loop(0, n, eliminate, jnp.concatenate([R, eye], axis=1))[:, n:]
