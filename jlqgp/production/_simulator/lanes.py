"""Run many paths through a fixed number of lanes, the columns of the loop's arrays.

All lanes take their steps together, so a chunk that waited for its longest path would idle half of
the time. Instead, the lanes that have finished are given new paths now and then.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree, UInt32

from .budgets import lanes
from .loop import Loop, LoopState

_BUSY = 0.6  # lanes are refilled when no more than this share of them is still running


class _Pool(NamedTuple):
    """The lanes between two refills."""

    now: LoopState
    number: UInt32[Array, " P"]  # the path in each lane, counted from the first
    done: Bool[Array, " P"]  # whether the lane is free for a new path
    issued: UInt32[Array, ""]  # how many paths have been begun
    out: PyTree  # the results, with a row for each path


def run_pool(
    loop: Loop,
    results: Callable[[LoopState], PyTree],
    first: UInt32[Array, ""],
    paths: UInt32[Array, ""],
    rows: int,
) -> PyTree:
    """Run `paths` paths, numbered from `first`, and collect the `results` of their last states.

    `paths` may be traced, so the arrays returned have a fixed number of `rows`, and the first
    `paths` are filled.
    """
    width = min(rows, lanes(loop.line.plant))

    def begin(number: jax.Array) -> LoopState:
        return loop.begin(first + number.astype(jnp.uint32), each_order=True)

    def refill(carry: _Pool) -> _Pool:
        now, number, done, issued, out = carry
        # Free lanes take the next paths in turn. When none is left, a lane stays at its end, or in
        # the first round runs the first path once more.
        turn = issued + jnp.cumsum(done, dtype=issued.dtype)
        issue = done & (turn <= paths)
        number = jnp.where(issue, turn - 1, number)
        begins = issue | (issued == 0)
        issued += jnp.sum(issue, dtype=issued.dtype)
        now = jax.tree.map(
            lambda new, old: jnp.where(begins, new, old) if new.ndim else new, begin(number), now
        )
        # Run until it is time to refill or, if no path is waiting, until all have ended.
        few = jnp.where(issued < paths, int(_BUSY * width), 0)
        path = first + number.astype(jnp.uint32)
        now = jax.lax.while_loop(
            lambda now: loop.running(now, few), lambda now: loop.step(now, path)[0], now
        )
        # If the loop has stalled, its paths are given up.
        done = ~loop.unfinished(now) | loop.stalled(now)
        place = jnp.where(done, number, rows)  # a row out of range is dropped
        out = jax.tree.map(lambda xs, x: xs.at[place].set(x, mode="drop"), out, results(now))
        return _Pool(now, number, done, issued, out)

    number = jnp.zeros(width, jnp.uint32)
    state = jax.eval_shape(begin, number)
    out = jax.tree.map(
        lambda x: jnp.zeros((rows, *x.shape[1:]), x.dtype), jax.eval_shape(results, state)
    )
    carry = _Pool(jax.tree.map(jnp.zeros_like, state), number, number == 0, jnp.uint32(0), out)
    return jax.lax.while_loop(lambda c: (c.issued < paths) | ~jnp.all(c.done), refill, carry).out
