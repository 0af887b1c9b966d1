"""The steps that all paths share.

The horizon is cut into intervals at the breaks, the reviews, the saved times and the samples of a
held control, and each interval into steps. A step is given as a fraction of its interval. Gradients
hold these fractions fixed, and move the ends of the intervals.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import Scalar, entry, straight_through
from jlqgp._problem.horizon import time_resolution

# The horizon in bins, each with its own limit on steps. They are even, and then ever shorter
# towards tf, where gains may soar.
BIN_EDGES = np.concatenate([np.arange(31) / 32, 1 - 0.5 ** np.arange(5, 32), [1]])
Bins = Float[Array, " bins"]


# The part of the horizon that a ramp makes an interval of its own, whose fractions are fine enough.
_OPENING = 2.0**-10


class Ramp(eqx.Module):
    """A factor below 1 on the first steps, which rises with time. It resolves a fast start."""

    first: Scalar  # 1 if there is no need
    rise: Scalar  # in each unit of time

    @property
    def is_used(self) -> Bool[Array, ""]:
        return self.first < 1

    def is_resolved(self, span: Scalar, longest: Scalar) -> Bool[Array, ""]:
        """Whether floating point can hold the first step."""
        return ~self.is_used | (
            self.first * longest > 8 * jnp.finfo(span.dtype).eps * _OPENING * span
        )


class Cursor(eqx.Module):
    """Where on the grid a step starts."""

    number: Int[Array, ""]  # of the step, counted over the whole horizon
    edge: Int[Array, ""]  # the index of the next edge
    sample: Int[Array, ""]  # the number of the next sample
    after_sample: Bool[Array, ""]  # whether the interval starts at a sample, and at no edge
    remaining: Scalar  # the fraction of the interval that is still to go
    bin: Int[Array, ""]


class GridStep(eqx.Module):
    """One step of the grid."""

    cursor: Cursor
    following: Cursor
    start: Scalar  # of its interval
    end: Scalar  # of its interval
    width: Scalar  # as a fraction of the interval
    is_last: Bool[Array, ""]  # of its interval
    # What happens at its end. Only the last step of an interval has any of these.
    slot: Int[Array, ""]  # the index in `ts` to save at, or one that is out of range
    is_sample: Bool[Array, ""]
    is_review: Bool[Array, ""]


class TimeGrid(eqx.Module):
    """The intervals of the horizon, and the limits on steps."""

    edges: Float[
        Array, " edges"
    ]  # from t0 to tf. Samples are not listed, as they may be countless.
    slots: Int[Array, " edges"]  # the index in `ts` of each edge, or one that is out of range
    reviews: Bool[Array, " edges"]
    unmerged: Float[Array, " edges"]  # the same, before those that coincide were made equal
    count: Int[Array, ""]  # of the edges that are stepped to; any others are breaks at tf
    hold: Scalar | None  # the time between samples
    longest: Bins
    ramp: Ramp | None

    def __init__(
        self,
        horizon: tuple[Scalar, Scalar],
        breaks: Float[Array, " breaks"],
        reviews: Float[Array, " reviews"],
        ts: Float[Array, " times"] | None,
        hold: Scalar | None,
        longest: Scalar,
        ramp: Ramp | None,
    ) -> None:
        (t0, tf), ts = horizon, jnp.zeros(0) if ts is None else ts
        self.ramp = ramp
        if ramp is not None:
            breaks = jnp.append(breaks, jnp.where(ramp.is_used, t0 + _OPENING * (tf - t0), tf))
        # The first sample is taken at the end of an interval of no length.
        others = jnp.concatenate([breaks, t0[None][: hold is not None]])
        ends = jnp.concatenate([others, reviews, ts, tf[None]])
        ends = jnp.where(ends >= tf, tf, jnp.where(ends <= t0, t0, ends))
        order = np.zeros(1, int)
        self.count = jnp.int32(len(ends) + 1)
        unmerged = ends
        if len(ends) > 1:
            # Breaks from tf on come last and get no step, since the room for found ones is there.
            is_idle = (np.arange(len(ends)) < len(breaks)) & (ends >= tf)
            self.count -= jnp.sum(is_idle, dtype=jnp.int32)
            order = jnp.argsort(jnp.where(is_idle, jnp.inf, ends))
            unmerged = ends[order]
            # An interval of no length has no noise or jumps to stretch. So edges that coincide all
            # take the value, and with it the derivative, of the first in the list: a break, if any.
            apart = jnp.diff(unmerged, prepend=-jnp.inf) > 4 * time_resolution(t0, tf)
            group = jnp.cumsum(apart | (unmerged >= tf)) - 1
            ends = ends[jax.ops.segment_min(order, group, len(ends))[group]]
        self.unmerged = stop_gradient(jnp.append(t0, unmerged))
        # An edge's place in the list above tells whether it is a break, a review or a saved time.
        order = jnp.append(-1, order).astype(jnp.int32)
        slots = order - len(others) - len(reviews)
        self.edges, self.hold = jnp.append(t0, ends), hold
        self.slots = jnp.where(slots >= 0, slots, len(ts))
        self.reviews = (order >= len(others)) & (slots < 0)
        self.longest = jnp.full(len(BIN_EDGES) - 1, stop_gradient(longest))

    @property
    def t0(self) -> Scalar:
        return self.edges[0]

    @property
    def tf(self) -> Scalar:
        return self.edges[-1]

    def bin_edges(self) -> Float[Array, " bins+1"]:
        return self.t0 + (self.tf - self.t0) * BIN_EDGES.astype(self.edges.dtype)

    def with_limits(self, longest: Bins) -> "TimeGrid":
        return eqx.tree_at(lambda grid: grid.longest, self, longest)

    def steps_needed(self) -> Scalar:
        """About how many steps a path takes if it has no events."""
        longest = self.longest if self.hold is None else jnp.minimum(self.longest, self.hold)
        return stop_gradient(jnp.sum(jnp.diff(self.bin_edges()) / longest))

    def first(self) -> Cursor:
        zero = jnp.int32(0)
        return Cursor(zero, zero + 1, zero, jnp.array(False), jnp.ones_like(self.t0), zero)

    def has_ended(self, cursor: Cursor) -> Bool[Array, ""]:
        return cursor.edge >= self.count

    def bin_of(self, t: Scalar) -> Int[Array, ""]:
        left = stop_gradient((self.tf - t) / (self.tf - self.t0))
        late = jnp.minimum(26 - jnp.log2(jnp.maximum(left, 0)), len(BIN_EDGES) - 2)
        return jnp.where(left > 1 / 32, 32 * (1 - left), late).astype(jnp.int32)

    def step_at(self, cursor: Cursor) -> GridStep:
        """The step that starts at the cursor."""
        cursor, edge = stop_gradient(cursor), jnp.minimum(cursor.edge, len(self.edges) - 1)
        start, end, at_edge, at_sample = self._interval(cursor, edge)
        rest = cursor.remaining * stop_gradient(end - start)
        longest = entry(stop_gradient(self.longest), cursor.bin)
        if self.ramp is not None:
            elapsed = stop_gradient(start - self.t0 + (1 - cursor.remaining) * (end - start))
            longest *= jnp.minimum(self.ramp.first + self.ramp.rise * elapsed, 1)
        # The rest of the interval is divided evenly. The 1e-3 keeps rounding from adding a step.
        left = jnp.maximum(jnp.ceil(rest / longest - 1e-3), 1)
        is_last = ~(left > 1)
        # The width is what the rounded remainder shrinks by, so that the widths add up to 1.
        remaining = cursor.remaining - cursor.remaining / left
        width = cursor.remaining - remaining
        at_edge, at_sample = is_last & at_edge, is_last & at_sample
        following = Cursor(
            cursor.number + 1,
            cursor.edge + at_edge,
            cursor.sample + at_sample,
            jnp.where(is_last, ~at_edge, cursor.after_sample),
            jnp.where(is_last, 1, remaining),
            self.bin_of(end - remaining * (end - start)),
        )
        slot = jnp.where(at_edge, entry(self.slots, edge), jnp.iinfo(jnp.int32).max)
        is_review = at_edge & entry(self.reviews, edge)
        return GridStep(cursor, following, start, end, width, is_last, slot, at_sample, is_review)

    def _interval(self, cursor: Cursor, edge: Array) -> tuple[Array, Array, Array, Array]:
        """The start and end of an interval, and whether that end is an edge, and a sample."""
        start, end = entry(self.edges, cursor.edge - 1), entry(self.edges, edge)
        if self.hold is None:
            return start, end, jnp.array(True), jnp.array(False)
        sample, slack = self.t0 + cursor.sample * self.hold, 4 * time_resolution(self.t0, self.tf)
        at_edge, at_sample = (
            sample >= end - slack,
            (sample <= end + slack) & (sample < self.tf - slack),
        )
        start = jnp.where(cursor.after_sample, self.t0 + (cursor.sample - 1) * self.hold, start)
        return start, jnp.where(at_edge, end, sample), at_edge, at_sample

    def time(self, step: GridStep, offset: Array | float) -> Array:
        """The time at a further fraction `offset` of the interval from the step's start.

        It is kept a rounding error inside the interval, so that it crosses no break.
        """
        t = step.end - (step.cursor.remaining - offset) * (step.end - step.start)
        gap = time_resolution(self.t0, self.tf)
        if self.ramp is not None:  # Its first steps may be shorter than that.
            gap *= jnp.where(self.ramp.is_used & (step.start == self.t0), _OPENING, 1)
        first = jnp.maximum(step.start, entry(self.unmerged, step.cursor.edge - 1))
        last = jnp.minimum(step.end, entry(self.unmerged, step.cursor.edge))
        inside = jnp.clip(t, first + gap, last - gap)
        return straight_through(t, jnp.clip(inside, self.t0, self.tf - gap))

    def just_after(self, step: GridStep) -> Array:
        """The end of the step's interval, as a time of the interval that follows."""
        gap = time_resolution(self.t0, self.tf)
        return straight_through(step.end, jnp.minimum(step.end + gap, self.tf - gap))
