"""Reverse mode for dense output: take the accepted steps again, from the last to the first.

Dense output holds the state at the start of every accepted step. So the solve itself need store
nothing for its gradient, and neither the rejected steps nor the controller are differentiated.
That compiles far sooner than Diffrax's checkpointed loop, which holds three copies of the step.

In this file `on_x` is the cotangent of x.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._backend.capture import Captured, closure_converted
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, straight_through

from .dense import DenseOutput
from .dopri8 import MatrixDopri8
from .doubling.steps import DoublingSteps
from .flat_state import FlatSystem
from .radau import Radau

# The solvers whose step follows from its start alone. Another may carry a state of its own.
Replayable = MatrixDopri8 | Radau | DoublingSteps


class Course(NamedTuple):
    """All that an integration has derivatives for. Its times are elapsed times."""

    system: FlatSystem
    start: Float[Array, " size"]
    span: Scalar
    jump_ts: Float[Array, " breaks"] | None


class Run(NamedTuple):
    """What Diffrax made of a `Course`. Only the output has derivatives."""

    output: DenseOutput | Float[Array, "times *regimes z z"]
    accepted: Int[Array, ""]  # the number of accepted steps
    report: PyTree


def with_replay(solve: Callable[[Course], Run], solver: Replayable, course: Course) -> Run:
    """`solve(course)`, whose reverse mode takes the steps of its dense output again with `solver`.

    For `jax.hessian`, which applies forward mode to both passes, `solve` must have a forward mode.
    """
    # A custom derivative sees only its arguments, so all that the solve closes over must be one.
    # This also traces the solve once, and not again for the forward pass.
    arrays, rest = eqx.partition(course, eqx.is_array)
    traced = closure_converted(lambda arrays: solve(eqx.combine(arrays, rest)), arrays)
    return _replayed(course, traced, solver)


@eqx.filter_custom_vjp
def _replayed(course: Course, solve: Captured, solver: Replayable) -> Run:
    return solve(eqx.filter(course, eqx.is_array))


@_replayed.def_fwd
def _(perturbed: Course, course: Course, solve: Captured, solver: Replayable) -> tuple[Run, Run]:
    run = solve(eqx.filter(course, eqx.is_array))
    return run, run._replace(report=None)


@_replayed.def_bwd
def _(
    run: Run, on_run: Run, perturbed: Course, course: Course, solve: Captured, solver: Replayable
) -> Course:
    moving, still = eqx.partition(course, perturbed)
    return _pull_back(solver, moving, still, run.output, run.accepted, on_run.output)


# JAX calls a derivative's rule after the solve has returned, and so in the user's own modes.
@in_plain_mode
def _pull_back(
    solver: Replayable,
    moving: Course,
    still: Course,
    output: PyTree[DenseOutput],
    accepted: Int[Array, ""],
    on_output: PyTree[DenseOutput],
) -> Course:
    """The cotangents of the `moving` part of a course. Those that are zero come as None."""
    # Unless the horizon or a break moves, no step does, and its times need no derivatives.
    times_move = moving.span is not None or moving.jump_ts is not None

    def step_back(carry: PyTree) -> PyTree:
        count, on_end, on_state, on_moving = carry
        stored_start, stored_end = _row(output.ends, count - 1), _row(output.ends, count)
        stored_samples = _row(output.samples, count - 1)

        def step(start: Scalar, state: Array, moving: Course) -> tuple[Scalar, Array, Array]:
            course = eqx.combine(moving, still)
            start = start if times_move else stored_start
            end = _end_of_step(course, stored_start, stored_end, shift=start - stored_start)
            samples = solver.samples(course.system, start, end, state)
            return end, samples[-1], samples

        if on_output.ends is not None:
            on_end += _row(on_output.ends, count)
        if on_output.samples is not None:
            on_samples = _row(on_output.samples, count - 1)
        else:
            on_samples = jnp.zeros_like(stored_samples)
        _, pullback = jax.vjp(step, stored_start, stored_samples[0], moving)
        on_start, on_state, share = pullback((on_end, on_state, on_samples))
        return count - 1, on_start, on_state, jax.tree.map(jnp.add, on_moving, share)

    zeros = jax.tree.map(jnp.zeros_like, (output.ends[0], output.samples[0, 0], moving))
    *_, on_state, on_moving = jax.lax.while_loop(
        lambda carry: carry[0] > 0, step_back, (accepted, *zeros)
    )
    return on_moving if moving.start is None else on_moving._replace(start=on_state)


def _end_of_step(course: Course, start: Scalar, stored: Scalar, shift: Scalar) -> Scalar:
    """Where a step ended, with the derivative of whatever put the end there.

    An end at a break or at the end of the horizon moves with it. Any other step keeps its length,
    so its end takes the `shift` of its start, which is zero but has a derivative.
    """
    end = stored + shift
    if course.jump_ts is not None:
        # Diffrax ends a step just before a break, but stores the next one's start, just after it.
        is_crossed = (start < course.jump_ts) & (course.jump_ts < stored)
        jump = _row(course.jump_ts, jnp.argmax(is_crossed))
        before = jnp.nextafter(jax.lax.stop_gradient(jump), -jnp.inf)
        end = jnp.where(jnp.any(is_crossed), straight_through(jump, before), end)
    return jnp.where(stored < course.span, end, course.span)


def _row(array: Array, i: Int[Array, ""]) -> Array:
    """`array[i]`, which traces sooner since it allows no negative index."""
    return jax.lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)
