"""The kernel layer's interface in plain JAX, for any version and any backend."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jlqgp._backend.accelerator import is_accelerator

Output = TypeVar("Output")
SMALL_PRODUCT = 2048  # multiplications up to which a loop beats the set-up of a library call
VECTOR_WIDTH = 4  # the entries that XLA's loops on a CPU take at once
_SHORT_SUM = 8  # terms up to which the sums of a tiny product are written out
_THIN = 150  # the entries of a matrix up to which an accelerator multiplies by it without a library


def compile_as_kernel(
    function: Callable[[], Output], *, reverse_mode: bool, between_products: bool = True
) -> Output:
    """`function()`, compiled as usual."""
    return function()


def with_kernel_products(function: Callable[[], Output]) -> Output:
    """`function()`, with its products as they are."""
    return function()


def fusion_barrier(x: Array) -> Array:
    """`x` itself."""
    return x


def materialised(x: Array) -> Array:
    """`x` itself."""
    return x


def matmul_2d(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """The product of two real matrices."""
    return portable_matmul(a, b)


def portable_matmul(
    a: Inexact[Array, "*#batch i k"], b: Inexact[Array, "*#batch k j"]
) -> Inexact[Array, "*batch i j"]:
    """The matrix product at full precision, which a GPU would otherwise lower in float32."""
    # A small matrix times a column for each path, or that product's gradient, would leave the tiles
    # of an accelerator's library nearly empty, and could not share a kernel with its neighbours.
    shortest, middle, _ = sorted((*a.shape[-2:], b.shape[-1]))
    is_thin = is_accelerator() and shortest * middle <= _THIN
    if is_thin or multiplications(a, b) <= SMALL_PRODUCT:
        return sum_of_outer_products(a, b)
    return jnp.matmul(a, b, precision="highest")


def multiplications(a: Inexact[Array, "*#batch i k"], b: Inexact[Array, "*#batch k j"]) -> int:
    """The scalar multiplications of one matrix product."""
    return a.shape[-2] * a.shape[-1] * b.shape[-1]


def sum_of_outer_products(
    a: Inexact[Array, "*#batch i k"], b: Inexact[Array, "*#batch k j"]
) -> Inexact[Array, "*batch i j"]:
    depth = a.shape[-1]
    if 0 < depth <= _SHORT_SUM and multiplications(a, b) <= _SHORT_SUM**3 and not is_accelerator():
        # On a CPU, each reduction in a program costs every call of it three allocations.
        at = jax.lax.index_in_dim  # which is traced far sooner than NumPy's indexing
        return functools.reduce(jnp.add, (at(a, k, -1) * at(b, k, -2) for k in range(depth)))
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)
