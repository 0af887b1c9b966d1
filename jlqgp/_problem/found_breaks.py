"""Finding where functions of time jump or have kinks, and making those times ordinary breaks.

The levels of a function's switches are read on a fine grid, and each change is found by bisection.
Its derivative is that of the root of the switch's gap. A function with no switch is left alone.
"""

import dataclasses
import functools
import weakref
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.capture import Program
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.time_switches import (
    FIXED,
    STATE,
    TIME,
    Outline,
    TimeSwitches,
    hash_levels,
    outline_jaxpr,
    read_switches,
)
from jlqgp._common.arrays import Scalar, Tree, count_up_to, entry, float_dtype
from jlqgp._common.tracing import concrete_arrays, is_traced

from .coefficients import Frozen, StateDependent, TimeVarying, is_varying
from .function import Function
from .horizon import time_resolution
from .snapshots import has_functions

_CELLS = 10_243  # of the grid: over 10,000, and a prime, which no round period falls in step with
_LEAST_ROOM = 8
_ROOM_TO_REPEAT = 512  # for a periodic function, if its jumps cannot be counted beforehand
_MOST_ROOM = 2**17
_AT_ONCE = 2**20  # the most array entries in a block of the grid
TOO_MANY_JUMPS = (
    "jumps or has a kink more often than there is room to find. That is "
    f"{_MOST_ROOM:,} times, but under jit, vmap and solve_batch at most {_ROOM_TO_REPEAT} or the "
    "length of its tables. "
    "List the times in its breaks, or state it by jlqgp.piecewise or jlqgp.interpolated."
)
_OUTLINES: weakref.WeakKeyDictionary[Program, dict[int, Outline]] = weakref.WeakKeyDictionary()


class _Switching(eqx.Module):
    """A traced function, as the switches that time alone moves."""

    arrays: list[Array]
    state: Float[Array, " m"] | None  # None unless the function is frozen there
    program: Program = eqx.field(static=True)
    others: int = eqx.field(static=True)  # the number of its arguments after the time

    @property
    def causes(self) -> list[int]:
        fixed = len(self.program.jaxpr.invars) - 1 - self.others
        return [FIXED] * fixed + [TIME] + [STATE if self.state is None else FIXED] * self.others

    @property
    def outline(self) -> Outline:
        """It is kept, since an outline takes as long as a small solve."""
        known = _OUTLINES.setdefault(self.program, {})
        if (key := self.causes[-1]) not in known:
            known[key] = outline_jaxpr(self.program.jaxpr, self.causes)
        return known[key]

    def __call__(self, t: Scalar) -> TimeSwitches:
        jaxpr = self.program.jaxpr
        shapes = [x.aval for x in jaxpr.invars[len(jaxpr.invars) - self.others :]]
        # No switch that counts depends on a live state, so any will do.
        others = [jnp.ones(x.shape, x.dtype) for x in shapes]  # pyright: ignore
        others = others if self.state is None else [self.state]
        args = self.program.arguments(self.arrays, t, *others)
        return read_switches(jaxpr, self.causes, args)[1]


class _Found(NamedTuple):
    """Each change of level, between two times that are as close as can be."""

    brackets: Float[Array, "room 2"]
    total: Int[Array, ""]  # one more than the room if they did not fit


def add_found_breaks(tree: Tree, t0: Scalar, tf: Scalar) -> Tree:
    """The tree with the jumps and kinks of its functions among their breaks.

    Room that is left over holds tf. If there is too little, the breaks are such that
    `has_too_many_jumps`, and are not `in_order`.
    """
    if not has_functions(tree):
        return tree

    def convert(node: object) -> object:
        if not isinstance(node, TimeVarying | StateDependent | Frozen):
            return node
        if not isinstance(node.fn, Function) or node.fn.snapshot is None:
            return node
        switching = _Switching(
            jax.tree.leaves(node.fn.arrays),
            node.state if isinstance(node, Frozen) else None,
            node.fn.snapshot,
            int(not isinstance(node, TimeVarying)),
        )
        if not switching.outline.switches:
            return node
        return dataclasses.replace(node, breaks=_complete_breaks(switching, node.breaks, t0, tf))

    return jax.tree.map(convert, tree, is_leaf=is_varying)


def has_too_many_jumps(breaks: Float[np.ndarray, " breaks"]) -> bool:
    """Whether these breaks stand for more than could be found."""
    return len(breaks) >= _LEAST_ROOM and bool(np.all(breaks == -np.inf))


def _complete_breaks(
    switching: _Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar
) -> Float[Array, " breaks"]:
    outline = switching.outline
    inputs = switching, listed, t0, tf
    # A comparison may switch on and off, and a table has a piece for each entry.
    room = _round_up(max(min(2 * outline.switches, _ROOM_TO_REPEAT), outline.longest + 2))
    if (known := concrete_arrays(inputs)) is None:
        room = max(room, _ROOM_TO_REPEAT * outline.may_repeat)
        return _merge(*inputs, _search(*stop_gradient(inputs), room), room, True)
    with jax.ensure_compile_time_eval():
        found = _search(*known, room)
        if int(found.total) > room:
            found = _search(*known, max(room, _MOST_ROOM))
        total = int(found.total)
        if not total and len(listed):
            return listed
        # Room grows by doubling, so that new values seldom recompile.
        room = min(max(_round_up(total), min(room, 64)), len(found.brackets))
        if not is_traced(inputs):
            return _merge(*inputs, found, room, False)
    return _merge(*inputs, found, room, True)


def _round_up(count: int) -> int:
    return max(1 << (count - 1).bit_length(), _LEAST_ROOM)


