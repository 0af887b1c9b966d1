"""Reverse mode for output at given times, in a memory that does not grow with the steps.

The solve records the start of its first few steps, which for most problems are all of them. The
backward pass keeps these on a stack, and always tries the step from the top one. If that step
reaches the time up to which all is undone, it is differentiated and dropped. If it does not, the
start of the next step goes on the stack, so the steps that were not recorded are found again by
the solver's own error control. They need not be the very same ones.

One copy of the step serves both ends, where Equinox's checkpointed loop compiles two, and
differentiates the controller too. docs/optimisations.md gives the gain.

In this file `on_x` is the cotangent of x.
"""

from collections.abc import Callable
from typing import NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.loops import (
    bounded_while_loop,
    while_loop_with_buffers,
    while_loop_with_scratch,
)
from jlqgp._common.arrays import Scalar, entry, straight_through

from .clipping import find_next_break
from .course import Course, FirstSteps, times_of_step
from .dense import StepPolynomial
from .dopri8 import MatrixDopri8
from .step_control import StepController

RECORDED = 24  # steps. Under `vmap` every member keeps that many until the backward pass.
_SPARE = 72  # more slots of the stack. A few thousand steps are then taken at most twice more.


class RecordingAdjoint(diffrax.AbstractAdjoint):
    """Diffrax's plain loop, which adds its `FirstSteps` to the solution's statistics."""

    def loop(
        self,
        *,
        throw: bool,
        passed_solver_state: bool,
        passed_controller_state: bool,
        **rest: PyTree,
    ) -> PyTree:
        recorded = []

        def outer_loop(
            condition: Callable, body: Callable, first: PyTree, buffers: Callable, max_steps: int
        ) -> PyTree:
            def once(carry: PyTree) -> PyTree:
                state, rows = carry
                slot = jnp.minimum(state.num_accepted_steps, RECORDED)
                times, states = rows
                return body(state), (times.at[slot].set(state.tprev), states.at[slot].set(state.y))

            blank = [jnp.zeros((RECORDED + 1, *x.shape), x.dtype) for x in (first.tprev, first.y)]
            last, (times, states) = while_loop_with_buffers(
                lambda carry: condition(carry[0]),
                once,
                (first, tuple(blank)),
                buffers=lambda carry: (*buffers(carry[0]), *carry[1]),
                max_steps=max_steps,
            )
            recorded.append(FirstSteps(times, states, last.tprev))
            return last

        state, statistics = self._loop(
            inner_while_loop=bounded_while_loop, outer_while_loop=outer_loop, **rest
        )
        return state, statistics | {"first_steps": recorded[0]}


class _Start(NamedTuple):
    """The start of a step. The stack is one of these with a first axis."""

    time: Scalar
    state: Float[Array, " size"]
    length: Scalar  # of the step to try
    number: Int[Array, ""]  # from 0, among the accepted steps


class _Cotangents(NamedTuple):
    on_time: Scalar  # up to which all is undone
    on_state: Float[Array, " size"]  # at that time
    on_moving: Course
    unread: Int[Array, ""]  # how many of the saved times lie earlier


class _Rewinding(NamedTuple):
    top: Int[Array, ""]
    here: _Start  # a copy of the top. If a round read the stack, XLA would copy all of it.
    time: Scalar  # up to which all is undone
    number: Int[Array, ""]  # of the step that starts then
    cotangents: _Cotangents


