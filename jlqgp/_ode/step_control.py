"""The choice of step sizes."""

from typing import Any

import diffrax
import jax
import jax.numpy as jnp

from jlqgp._common.arrays import Scalar, max_abs


class StepController(diffrax.AbstractAdaptiveStepSizeController):
    """Diffrax's controller on `System.magnitude`. It stops when the steps collapse."""

    inner: diffrax.PIDController

    # Diffrax's implicit solvers take their tolerances from these.
    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore
    atol = property(lambda self: self.inner.atol)  # pyright: ignore
    norm = property(lambda self: self.inner.norm)  # pyright: ignore

    def __init__(self, rtol: Scalar, atol: Scalar, longest: Scalar | None) -> None:
        self.inner = diffrax.PIDController(rtol, atol, max_abs, dtmax=longest)

    def wrap(self, direction: Any) -> "StepController":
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
        # Chosen here, because Diffrax checks a given dt0 by a host callback.
        dt0 = jax.lax.stop_gradient(t1 - t0) / 32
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
