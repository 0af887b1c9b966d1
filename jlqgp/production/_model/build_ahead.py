"""The stock that what is known calls for: orders, busy periods, closures, stops and `end_stock`."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import compute_once

from .array_ops import least, pick, positive_part
from .line import Line
from .stage_loops import accumulated, before_each, stacked
from .timeline import Segment


def _before_shipping(due: Array, after: Array, cushion: Array) -> Array:
    """The stock that ships an order, and leaves what is needed after it, or else `cushion`."""
    return due + jnp.where((due > 0) & (cushion > after), cushion, after)


class BuildAhead(eqx.Module):
    """The least stock with which a stage working at `pace` still meets all demand in time.

    Each order should leave `cushion` pieces to spare. The arrays hold the values just before the
    end of each segment of the timeline, before any order that is due then is shipped.
    """

    pace: Float[Array, "K 1"]  # the pieces per working hour that each stage is counted on to make
    needed: Float[Array, "segments K"]  # the least stock

    @classmethod
    def of(cls, line: Line, pace: Float[Array, " K"], cushion: Float[Array, " K"]) -> "BuildAhead":
        timeline = line.timeline
        hours, working = timeline.hours(line.plant.horizon)

        def step_back(after: Array, segment: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            """From the stock needed after a segment, that needed at its start and at its end."""
            due, wanted, working = segment
            needed = _before_shipping(due, after, cushion)
            return positive_part(needed + wanted - pace * working), needed

        segments = timeline.due, timeline.demand * hours, working
        return cls(pace[:, None], jax.lax.scan(step_back, 0 * pace, segments, reverse=True)[1])

    def stock(self, segment: Segment, to_end: Float[Array, " P"]) -> Float[Array, "K P"]:
        """The stock to have `to_end` hours before the segment or the horizon ends."""
        pace = self.pace if segment.working is None else self.pace * segment.working
        return compute_once(
            positive_part(self.needed[segment.index].T + (segment.demand - pace) * to_end)
        )


class BuildAroundStops(eqx.Module):
    """As `BuildAhead`, with the stages coupled, so that one's stop moves the others' work too.

    Each stage's pace is in proportion to its known capacity. A stage must also be at least as far
    ahead as the next one, and no further than the buffer between them allows.
    """

    pace: Float[Array, "segments K"]
    needed: Float[Array, "segments K"]

    @classmethod
    def of(
        cls,
        line: Line,
        pace: Float[Array, " K"],
        cushion: Float[Array, " K"],
        *,
        blind: bool = False,
    ) -> "BuildAroundStops":
        """`pace` holds at the slowest stage's capacity. `blind` ignores stops and `end_stock`."""
        timeline = line.timeline
        hours, _ = timeline.hours(line.plant.horizon)
        slowest = line.by_stage(line.workstations.rate).min()
        paces = pace / slowest * line.known_capacity(stops=not blind)

        def step_back(after: Array, segment: tuple[Array, Array]) -> tuple[Array, Array]:
            due, lacking = segment
            needed = _coupled(line, _before_shipping(due, after, cushion))
            return _coupled(line, positive_part(needed + lacking)), needed

        segments = timeline.due, (timeline.demand[:, None] - paces) * hours[:, None]
        last = 0 * pace if blind else line.end_surplus
        return cls(paces, jax.lax.scan(step_back, last, segments, reverse=True)[1])

    def stock(self, line: Line, segment: Segment, to_end: Float[Array, " P"]) -> Array:
        """The stock to have `to_end` hours before the segment or the horizon ends."""
        pace, needed = self.pace[segment.index].T, self.needed[segment.index].T
        own = compute_once(positive_part(needed + (segment.demand - pace) * to_end))
        return compute_once(_coupled(line, own))


def _coupled(line: Line, surplus: Float[Array, "K *P"]) -> Float[Array, "K *P"]:
    """The least surpluses from these on that leave no buffer below 0 or above its size."""

    def ahead(next_one: Array | None, own: Array) -> Array:
        return own if next_one is None else jnp.where(own < next_one, next_one, own)

    def near(before: Array | None, own: Array, room: Array) -> Array:
        return own if before is None else jnp.where(before - own > room, before - room, own)

    rows = accumulated(ahead, surplus, upstream=True)
    if line.room is not None:
        rows = accumulated(near, rows, before_each(line.room[:, 0]))
    return stacked(rows)


class StockBounds(eqx.Module):
    """The least and the most surplus that can be of use, just before the end of each segment."""

    due: Float[Array, "segments 1"]  # the order that falls due then
    until_open: Float[Array, "segments 1"]  # all demand from then until there is working time again
    outstanding: Float[Array, "segments 1"]  # all demand from then to the horizon

    @classmethod
    def of(cls, line: Line) -> "StockBounds":
        timeline = line.timeline
        hours, working = timeline.hours(line.plant.horizon)
        due, wanted = timeline.due, timeline.demand * hours

        def step_back(after: Array, segment: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            due, wanted, working = segment
            return jnp.where(working > 0, 0, after + due + wanted), after + due

        _, until_open = jax.lax.scan(step_back, 0 * due[0], (due, wanted, working), reverse=True)
        outstanding = jax.lax.cumsum(due + wanted, reverse=True) - wanted
        return cls(due[:, None], until_open[:, None], outstanding[:, None])

    def at(self, line: Line, segment: Segment, to_end: Float[Array, " P"]) -> tuple[Array, Array]:
        """The least and the most surplus to have `to_end` hours before the segment ends.

        The least leaves no backlog, and the most covers all that is wanted up to the horizon.
        """
        most = pick(self.outstanding, segment.index) + segment.demand * to_end
        fewest = least(jnp.where(to_end > 0, 0, pick(self.due, segment.index)), most)
        if line.end_stock is None:
            return fewest, most
        most += line.end_surplus[:, None]
        return jnp.where((to_end > 0) | (segment.end < line.plant.horizon), fewest, most), most
