"""Asking Python a question from compiled code."""

from collections.abc import Callable

import jax
import numpy as np
from jax.experimental import io_callback
from jaxtyping import Array, Bool, PyTree


def asked_of_host(question: Callable[..., np.bool_], *arguments: PyTree) -> Bool[Array, ""]:
    """`question(*arguments)`. Unlike a pure callback, it may have effects."""
    return io_callback(question, jax.ShapeDtypeStruct((), bool), *arguments)
