"""Hiding from Diffrax that values differ among the devices of a `shard_map`.

`shard_map` marks each value as the same on all devices or not, and a loop's state may not change
its mark. The loops of Diffrax and Equinox do: their counters start equal. They never communicate,
so it is safe to take the marks off their inputs, and put them back on their results.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

Output = TypeVar("Output")


def as_on_one_device(function: Callable[[PyTree], Output], argument: PyTree) -> Output:
    """`function(argument)`. It must not communicate, nor close over a value that differs."""
    same = differs = jnp.zeros((), bool)
    for x in filter(eqx.is_array, jax.tree.leaves(argument)):
        differs |= jax.lax.full_like(x, 0, bool, shape=())  # which has the mark of x
    if jax.typeof(differs) == jax.typeof(same):
        return function(argument)

    def unmarked(x: PyTree) -> PyTree:
        if not eqx.is_array(x):
            return x
        # A shared value gets the mark first. Reverse mode then sums its gradient over the devices.
        return _marked.bind(jnp.where(differs, x, x), same, differs)

    result = function(jax.tree.map(unmarked, argument))
    return jax.tree.map(lambda x: _marked.bind(x, differs, same) if eqx.is_array(x) else x, result)


def _abstract_result(x: ShapedArray, new: ShapedArray, old: ShapedArray) -> ShapedArray:
    return new.update(shape=x.shape, dtype=x.dtype, weak_type=x.weak_type, sharding=x.sharding)


def _transpose_rule(cotangent: Array | ad.Zero, x: Array, new: Array, old: Array) -> PyTree:
    is_zero = isinstance(cotangent, ad.Zero)
    return None if is_zero else _marked.bind(cotangent, old, new), None, None


# `_marked(x, new, old)` is x, which had the mark of the scalar `old`, with that of `new`.
_marked = Primitive("jlqgp_marked")
_marked.def_impl(lambda x, new, old: x)
_marked.def_abstract_eval(_abstract_result)
ad.defjvp(_marked, lambda tangent, x, new, old: _marked.bind(tangent, new, old), None, None)
ad.primitive_transposes[_marked] = _transpose_rule
batching.primitive_batchers[_marked] = lambda operands, axes: (_marked.bind(*operands), axes[0])
mlir.register_lowering(_marked, lambda context, x, new, old: [x])
