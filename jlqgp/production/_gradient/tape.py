"""Reverse mode through a loop whose length is not known in advance.

The state before each step is written to a tape, and the tape is read backwards. A loop that
outgrows the tape is taken in legs of one tape each, and each earlier leg is run again from a
checkpoint. A loop that outgrows the checkpoints too is only slower. Equinox's checkpointed loop
does the same job, but it clears a new tape for every chunk of paths and compiles the step twice
more, which doubles the cost of a gradient here.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jlqgp._backend.accelerator import is_accelerator, working_memory

_TAPE_BYTES = 2**24  # on a CPU, more than this costs more to clear and to fetch than to recompute

State = TypeVar("State")
Taped = TypeVar("Taped")
Adjoint = TypeVar("Adjoint")


class Tape(eqx.Module):
    """Storage for states. Pass it from one loop to the next, so that it is allocated once."""

    steps: PyTree  # the taped part of each state in the present leg
    checkpoints: PyTree  # the whole state at the start of each leg

    @classmethod
    def for_loop(cls, state: PyTree, taped: PyTree, steps: int) -> "Tape":
        """Room for about `steps` steps, of which only the part `taped` is needed to reverse one."""
        size = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(taped))
        room = int(working_memory() / 4) if is_accelerator() else _TAPE_BYTES
        # At √steps, the tape and the checkpoints together hold the fewest states.
        length = min(steps, max(room // size, math.isqrt(steps)))

        def storage(tree: PyTree, count: int) -> PyTree:
            return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), tree)

        return cls(storage(taped, length), storage(state, steps // length + 1))


class LoopFunctions(NamedTuple, Generic[State, Taped, Adjoint]):
    """A loop and its derivative."""

    running: Callable[[State], Bool[Array, ""]]
    advance: Callable[[State], State]
    taped: Callable[[State], Taped]  # the part of a state that `step_back` needs
    finish: Callable[[State], Adjoint]  # the adjoint at the last state
    step_back: Callable[[Taped, Adjoint], Adjoint]  # the adjoint one step earlier


class _Recording(NamedTuple):
    """The forward pass within one leg."""

    state: PyTree
    steps: PyTree  # the tape
    written: Int[Array, ""] | int  # how many of its rows are filled


class _Sweep(NamedTuple):
    """The whole computation, between two legs."""

    state: PyTree  # at the start of the next leg to run
    tape: Tape
    adjoint: PyTree
    number: Int[Array, ""]  # of the next leg to run; −1 when all have been reversed
    wanted: Int[Array, ""]  # the next leg to reverse; −1 until the loop's end has been found


def reverse_through_loop(
    functions: LoopFunctions[State, Taped, Adjoint], state: State, tape: Tape
) -> tuple[Adjoint, Tape]:
    """Run the loop to its end and back. Returns the adjoint at the start, and the used tape."""
    length, slots = (len(jax.tree.leaves(x)[0]) for x in (tape.steps, tape.checkpoints))

    def forward(carry: _Recording) -> _Recording:
        state, steps, count = carry
        return _Recording(
            functions.advance(state), _write(steps, count, functions.taped(state)), count + 1
        )

    def run_leg(carry: _Sweep) -> _Sweep:
        """Record one leg, and reverse it if it is the last that has not been reversed."""
        state, tape, adjoint, number, wanted = carry
        # The last slot takes the checkpoints that there is no room for, and is never read.
        checkpoints = _write(tape.checkpoints, jnp.minimum(number, slots - 1), state)
        state, steps, count = jax.lax.while_loop(
            lambda c: (c.written < length) & functions.running(c.state),
            forward,
            _Recording(state, tape.steps, 0),
        )
        ended = ~functions.running(state)
        adjoint = jax.lax.cond(ended, functions.finish, lambda _: adjoint, state)
        reverses = ended | (number == wanted)

        def backward(i: Array, carry: tuple[Taped, Adjoint]) -> tuple[Taped, Adjoint]:
            # Reading a step ahead keeps that out of the arithmetic, which can then vectorise.
            taped, adjoint = carry
            return _read(steps, jnp.maximum(count - 2 - i, 0)), functions.step_back(taped, adjoint)

        last = _read(steps, jnp.maximum(count - 1, 0))
        _, adjoint = jax.lax.fori_loop(0, jnp.where(reverses, count, 0), backward, (last, adjoint))
        # After reversing a leg, go back to the latest checkpoint at or before the leg before it.
        wanted = jnp.where(reverses, number - 1, wanted)
        number = jnp.where(reverses, jnp.minimum(wanted, slots - 2), number + 1)
        earlier = _read(checkpoints, jnp.maximum(number, 0))
        state = jax.tree.map(lambda a, b: jnp.where(reverses, a, b), earlier, state)
        return _Sweep(state, Tape(steps, checkpoints), adjoint, number, wanted)

    finish = jax.jit(functions.finish)  # traced once, for its shape and for its use
    functions = functions._replace(finish=finish)
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(finish, state))
    carry = _Sweep(state, tape, nothing, jnp.array(0), jnp.array(-1))
    _, tape, adjoint, _, _ = jax.lax.while_loop(lambda c: c.number >= 0, run_leg, carry)
    return adjoint, tape


def _write(storage: PyTree, index: Int[Array, ""] | int, tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda xs, x: jax.lax.dynamic_update_index_in_dim(xs, x, index, 0), storage, tree
    )


def _read(storage: PyTree, index: Int[Array, ""]) -> PyTree:
    return jax.tree.map(lambda xs: jax.lax.dynamic_index_in_dim(xs, index, keepdims=False), storage)
