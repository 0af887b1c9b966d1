"""Linear systems whose matrix is positive definite."""

import functools

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float

from .accelerator import is_accelerator
from .matmul import matmul

_SMALL = 12  # up to this size a loop beats a call into LAPACK


def solve_definite(R: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    """R⁻¹ rhs, or NaN unless R is positive definite."""
    return rhs / jnp.where(R > 0, R, jnp.nan) if len(R) == 1 else _solve(R, rhs)


@jax.custom_jvp
def _solve(R: Float[Array, "n n"], rhs: Float[Array, "n k"]) -> Float[Array, "n k"]:
    V = inverse_factor(R)
    return matmul(V.T, matmul(V, rhs))


@_solve.defjvp
def _solve_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """dx = R⁻¹ (d_rhs − dR x), which spares differentiating the factorisation."""
    (R, rhs), (dR, d_rhs) = primals, tangents
    V = inverse_factor(R)
    x = matmul(V.T, matmul(V, rhs))
    return x, matmul(V.T, matmul(V, d_rhs - matmul(dR, x)))


def inverse_factor(R: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse V of R's Cholesky factor, so that R⁻¹ = VᵀV.

    Two products with V are as accurate as a solve, which one product with R⁻¹ is not.
    """
    n, eye = len(R), np.eye(len(R), dtype=R.dtype)
    if n > _SMALL:
        return jsl.solve_triangular(jnp.linalg.cholesky(R), eye, lower=True)

    # Gaussian elimination on [R, I] turns it into [Lᵀ, L⁻¹], where L is the Cholesky factor. It
    # needs no LAPACK, so it can run inside a kernel.
    def eliminate(i: Array | int, rows: Array) -> Array:
        at = functools.partial(jax.lax.dynamic_index_in_dim, index=i, allow_negative_indices=False)
        if isinstance(i, int):  # A slice that is known fuses with what reads it.
            at = functools.partial(jax.lax.index_in_dim, index=i)
        row = at(rows, axis=0)
        pivot, row_number = at(row, axis=1), np.arange(n)[:, None]
        scale = 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))
        factors = jnp.where(row_number > i, at(rows, axis=1) / pivot, 0)
        return jnp.where(row_number == i, scale, 1) * rows - factors * row

    rows = jnp.concatenate([R, eye], axis=1)
    if is_accelerator():  # where each round of a loop would launch three kernels
        return functools.reduce(lambda rows, i: eliminate(i, rows), range(n), rows)[:, n:]
    return jax.lax.fori_loop(0, n, eliminate, rows)[:, n:]


def semidefinite_factor(M: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """Cholesky's L with L Lᵀ = M, for an M that may be singular. It is NaN if M is indefinite."""
    eps, diagonal = jnp.finfo(M.dtype).eps, jnp.diag(M)

    def eliminate(rest: Array, i: Array) -> tuple[Array, Array]:
        # A pivot that is only a rounding error of its entry stands for a direction with no spread.
        is_zero = rest[i, i] <= 8 * len(M) * eps * diagonal[i]
        column = jnp.where(is_zero, 0, rest[i]) / jnp.sqrt(jnp.where(is_zero, 1, rest[i, i]))
        return rest - jnp.outer(column, column), column

    rest, columns = jax.lax.scan(eliminate, M, jnp.arange(len(M)))
    size = jnp.sqrt(jnp.abs(diagonal) + eps * jnp.max(jnp.abs(M)))
    return columns.T * jnp.where(jnp.all(jnp.abs(rest) <= 1e-2 * jnp.outer(size, size)), 1, jnp.nan)
