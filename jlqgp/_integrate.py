"""The one call into Diffrax: error control, output, and the cause of a failure."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._arrays import float_dtype, product
from ._coefficients import Scalar
from ._dense import Dense, Sampling
from ._equation import Equation
from ._status import Status
from ._timeline import Timeline, resolution


class Options(eqx.Module):
    rtol: Scalar
    atol: Scalar
    longest_step: Scalar | None
    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint
    max_steps: int = eqx.field(static=True)


class Run(eqx.Module):
    """An integration: dense output or the values at given times, and where it stopped."""

    output: Dense | Float[Array, "times size"]
    status: Int[Array, ""]
    reached: Scalar
    steps: Int[Array, ""]


class System(eqx.Module):
    """An equation on one flat vector, which holds P and then a probe.

    Step sizes follow the solution, not its derivatives. Where P rests, at zero for example,
    they would grow until gradients were wrong. The probe is a vector that obeys the
    linearised equation, and so keeps the steps short enough for them.
    """

    equation: Equation
    timeline: Timeline
    shape: tuple[int, ...] = eqx.field(static=True)

    def split(self, y: Array) -> tuple[Float[Array, "*regimes z z"], Float[Array, "*regimes 1 z"]]:
        size = math.prod(self.shape)
        return y[:size].reshape(self.shape), y[size:].reshape(*self.shape[:-2], 1, -1)

    def start(self) -> Float[Array, " size"]:
        probe = np.cos(np.arange(math.prod(self.shape[:-1]), dtype=float_dtype()))
        return jnp.concatenate([self.equation.start().ravel(), probe])

    def linearised(self, elapsed: Scalar, y: Array) -> tuple[Array, Float[Array, "*regimes z z"]]:
        P, probe = self.split(y)
        slope, F = self.equation.slope(self.timeline.time(elapsed), P)
        probe, F = jax.lax.stop_gradient((probe, F))
        # An unstable mode that costs nothing must not overflow the probe.
        brake = 1 + (probe * jnp.finfo(y.dtype).max ** -0.25) ** 2
        return jnp.concatenate([slope.ravel(), (product(probe, F) / brake).ravel()]), F

    def magnitude(self, y: Array) -> Array:
        """What each entry's error is relative to. It does not depend on the units of x."""
        P, probe = self.split(jnp.abs(y))
        is_state = np.arange(self.shape[-1]) < self.shape[-1] - 1
        root = jnp.sqrt(jnp.diagonal(P, axis1=-2, axis2=-1)) * is_state
        P = jnp.maximum(P, root[..., :, None] * root[..., None, :])
        probe = jnp.where(is_state, 10 * (1 + jnp.max(probe * is_state)), jnp.inf)
        probe = jnp.broadcast_to(probe, self.shape[:-1])
        return jnp.concatenate([P.ravel(), probe.ravel()])


def _field(elapsed: Any, y: Array, system: System) -> Array:
    return system.linearised(elapsed, y)[0]


def _largest(x: Array) -> Scalar:
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)))


