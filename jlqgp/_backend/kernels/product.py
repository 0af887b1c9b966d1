"""A matrix product that a kernel can hold, by the method that suits its size.

XLA's own product calls a library, which a kernel cannot. This one is a primitive, so that its
method is chosen only when the backend is known, and its derivative is again such a product.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from .barrier import fusion_barrier, unfused_operation
from .plain import (
    SMALL_PRODUCT,
    VECTOR_WIDTH,
    multiplications,
    portable_matmul,
    sum_of_outer_products,
)
from .supported import LARGE_PRODUCT, LONG_REDUCTION

MOST_UNROLLED = 48  # terms of each entry's sum; a longer sum compiles too slowly when unrolled
_CHAIN = 12  # terms that are added in a row; several such chains keep a processor busier than one

Transposed = tuple[bool, bool]  # whether each operand is given as its transpose


def matmul_2d(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """The product of two real matrices of one dtype, neither of which is empty."""
    return _matmul.bind(a, b, transposed=(False, False))


def _unrolled(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    at = jax.lax.index_in_dim  # which is traced far sooner than NumPy's indexing
    terms = [jax.lax.mul(at(a, k, 1), at(b, k, 0)) for k in range(len(b))]
    chains = (terms[k : k + _CHAIN] for k in range(0, len(b), _CHAIN))
    return functools.reduce(jnp.add, (functools.reduce(jnp.add, chain) for chain in chains))


def _row_by_row(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    return jax.lax.map(lambda row: jnp.matmul(row, b, precision="highest"), a)


def _on_cpu(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    (rows, depth), width = a.shape, b.shape[1]
    if depth == 1:
        return a * b
    if multiplications(a, b) > LARGE_PRODUCT:
        # The fast library takes no transposed operand, and XLA would fold a transpose into it.
        return jnp.matmul(fusion_barrier(a), fusion_barrier(b), precision="highest")
    if multiplications(a, b) > SMALL_PRODUCT and rows > VECTOR_WIDTH:
        b = jnp.pad(b, ((0, 0), (0, -width % VECTOR_WIDTH)))
    if multiplications(a, b) < LONG_REDUCTION and depth <= 16:
        method = sum_of_outer_products
    else:
        # A single row has too little work to repay the compiling of an unrolled sum.
        method = _unrolled if depth <= MOST_UNROLLED and rows > 1 else _row_by_row
    # As a call, or XLA would compute the operands anew for each entry of the product.
    return unfused_operation(method, a, b)[:, :width]


def _with_transposes(method: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    """The method as a rule of the primitive, whose operands may be given transposed."""

    def multiply(a: Array, b: Array, *, transposed: Transposed) -> Array:
        return method(a.T if transposed[0] else a, b.T if transposed[1] else b)

    return multiply


def _abstract_result(a: ShapedArray, b: ShapedArray, *, transposed: Transposed) -> ShapedArray:
    return ShapedArray((a.shape[transposed[0]], b.shape[not transposed[1]]), a.dtype)


# Reverse mode needs the other operand transposed. If that is done here, in the forward pass, the
# transpose of a constant is hoisted out of the solver's loop.
def _jvp_along_a(tangent: Array, a: Array, b: Array, *, transposed: Transposed) -> Array:
    return _matmul.bind(tangent, b.T, transposed=(transposed[0], not transposed[1]))


def _jvp_along_b(tangent: Array, a: Array, b: Array, *, transposed: Transposed) -> Array:
    return _matmul.bind(a.T, tangent, transposed=(not transposed[0], transposed[1]))


def _transpose_rule(
    cotangent: Array | ad.Zero, a: Array, b: Array, *, transposed: Transposed
) -> tuple[Array | None, Array | None]:
    if isinstance(cotangent, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        on_a = _matmul.bind(cotangent, b, transposed=(False, not transposed[1]))
        return on_a.T if transposed[0] else on_a, None
    on_b = _matmul.bind(a, cotangent, transposed=(not transposed[0], False))
    return None, on_b.T if transposed[1] else on_b


def _batching_rule(
    operands: Sequence[Array], axes: Sequence[int | None], *, transposed: Transposed
) -> tuple[Array, int]:
    multiply = functools.partial(_with_transposes(portable_matmul), transposed=transposed)
    return jax.vmap(multiply, tuple(axes))(*operands), 0


_matmul = Primitive("jlqgp_matmul")
_matmul.def_impl(_with_transposes(portable_matmul))
_matmul.def_abstract_eval(_abstract_result)
ad.defjvp(_matmul, _jvp_along_a, _jvp_along_b)
ad.primitive_transposes[_matmul] = _transpose_rule
batching.primitive_batchers[_matmul] = _batching_rule
for _platform, _method in ((None, portable_matmul), ("cpu", _on_cpu)):
    mlir.register_lowering(_matmul, mlir.lower_fun(_with_transposes(_method), False), _platform)
