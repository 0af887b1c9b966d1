"""Ways to spend less time compiling."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer

Arguments = ParamSpec("Arguments")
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


def quick_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` for code that runs for less time than it takes to compile."""
    usual: Any = eqx.filter_jit(function)
    quick: Any = eqx.filter_jit(function, compiler_options=_QUICK)  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        # Inside `jit`, even an array that is made of nothing is a tracer.
        leaves = jax.tree.leaves((args, kwargs, jax.lax.iota("int32", 1)))
        traced = any(isinstance(leaf, Tracer) for leaf in leaves)
        return (usual if traced or not _quick_is_known() else quick)(*args, **kwargs)

    return call
