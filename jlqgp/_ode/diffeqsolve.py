"""The one call into Diffrax: error control, output, and the cause of a failure."""

from functools import partial
from typing import Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._common.arrays import Scalar, max_abs, straight_through
from jlqgp._common.status import Status
from jlqgp._equations.equation import Equation
from jlqgp._problem.horizon import time_resolution

from .adjoints import saving_at
from .breaks import TimeAxis
from .clipping import clip_at_breaks
from .course import Course, Run
from .dense import DenseOutput
from .dopri8 import MatrixDopri8
from .doubling.steps import DoublingSteps
from .flat_state import FlatSystem
from .nan_guard import NanGuard
from .radau import Radau
from .replay import Replayable, with_replay
from .rewind import RecordingAdjoint
from .step_control import StepController
from .types import StepTime, Tolerance

_CHECKPOINTS = 64  # the steps that a checkpointed loop stores; it recomputes the others


class SolverOptions(eqx.Module):
    """The checked options of one attempt at an integration."""

    rtol: Tolerance
    atol: Tolerance | None  # None to derive it from the equation's sizes
    probing: Bool[Array | np.ndarray, ""]  # whether `FlatSystem`'s probe limits the steps
    solver: diffrax.AbstractSolver | Literal["stiff", "doubling"]
    adjoint: diffrax.AbstractAdjoint | None  # None to replay the steps, or else use checkpoints
    max_steps: int = eqx.field(static=True)
    min_steps: int = eqx.field(static=True)
    horizon: Scalar | None = None  # its length, if the integration covers only a part of it

    @property
    def is_reverse_mode(self) -> bool:
        return isinstance(self.adjoint, diffrax.RecursiveCheckpointAdjoint | None)


class Integration(eqx.Module):
    """An integration: dense output or the values at given times, and where it stopped."""

    output: DenseOutput | Float[Array, "times *regimes z z"]
    status: Int[Array, ""]
    reached: Scalar  # the time just past the last good step
    steps: Int[Array, ""]


def _vector_field(elapsed: StepTime, y: Array, system: FlatSystem) -> Array:
    return system.slope(elapsed, y)


def _stored_part(elapsed: StepTime, y: Array, system: FlatSystem) -> Array:
    return system.split(y)[0]


def run_diffrax(
    equation: Equation,
    axis: TimeAxis,
    elapsed: Float[Array, " times"] | None,
    options: SolverOptions,
) -> Integration:
    """Integrate over the time axis; store the sorted times `elapsed`, or else every step."""
    start = equation.start()
    system = FlatSystem(equation, axis, jnp.asarray(options.probing), start.shape, options.rtol)
    span = axis.tf - axis.t0
    is_valid = axis.is_valid & jnp.all(jnp.isfinite(start))
    # Invalid input is integrated over no time at all, and reported in the status.
    span = jnp.where(is_valid, span, 0)

    rtol, atol, solver = options.rtol, options.atol, options.solver
    atol = rtol * system.least_magnitude() if atol is None else atol
    # With no absolute tolerance at all, an entry that stays zero would fail every step.
    atol += np.finfo(start.dtype).tiny / np.finfo(start.dtype).eps
    length = span if options.horizon is None else options.horizon
    rtol, atol, length = jax.lax.stop_gradient((rtol, atol, length))
    if isinstance(solver, str):
        solver = Radau(rtol, atol) if solver == "stiff" else DoublingSteps(jnp.asarray(rtol))
    solver = MatrixDopri8() if type(solver) is diffrax.Dopri8 else solver
    longest = length / options.min_steps if options.min_steps > 1 else None
    controller = StepController(rtol, atol, length / 32, longest)
    if elapsed is not None:
        # A time at either end of the horizon keeps its own derivative, and takes none from the end.
        inside = jnp.where(elapsed >= span, span, jnp.where(elapsed > 0, elapsed, 0))
        elapsed = jnp.where(jnp.isfinite(elapsed), straight_through(elapsed, inside), inside)
    course = Course(system, system.start(), span, axis.jump_ts(), elapsed)
    solve = partial(_solve, solver, controller, options.max_steps)
    if options.adjoint is None and elapsed is None and isinstance(solver, Replayable):
        # `ForwardMode` is the plain loop, which stores nothing.
        run = with_replay(partial(solve, diffrax.ForwardMode()), solver, controller, course)
    elif options.adjoint is None and isinstance(solver, MatrixDopri8):
        run = with_replay(partial(solve, RecordingAdjoint()), solver, controller, course)
    else:
        checkpoints = min(options.max_steps, _CHECKPOINTS)
        run = solve(options.adjoint or diffrax.RecursiveCheckpointAdjoint(checkpoints), course)
    system, span, (result, covered, last, steps) = jax.lax.stop_gradient((system, span, run.report))
    status, reached = _diagnose(system, result, span, covered, last[: start.size])
    status = jnp.where(is_valid, status, Status.INVALID_INPUT).astype(jnp.int32)
    return Integration(run.output, status, reached, steps)


