"""The horizon as the integrator sees it: time elapsed since one end, cut at the breaks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import (
    MOST_COUNTED,
    Scalar,
    Tree,
    narrow_down,
    sort_if_many,
    straight_through,
)
from jlqgp._common.derivatives import is_differentiated
from jlqgp._problem.clock import can_move_breaks, move_breaks
from jlqgp._problem.coefficients import breaks_in, in_order, is_varying, varying_in
from jlqgp._problem.horizon import clamp_inside, time_resolution

# Multiples of the golden ratio cover a horizon evenly, and seldom fall on a break or a zero.
SAMPLE_FRACTIONS = np.arange(1, 14) * 0.6180339887 % 1


class TimeAxis(eqx.Module):
    """Converts between the problem's time and the time elapsed since the integration started.

    Counting from the starting end keeps full precision in a stiff initial transient.
    """

    t0: Scalar
    tf: Scalar
    breaks: Float[Array, " breaks"]  # clipped to the horizon, and sorted if they are many
    is_valid: Bool[Array, ""]  # whether the horizon is finite, and it and the breaks are in order
    backward: bool = eqx.field(static=True)
    may_be_steep: bool = eqx.field(static=True)  # as a dense table and a narrow pulse are

    def elapsed(self, t: Array) -> Array:
        return self.tf - t if self.backward else t - self.t0

    def jump_ts(self) -> Float[Array, " breaks"] | None:
        """The elapsed times at which a step must end; infinite for breaks outside the horizon."""
        if not len(self.breaks):
            return None
        within = (self.breaks > self.t0) & (self.breaks < self.tf)
        return sort_if_many(jnp.where(within, self.elapsed(self.breaks), jnp.inf))

    def since_break(self, elapsed: Scalar) -> Scalar:
        """The time that has elapsed since the latest break, or since the start."""
        breaks = self.elapsed(self._breaks_near(elapsed))
        return elapsed - jnp.max(jnp.where(breaks <= elapsed, breaks, 0), initial=0)

    def sample_times(self) -> Float[Array, " times"]:
        """Times that show the coefficients' sizes: some spread evenly, and one after each break."""
        just_after = self.breaks + 8 * time_resolution(self.t0, self.tf)
        spread = self.t0 + (self.tf - self.t0) * SAMPLE_FRACTIONS.astype(self.t0.dtype)
        return clamp_inside(jnp.concatenate([spread, just_after]), self.t0, self.tf)

    def time(self, elapsed: Scalar) -> Scalar:
        """The time, on the same side of every break as `elapsed` is in spite of rounding."""
        t = self.tf - elapsed if self.backward else self.t0 + elapsed
        breaks = self._breaks_near(elapsed)
        earlier = self._is_earlier(breaks, elapsed)
        # The nearest breaks on either side bound the piece that `elapsed` lies in.
        start = jnp.max(jnp.where(earlier, breaks, self.t0), initial=-jnp.inf)
        end = jnp.min(jnp.where(earlier, self.tf, breaks), initial=jnp.inf)
        margin = time_resolution(self.t0, self.tf) / 2
        start, end = jnp.maximum(start, self.t0), jnp.minimum(end, self.tf)
        return straight_through(t, jnp.clip(t, start + margin, end - margin))

    def _is_earlier(self, breaks: Array, elapsed: Scalar) -> Bool[Array, "..."]:
        """Which breaks lie before the piece that `elapsed` is in, by the problem's time."""
        elapsed_breaks = self.elapsed(breaks)
        earlier = elapsed_breaks > elapsed if self.backward else elapsed_breaks <= elapsed
        return (earlier | (breaks <= self.t0)) & (breaks < self.tf)

    def _breaks_near(self, elapsed: Scalar) -> Float[Array, " few"]:
        return narrow_down(self.breaks, lambda breaks: self._is_earlier(breaks, elapsed))


def split_at_breaks(tree: Tree, t0: Scalar, tf: Scalar, *, backward: bool) -> tuple[Tree, TimeAxis]:
    """The time axis of a tree's coefficients, and the tree with its breaks on that time axis.

    Breaks that differ by rounding alone become one, so that their steps are taken together. Only a
    break whose derivative is wanted is kept a few rounding errors from the others. A step then lies
    between them, and each gets its own derivative in place of one getting the sum.
    """
    coefficients, breaks = varying_in(tree), breaks_in(tree)
    is_valid = (tf > t0) & jnp.isfinite(tf - t0) & in_order(tree)
    within = (breaks > t0) & (breaks < tf)
    if len(breaks) > 1 and any(map(can_move_breaks, coefficients)):
        flags = [jnp.full(c.breaks.size, is_differentiated(c.breaks)) for c in coefficients]
        times = jax.lax.stop_gradient(breaks)
        spaced = _space_out(times, within, jnp.concatenate(flags), 4 * time_resolution(t0, tf))
        breaks = jnp.where(within, straight_through(breaks, spaced), breaks)
        moved_breaks = iter(jnp.split(breaks, np.cumsum([c.breaks.size for c in coefficients])))

        def moved(node: object) -> object:
            times = next(moved_breaks) if is_varying(node) else None
            if can_move_breaks(node) and times is not None:
                return move_breaks(node, times.reshape(node.breaks.shape))
            return node

        tree = jax.tree.map(moved, tree, is_leaf=is_varying)
    breaks = jnp.where(within, breaks, jnp.where(breaks <= t0, t0, tf))
    has_cut_function = any(hasattr(c, "fn") and c.breaks.size for c in coefficients)
    may_be_steep = has_cut_function or len(breaks) > MOST_COUNTED
    return tree, TimeAxis(t0, tf, sort_if_many(breaks), is_valid, backward, may_be_steep)


def _space_out(
    breaks: Float[Array, " breaks"],
    within: Bool[Array, " breaks"],
    is_moving: Bool[Array, " breaks"],
    gap: Scalar,
) -> Float[Array, " breaks"]:
    """The breaks `within` the horizon, joined if they are closer than the gap, unless one moves."""
    order = jnp.argsort(breaks)
    times = jnp.where(within, breaks, -jnp.inf)[order]
    is_first = jnp.diff(times, prepend=-jnp.inf) > gap
    joined = jax.lax.cummax(jnp.where(is_first, times, -jnp.inf))
    is_moving = is_moving[order]
    spacing = gap * jnp.cumsum(is_moving | jnp.roll(is_moving, 1), dtype=times.dtype)
    # With the spacing taken off, a running maximum moves each break just far enough from the one
    # before it.
    ranked = joined - spacing
    return (joined + (jax.lax.cummax(ranked) - ranked))[jnp.argsort(order)]
