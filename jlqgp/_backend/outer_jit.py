"""`equinox.filter_jit` with what only an outermost `jit` can have: options, and a stored program.

The compiler's options are no stable interface, so each is tried once, and left out if XLA refuses
it. docs/optimisations.md gives what they gain. A function that is compiled here must depend on its
arguments alone, because the command line keeps its programs between runs.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax

from . import program_cache
from .staging import is_staged

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Option = tuple[str, int | bool]

WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512)
# XLA's older code generator compiles in half the time, and its loops over many paths run slower.
_QUICK: Option = ("xla_cpu_use_fusion_emitters", False)


def wide_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For loops over many paths: it uses the CPU's widest vectors, as XLA by default does not."""
    return _outer_jit(function, WIDE_VECTORS)


def quick_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For code that runs for less time than it takes to compile."""
    return _outer_jit(function, _QUICK)


def _outer_jit(
    function: Callable[Arguments, Output], option: Option
) -> Callable[Arguments, Output]:
    nested = cast(Callable[..., Output], eqx.filter_jit(function))

    @functools.cache  # made at the first call, so that importing compiles nothing
    def outermost() -> Callable[Arguments, Output]:
        # It goes through the nested one, so that the two share one trace.
        named = functools.wraps(function)(lambda *args, **kwargs: nested(*args, **kwargs))
        return eqx.filter_jit(named, compiler_options=accepted(option))  # pyright: ignore

    stored = program_cache.Programs(function, lambda: accepted(option))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        if is_staged():
            return nested(*args, **kwargs)
        program = stored.find(args, kwargs) if program_cache.is_enabled() else None
        return (program or outermost())(*args, **kwargs)

    return call


@functools.cache
def accepted(option: Option) -> dict[str, int | bool] | None:
    """The option as `compiler_options`, or None if this XLA does not know it."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict([option])
