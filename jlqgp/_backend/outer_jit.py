"""`equinox.filter_jit` with what only an outermost `jit` can have: options, and a stored program.

The compiler's options are no stable interface, so each is tried once, and left out if XLA refuses
it. docs/optimisations.md gives what they gain. A function that is compiled here must depend on its
arguments alone, because the command line keeps its programs between runs.
"""

import functools
import os
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import equinox as eqx
import jax

from . import program_cache
from .accelerator import is_accelerator
from .staging import is_staged

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")
Option = tuple[str, int | bool | str]

WIDE_VECTORS: Option = ("xla_cpu_prefer_vector_width", 512)
# XLA's older code generator compiles in half the time, and its loops over many paths run slower.
# JAX 0.11 has dropped it, and no other option gains as much without slowing the code severalfold.
_QUICK: Option = ("xla_cpu_use_fusion_emitters", False)
# A GPU's loops and branches as CUDA graphs, in which no round waits for the host. The first list is
# XLA's own default with WHILE added. By default a graph has at least five parts, and a whole loop
# counts as one.
LOOPS_ON_DEVICE: tuple[Option, ...] = (
    (
        "xla_gpu_enable_command_buffer",
        "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,CONDITIONAL,WHILE",
    ),
    ("xla_gpu_graph_min_graph_size", 1),
)


def wide_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For loops over many paths: it uses a CPU's widest vectors, as XLA by default does not."""
    return _outer_jit(function, WIDE_VECTORS)


def quick_jit(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For code that runs for less time than it takes to compile."""
    return _outer_jit(function, _QUICK)


def _outer_jit(
    function: Callable[Arguments, Output], on_cpu: Option
) -> Callable[Arguments, Output]:
    nested = cast(Callable[..., Output], eqx.filter_jit(function))

    @functools.cache  # made at the first call, so that importing compiles nothing
    def outermost(options: tuple[Option, ...]) -> Callable[Arguments, Output]:
        # It goes through the nested one, so that the two share one trace.
        named = functools.wraps(function)(lambda *args, **kwargs: nested(*args, **kwargs))
        return eqx.filter_jit(named, compiler_options=accepted(*options))  # pyright: ignore

    def options() -> tuple[Option, ...]:
        if not is_accelerator():
            return (on_cpu,)
        # Options that are given here would overrule the user's own choice.
        return () if "command_buffer" in os.environ.get("XLA_FLAGS", "") else LOOPS_ON_DEVICE

    stored = program_cache.Programs(function, lambda: accepted(*options()))

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        if is_staged():
            return nested(*args, **kwargs)
        program = stored.find(args, kwargs) if program_cache.is_enabled() else None
        return (program or outermost(options()))(*args, **kwargs)

    return call


@functools.cache
def accepted(*options: Option) -> program_cache.Options:
    """The options as `compiler_options`, or None if this XLA does not know one of them."""
    try:
        jax.jit(lambda x: x, compiler_options=dict(options)).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return None
    return dict(options)
