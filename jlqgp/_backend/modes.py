"""Running jlqgp's own code as plain JAX, whatever modes the caller has turned on."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar, cast

import jax
from jaxtyping import PyTree

from .meshes import is_on_explicit_mesh, with_vmap_by_device

Arguments = ParamSpec("Arguments")
Output = TypeVar("Output")


def in_plain_mode(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Run a function with NumPy's rules of promotion, and whatever mesh its arguments are on.

    A user may forbid broadcasting and mixed dtypes to check their own code. Their functions are
    traced before they get here, so those are still checked. Put this under `jit`, where it costs
    nothing once compiled.
    """

    def of_both(both: PyTree) -> Output:
        args, kwargs = both
        return cast(Callable[..., Output], function)(*args, **kwargs)

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Output:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            if jax.sharding.get_abstract_mesh().manual_axes:
                # Imported here, so that a change in JAX's interfaces can break nothing else.
                from .per_device import as_on_one_device

                return as_on_one_device(of_both, (args, kwargs))
            if is_on_explicit_mesh((args, kwargs)):
                return with_vmap_by_device(of_both, (args, kwargs))
            return function(*args, **kwargs)

    return call
