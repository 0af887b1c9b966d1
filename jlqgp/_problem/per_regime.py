"""Something for each regime, with the regimes of one structure on a first axis of its arrays.

Code is then traced once for each structure, however many regimes share it.
"""

from __future__ import annotations

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._common.arrays import Tree, stack_trees, take_row

Item = TypeVar("Item")
Numbers = tuple[int, ...]
# Fewer regimes are written out. That runs faster, and adds little to the compiling.
FEWEST_STACKED = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class PerRegime(Generic[Item]):
    """A sequence with an item for each regime.

    Indexing and iterating take a stack apart, and are for users and for files. Traced code uses
    `map` and `build`, and asks the `groups` about their structure.
    """

    groups: tuple[Item, ...]  # each is one regime's item, or a stack of several
    numbers: tuple[Numbers, ...] = dataclasses.field(metadata={"static": True})  # of their regimes

    def __len__(self) -> int:
        return sum(map(len, self.numbers))

    def __getitem__(self, regime: int) -> Item:
        regime = range(len(self))[regime]
        if isinstance(regime, range):
            return tuple(self[i] for i in regime)  # pyright: ignore[reportReturnType]
        group, own = next(pair for pair in self.items() if regime in pair[1])
        return group if len(own) == 1 else take_row(group, own.index(regime))

    def __iter__(self) -> Iterator[Item]:
        return (self[i] for i in range(len(self)))

    def items(self) -> Iterator[tuple[Item, Numbers]]:
        """Each group, with the numbers of its regimes."""
        return zip(self.groups, self.numbers, strict=True)

    def build(self, function: Callable[..., Tree], *arrays: PyTree) -> PerRegime[Tree]:
        """`function(item, *rows)` for each regime, in the same groups. Its results may differ in
        structure from group to group. The `arrays` have a row for each regime.
        """
        groups = []
        for group, own in self.items():
            apply = function if len(own) == 1 else jax.vmap(function, axis_size=len(own))
            groups.append(apply(group, *_take_rows(arrays, own)))
        return PerRegime(tuple(groups), self.numbers)

    def map(self, function: Callable[..., Tree], *arrays: PyTree) -> Tree:
        """`function(item, *rows)` for each regime, with the results on a first axis.

        A CPU takes the regimes of a stack in turn, so that its loop can be a kernel.
        """
        groups = []
        for group, own in self.items():
            given = group, *_take_rows(arrays, own)
            if len(own) == 1:
                groups.append(function(*given))
            elif is_accelerator():
                groups.append(jax.vmap(function)(*given))
            else:
                groups.append(jax.lax.map(lambda row: function(*row), given))
        return PerRegime(tuple(groups), self.numbers).join()

    def join(self) -> Item:
        """The items, which must have one structure, with all regimes in order on a first axis."""
        parts = [
            group if len(own) > 1 else jax.tree.map(lambda x: jnp.asarray(x)[None], group)
            for group, own in self.items()
        ]
        joined = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
        order = np.fromiter(itertools.chain(*self.numbers), int)
        if np.all(np.diff(order) == 1):
            return joined
        return jax.tree.map(lambda x: x[np.argsort(order)], joined)


def list_regimes(items: Sequence[Item]) -> PerRegime[Item]:
    """The items, each in a group of its own."""
    return PerRegime(tuple(items), tuple((i,) for i in range(len(items))))


def stack_alike(items: Sequence[Item]) -> PerRegime[Item]:
    """The items, with those of one structure and the same shapes in a stack."""
    kinds = defaultdict(list)
    for i, item in enumerate(items):
        leaves, structure = jax.tree.flatten(item)
        kinds[structure, tuple((x.shape, x.dtype) for x in leaves)].append(i)
    stacks = [tuple(own) for own in kinds.values() if len(own) >= FEWEST_STACKED]
    singles = [(i,) for own in kinds.values() if len(own) < FEWEST_STACKED for i in own]
    numbers = tuple(sorted(stacks + singles))
    groups = (
        items[own[0]] if len(own) == 1 else stack_trees([items[i] for i in own]) for own in numbers
    )
    return PerRegime(tuple(groups), numbers)


def _take_rows(arrays: Tree, numbers: Numbers) -> Tree:
    def take(x: Array) -> Array:
        if len(numbers) == 1:
            return x[numbers[0]]
        is_run = numbers[-1] - numbers[0] == len(numbers) - 1
        return x[numbers[0] : numbers[-1] + 1] if is_run else x[np.array(numbers)]

    return jax.tree.map(take, arrays)
