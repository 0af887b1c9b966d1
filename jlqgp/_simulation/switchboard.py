"""Users' functions on all paths at once, and a record of the switches in them.

A computation of the loop, such as the closed loop's slopes, calls any number of such functions.
`record` runs it with a switchboard open, on which every call lists its switches in turn. So the
same computation can be run again with some of them thrown, whatever lies between them and its
result.
"""

import contextlib
import contextvars
import math
from collections.abc import Callable, Iterator
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.kernels import with_kernel_products
from jlqgp._backend.switches import Observer, Source, run_observed
from jlqgp._common.arrays import Tree

Levels = Float[Array, "switches paths"]


class Switchboard(Observer):
    """The switches that have been met so far. Their levels have a row for each path."""

    def __init__(self, paths: int, labels: Levels | None) -> None:
        self.paths = paths
        self.labels = labels  # that overrule the switches' own, wherever they are not NaN
        self.levels: list[Levels] = []
        self.is_rounding: list[bool] = []
        self.arguments: list[Array] = []  # the states that went into functions that may step

    def overrule(self, level: Array, is_rounding: bool) -> Array:
        """The labels for levels that have an axis for the paths. Any others are left alone."""
        if self.paths not in level.shape or not level.size:
            return jnp.full(level.shape, jnp.nan, level.dtype)
        axis = level.shape.index(self.paths)
        columns = jnp.moveaxis(level, axis, -1)
        first = len(self.is_rounding)
        count = math.prod(columns.shape[:-1])
        self.levels.append(columns.reshape(count, self.paths))
        self.is_rounding += [is_rounding] * count
        if self.labels is None:
            return jnp.full(level.shape, jnp.nan, level.dtype)
        return jnp.moveaxis(self.labels[first : first + count].reshape(columns.shape), -1, axis)

    def run_on_each_path(
        self, function: Callable[..., Array], arguments: tuple[Array, ...], axes: tuple
    ) -> Array:
        """`jax.vmap(function, axes, -1)(*arguments)`, with its switches added to the board."""
        boards = []

        def on_one_path(labels: Array | None, *given: Array) -> tuple[Array, list[Array]]:
            boards.append(board := _OnePath(1, None if labels is None else labels[:, None]))
            result = run_observed(function, given, _sources(given), board)
            return result, [level[:, 0] for level in board.levels]

        labels = None if self.labels is None else self.labels[len(self.is_rounding) :]
        on_all = jax.vmap(on_one_path, (-1, *axes), -1, axis_size=self.paths)
        result, levels = with_kernel_products(lambda: on_all(labels, *arguments))
        (board,) = boards
        self.levels += levels
        self.is_rounding += board.is_rounding
        self.has_kinks |= board.has_kinks
        self.obstacle = self.obstacle or board.obstacle
        if board.obstacle or board.steps_with_state:
            self.arguments += [x for x in arguments[1:] if jnp.issubdtype(x.dtype, jnp.floating)]
        return result


class _OnePath(Switchboard):
    """The switches of one function under `vmap`, where the paths' axis cannot be seen."""

    def overrule(self, level: Array, is_rounding: bool) -> Array:
        return super().overrule(level[None], is_rounding)[0]


_OPEN = contextvars.ContextVar[Switchboard | None]("switchboard", default=None)


@contextlib.contextmanager
def open_board(board: Switchboard | None) -> Iterator[None]:
    """List the switches of this block on the board. With None, they go on no board."""
    token = _OPEN.set(board)
    try:
        yield
    finally:
        _OPEN.reset(token)


class Recording(NamedTuple, Generic[Tree]):
    """A computation's result, and its switches."""

    result: Tree
    board: Switchboard

    @property
    def has_switches(self) -> bool:
        return bool(self.board.levels)

    @property
    def levels(self) -> Levels:
        return jnp.concatenate(self.board.levels)

    @property
    def is_rounding(self) -> Bool[np.ndarray, "switches 1"]:
        return np.array(self.board.is_rounding)[:, None]


def record(
    compute: Callable[[], Tree], paths: int, labels: Levels | None = None
) -> Recording[Tree]:
    """Run a computation on so many paths, with its switches set to any `labels` that are given."""
    with open_board(board := Switchboard(paths, labels)):
        return Recording(compute(), board)


def on_each_path(
    function: Callable[..., Array], t: Float[Array, "*paths"], *columns: Array | None
) -> Array:
    """A function of one path's time and vectors, for all paths. None is the only regime."""
    axes = (0 if t.ndim else None, *(None if x is None else -1 for x in columns))
    arguments = (t, *(jnp.zeros((), int) if x is None else x for x in columns))
    # The jumps of a coefficient that depends on time alone lie at the ends of steps.
    if columns and (board := _OPEN.get()) is not None:
        return board.run_on_each_path(function, arguments, axes)

    def on_one_path(*given: Array) -> Array:
        return run_observed(function, given, _sources(given), None)

    on_all = jax.vmap(on_one_path if columns else function, axes, -1)
    return with_kernel_products(lambda: on_all(*arguments))


def observe_whole(function: Callable[[Tree], Array], argument: Tree) -> Array:
    """A function of all paths together, with its switches on the board that is open."""
    board = _OPEN.get()
    result = run_observed(function, [argument], [Source.STATE], board)
    if board is not None:
        board.arguments += jax.tree.leaves(argument)
    return result


def _sources(arguments: tuple[Array, ...]) -> list[Source]:
    def find_source(x: Array) -> Source:
        if jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
            return Source.KEY
        # An integer is the regime, which no step of a path changes.
        return Source.STATE if jnp.issubdtype(x.dtype, jnp.floating) else Source.NOTHING

    return [Source.TIME, *map(find_source, arguments[1:])]
