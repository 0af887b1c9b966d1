"""Reverse mode through a loop whose length is not known in advance.

States are written to a tape, and the tape is read backwards. A loop that outgrows the tape is
taken in stretches, each run again from a checkpoint; one that outgrows the checkpoints too is only
slower. Equinox's checkpointed loop does the same job, but it clears a new tape for every chunk of
paths and compiles the step twice more, which doubles the cost of a gradient here.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

_TAPE_BYTES = 2**24  # more than this costs more to clear and to fetch than to recompute


class Tape(eqx.Module):
    """Room for states. Pass it from one loop to the next, so that it is allocated once."""

    steps: PyTree
    checkpoints: PyTree

    @classmethod
    def for_loop(cls, state: PyTree, taped: PyTree, steps: int) -> "Tape":
        """Room for about `steps` steps, of which only the part `taped` is needed to reverse one."""
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(taped))
        length = min(steps, max(_TAPE_BYTES // size, math.isqrt(steps)))

        def room(tree: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree)

        return cls(room(taped, length), room(state, steps // length + 1))


class Passes(NamedTuple):
    """A loop and its derivative."""

    running: Callable[[Any], Bool[Array, ""]]
    advance: Callable[[Any], Any]
    taped: Callable[[Any], Any]  # the part of a state that `retreat` needs
    finish: Callable[[Any], Any]  # the last state → the adjoint there
    retreat: Callable[[Any, Any], Any]  # a taped state, and the adjoint after its step → before


def there_and_back(passes: Passes, state: PyTree, tape: Tape) -> tuple[PyTree, Tape]:
    """Run the loop to its end and back. Returns the adjoint at the start."""
    length, slots = (len(jax.tree.leaves(x)[0]) for x in (tape.steps, tape.checkpoints))

    def forward(carry: Any) -> Any:
        state, steps, count = carry
        return passes.advance(state), _write(steps, count, passes.taped(state)), count + 1

    def stretch(carry: Any) -> Any:
        state, tape, adjoint, number, wanted = carry
        # The last slot takes the checkpoints that there is no room for, and is never read.
        checkpoints = _write(tape.checkpoints, jnp.minimum(number, slots - 1), state)
        state, steps, count = jax.lax.while_loop(
            lambda c: (c[2] < length) & passes.running(c[0]), forward, (state, tape.steps, 0)
        )
        ended = ~passes.running(state)
        adjoint = jax.lax.cond(ended, passes.finish, lambda _: adjoint, state)
        reverses = ended | (number == wanted)

        def backward(i: Array, carry: Any) -> Any:
            # Reading a step ahead keeps that out of the arithmetic, which can then vectorise.
            taped, adjoint = carry
            return _read(steps, jnp.maximum(count - 2 - i, 0)), passes.retreat(taped, adjoint)

        last = _read(steps, jnp.maximum(count - 1, 0))
        _, adjoint = jax.lax.fori_loop(0, jnp.where(reverses, count, 0), backward, (last, adjoint))
        wanted = jnp.where(reverses, number - 1, wanted)
        number = jnp.where(reverses, jnp.minimum(wanted, slots - 2), number + 1)
        earlier = _read(checkpoints, jnp.maximum(number, 0))
        state = jax.tree.map(lambda a, b: jnp.where(reverses, a, b), earlier, state)
        return state, Tape(steps, checkpoints), adjoint, number, wanted

    finish = jax.jit(passes.finish)  # traced once, for its shape and for its use
    passes = passes._replace(finish=finish)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, state))
    carry = state, tape, nothing, jnp.array(0), jnp.array(-1)
    _, tape, adjoint, _, _ = jax.lax.while_loop(lambda c: c[3] >= 0, stretch, carry)
    return adjoint, tape


def _write(room: PyTree, index: Int[Array, ""], tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, index, 0), room, tree
    )


def _read(room: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda xs: jax.lax.dynamic_index_in_dim(xs, index, keepdims=False), room)
