"""What each shift must achieve, as tables over the timeline that every path reads."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlqgp.production._model.array_ops import least
from jlqgp.production._model.build_ahead import BuildAroundStops, StockBounds
from jlqgp.production._model.line import Line, downstream_sum

Table = Float[Array, "segments K"]


class ShiftGoals(eqx.Module):
    """For each segment, the rest of its shift as seen from the segment's end, before shipping."""

    shift: Int[Array, " segments"]  # the number of the shift. Closed hours count as shifts too.
    ends: Float[Array, " segments"]  # when that shift ends
    done: Table  # the surplus with which a stage need make no more in the shift
    in_time: Table  # the least surplus from which it still gets there, and ships each order
    capacity: Table  # its capacity in the segment, allowing for the stops that are known
    capacity_after: Table  # the pieces that it can make in the rest of the shift
    leaving: Float[Array, " segments"]  # the finished pieces that leave before the shift ends
    ever: Table  # the most surplus that will be of use by the horizon

    @classmethod
    def of(
        cls,
        line: Line,
        knots: Float[Array, " knots"],
        stock: Float[Array, "K knots"],
        pace: Float[Array, " K"],
        cushion: Float[Array, " K"],
        speed: Float[Array, " K"],
    ) -> "ShiftGoals":
        """The goals for these weights of a `QuotaPolicy`."""
        timeline, horizon = line.timeline, line.plant.horizon
        assert timeline.ends_shift is not None
        hours, working = timeline.hours(horizon)
        due, capacity, bounds = timeline.due[:, None], line.known_capacity(), StockBounds.of(line)
        ends, wanted = jnp.minimum(timeline.ends, horizon), timeline.demand * hours
        safety = jax.vmap(lambda row: jnp.interp(horizon - ends, knots, row), out_axes=1)(stock)
        works_later = jax.lax.cumsum(working, reverse=True) > working
        # At a shift's end, never plan a backlog before the line opens again, nor more than will
        # ever be sold. Inside a shift only the orders bind.
        most = bounds.outstanding + line.end_surplus
        fewest = jnp.where(works_later[:, None], bounds.until_open, most)
        goal = BuildAroundStops.of(line, pace, cushion).needed + safety
        inside = due + jnp.where(due > 0, cushion, 0)
        goal = jnp.where(timeline.ends_shift[:, None], goal, inside)
        if line.plant.stages.good_share is not None:
            most += count_spares(line)
        goal = least(most, _highest(goal, fewest))

        def step_back(later: tuple[Array, ...], segment: tuple[Array, ...]) -> tuple[tuple, tuple]:
            """From the values at the next segment's start, those at this one's start and end."""
            done, in_time, can_make, leaving, shift_end = later
            last, end, goal, due, wanted, made = segment
            done = jnp.where(last, goal, _highest(done + due, goal))
            in_time = jnp.where(last, goal, _highest(in_time + due, goal))
            can_make, shift_end = jnp.where(last, 0, can_make), jnp.where(last, end, shift_end)
            # An order at the very end of the shift makes no room for what is made in it.
            leaving = jnp.where(end < shift_end, leaving + due[0], 0)
            at_start = done + wanted, in_time + wanted - speed * made, can_make + made
            at_end = shift_end, done, in_time, can_make, leaving
            return (*at_start, leaving + wanted, shift_end), at_end

        segments = timeline.ends_shift, ends, goal, due, wanted, capacity * hours[:, None]
        nothing = (*[0 * goal[0]] * 3, 0 * ends[0], 0 * ends[0])
        _, (ends, done, in_time, after, leaving) = jax.lax.scan(
            step_back, nothing, segments, reverse=True
        )
        shift = jnp.cumsum(timeline.ends_shift, dtype=jnp.int32) - timeline.ends_shift
        return cls(shift, ends, done, in_time, capacity, after, leaving, most)


def count_spares(line: Line) -> Float[Array, " K"]:
    """The pieces that each stage makes because, with scrap, later ones round their quantities up.

    Without them, a stage that had long finished would be started again to make just one.
    """
    return downstream_sum(line.finished_per_start) - line.finished_per_start


def _highest(a: Array, b: Array) -> Array:
    return -least(-a, -b)
