"""Two variants of `equinox.filter_jit`, each with an option for XLA's CPU compiler.

The options are no stable interface, so each is tried once, and left out if XLA refuses it.
docs/optimisations.md gives what they gain.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax

from .staging import is_staged
from .trace_cache import cached_trace

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Option = tuple[str, int | bool]

WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512)
OLDER_CODE_GENERATOR: Option = ("xla_cpu_use_fusion_emitters", False)


def wide_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For loops over many paths: use the CPU's widest vectors, which XLA by default does not."""
    nested = eqx.filter_jit(function)
    # The outermost call goes through the nested one, so that the two share one trace.
    return _jit_with_option(function, nested, lambda *a, **k: nested(*a, **k), WIDE_VECTORS)


def quick_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For set-up code, which runs for less time than it takes to compile. It takes no keywords.

    XLA's older code generator compiles sooner, but its loops run slower. The command line also
    keeps the trace between runs, so the function must depend on its arguments alone.
    """
    outermost = functools.partial(cached_trace, function)
    return _jit_with_option(function, eqx.filter_jit(function), outermost, OLDER_CODE_GENERATOR)


@functools.cache
def accepted(option: Option) -> dict[str, int | bool] | None:
    """The option as `compiler_options`, or None if this XLA does not know it."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict([option])


def _jit_with_option(
    function: Callable[Arguments, Output],
    nested: Callable[Arguments, Output],
    outermost: Callable[..., Output],
    option: Option,
) -> Callable[Arguments, Output]:
    """Call `nested` inside a transformation, since only an outermost `jit` can take an option."""

    @functools.cache  # made at the first call, so that importing compiles nothing
    def with_option() -> Callable[Arguments, Output]:
        named = functools.wraps(function)(lambda *args, **kwargs: outermost(*args, **kwargs))
        return eqx.filter_jit(named, compiler_options=accepted(option))  # pyright: ignore

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        return (nested if is_staged() else with_option())(*args, **kwargs)

    return call
