"""Whether values can be read now, or are hidden by one of JAX's transformations."""

import jax
import numpy as np
from jax.core import Tracer
from jaxtyping import PyTree


def is_traced(tree: PyTree) -> bool:
    """Whether any array of the tree is being traced by `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def concrete_arrays(tree: PyTree) -> PyTree | None:
    """The tree with each tracer's value in its place, or None if one is not available.

    Values can be read under `grad`, but not under `jit` or `vmap`.
    """
    leaves, structure = jax.tree.flatten(tree)
    leaves = [x.to_concrete_value() if isinstance(x, Tracer) else x for x in leaves]
    return None if any(x is None for x in leaves) else jax.tree.unflatten(structure, leaves)


def concrete_or_none(tree: PyTree) -> PyTree | None:
    """The tree with NumPy leaves, or None if one of its values is not available."""
    known = concrete_arrays(tree)
    return None if known is None else jax.tree.map(np.asarray, known)
