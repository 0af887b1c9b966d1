"""Checks of plain arguments: counts, batch sizes and random keys."""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray


def check_count(value: object, name: str, least: int = 1) -> int:
    """The value as an `int`. Raise unless it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
    return int(value)


def batch_length(lengths: Iterable[tuple[str, int]]) -> int:
    """The length that the batch axes of all these named arrays share."""
    names: dict[int, list[str]] = {}
    for name, length in lengths:
        names.setdefault(length, []).append(name)
    if len(names) != 1:
        found = (
            "; ".join(f"{size} in {', '.join(group)}" for size, group in names.items()) or "none"
        )
        raise ValueError(f"The batch axes disagree: {found}. Give them all the same length.")
    return next(iter(names))


def check_key(key: PRNGKeyArray) -> None:
    """Raise unless this is one key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    raw = getattr(key, "dtype", None) == np.uint32
    if not ((typed and key.ndim == 0) or (raw and key.ndim == 1)):
        raise ValueError(f"key must be one JAX random key, got {key!r:.60}. Use jax.random.key(0).")
