"""Many paths through a fixed number of lanes.

Lanes move in step, so a chunk that waited for its longest path would idle half of the time.
Instead, the lanes that have finished are given new paths now and then.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .loop import Loop, LoopState

_BUSY = 0.6  # lanes are refilled when no more than this share of them is still running


def lanes() -> int:
    """On a CPU the lanes' state should stay in the cache."""
    return 512 if jax.default_backend() == "cpu" else 65536


def run_pool(
    loop: Loop, results: Callable[[LoopState], PyTree], first: Any, paths: Any, room: int
) -> PyTree:
    """The final `results` of `paths` paths numbered from `first`, in the first of `room` rows."""
    width = min(room, lanes())

    def begin(number: jax.Array) -> LoopState:
        return loop.begin(first + number.astype(jnp.uint32), each_order=True)

    def refill(carry: Any) -> Any:
        now, number, done, issued, out = carry
        # A lane beyond the last path is left at its end, or runs the first path once more.
        turn = issued + jnp.cumsum(done, dtype=issued.dtype)
        issue = done & (turn <= paths)
        number = jnp.where(issue, turn - 1, number)
        begins = issue | (issued == 0)
        issued += jnp.sum(issue, dtype=issued.dtype)
        now = jax.tree.map(
            lambda new, old: jnp.where(begins, new, old) if new.ndim else new, begin(number), now
        )
        few = jnp.where(issued < paths, int(_BUSY * width), 0)
        path = first + number.astype(jnp.uint32)
        now = jax.lax.while_loop(
            lambda now: loop.running(now, few), lambda now: loop.step(now, path)[0], now
        )
        # If the loop has stalled, its paths are given up.
        done = ~loop.unfinished(now) | loop.stalled(now)
        place = jnp.where(done, number, room)
        out = jax.tree.map(lambda xs, x: xs.at[place].set(x, mode="drop"), out, results(now))
        return now, number, done, issued, out

    number = jnp.zeros(width, jnp.uint32)
    state = jax.eval_shape(begin, number)
    out = jax.tree.map(
        lambda x: jnp.zeros((room, *x.shape[1:]), x.dtype), jax.eval_shape(results, state)
    )
    carry = jax.tree.map(jnp.zeros_like, state), number, number == 0, jnp.uint32(0), out
    return jax.lax.while_loop(lambda c: (c[3] < paths) | ~jnp.all(c[2]), refill, carry)[-1]