def rewind(
    solver: MatrixDopri8,
    controller: StepController,
    moving: Course,
    still: Course,
    first: FirstSteps,
    accepted: Int[Array, ""],
    on_output: Float[Array, "times *regimes z z"],
) -> Course:
    """The cotangents of the `moving` part of a course. Those that are zero come as None."""
    course = eqx.combine(moving, still)
    # After a failure the cotangents are NaN, and one step is enough to pass that on.
    is_complete = first.covered >= course.span
    accepted = jnp.where(is_complete, jnp.maximum(accepted, 1), 1).astype(jnp.int32)
    # The steps below this slot are known to end where the next begins, or with the horizon.
    known = jnp.where(accepted <= RECORDED, accepted, RECORDED - 1)

    def once(now: _Rewinding, stack: _Start) -> tuple[_Rewinding, _Start]:
        here, is_known = now.here, now.top < known
        until = jnp.where(is_known, now.time, _next_start(course, here, now.time))

        def step(start: Scalar, state: Array, moving: Course) -> tuple[PyTree, Array]:
            course = eqx.combine(moving, still)
            start, end = times_of_step(course, moving, start, here.time, until)
            samples, error = solver.samples_and_error(course.system, start, end, state)
            return (StepPolynomial(start, end, samples), course.saved_ts), error

        (piece, ts), pullback, error = jax.vjp(step, here.time, here.state, moving, has_aux=True)
        state = piece.samples[-1] * course.system.rounding_up()
        is_kept, length, has_collapsed = controller.judge(
            course.system, piece.t0, piece.t1, here.length, here.state, state, error, solver.ORDER
        )
        is_lost = has_collapsed & ~is_kept & ~is_known
        is_due = is_known | (is_kept & (until == now.time)) | is_lost

        def undo(later: _Cotangents) -> _Cotangents:
            on_samples = jnp.zeros_like(piece.samples).at[-1].set(later.on_state)
            on_samples += jnp.where(is_lost, jnp.nan, 0)
            on_piece = StepPolynomial(jnp.zeros_like(later.on_time), later.on_time, on_samples)
            unread, *given = _read_back(piece, ts, later.unread, on_output, on_piece)
            on_time, on_state, share = pullback(tuple(given))
            return _Cotangents(
                on_time, on_state, jax.tree.map(jnp.add, later.on_moving, share), unread
            )

        cotangents = jax.lax.cond(is_due, undo, lambda same: same, now.cotangents)
        following = _Start(straight_through(piece.t1, until), state, length, here.number + 1)
        tried = _chosen(is_kept, following, here._replace(length=length))
        slot = now.top + (is_kept & _stays(now, stack))
        stack = _stored(stack, slot, tried)  # which is never read if the step was undone
        top, time, number = _chosen(
            is_due, (now.top - 1, here.time, here.number), (slot, now.time, now.number)
        )
        return _Rewinding(top, _loaded(stack, top), time, number, cotangents), stack

    top = jnp.minimum(accepted, RECORDED) - 1
    mean_length = jax.lax.stop_gradient(course.span - entry(first.times, top)) / (accepted - top)
    slots = RECORDED + _SPARE
    stack = _Start(
        jnp.pad(first.times, (0, _SPARE - 1)),
        jnp.pad(first.states, ((0, _SPARE - 1), (0, 0))),
        jnp.full(slots, mean_length),
        jnp.arange(slots, dtype=jnp.int32),
    )
    on_time, on_state, on_moving = jax.tree.map(jnp.zeros_like, (course.span, course.start, moving))
    nothing_yet = _Cotangents(on_time, on_state, on_moving, jnp.int32(len(on_output)))
    start = _Rewinding(top, _loaded(stack, top), course.span, accepted, nothing_yet)
    last = while_loop_with_scratch(lambda now: now.top >= 0, once, start, stack)
    _, on_state, on_moving, _ = last.cotangents
    return on_moving if moving.start is None else on_moving._replace(start=on_state)


def _next_start(course: Course, here: _Start, undone: Scalar) -> Scalar:
    """Where the step after this one would begin: just after a break, and not after `undone`."""
    time = here.time + here.length
    # A step is stretched rather than leave a gap of a few rounding errors.
    time = jnp.where(time < undone * (1 - 64 * jnp.finfo(time.dtype).eps), time, undone)
    if course.jump_ts is None:
        return time
    jump = find_next_break(jax.lax.stop_gradient(course.jump_ts), here.time)
    is_cut = (time >= jnp.nextafter(jump, -jnp.inf)) & (jump < undone)
    return jnp.where(is_cut, jnp.nextafter(jump, jnp.inf), time)


def _stays(now: _Rewinding, stack: _Start) -> Bool[Array, ""]:
    """Whether the top of the stack stays as a checkpoint, or the next start takes its place.

    The steps that remain are spread over half of the free slots. That leaves the other half for
    the steps between two checkpoints.
    """
    below = entry(stack.number, jnp.maximum(now.top - 1, 0))
    free = len(stack.number) - 1 - now.top
    is_far = (now.here.number - below) * free >= 2 * (now.number - below)
    return (free > 0) & (is_far | (now.top < RECORDED))


def _read_back(
    piece: StepPolynomial,
    ts: Float[Array, " times"],
    unread: Int[Array, ""],
    on_output: Float[Array, "times *regimes z z"],
    on_piece: StepPolynomial,
) -> tuple[Int[Array, ""], StepPolynomial, Float[Array, " times"]]:
    """Add the cotangents of the saved times within one step, which are the last of the unread."""

    def is_within(carry: PyTree) -> Bool[Array, ""]:
        time = entry(ts, jnp.maximum(carry[0] - 1, 0))
        return (carry[0] > 0) & ((time > piece.t0) | (piece.t0 == 0))

    def add(carry: PyTree) -> PyTree:
        index, on_piece, on_ts = carry[0] - 1, *carry[1:]
        value, pullback = jax.vjp(StepPolynomial.evaluate, piece, entry(ts, index))
        on_value = entry(on_output, index).ravel()
        share, on_time = pullback(jnp.pad(on_value, (0, len(value) - len(on_value))))
        return index, jax.tree.map(jnp.add, on_piece, share), _stored(on_ts, index, on_time)

    start = unread, on_piece, jnp.zeros_like(ts)
    return bounded_while_loop(is_within, add, start, max_steps=len(ts))


def _chosen(flag: Bool[Array, ""], first: PyTree, second: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), first, second)


def _loaded(stack: _Start, slot: Int[Array, ""]) -> _Start:
    return jax.tree.map(lambda rows: entry(rows, jnp.maximum(slot, 0)), stack)


def _stored(stack: PyTree, slot: Int[Array, ""], item: PyTree) -> PyTree:
    def store(rows: Array, x: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(rows, x, slot, 0, allow_negative_indices=False)

    return jax.tree.map(store, stack, item)
