"""Counter-based random numbers, which depend only on the seed, a name, the path and a count.

So a workstation gets the same draws under every policy, in every what-if that keeps its name, and
however the paths are split into chunks. These are the common random numbers of the simulator.
"""

import hashlib

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

from jlqgp._backend.threefry import Words, threefry
from jlqgp._common.keys import as_threefry


def to_uniform(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """A uniform number strictly between 0 and 1, from as many bits as the precision can hold."""
    dropped = 9 if jnp.result_type(float) == jnp.float32 else 0
    return ((word >> dropped).astype(float) + 0.5) * 2.0 ** (dropped - 32)


@jax.jit
def _derive_keys(key: PRNGKeyArray, words: UInt32[Array | np.ndarray, "rows 2"]) -> Words:
    """A Threefry key for each row of `words`, derived from the JAX key."""
    seed, words = jax.random.bits(as_threefry(key), (2,), jnp.uint32), jnp.asarray(words)
    return threefry((seed[0], seed[1]), (words[:, :1], words[:, 1:]))


class Streams(eqx.Module):
    """Independent streams of random numbers, one in each row of `key`."""

    key: Words

    @classmethod
    def named(cls, key: PRNGKeyArray, purpose: str, names: tuple[str, ...]) -> "Streams":
        """One stream for each name. Streams with different purposes are independent."""
        digests = [hashlib.sha256(f"{purpose} {name}".encode()).digest()[:8] for name in names]
        return cls(_derive_keys(key, np.frombuffer(b"".join(digests), "<u4").reshape(-1, 2)))

    def bits(self, path: UInt32[Array, " P"], count: UInt32[Array, "..."]) -> Words:
        return threefry(self.key, (path, count))

    def uniform(
        self, path: UInt32[Array, " P"], count: UInt32[Array, "..."]
    ) -> Float[Array, "..."]:
        """Draws strictly between 0 and 1."""
        high, low = self.bits(path, count)
        if jnp.result_type(float) == jnp.float32:
            return to_uniform(high)
        # 52 random bits, plus a half so that the result is never 0 or 1.
        return (high.astype(float) * 2.0**20 + (low >> 12).astype(float) + 0.5) * 2.0**-52
