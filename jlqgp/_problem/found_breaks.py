"""Finding where functions of time jump or have kinks, and making those times ordinary breaks.

The levels of a function's switches are read on a fine grid, and each change is found by bisection.
Its derivative is that of the root of the switch's gap. `found_pulses` adds breaks across narrow
smooth pulses. A function that can have neither is left alone.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.time_switches import hash_levels
from jlqgp._common.arrays import (
    Scalar,
    Tree,
    count_up_to,
    entry,
    float_dtype,
    stack_trees,
    take_row,
)
from jlqgp._common.tracing import concrete_arrays, is_traced

from .coefficients import Frozen, StateDependent, TimeVarying, is_stacked, is_varying
from .found_pulses import FINE_CELLS, Pulses, find_pulses, follow_pulses, may_have_pulses
from .function import Function
from .horizon import time_resolution
from .snapshots import has_functions
from .switching import Switching

_CELLS = 10_243  # of the grid: over 10,000, and a prime, which no round period falls in step with
_LEAST_ROOM = 8
_ROOM_TO_REPEAT = 512  # for a periodic function, if its jumps cannot be counted beforehand
_MOST_ROOM = 2**17
_ROOM_FOR_PULSES = 32  # the least, if they cannot be counted beforehand
TOO_MANY_JUMPS = (
    "jumps or has a kink more often than there is room to find, or has too many pulses. That is "
    f"{_MOST_ROOM:,} times, but under jit, vmap and solve_batch at most {_ROOM_TO_REPEAT} or the "
    "length of its tables. "
    "List the times in its breaks, or state it by jlqgp.piecewise or jlqgp.interpolated."
)


class _Found(NamedTuple):
    """Each change of level, between two times that are as close as can be."""

    brackets: Float[Array, "room 2"]
    total: Int[Array, ""]  # one more than the room if they did not fit


def add_found_breaks(tree: Tree, t0: Scalar, tf: Scalar) -> Tree:
    """The tree with the jumps, kinks and narrow pulses of its functions among their breaks.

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
        breaks = _complete_stack(node, t0, tf) if is_stacked(node) else _complete(node, t0, tf)
        return node if breaks is node.breaks else dataclasses.replace(node, breaks=breaks)

    return jax.tree.map(convert, tree, is_leaf=is_varying)


def _read_switching(coefficient: TimeVarying | StateDependent | Frozen) -> Switching:
    function = coefficient.fn
    assert function.snapshot is not None
    state = coefficient.state if isinstance(coefficient, Frozen) else None
    others = int(not isinstance(coefficient, TimeVarying))
    return Switching(jax.tree.leaves(function.arrays), state, function.snapshot, others)


def _complete(
    coefficient: TimeVarying | StateDependent | Frozen, t0: Scalar, tf: Scalar
) -> Float[Array, " breaks"]:
    return complete_breaks(_read_switching(coefficient), coefficient.breaks, t0, tf)


def _complete_stack(
    stack: TimeVarying | StateDependent | Frozen, t0: Scalar, tf: Scalar
) -> Float[Array, "regimes breaks"]:
    """Each regime's own breaks, so that each has the derivatives of its own parameters."""
    outline = _read_switching(stack).outline
    if not (outline.switches or outline.profiles):
        return stack.breaks
    if concrete_arrays((stack, t0, tf)) is None:
        return jax.lax.map(lambda own: _complete(own, t0, tf), stack)
    # One at a time, they can be counted, and take no more room than they need.
    rows = [_complete(take_row(stack, i), t0, tf) for i in range(len(stack.breaks))]
    most = max(map(len, rows))

    def fill(row: Float[Array, " breaks"]) -> Float[Array, " most"]:
        spare = jnp.max(stop_gradient(jnp.append(row, tf)))
        spare = jnp.where(jnp.any(row == -jnp.inf), -jnp.inf, spare)
        return jnp.append(row, jnp.full(most - len(row), spare))

    return stack_trees([row if len(row) == most else fill(row) for row in rows])


def has_too_many_jumps(breaks: Float[np.ndarray, " breaks"]) -> bool:
    """Whether these breaks stand for more than could be found."""
    return len(breaks) >= _LEAST_ROOM and bool(np.all(breaks == -np.inf))


def complete_breaks(
    switching: Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar
) -> Float[Array, " breaks"]:
    """The listed breaks of one function, with those that are found."""
    outline = switching.outline
    breaks = _add_jumps(switching, listed, t0, tf) if outline.switches else listed
    return _add_pulses(switching, breaks, t0, tf) if outline.profiles else breaks


def _add_pulses(
    switching: Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar
) -> Float[Array, " breaks"]:
    inputs = switching, listed, t0, tf
    if (known := concrete_arrays(inputs)) is None:
        outline = switching.outline
        wanted = _ROOM_TO_REPEAT if outline.may_repeat else 4 * outline.profiles
        room = _round_up(min(max(wanted, _ROOM_FOR_PULSES), _ROOM_TO_REPEAT))
        return _merge_pulses(*inputs, find_pulses(*stop_gradient(inputs), room), room, True)
    with jax.ensure_compile_time_eval():
        if not may_have_pulses(known[0], *known[2:]):
            return listed
        found = find_pulses(*known, 2 * FINE_CELLS)
        if not (total := int(found.total)):
            return listed
        room = _round_up(max(total, _ROOM_FOR_PULSES))
        if not is_traced(inputs):
            return _merge_pulses(*inputs, found, room, False)
    return _merge_pulses(*inputs, found, room, True)


@functools.partial(jax.jit, static_argnums=(5, 6))
@in_plain_mode
def _merge_pulses(
    switching: Switching,
    listed: Float[Array, " listed"],
    t0: Scalar,
    tf: Scalar,
    found: Pulses,
    room: int,
    may_move: bool,
) -> Float[Array, " listed+room"]:
    """The listed breaks and those of the pulses, with their derivatives if they `may_move`."""
    found = found._replace(breaks=found.breaks[:room])
    times = follow_pulses(switching, found, t0, tf) if may_move else found.breaks
    has_failed = found.total > room
    if len(listed) >= _LEAST_ROOM:  # They may stand for too many jumps.
        has_failed |= jnp.all(listed == -jnp.inf)
    return jnp.where(has_failed, -jnp.inf, _join_in_order(listed, times))


def _join_in_order(
    listed: Float[Array, " listed"], found: Float[Array, " found"]
) -> Float[Array, " listed+found"]:
    breaks = jnp.concatenate([listed, found])
    if not len(listed):
        return breaks
    # Sorting must not hide that the user's are out of order.
    return jnp.where(jnp.all(jnp.diff(listed) >= 0), jnp.sort(breaks), breaks)


def _add_jumps(
    switching: Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar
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
    switching: Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar, room: int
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
    block = switching.block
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
    switching: Switching,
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
        block = switching.block
        times = jax.lax.map(follow, brackets, batch_size=min(block, room))
    breaks = _join_in_order(listed, jnp.where(is_used, times, stop_gradient(tf)))
    return jnp.where(found.total > room, -jnp.inf, breaks)


def _follow_root(switching: Switching, bracket: Float[Array, " 2"]) -> Scalar:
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
