"""How a computation ended."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntEnum):
    """The values of a result's `status`."""

    OK = 0
    INVALID_INPUT = 1
    ESCAPED = 2
    OVERFLOW = 3
    MAX_STEPS = 4
    NOT_STABILISABLE = 5
    POLICY_FAILED = 6


def nan_unless_ok(status: Int[Array, "..."], value: Array) -> Array:
    """A product, so that the gradient of a failure is NaN as well."""
    return value * jnp.where(status == 0, 1, jnp.nan).astype(value.dtype)
