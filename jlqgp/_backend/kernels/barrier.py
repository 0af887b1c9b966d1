"""Keeping XLA from fusing an operation into those that read its result.

A fused operand is computed again for every entry that needs it. The CPU compiler drops
`jax.lax.optimization_barrier` before it fuses, so the barrier here is a call that is not inlined.
"""

import functools
from collections.abc import Callable
from typing import cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .plain import Output

_FEW_ENTRIES = 64  # in its operands, up to which XLA is far from sharing a loop among threads


def fusion_barrier(x: Array) -> Array:
    """`x`, computed once and in one flat loop, and not again inside each loop that reads it."""
    return _barrier.bind(x.ravel()).reshape(x.shape) if x.size > 1 else x


def materialised(x: Array) -> Array:
    """`fusion_barrier` in loops of x's own shape, which suits a result of broadcasting."""
    return _barrier.bind(x) if x.size > 1 else x


def unfused_call(function: Callable[..., Output], *arrays: Array) -> Output:
    """A call that XLA fuses with nothing around it. Every result must be computed in it."""
    return with_attributes(_with_spare_result(function, *arrays)[0], inlineable="false")


def unfused_operation(function: Callable[..., Array], *arrays: Array) -> Array:
    """`unfused_call` for a function that takes few operations for each entry of its operands."""
    if sum(x.size for x in arrays) > _FEW_ENTRIES:
        return unfused_call(function, *arrays)
    # A spare result is a constant, and each constant costs every call of a program an allocation.
    return with_attributes(_call(function, *arrays), inlineable="false")


@functools.partial(jax.jit, static_argnums=0)
def _call(function: Callable[..., Array], *arrays: Array) -> Array:
    return function(*arrays)


@functools.partial(jax.jit, static_argnums=0)
def _with_spare_result(function: Callable[..., Output], *arrays: Array) -> tuple[Output, bool]:
    """With a lone result, XLA might share its loop among threads, which a kernel cannot start."""
    return function(*arrays), False


def _copy(x: Array) -> Array:
    return x * 1


def with_attributes(results: Output, **attributes: str) -> Output:
    """Set XLA's frontend attributes on the operation that made the results."""
    return cast(Output, set_xla_metadata(results, **attributes))


# It is the identity everywhere but in code for a CPU, and `vmap` drops it.
_barrier = Primitive("jlqgp_fusion_barrier")
_barrier.def_impl(lambda x: x)
_barrier.def_abstract_eval(lambda x: x)
ad.deflinear(_barrier, lambda cotangent: [fusion_barrier(cotangent)])
batching.primitive_batchers[_barrier] = lambda operands, axes: (operands[0], axes[0])
mlir.register_lowering(_barrier, lambda context, x: [x])
mlir.register_lowering(_barrier, mlir.lower_fun(lambda x: [unfused_operation(_copy, x)]), "cpu")
