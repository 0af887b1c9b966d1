"""The choice of step sizes."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jlqgp._common.arrays import Scalar, max_abs
from jlqgp._problem.horizon import time_resolution

from .flat_state import FlatSystem
from .types import Flag, FlatState, StepTime, Tolerance

# The state of Diffrax's controller, and the size that was planned for the present step.
ControllerState = tuple[PyTree, Scalar]


class StepController(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's PID controller, with errors relative to `FlatSystem.magnitude`.

    It ends the integration when the steps shrink to rounding size, as they do where P escapes.
    """

    inner: diffrax.PIDController
    first: Scalar  # the size of the first step

    # Diffrax's implicit solvers take their tolerances from these.
    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore
    atol = property(lambda self: self.inner.atol)  # pyright: ignore
    norm = property(lambda self: self.inner.norm)  # pyright: ignore

    def __init__(
        self, rtol: Tolerance, atol: Tolerance, first: Scalar, longest: Scalar | None
    ) -> None:
        self.inner, self.first = diffrax.PIDController(rtol, atol, max_abs, dtmax=longest), first

    def wrap(self, direction: ArrayLike) -> "StepController":
        return self

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        dt0: StepTime | None,
        args: FlatSystem,
        func: Callable[..., FlatState],
        error_order: PyTree[float],
    ) -> tuple[StepTime, ControllerState]:
        # The first step is given here, because Diffrax checks its own dt0 by a host callback.
        end, state = self.inner.init(terms, t0, t1, y0, self.first, args, func, error_order)
        return end, (state, jax.lax.stop_gradient(end - t0))

    def adapt_step_size(
        self,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        y1_candidate: FlatState,
        args: FlatSystem,
        y_error: FlatState,
        error_order: PyTree[float],
        controller_state: ControllerState,
    ) -> tuple[Flag, StepTime, StepTime, Flag, ControllerState, diffrax.RESULTS]:
        state, planned = controller_state
        start, end, y0, y1, error = jax.lax.stop_gradient((t0, t1, y0, y1_candidate, y_error))
        size = args.magnitude(jnp.maximum(jnp.abs(y0), jnp.abs(y1)))
        if args.axis.may_be_steep or args.equation.may_be_steep:
            # The rounding of time makes the values of a steep coefficient noisy. An entry that
            # passes through 0 need be no more exact than its own move in one such rounding.
            blur = time_resolution(args.axis.t0, args.axis.tf) / 2
            move = jnp.abs(y1 - y0) * blur / jnp.maximum(end - start, blur)
            size = jnp.fmax(size, move / self.rtol)
        # An entry that leaves zero at an undeclared jump has no size yet to judge its error by. It
        # is enough to find that jump to within the rounding of time.
        is_found = end - start <= 64 * jnp.finfo(end.dtype).eps * start
        error = jnp.where(is_found & (y0 == 0) & jnp.isfinite(error), 0, error)
        error = jnp.where(jnp.isfinite(y1), error, jnp.inf)
        # The step is shifted to end at 0, so that the next step's end comes back as its size, with
        # no digits lost. After a rejection that end is counted from this step's start.
        keep, _, dt, jumped, state, result = self.inner.adapt_step_size(
            start - end, jnp.zeros_like(end), size, size, args, error, error_order, state
        )
        dt = jnp.where(keep, dt, dt + (end - start))
        # If a break cut this step short, the size that was planned for it is still good.
        dt = jnp.where(keep & (end - start < 0.5 * planned), jnp.maximum(dt, planned), dt)
        dt = jax.lax.stop_gradient(dt)
        info = jnp.finfo(dt.dtype)
        collapsed = ~(dt > 2 * info.eps * start + info.tiny**0.5)
        if args.equation.has_edge:
            # On the edge, steps too short to change P would be accepted without end. After a NaN,
            # `NanGuard` makes every error infinite.
            collapsed |= jnp.isinf(error[0]) & (end - start < info.eps**0.75 * start)
        result = diffrax.RESULTS.where(collapsed, diffrax.RESULTS.dt_min_reached, result)
        next_start = jnp.where(keep, t1, t0)
        return keep, next_start, next_start + dt, jumped, (state, dt), result

    def judge(
        self,
        system: FlatSystem,
        start: Scalar,
        end: Scalar,
        planned: Scalar,
        y0: FlatState,
        y1: FlatState,
        error: FlatState,
        order: int,
    ) -> tuple[Flag, Scalar, Flag]:
        """For a step outside Diffrax's loop: whether to keep it, the next size, and if that is nil.

        The controller has no memory that matters, since it is of the integral kind.
        """
        unused: PyTree = None
        _, (state, _) = self.init(unused, start, end, y0, None, system, unused, order)
        error = jnp.where(jnp.isnan(error), jnp.inf, error)
        keep, *_, (_, size), result = self.adapt_step_size(
            start, end, y0, y1, system, error, order, (state, planned)
        )
        return keep, size, result != diffrax.RESULTS.successful
