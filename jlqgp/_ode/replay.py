"""Reverse mode that takes the accepted steps again, from the last to the first.

Dense output holds the state at the start of every accepted step. So the solve itself need store
nothing for its gradient, and neither the rejected steps nor the controller are differentiated.
That compiles far sooner than Diffrax's checkpointed loop, which holds three copies of the step.
Without dense output, `rewind` finds the steps.

In this file `on_x` is the cotangent of x.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PyTree

from jlqgp._backend.capture import Captured, closure_converted
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, entry

from .course import Course, Run, times_of_step
from .dense import DenseOutput
from .dopri8 import MatrixDopri8
from .doubling.steps import DoublingSteps
from .radau import Radau
from .rewind import rewind
from .step_control import StepController

# The solvers whose step follows from its start alone. Another may carry a state of its own.
Replayable = MatrixDopri8 | Radau | DoublingSteps


def with_replay(
    solve: Callable[[Course], Run], solver: Replayable, controller: StepController, course: Course
) -> Run:
    """`solve(course)`, whose reverse mode takes its steps again with `solver`.

    For `jax.hessian`, which applies forward mode to both passes, `solve` must have a forward mode.
    """
    # A custom derivative sees only its arguments, so all that the solve closes over must be one.
    # This also traces the solve once, and not again for the forward pass.
    arrays, rest = eqx.partition(course, eqx.is_array)
    traced = closure_converted(lambda arrays: solve(eqx.combine(arrays, rest)), arrays)
    return _replayed(course, traced, (solver, controller))


_Method = tuple[Replayable, StepController]


@eqx.filter_custom_vjp
def _replayed(course: Course, solve: Captured, method: _Method) -> Run:
    return solve(eqx.filter(course, eqx.is_array))._replace(first_steps=None)


@_replayed.def_fwd
def _(perturbed: Course, course: Course, solve: Captured, method: _Method) -> tuple[Run, Run]:
    run = solve(eqx.filter(course, eqx.is_array))
    return run._replace(first_steps=None), run._replace(report=None)


@_replayed.def_bwd
# JAX calls a derivative's rule after the solve has returned, and so in the user's own modes.
@in_plain_mode
def _(
    run: Run,
    on_run: PyTree[Run],
    perturbed: Course,
    course: Course,
    solve: Captured,
    method: _Method,
) -> Course:
    (solver, controller), (moving, still) = method, eqx.partition(course, perturbed)
    if run.first_steps is None:
        return _pull_back(solver, moving, still, run.output, run.accepted, on_run.output)
    assert isinstance(solver, MatrixDopri8)
    on_output = jax.tree.map(jnp.zeros_like, run.output) if on_run.output is None else on_run.output
    return rewind(solver, controller, moving, still, run.first_steps, run.accepted, on_output)


def _pull_back(
    solver: Replayable,
    moving: Course,
    still: Course,
    output: PyTree[DenseOutput],
    accepted: Int[Array, ""],
    on_output: PyTree[DenseOutput],
) -> Course:
    """The cotangents of the `moving` part of a course. Those that are zero come as None."""

    def step_back(carry: PyTree) -> PyTree:
        count, on_end, on_state, on_moving = carry
        stored_start, stored_end = entry(output.ends, count - 1), entry(output.ends, count)
        stored_samples = entry(output.samples, count - 1)

        def step(start: Scalar, state: Array, moving: Course) -> tuple[Scalar, Array, Array]:
            course = eqx.combine(moving, still)
            start, end = times_of_step(course, moving, start, stored_start, stored_end)
            samples = solver.samples(course.system, start, end, state)
            return end, samples[-1], samples

        if on_output.ends is not None:
            on_end += entry(on_output.ends, count)
        if on_output.samples is not None:
            on_samples = entry(on_output.samples, count - 1)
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
