"""A matrix times a vector in float32, where the terms of a row may nearly cancel."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import tangent_only

_LEADING_BITS = np.uint32(0xFFFFF000)  # the sign, the exponent and 12 of float32's 24 digits


def precise_matvec(
    M: Float[Array, "*batch i k"], v: Float[Array, "*#batch k"]
) -> Float[Array, "*batch i"]:
    """`M @ v` with about 10 more bits than float32 has. In float64 it is the plain product.

    The products of the leading halves are exact, as in Dekker's method. They are summed by the
    error-free extraction of Rump, Ogita and Oishi.
    """
    v = v[..., None, :]
    plain = jnp.sum(M * v, axis=-1)
    if M.dtype != np.float32:
        return plain
    M, v = jax.lax.stop_gradient((M, v))
    M_high = _truncate(M)
    v_high = _truncate(v)
    products = M_high * v_high
    # Adding this rounds each product to a grid so coarse that their sum is exact.
    anchor = 2 * jnp.sum(jnp.abs(products), axis=-1, keepdims=True)
    on_grid = (anchor + products) - anchor
    rest = (products - on_grid) + (M_high * (v - v_high) + (M - M_high) * v)
    return jnp.sum(on_grid, axis=-1) + jnp.sum(rest, axis=-1) + tangent_only(plain)


def _truncate(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The leading half of the digits. A mask is safe from the compiler's fused multiply-adds."""
    bits = jax.lax.bitcast_convert_type(x, np.uint32)
    return jax.lax.bitcast_convert_type(bits & _LEADING_BITS, x.dtype)
