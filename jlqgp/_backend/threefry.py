"""JAX's random number generator, written out so that it fuses with the code that uses it."""

import numpy as np
from jaxtyping import Array, UInt32

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]  # 64 bits, as two 32-bit words


def threefry(key: Words, counter: Words) -> Words:
    """The Threefry-2x32 generator of Salmon et al. (2011), bit for bit that of `jax.random`."""
    # JAX lowers its own as a loop on a CPU, which alone would take a third of a simulation's time.
    keys = (*key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for rotation in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        a, b = a + keys[group % 3], b + keys[(group + 1) % 3] + np.uint32(group)
    return a, b
