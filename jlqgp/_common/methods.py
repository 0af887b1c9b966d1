"""Methods of a module that are called in a tight loop."""

from collections.abc import Callable
from typing import TypeVar, cast

import jax

Method = TypeVar("Method", bound=Callable[..., object])


class _LightBinding:
    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __get__(self, instance: object, owner: type | None = None) -> Callable[..., object]:
        if instance is None:
            return self.function
        bound = jax.tree_util.Partial(self.function, instance)
        bound.__doc__ = self.function.__doc__
        return bound


def bind_lightly(method: Method) -> Method:
    """The method, bound as a pytree by JAX. Equinox's binding takes as long as a compiled call."""
    return cast(Method, _LightBinding(method))
