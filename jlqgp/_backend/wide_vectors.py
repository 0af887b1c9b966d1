"""`equinox.filter_jit` with the CPU's widest vectors, which XLA by default does not use.

The compiler's options are no stable interface, so this one is tried once, and left out if XLA
refuses it. docs/optimisations.md gives what it gains.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax

from .staging import is_staged

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Option = tuple[str, int | bool]

WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512)


def wide_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For loops over many paths. Only an outermost `jit` can take the option."""
    nested = cast(Callable[..., Output], eqx.filter_jit(function))

    @functools.cache  # made at the first call, so that importing compiles nothing
    def outermost() -> Callable[Arguments, Output]:
        # It goes through the nested one, so that the two share one trace.
        named = functools.wraps(function)(lambda *args, **kwargs: nested(*args, **kwargs))
        return eqx.filter_jit(named, compiler_options=accepted(WIDE_VECTORS))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        return (nested if is_staged() else outermost())(*args, **kwargs)

    return call


@functools.cache
def accepted(option: Option) -> dict[str, int | bool] | None:
    """The option as `compiler_options`, or None if this XLA does not know it."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict([option])
