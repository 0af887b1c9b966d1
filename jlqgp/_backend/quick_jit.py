"""Ways to spend less time compiling."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer

from .trace_cache import remembered

Result = TypeVar("Result")
# XLA's older code generator takes half the time, and its loops over many paths run slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False}


@functools.cache
def _quick_is_known() -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=_QUICK).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def firm(tree: Result) -> Result:
    """With no Python numbers or weak types, each of which would compile everything anew."""

    def one(leaf: Any) -> Any:
        weak = isinstance(leaf, int | float) or getattr(leaf, "weak_type", False)
        return jnp.asarray(leaf, jnp.result_type(leaf)) if weak else leaf

    return jax.tree.map(one, tree)


def quick_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """`eqx.filter_jit` for code that runs for less time than it takes to compile. No keywords."""
    usual: Any = eqx.filter_jit(function)

    @functools.wraps(function)
    def outermost(*args: Any) -> Result:
        return remembered(function, *args)

    quick: Any = eqx.filter_jit(outermost, compiler_options=_QUICK)  # pyright: ignore
    known: Any = eqx.filter_jit(outermost)

    @functools.wraps(function)
    def call(*args: Any) -> Result:
        # Inside `jit`, even an array that is made of nothing is a tracer.
        leaves = jax.tree.leaves((args, jax.lax.iota("int32", 1)))
        if any(isinstance(leaf, Tracer) for leaf in leaves):
            return usual(*args)
        return (quick if _quick_is_known() else known)(*args)

    return call
