"""The inverse of a general matrix."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .matmul import library_matmul


@jax.custom_jvp
def inverse(M: Float[Array, "n n"], units: Float[Array, " n"]) -> Float[Array, "n n"]:
    """M⁻¹, with a derivative that takes products alone.

    Pivots are compared with each row divided by its entry of `units`. If those scale as the rows
    do, no choice of units changes the accuracy.
    """
    return jnp.linalg.inv(M / units[:, None]) / units


@inverse.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    W = inverse(*primals)
    return W, -library_matmul(W, library_matmul(tangents[0], W))
