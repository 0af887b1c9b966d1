"""The Markov chain of several independent ones together."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, as_array
from jlqgp._common.tracing import is_traced

from .checks import check_values
from .limits import check_limit


@in_plain_mode
def product_chain(
    generators: Sequence[ArrayInput] | Array,
) -> tuple[Float[Array, "regimes regimes"], Int[Array, "regimes chains"]]:
    """Join independent Markov chains, such as those of machines that fail, into one.

    A regime is a state of every chain. They are numbered as the digits of a number count, with the
    last chain's state changing fastest, so regime 0 has every chain in its state 0. The generator
    is the Kronecker sum of those given, and gradients reach them through it.

    Args:
        generators: the constant generator of each chain, as `Regimes` takes one. They may differ in
            size.

    Returns:
        The `generator` for `Regimes`, and the integers `states`, in which `states[i, k]` is the
        state of chain k in regime i.

    Raises:
        ValueError: there is no chain, a generator is not square, has a negative rate or has a row
            that does not sum to 0, or there would be over 4,096 regimes.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> machine = [[-0.1, 0.1], [1.0, -1.0]]  # state 0 is up, and 1 is down
        >>> generator, states = jlqgp.product_chain([machine, machine])
        >>> states.tolist()
        [[0, 0], [0, 1], [1, 0], [1, 1]]
        >>> def build(down):
        ...     dynamics = jlqgp.Dynamics(A=0.0, B=1.0 - down, C=-1.0)
        ...     return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=[[1, 0], [0, 1]]), tf=1.0)
        >>> plant = jlqgp.Regimes(jax.vmap(build)(states), generator)
        >>> jlqgp.solve(plant).gain(0.0).shape
        (4, 2, 1)
    """
    if not hasattr(generators, "__len__") or len(generators) == 0:
        raise ValueError("generators must be a list with a generator for each chain, at least one.")
    chains = [as_array(given, f"generators[{k}]") for k, given in enumerate(generators)]
    for k, chain in enumerate(chains):
        if chain.ndim != 2 or chain.shape[0] != chain.shape[1] or not chain.size:
            raise ValueError(
                f"generators[{k}] must be a square matrix, got shape {chain.shape}. Pass a list "
                "with a generator for each chain."
            )
        check_values(chain, f"generators[{k}]", "generator")
    counts = [len(chain) for chain in chains]
    check_limit(math.prod(counts), "regimes", f"The product of {len(chains)} chains")
    # NumPy keeps known rates known under `jit`, and compiles nothing for each size on the way.
    xp = jnp if is_traced(chains) else np
    generator = xp.asarray(chains[0])
    for chain in map(xp.asarray, chains[1:]):
        earlier, own = (np.eye(len(x), dtype=chain.dtype) for x in (generator, chain))
        generator = xp.kron(generator, own) + xp.kron(earlier, chain)
    states = np.indices(counts).reshape(len(counts), -1).T
    return as_array(generator, "the generator"), jnp.asarray(states)
