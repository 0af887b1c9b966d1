"""The matrix product, by the method that suits its size and the backend.

It is a primitive, so that the choice is made only when the backend is known, and the derivative of
a product is again a product.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float

from jlqgp._backend.kernels.lowering import ENABLED, LONG_REDUCTION, SUPPORTED, apart, stored

# Multiplications up to which a loop beats a library's set-up: on every backend, and on a CPU.
_SMALL, _MEDIUM = 2048, 2**17
_DEEPEST = 48  # the terms of a sum that are worth writing out
_CHAIN = 12  # the terms that are added in a row; several such rows keep a processor busier
_VECTOR = 4  # the entries that XLA's loops take at once

Turned = tuple[bool, bool]  # whether each operand is given as its transpose


def product(a: Float[Array, "*batch i k"], b: Float[Array, "..."]) -> Float[Array, "*batch i j"]:
    """The matrix product, at full precision on every backend."""
    real = a.dtype == b.dtype and jnp.issubdtype(a.dtype, jnp.floating)
    if ENABLED and real and a.ndim == b.ndim == 2 and a.size * b.size:
        return _product.bind(a, b, turned=(False, False))
    return _portable(a, b)


def apply(a: Float[Array, "*batch i k"], x: Float[Array, " k"]) -> Float[Array, "*batch i"]:
    return _portable(a, x[:, None])[..., 0]


def inner(a: Float[Array, "i j"], b: Float[Array, "i j"]) -> Float[Array, ""]:
    """The sum of the products of all entries; by columns first, which vectorises."""
    return jnp.sum(product(jnp.ones((1, len(a)), a.dtype), stored(a * b)))


def padding(size: int) -> int:
    """The few rows of zeros, if any, that make a square matrix a whole number of vectors wide."""
    missing = -size % _VECTOR
    return missing if 7 * missing <= size else 0


def _work(a: Any, b: Any) -> int:
    return a.shape[-2] * a.shape[-1] * b.shape[-1]


def _portable(a: Array, b: Array) -> Array:
    return _summed(a, b) if _work(a, b) <= _SMALL else jnp.matmul(a, b, precision="highest")


def _summed(a: Array, b: Array) -> Array:
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def _written_out(a: Array, b: Array) -> Array:
    terms = [a[:, k : k + 1] * b[k : k + 1] for k in range(len(b))]
    chains = (terms[k : k + _CHAIN] for k in range(0, len(b), _CHAIN))
    return functools.reduce(jnp.add, (functools.reduce(jnp.add, chain) for chain in chains))


def _by_rows(a: Array, b: Array) -> Array:
    return jax.lax.map(lambda row: row @ b, a)


def _on_cpu(a: Array, b: Array) -> Array:
    (rows, depth), width = a.shape, b.shape[1]
    if depth == 1:
        return a * b
    if _work(a, b) > _MEDIUM:
        # The fast library takes no transposed operand, and XLA would fold a transpose into it.
        return jnp.matmul(stored(a), stored(b), precision="highest")
    if _work(a, b) > _SMALL and rows > _VECTOR:
        b = jnp.pad(b, ((0, 0), (0, -width % _VECTOR)))
    short = _work(a, b) < LONG_REDUCTION and depth <= 16
    method = _summed if short else _written_out if depth <= _DEEPEST else _by_rows
    # As a call, or XLA would compute the operands anew for each entry of the product.
    return apart(method, a, b)[:, :width]


def _upright(method: Callable[[Array, Array], Array]) -> Callable[..., Array]:
    def multiply(a: Array, b: Array, *, turned: Turned) -> Array:
        return method(a.T if turned[0] else a, b.T if turned[1] else b)

    return multiply


def _shape(a: Any, b: Any, *, turned: Turned) -> Any:
    return ShapedArray((a.shape[turned[0]], b.shape[not turned[1]]), a.dtype)


def _in_a_kernel(eqn: Any) -> bool:
    return eqn.invars[0].aval.size * eqn.outvars[0].aval.shape[1] <= _MEDIUM


# Reverse mode needs the other operand transposed. Done here, that leaves a loop if it is constant.
def _along_a(change: Array, a: Array, b: Array, *, turned: Turned) -> Array:
    return _product.bind(change, b.T, turned=(turned[0], not turned[1]))


def _along_b(change: Array, a: Array, b: Array, *, turned: Turned) -> Array:
    return _product.bind(a.T, change, turned=(not turned[0], turned[1]))


def _transposed(back: Any, a: Any, b: Any, *, turned: Turned) -> tuple[Any, Any]:
    if isinstance(back, ad.Zero):
        return None, None
    if ad.is_undefined_primal(a):
        on_a = _product.bind(back, b, turned=(False, not turned[1]))
        return on_a.T if turned[0] else on_a, None
    on_b = _product.bind(a, back, turned=(not turned[0], False))
    return None, on_b.T if turned[1] else on_b


def _batched(operands: Any, axes: Any, *, turned: Turned) -> tuple[Array, int]:
    multiply = functools.partial(_upright(_portable), turned=turned)
    return jax.vmap(multiply, tuple(axes))(*operands), 0


_product = Primitive("jlqgp_product")
_product.def_impl(_upright(_portable))
_product.def_abstract_eval(_shape)
ad.defjvp(_product, _along_a, _along_b)
ad.primitive_transposes[_product] = _transposed
batching.primitive_batchers[_product] = _batched
mlir.register_lowering(_product, mlir.lower_fun(_upright(_portable), multiple_results=False))
mlir.register_lowering(_product, mlir.lower_fun(_upright(_on_cpu), multiple_results=False), "cpu")
SUPPORTED[_product.name] = _in_a_kernel