@functools.partial(jax.jit, static_argnums=4)
@in_plain_mode
def _search(
    switching: _Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar, room: int
) -> _Found:
    """The changes of level within the horizon, apart from those at listed breaks."""

    def level(t: Scalar) -> Array:
        return hash_levels(switching(t).levels)

    span = tf - t0
    finest = jnp.finfo(float_dtype()).eps * span / 16
    fractions = jnp.arange(_CELLS + 1, dtype=float_dtype()) / _CELLS
    # A jump at either end is outside the horizon.
    first = jnp.maximum(jnp.nextafter(t0, tf), t0 + finest)
    grid = jnp.clip(t0 + span * fractions, first, jnp.nextafter(tf, t0))
    block = max(_AT_ONCE // switching.outline.largest, 1)
    levels = jax.vmap(level)(grid) if block > _CELLS else jax.lax.map(level, grid, batch_size=block)
    # One time alone may round otherwise than many, so the cells on both sides are searched too.
    padded = jnp.pad(levels, 1, mode="edge")
    changes = padded[1:] != padded[:-1]
    is_due = changes[:-2] | changes[1:-1] | changes[2:]

    def skip_to_due(cell: Array) -> Array:
        return jax.lax.while_loop(lambda i: (i < _CELLS) & ~entry(is_due, i), lambda i: i + 1, cell)

    def is_wide(bracket: tuple[Scalar, Scalar]) -> Bool[Array, ""]:
        return (jnp.nextafter(*bracket) < bracket[1]) & (bracket[1] - bracket[0] > finest)

    def advance(old: tuple[Array, Scalar, _Found]) -> tuple[Array, Scalar, _Found]:
        cell, start, found = old
        due = skip_to_due(cell)
        start = jnp.where(due > cell, entry(grid, due), start)
        end = entry(grid, due + 1)
        before = level(start)
        has_changed = (level(end) != before) & (start < end)

        def halve(bracket: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
            low, high = bracket
            middle = low + (high - low) / 2
            is_same = level(middle) == before
            return jnp.where(is_same, middle, low), jnp.where(is_same, high, middle)

        low, high = jax.lax.while_loop(is_wide, halve, (jnp.where(has_changed, start, end), end))
        is_new = has_changed & ~_is_listed(high, listed, 4 * time_resolution(t0, tf))
        brackets = found.brackets.at[found.total].set(jnp.stack([low, high]), mode="drop")
        # The same cell may hold a further change.
        return due + ~has_changed, high, _Found(brackets, found.total + is_new)

    def goes_on(now: tuple[Array, Scalar, _Found]) -> Bool[Array, ""]:
        return (now[0] < _CELLS) & (now[2].total <= room) & (span > 0) & (span < jnp.inf)

    nothing = _Found(jnp.zeros((room, 2), float_dtype()), jnp.int32(0))
    return jax.lax.while_loop(goes_on, advance, (jnp.int32(0), grid[0], nothing))[2]


def _is_listed(t: Scalar, listed: Float[Array, " listed"], slack: Scalar) -> Bool[Array, ""]:
    return count_up_to(listed, t + slack) > count_up_to(listed, t - slack)


@functools.partial(jax.jit, static_argnums=(5, 6))
@in_plain_mode
def _merge(
    switching: _Switching,
    listed: Float[Array, " listed"],
    t0: Scalar,
    tf: Scalar,
    found: _Found,
    room: int,
    may_move: bool,
) -> Float[Array, " listed+room"]:
    """The listed and the found breaks in order, with their derivatives if they `may_move`."""
    is_used = jnp.arange(room) < found.total
    # Spare room is read at an irregular time, where the function's derivatives should be finite.
    brackets = jnp.where(is_used[:, None], found.brackets[:room], t0 + 0.618 * (tf - t0))
    brackets = stop_gradient(brackets)
    times = brackets[:, 1]
    if may_move:
        follow = functools.partial(_follow_root, switching)
        block = max(_AT_ONCE // switching.outline.largest, 1)
        times = jax.lax.map(follow, brackets, batch_size=min(block, room))
    breaks = jnp.concatenate([listed, jnp.where(is_used, times, stop_gradient(tf))])
    if len(listed):  # Sorting must not hide that the user's are out of order.
        breaks = jnp.where(jnp.all(jnp.diff(listed) >= 0), jnp.sort(breaks), breaks)
    return jnp.where(found.total > room, -jnp.inf, breaks)


def _follow_root(switching: _Switching, bracket: Float[Array, " 2"]) -> Scalar:
    """The end of the bracket, with the derivatives of the time at which its switch flips."""
    low, high = bracket
    still = stop_gradient(switching)
    after = still(high)
    slopes = jax.jacfwd(lambda t: still(t).gaps)(high)
    # The first to flip is the cause of any others.
    has_flipped = still(low).levels != after.levels
    i = jnp.argmax(has_flipped)
    slope = slopes[i]
    is_known = jnp.isfinite(slope) & (slope != 0)
    factor = jnp.where(is_known, 1 / jnp.where(is_known, slope, 1), 0)
    t = high
    change = jnp.zeros_like(high)
    for _ in range(2):  # Each step of the chord method makes one more derivative exact.
        gap = switching(t).gaps[i]
        change = jnp.where(jnp.isfinite(gap), gap - stop_gradient(gap), 0)
        t -= factor * change
    # The root of 0 has no finite slope, so a derivative that is not known is NaN, and never 0.
    is_opaque = jnp.asarray(after.is_opaque)[i] & has_flipped[i]
    return t + 0 * jnp.sqrt(jnp.where(is_opaque, change, 1))
