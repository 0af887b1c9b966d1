"""Matrix products at full precision, by the method that suits their size and the backend."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from jlqgp._backend.kernels.plain import VECTOR_WIDTH, portable_matmul

from .accelerator import is_accelerator
from .kernels import fusion_barrier, materialised, matmul_2d


def matmul(
    a: Inexact[Array, "*#batch i k"], b: Inexact[Array, "*#batch k j"]
) -> Inexact[Array, "*batch i j"]:
    """`a @ b`. Inside a solve, use this: `@` would keep the loop from being a kernel."""
    real = a.dtype == b.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    if real and a.ndim == b.ndim == 2 and a.size * b.size:
        return matmul_2d(a, b)
    return portable_matmul(a, b)


def library_matmul(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """`a @ b` for code that is no kernel and has many products. It compiles far sooner."""
    return jnp.matmul(a, b, precision="highest")


def transposed(a: Float[Array, "i k"]) -> Float[Array, "k i"]:
    """`a.T` as the left operand of `library_matmul`, which is slower if XLA folds it in."""
    return materialised(a.T)


def matvec(a: Float[Array, "*batch i k"], x: Float[Array, " k"]) -> Float[Array, "*batch i"]:
    """`a @ x` for a vector x."""
    return portable_matmul(a, x[:, None])[..., 0]


def frobenius(a: Float[Array, "i j"], b: Float[Array, "i j"]) -> Float[Array, ""]:
    """The Frobenius inner product. It sums the columns first, which vectorises."""
    return jnp.sum(matmul(jnp.ones((1, len(a)), a.dtype), fusion_barrier(a * b)))


def padding(size: int) -> int:
    """The rows and columns of zeros that make a square matrix a whole number of vectors wide.

    It is 0 where they would add more than a seventh, and so cost more than they save, and on an
    accelerator, whose vectors run along the batch.
    """
    missing = -size % VECTOR_WIDTH
    return missing if 7 * missing <= size and not is_accelerator() else 0
