"""The times at which a held control is chosen: t0, t0 + hold, and so on, but never tf."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from jlqgp._common.arrays import Scalar, Tree, as_array, straight_through
from jlqgp._common.derivatives import is_differentiated
from jlqgp._common.tracing import concrete_or_none

from .clock import can_move_breaks, move_breaks
from .coefficients import is_varying
from .horizon import bound_drift, time_resolution, time_slack


class SampleTimes(eqx.Module):
    """The samples of a horizon, in time that counts from its start."""

    hold: Scalar
    span: Scalar  # the length of the horizon
    slack: Scalar  # how far a time may be from a sample by rounding
    count: Int[Array, ""]  # 0 if the horizon or `hold` is invalid

    def __init__(self, t0: Scalar, tf: Scalar, hold: Scalar) -> None:
        self.hold, self.span = hold, tf - t0
        self.slack = jax.lax.stop_gradient(jnp.minimum(time_slack(t0, tf), hold / 4))
        is_valid = (hold > 0) & (self.span > 0) & jnp.isfinite(hold + self.span)
        count = jnp.clip(jnp.ceil((self.span - self.slack) / hold), 1, 2**30)
        self.count = jnp.where(is_valid, count, 0).astype(jnp.int32)

    def time(self, number: Int[Array, ""]) -> Scalar:
        """The time of a sample. The number `count` stands for the end of the horizon."""
        return jnp.where(number < self.count, number * self.hold, self.span)

    def latest(self, t: Array) -> Int[Array, "..."]:
        """The number of the last sample at or before t, or `count` at the end of the horizon."""
        number = jnp.clip(jnp.floor((t + self.slack) / self.hold), 0, self.count - 1)
        return jnp.where(t >= self.span - self.slack, self.count, number.astype(jnp.int32))

    def includes(self, t: Array) -> Bool[Array, "..."]:
        """Whether t is a sample or the end of the horizon."""
        return jnp.abs(t - self.time(self.latest(t))) <= 2 * self.slack

    def correct_drift(self, t: Array, t0: Scalar) -> Array:
        """The sample that a clock kept as `t += hold` from t0 means by t, or else t itself."""
        number = jnp.clip(jnp.round(t / self.hold), 0, self.count)
        sample = number * self.hold
        # A clock that is off by a good part of the hold no longer tells which sample it means.
        drift = jnp.minimum(bound_drift(t0, t0 + t, number), self.hold / 20)
        return straight_through(t, jnp.where(jnp.abs(t - sample) <= drift, sample, t))

    @property
    def instant(self) -> Scalar:
        """A time that is just long enough to tell after from before, anywhere in the horizon."""
        return 4 * time_resolution(jnp.zeros_like(self.span), self.span)

    def with_breaks_inside(self, tree: Tree) -> Tree:
        """The tree with each step of a coefficient that falls on a sample put just there.

        If a derivative moves the one or the other, the step comes an instant later. Between two
        intervals, neither would give its time that derivative.
        """

        def moved(node: object) -> object:
            if not can_move_breaks(node):
                return node
            number = self.latest(node.breaks)
            is_on = self.includes(node.breaks) & (number > 0) & (number < self.count)
            delay = self.instant * is_differentiated((node.breaks, self.hold, self.span))
            later = jnp.where(is_on, self.time(number) + delay, node.breaks)
            return move_breaks(node, straight_through(node.breaks, later))

        return jax.tree.map(moved, tree, is_leaf=is_varying)


def as_duration(value: ArrayLike | None, name: str) -> Scalar | None:
    """Convert and check a user's length of time, such as `hold`."""
    if value is None:
        return None
    duration = as_array(value, name)
    known = concrete_or_none(duration)
    if isinstance(value, bool) or duration.ndim or not (known is None or 0 < known < np.inf):
        raise ValueError(f"{name} must be one positive length of time, got {value!r:.60}.")
    return duration
