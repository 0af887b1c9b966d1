"""A tree of many small arrays as a few larger ones, for an accelerator to store and load.

Each array that a loop writes to a tape costs an accelerator a kernel. A CPU gains nothing, and
keeps the tree as it is.
"""

import math
from collections import defaultdict

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .accelerator import is_accelerator


def pack(tree: PyTree) -> PyTree:
    """The tree's arrays, with those of one type and one last axis as the rows of one array."""
    if not is_accelerator():
        return tree
    leaves = jax.tree.leaves(tree)
    return [jnp.concatenate([_as_rows(leaves[i]) for i in group]) for group in _group(leaves)]


def unpack(packed: PyTree, like: PyTree) -> PyTree:
    """The tree that was packed, given one of its shapes and types."""
    if not is_accelerator():
        return packed
    leaves, structure = jax.tree.flatten(like)
    for group, rows in zip(_group(leaves), packed, strict=True):
        shapes = [jnp.shape(leaves[i]) for i in group]
        cuts = np.cumsum([math.prod(shape[:-1]) for shape in shapes])[:-1]
        for i, shape, part in zip(group, shapes, jnp.split(rows, cuts), strict=True):
            leaves[i] = part.reshape(shape)
    return structure.unflatten(leaves)


def _group(leaves: list[Array]) -> list[list[int]]:
    """The indices of the arrays that go together."""
    groups = defaultdict(list)
    for i, x in enumerate(leaves):
        groups[jnp.result_type(x), jnp.shape(x)[-1:]].append(i)
    return list(groups.values())


def _as_rows(x: Array) -> Array:
    shape = jnp.shape(x)
    return jnp.reshape(x, (math.prod(shape[:-1]), *shape[-1:]))
