"""The inverse of a general matrix, by a method that a kernel can hold if the matrix is small."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import entry

from .kernels import fusion_barrier
from .matmul import matmul

LARGEST_IN_KERNEL = 48  # beyond it, products go to a library, and so may the inverse


@jax.custom_jvp
def inverse(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """M⁻¹, by elimination with partial pivoting. It is not finite if M is singular."""
    return _by_exchanges(M) if len(M) <= LARGEST_IN_KERNEL else jnp.linalg.inv(M)


@inverse.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = inverse(*primals)
    return W, -matmul(W, matmul(tangents[0], W))


def _by_exchanges(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Gauss–Jordan elimination in place: in y = M x, each x in turn trades places with a y."""
    place = np.arange(len(M), dtype=np.int32)

    def exchange(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        T, taken_by = carry
        column = jax.lax.dynamic_index_in_dim(T, k, 1, False, allow_negative_indices=False)
        p = fusion_barrier(_first_greatest(jnp.where(taken_by < 0, jnp.abs(column), -1)))
        down = fusion_barrier(jnp.where(place == p, 1, column) / entry(column, p))
        across = fusion_barrier(jnp.where(place == k, 1, -entry(T, p)))
        kept = jnp.where((place == p)[:, None] | (place == k), 0, T)
        return kept + down[:, None] * across, jnp.where(place == p, k, taken_by)

    untaken = jnp.full(len(M), -1, np.int32)
    T, taken_by = jax.lax.fori_loop(np.int32(0), np.int32(len(M)), exchange, (M, untaken))
    # Row p now gives the x that took it, and that x's column stands for y[p].
    row_of = jnp.sum(jnp.where(taken_by == place[:, None], place, 0), axis=1, dtype=np.int32)
    rows = T.at[fusion_barrier(row_of)].get(mode="promise_in_bounds", wrap_negative_indices=False)
    return fusion_barrier(rows.at[:, taken_by].get(mode="clip", wrap_negative_indices=False))


def _first_greatest(x: Float[Array, " n"]) -> Int[Array, ""]:
    return jax.lax.argmax(x, 0, np.int32)