def _solve(
    solver: diffrax.AbstractSolver,
    controller: diffrax.AbstractAdaptiveStepSizeController,
    max_steps: int,
    adjoint: diffrax.AbstractAdjoint,
    course: Course,
) -> Run:
    """The call itself. The adjoint and the course come last, to be given later."""
    elapsed = course.saved_ts
    if course.jump_ts is not None:
        controller = clip_at_breaks(controller, course.jump_ts)
    # The first save is the final state, for `_diagnose`. The second, if any, is P at the given
    # times, which `saving_at` puts in.
    saves = [diffrax.SubSaveAt(t1=True)]
    if elapsed is not None:
        saves.append(diffrax.SubSaveAt(t1=True, fn=_stored_part))
    solution: PyTree = diffrax.diffeqsolve(
        diffrax.ODETerm(_vector_field),
        NanGuard(solver, adjoint),
        jnp.zeros_like(course.span),
        course.span,
        None,
        course.start,
        course.system,
        saveat=diffrax.SaveAt(subs=saves, dense=elapsed is None),
        stepsize_controller=controller,
        adjoint=adjoint if elapsed is None else saving_at(elapsed, adjoint),
        max_steps=max_steps,
        throw=False,
    )
    if elapsed is None:
        dense = solution.interpolation
        output = DenseOutput(dense.ts, dense.infos["samples"], course.system.shape)
    else:
        output = solution.ys[1]
    report = solution.result, solution.ts[0][0], solution.ys[0][0], solution.stats["num_steps"]
    return Run(
        output, solution.stats["num_accepted_steps"], solution.stats.get("first_steps"), report
    )


def _diagnose(
    system: FlatSystem, result: diffrax.RESULTS, span: Scalar, covered: Scalar, last: Array
) -> tuple[Int[Array, ""], Scalar]:
    """The status, and the time just past the last good step."""
    axis = system.axis
    reached = axis.time(covered + 16 * time_resolution(axis.t0, axis.tf))
    # The fraction of the floating-point exponent's range that P has used up. Near a half, its
    # square overflows. If the steps ran out first, the growth so far is extrapolated to the whole
    # horizon. Steps that collapse while P is moderate mean an escape in finite time.
    used = jnp.log(max_abs(last)) / np.log(np.finfo(last.dtype).max)
    out_of_steps = result == diffrax.RESULTS.max_steps_reached
    overflow = jnp.where(out_of_steps, (used > 0.25) & (used * span > covered), used > 0.45)
    status = jnp.where(out_of_steps, Status.MAX_STEPS, Status.ESCAPED)
    status = jnp.where(overflow, Status.OVERFLOW, status)
    status = jnp.where(result == diffrax.RESULTS.successful, Status.OK, status)
    return jnp.where(system.equation.valid(reached), status, Status.INVALID_INPUT), reached
