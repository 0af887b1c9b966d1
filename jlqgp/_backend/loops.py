"""A loop of unknown length that reverse mode can differentiate."""

from collections.abc import Callable
from typing import TypeVar

import equinox.internal as eqxi
from jaxtyping import Array, Bool

Carry = TypeVar("Carry")


def reversible_while_loop(
    condition: Callable[[Carry], Bool[Array, ""]], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`jax.lax.while_loop`, with a reverse mode that recomputes from 64 checkpoints.

    JAX has no such loop. This is the one that Diffrax's own adjoint is built on.
    """
    return eqxi.while_loop(condition, body, start, kind="checkpointed", checkpoints=64)