class _Controller(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's controller on `System.magnitude`. It stops when the steps collapse."""

    inner: diffrax.PIDController

    @property
    def rtol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.rtol

    @property
    def atol(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.atol

    @property
    def norm(self) -> Any:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.inner.norm

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(
        self,
        terms: Any,
        t0: Any,
        t1: Any,
        y0: Any,
        dt0: Any,
        args: Any,
        func: Any,
        error_order: Any,
    ) -> Any:
        end, state = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return end, (state, jax.lax.stop_gradient(end - t0))

    def adapt_step_size(
        self,
        t0: Any,
        t1: Any,
        y0: Any,
        y1_candidate: Any,
        args: Any,
        y_error: Any,
        error_order: Any,
        controller_state: Any,
    ) -> Any:
        state, planned = controller_state
        start, end, y0, y1, error = jax.lax.stop_gradient((t0, t1, y0, y1_candidate, y_error))
        size = args.magnitude(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        error = jnp.where(jnp.isfinite(y1), error, jnp.inf)
        keep, _, dt, jumped, state, result = self.inner.adapt_step_size(
            start - end, jnp.zeros_like(end), size, size, args, error, error_order, state
        )
        dt = jnp.where(keep, dt, dt + (end - start))
        # A step that a break cut short says nothing against the planned size.
        dt = jnp.where(keep & (end - start < 0.5 * planned), jnp.maximum(dt, planned), dt)
        dt = jax.lax.stop_gradient(dt)
        info = jnp.finfo(dt.dtype)
        collapsed = ~(dt > 2 * info.eps * start + info.tiny**0.5)
        result = diffrax.RESULTS.where(collapsed, diffrax.RESULTS.dt_min_reached, result)
        following = jnp.where(keep, t1, t0)
        return keep, following, following + dt, jumped, (state, dt), result


def integrate(
    equation: Equation, timeline: Timeline, elapsed: Float[Array, " times"] | None, options: Options
) -> Run:
    """Integrate over the timeline; store the sorted times `elapsed`, or else every step."""
    start = equation.start()
    system = System(equation, timeline, start.shape)
    span = timeline.tf - timeline.t0
    legal = (span > 0) & jnp.isfinite(span) & jnp.all(jnp.isfinite(start))
    span = jnp.where(legal, span, 0)

    controller: Any = _Controller(
        diffrax.PIDController(options.rtol, options.atol, _largest, dtmax=options.longest_step)
    )
    if (jump_ts := timeline.jump_ts()) is not None:
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jump_ts)
    saves = [diffrax.SubSaveAt(t1=True)]
    if elapsed is not None:
        elapsed = jnp.where(elapsed >= span, span, jnp.where(elapsed > 0, elapsed, 0))
        saves.append(diffrax.SubSaveAt(ts=elapsed, fn=lambda t, y, args: y[: start.size]))
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(_field),
        options.solver if elapsed is not None else Sampling(options.solver),
        jnp.zeros_like(span),
        span,
        jax.lax.stop_gradient(span) / 32,
        system.start(),
        system,
        saveat=diffrax.SaveAt(subs=saves, dense=elapsed is None),
        stepsize_controller=controller,
        adjoint=options.adjoint,
        max_steps=options.max_steps,
        throw=False,
    )
    if elapsed is None:
        output = Dense(solution.interpolation.ts, solution.interpolation.infos["samples"])
    else:
        output = solution.ys[1]
    system, span, done, last = jax.lax.stop_gradient(
        (system, span, solution.ts[0][0], solution.ys[0][0, : start.size])
    )
    status, reached = _diagnose(system, solution.result, span, done, last)
    status = jnp.where(legal, status, Status.INVALID_INPUT).astype(jnp.int32)
    return Run(output, status, reached, solution.stats["num_steps"])


def _diagnose(
    system: System, result: diffrax.RESULTS, span: Scalar, done: Scalar, last: Array
) -> tuple[Int[Array, ""], Scalar]:
    """The status, and the time just past the last good step."""
    timeline = system.timeline
    reached = timeline.time(done + 16 * resolution(timeline.t0, timeline.tf))
    # The share of the floating-point exponent that is used up.
    used = jnp.log(_largest(last)) / np.log(np.finfo(last.dtype).max)
    out_of_steps = result == diffrax.RESULTS.max_steps_reached
    overflow = jnp.where(out_of_steps, (used > 0.25) & (used * span > done), used > 0.45)
    status = jnp.where(out_of_steps, Status.MAX_STEPS, Status.ESCAPED)
    status = jnp.where(overflow, Status.OVERFLOW, status)
    status = jnp.where(result == diffrax.RESULTS.successful, Status.OK, status)
    return jnp.where(system.equation.valid(reached), status, Status.INVALID_INPUT), reached
