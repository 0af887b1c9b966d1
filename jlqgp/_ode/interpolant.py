"""Weights that read a Runge–Kutta step at a fraction of its length, with no further slope.

Dormand and Prince's stages allow an interpolant of order 5 only, with some freedom left. Diffrax's
has errors of up to 20 times the step's tolerance. Spending that freedom on the error terms of the
next orders makes them about a quarter as large.
"""

import collections
import functools
import math

import numpy as np
from jaxtyping import Float

RootedTree = tuple["RootedTree", ...]  # the sorted subtrees of its root
_EXACT, _HIGHEST = 5, 8  # orders
_TYPICAL_STEP = 0.5  # times the equation's rate; it weighs the orders against each other


@functools.cache
def _trees(order: int) -> list[RootedTree]:
    """Butcher's rooted trees with this many nodes. Each is a term of the Taylor series."""
    grafted = (
        tuple(sorted((*trunk, branch)))
        for size in range(1, order)
        for branch in _trees(size)
        for trunk in _trees(order - size)
    )
    return sorted(set(grafted)) if order > 1 else [()]


def improved_weights(
    stages: Float[np.ndarray, "stages stages"],
    fractions: Float[np.ndarray, " nodes"],
    weights: Float[np.ndarray, "nodes stages"],
) -> Float[np.ndarray, "nodes stages"]:
    """The weights of order 5 for these fractions with the least error, from any of that order."""

    @functools.cache
    def described(tree: RootedTree) -> tuple[np.ndarray, int, int, int]:
        """Its elementary weight at each stage, its order, its density and its symmetry."""
        parts, order = [described(branch) for branch in tree], 1
        weight, density, symmetry = np.ones(len(stages)), 1, 1
        for own, size, own_density, own_symmetry in parts:
            weight, order = weight * (stages @ own), order + size
            density, symmetry = density * own_density, symmetry * own_symmetry
        repeats = math.prod(map(math.factorial, collections.Counter(tree).values()))
        return weight, order, order * density, symmetry * repeats

    trees = [described(tree) for order in range(1, _HIGHEST + 1) for tree in _trees(order)]
    terms, orders, densities, symmetries = map(np.array, zip(*trees, strict=True))
    _, singular, directions = np.linalg.svd(terms[orders <= _EXACT])
    free = directions[singular < 1e-11 * singular[0]].T
    sizes = (_TYPICAL_STEP**orders / symmetries)[:, None]
    errors = fractions ** orders[:, None] / densities[:, None] - terms @ weights.T
    return weights + (free @ np.linalg.lstsq(sizes * terms @ free, sizes * errors, 1e-9)[0]).T
