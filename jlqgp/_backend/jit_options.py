"""Compile for a CPU's widest vectors, which XLA leaves unused by default."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from jlqgp._common.arrays import is_staged

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_WIDE = {"xla_cpu_prefer_vector_width": 512}


@functools.cache
def _is_known() -> bool:
    try:
        jax.jit(lambda x: x, compiler_options=_WIDE).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def wide_jit(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`eqx.filter_jit` for loops over many paths. Only an outermost `jit` can take the option."""
    usual: Any = eqx.filter_jit(function)
    # Around the other, so that the two share one trace.
    outer = functools.wraps(function)(lambda *args, **kwargs: usual(*args, **kwargs))
    wide: Any = eqx.filter_jit(outer, compiler_options=_WIDE)  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return (usual if is_staged() or not _is_known() else wide)(*args, **kwargs)

    return call
