"""Random keys: checking one, and turning any kind into the kind that simulations use."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

THREEFRY = "threefry2x32"


def check_key(key: PRNGKeyArray) -> None:
    """Raise unless this is one key, from `jax.random.key` or the older `jax.random.PRNGKey`."""
    raw = getattr(key, "dtype", None) == np.uint32
    if not ((_is_typed(key) and key.ndim == 0) or (raw and key.ndim == 1)):
        raise ValueError(f"key must be one JAX random key, got {key!r:.60}. Use jax.random.key(0).")


def as_threefry(key: PRNGKeyArray) -> PRNGKeyArray:
    """The key itself if it is of JAX's usual kind, Threefry, and otherwise one made from its bits.

    Under `vmap`, the other kinds draw for the whole batch from its first key. Paths that advance
    at different speeds would then meet the same numbers again and again.
    """
    words = jax.random.key_data(key) if _is_typed(key) else jnp.asarray(key)
    threefry = jax.random.wrap_key_data(jnp.resize(words, (2,)), impl=THREEFRY)
    for word in words[2:]:
        threefry = jax.random.fold_in(threefry, word)
    return threefry


def _is_typed(key: object) -> bool:
    return isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
