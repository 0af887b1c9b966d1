"""The one call into Diffrax: error control, output, and the cause of a failure."""

from typing import Any, Literal

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import Scalar, max_abs
from jlqgp._common.status import Status
from jlqgp._equations.equation import Equation
from jlqgp._problem.horizon import time_resolution

from .breaks import TimeAxis
from .dense import Dense
from .dopri8 import MatrixDopri8
from .flat_state import FlatSystem
from .nan_guard import NanGuard
from .radau import Radau
from .step_control import StepController


class SolverOptions(eqx.Module):
    rtol: Scalar
    atol: Scalar | None
    probing: Bool[Array | np.ndarray, ""]
    solver: diffrax.AbstractSolver | Literal["stiff"]
    adjoint: diffrax.AbstractAdjoint
    max_steps: int = eqx.field(static=True)
    min_steps: int = eqx.field(static=True)


class Integration(eqx.Module):
    """An integration: dense output or the values at given times, and where it stopped."""

    output: Dense | Float[Array, "times *regimes z z"]
    status: Int[Array, ""]
    reached: Scalar
    steps: Int[Array, ""]


class _Trusting(diffrax.AbstractAdjoint):
    """Saves at `ts` as given. Diffrax's own check of them, a host callback, becomes dead code."""

    adjoint: diffrax.AbstractAdjoint
    ts: Float[Array, " times"]

    def loop(self, *, saveat: Any, **rest: Any) -> Any:
        return self.adjoint.loop(
            saveat=eqx.tree_at(lambda s: s.subs[1].ts, saveat, self.ts), **rest
        )


def _field(elapsed: Any, y: Array, system: FlatSystem) -> Array:
    return system.slope(elapsed, y)


def run_diffrax(
    equation: Equation,
    axis: TimeAxis,
    elapsed: Float[Array, " times"] | None,
    options: SolverOptions,
) -> Integration:
    """Integrate over the time axis; store the sorted times `elapsed`, or else every step."""
    start = equation.start()
    system = FlatSystem(equation, axis, jnp.asarray(options.probing), start.shape)
    span = axis.tf - axis.t0
    legal = axis.legal & jnp.all(jnp.isfinite(start))
    span = jnp.where(legal, span, 0)

    rtol, atol, solver = options.rtol, options.atol, options.solver
    if atol is None:
        atol = rtol / 100 * jnp.fmin(1, equation.scale(axis.t0, axis.tf))
    else:
        # With no absolute tolerance at all, an entry that stays zero would fail every step.
        atol += np.finfo(start.dtype).tiny ** 0.5
    rtol, atol, length = jax.lax.stop_gradient((rtol, atol, span))
    solver = Radau(rtol, atol) if isinstance(solver, str) else solver
    solver = MatrixDopri8() if type(solver) is diffrax.Dopri8 else solver
    longest = length / options.min_steps if options.min_steps > 1 else None
    controller: Any = StepController(rtol, atol, longest)
    if (jump_ts := axis.jump_ts()) is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jump_ts)
    saves = [diffrax.SubSaveAt(t1=True)]
    if elapsed is not None:
        elapsed = jnp.where(elapsed >= span, span, jnp.where(elapsed > 0, elapsed, 0))
        saves.append(diffrax.SubSaveAt(ts=elapsed, fn=lambda t, y, args: system.split(y)[0]))
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        NanGuard(solver, options.adjoint),
        jnp.zeros_like(span),
        span,
        None,
        system.start(),
        system,
        saveat=diffrax.SaveAt(subs=saves, dense=elapsed is None),
        stepsize_controller=controller,
        adjoint=options.adjoint if elapsed is None else _Trusting(options.adjoint, elapsed),
        max_steps=options.max_steps,
        throw=False,
    )
    if elapsed is None:
        dense = solution.interpolation
        output = Dense(dense.ts, dense.infos["samples"], start.shape)
    else:
        output = solution.ys[1]
    system, span, done, last = jax.lax.stop_gradient(
        (system, span, solution.ts[0][0], solution.ys[0][0, : start.size])
    )
    status, reached = _diagnose(system, solution.result, span, done, last)
    status = jnp.where(legal, status, Status.INVALID_INPUT).astype(jnp.int32)
    return Integration(output, status, reached, solution.stats["num_steps"])


def _diagnose(
    system: FlatSystem, result: diffrax.RESULTS, span: Scalar, done: Scalar, last: Array
) -> tuple[Int[Array, ""], Scalar]:
    """The status, and the time just past the last good step."""
    axis = system.axis
    reached = axis.time(done + 16 * time_resolution(axis.t0, axis.tf))
    # The share of the floating-point exponent that is used up.
    used = jnp.log(max_abs(last)) / np.log(np.finfo(last.dtype).max)
    out_of_steps = result == diffrax.RESULTS.max_steps_reached
    overflow = jnp.where(out_of_steps, (used > 0.25) & (used * span > done), used > 0.45)
    status = jnp.where(out_of_steps, Status.MAX_STEPS, Status.ESCAPED)
    status = jnp.where(overflow, Status.OVERFLOW, status)
    status = jnp.where(result == diffrax.RESULTS.successful, Status.OK, status)
    return jnp.where(system.equation.valid(reached), status, Status.INVALID_INPUT), reached
