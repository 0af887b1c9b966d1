"""Marking jlqgp's own work in a jaxpr, where a user's function of time calls it.

A solver compares times at every step, and yet its result is continuous. A search for jumps would
repeat that work ten thousand times, and take each step for a break.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.extend import core

_SCOPE = "jlqgp_smooth"
Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def mark_smooth(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same function, in whose operations no jump or pulse in time is looked for."""

    @functools.wraps(function)
    def marked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.named_scope(_SCOPE):
            return function(*args, **kwargs)

    return marked


def is_marked_smooth(eqn: core.JaxprEqn) -> bool:
    return _SCOPE in str(eqn.source_info.name_stack)
