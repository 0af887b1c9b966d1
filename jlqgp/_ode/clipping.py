"""Ending steps at many breaks. Diffrax's own controller reads them all in every step."""

from collections.abc import Callable

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jlqgp._common.arrays import MOST_COUNTED, Scalar, narrow_down, straight_through

from .flat_state import FlatSystem
from .types import Flag, FlatState, StepTime

Controller = diffrax.AbstractAdaptiveStepSizeController


def clip_at_breaks(controller: Controller, jump_ts: Float[Array, " breaks"]) -> Controller:
    """A controller that ends a step just before each break, and starts the next just after it."""
    if len(jump_ts) <= MOST_COUNTED:
        return diffrax.ClipStepSizeController(controller, jump_ts=jump_ts)
    return _BisectingClip(controller, jump_ts)


def find_next_break(jump_ts: Float[Array, " breaks"], t: ArrayLike) -> Scalar:
    """The first break after t, or infinity."""
    near = narrow_down(jump_ts, lambda jumps: jumps <= t)
    return jnp.min(jnp.where(near > t, near, jnp.inf))


def _move_by_rounding(t: ArrayLike, towards: float) -> Scalar:
    t = jnp.asarray(t)
    moved = straight_through(t, jnp.nextafter(jax.lax.stop_gradient(t), towards))
    return jnp.where(jnp.isfinite(t), moved, t)


class _BisectingClip(Controller):
    """`diffrax.ClipStepSizeController` for a long, sorted list of jumps."""

    inner: Controller
    jump_ts: Float[Array, " breaks"]

    rtol = property(lambda self: self.inner.rtol)  # pyright: ignore
    atol = property(lambda self: self.inner.atol)  # pyright: ignore
    norm = property(lambda self: self.inner.norm)  # pyright: ignore

    def __init__(self, inner: Controller, jump_ts: Float[Array, " breaks"]) -> None:
        self.inner = inner
        self.jump_ts = jump_ts

    def wrap(self, direction: ArrayLike) -> "_BisectingClip":
        return self

    def _clip(self, start: StepTime, end: StepTime) -> Scalar:
        return jnp.minimum(end, _move_by_rounding(find_next_break(self.jump_ts, start), -jnp.inf))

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
    ) -> tuple[StepTime, PyTree]:
        end, state = self.inner.init(terms, t0, t1, y0, dt0, args, func, error_order)
        return self._clip(t0, end), state

    def adapt_step_size(
        self,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        y1_candidate: FlatState,
        args: FlatSystem,
        y_error: FlatState,
        error_order: PyTree[float],
        controller_state: PyTree,
    ) -> tuple[Flag, StepTime, StepTime, Flag, PyTree, diffrax.RESULTS]:
        keep, start, end, _, state, result = self.inner.adapt_step_size(
            t0, t1, y0, y1_candidate, args, y_error, error_order, controller_state
        )
        jump = find_next_break(self.jump_ts, start)
        has_jumped = _move_by_rounding(start, jnp.inf) == jump
        start = jnp.where(has_jumped, _move_by_rounding(jump, jnp.inf), start)
        end = jnp.maximum(end, _move_by_rounding(start, jnp.inf))
        return keep, start, self._clip(start, end), has_jumped, state, result
