"""The inverse of a general matrix."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .kernels import compile_as_kernel
from .matmul import library_matmul


@jax.custom_jvp
def inverse(M: Float[Array, "n n"], units: Float[Array, " n"]) -> Float[Array, "n n"]:
    """M⁻¹, with a derivative that takes products alone.

    Pivots are compared with each column multiplied by its entry of `units`. If those scale as the
    states do, no choice of units changes the accuracy.
    """
    return _inverse(M, units)


@inverse.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    W = inverse(*primals)
    return W, -library_matmul(W, library_matmul(tangents[0], W))


@jax.jit
def _inverse(M: Float[Array, "n n"], units: Float[Array, " n"]) -> Float[Array, "n n"]:
    """On a CPU this takes about 60% of the time of `jnp.linalg.inv`.

    LAPACK stores matrices by columns and JAX by rows, so working on the transpose copies nothing.
    Its triangular solves are also quicker from the right.
    """
    factors, pivots, order = jax.lax.linalg.lu((M * units).T)
    divided = functools.partial(jax.lax.linalg.triangular_solve, factors, left_side=False)
    rows = divided(divided(np.eye(len(M), dtype=M.dtype)), lower=True, unit_diagonal=True).T
    places = jax.lax.platform_dependent(
        cpu=lambda: compile_as_kernel(lambda: _places(pivots), reverse_mode=False),
        default=lambda: jnp.argsort(order).astype(pivots.dtype),
    )
    return units[:, None] * rows.at[places].get(mode="promise_in_bounds")


def _places(pivots: Int[Array, " n"]) -> Int[Array, " n"]:
    """Where each row ends up, if row i is swapped with row `pivots[i]` for each i in turn."""

    def swap(i: Array, places: Array) -> Array:
        other = jax.lax.dynamic_index_in_dim(pivots, i, allow_negative_indices=False)
        return jnp.where(places == i, other, jnp.where(places == other, i, places))

    count = jnp.asarray(len(pivots), pivots.dtype)
    return jax.lax.fori_loop(0 * count, count, swap, np.arange(len(pivots), dtype=pivots.dtype))
