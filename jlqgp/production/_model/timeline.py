"""What is known in advance, as one list of segments: demand, working time and known stops."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .plant import MAINTENANCE, UP, Calendar, LineState, Plant


class Segment(eqx.Module):
    """The segment of the timeline that each path is in. The fields are those of `Timeline`."""

    index: Int[Array, " P"]
    end: Float[Array, " #P"]
    demand: Float[Array, " #P"]
    working: Bool[Array, " P"] | None
    planned: Bool[Array, "W P"] | None = None
    awaited: Bool[Array, "W P"] | None = None


class Timeline(eqx.Module):
    """The horizon, cut into segments in which nothing that is known in advance changes.

    Each order falls due at the end of a segment of its own, so a segment may have no length.
    """

    ends: Float[Array, " segments"]  # the last is inf
    demand: Float[Array, " segments"]
    working: Bool[Array, " segments"] | None  # None without a calendar
    order: Int[Array, " segments"]  # the order due at its end, or the number of orders if none is
    quantity: Float[Array, " orders"]
    planned: Bool[Array, "segments W"] | None  # whether each workstation is in a planned stop
    # Whether it is still in the stop that it was in at the start, if the end of that is known.
    awaited: Bool[Array, "segments W"] | None
    # The share of its top rate that those two kinds of stop leave; None if there are neither.
    share_left: Float[Array, "segments W"] | None
    ends_shift: Bool[Array, " segments"] | None  # None unless the policy works by shifts

    @classmethod
    def of(
        cls,
        plant: Plant,
        start: LineState | None = None,
        handovers: Float[Array, " handovers"] | None = None,
    ) -> "Timeline":
        """The timeline of a plant.

        Args:
            plant: the line.
            start: a state whose stops the policy knows the ends of, as far as it gives them.
            handovers: the changes of shift inside working time, for a policy that works by shifts.
        """
        demand, calendar, stops = plant.demand, plant.calendar, plant.planned_stops
        until = _known_ends(start)
        # The orders come first, so that an index into `breaks` is also the number of an order. The
        # shifts come last, so that a new one begins after all else that happens at that moment.
        others = [demand.due, demand.starts[1:]]
        others += [] if stops is None else [stops.begins, stops.ends]
        others += [] if until is None else [jnp.where(until > 0, until, jnp.inf)]
        shifts = [] if calendar is None else [calendar.opens, calendar.closes]
        shifts += [] if handovers is None else [handovers]
        breaks = jnp.concatenate([*others, *shifts])
        order = jnp.argsort(breaks, stable=True)
        begins, ends = jnp.append(0, breaks[order]), jnp.append(breaks[order], jnp.inf)
        order = jnp.append(order, breaks.size)

        def passed(times: Float[Array, " n"]) -> Int[Array, " segments"]:
            """How many of these times lie at or before the start of each segment."""
            return jnp.searchsorted(times, begins, side="right", method="sort")

        planned = _in_planned_stop(plant, begins)
        awaited = None if until is None else begins[:, None] < until
        ends_shift = (order >= sum(x.size for x in others)) | (ends > plant.horizon)
        return cls(
            ends=ends,
            demand=demand.rates[passed(demand.starts) - 1],
            working=None if calendar is None else passed(calendar.opens) > passed(calendar.closes),
            order=jnp.minimum(order, demand.due.size),
            quantity=demand.quantity,
            planned=planned,
            awaited=awaited,
            share_left=_share_left(plant, start, planned, awaited),
            ends_shift=None if handovers is None else ends_shift,
        )

    @property
    def constant(self) -> bool:
        """Whether there is one segment only, so that no path ever leaves it."""
        return self.ends.size == 1

    @property
    def orders(self) -> int:
        return self.quantity.size

    @property
    def due(self) -> Float[Array, " segments"]:
        """The pieces that fall due at the end of each segment."""
        return jnp.append(self.quantity, 0)[self.order]

    def hours(self, horizon: Float[Array, ""]) -> tuple[Array, Array]:
        """The length of each segment up to the horizon, and its working time."""
        hours = jnp.diff(jnp.minimum(self.ends, horizon), prepend=0)
        return hours, hours if self.working is None else hours * self.working

    def index_at(self, time: Float[Array, ""]) -> Int[Array, ""]:
        """The segment after everything that falls at or before `time`."""
        return jnp.sum(self.ends <= time, dtype=jnp.int32)

    def first_index(self, time: Float[Array, ""]) -> Int[Array, ""]:
        """The segment in which a run from `time` begins. It ships the orders due just then."""
        has_overdue = jnp.any((self.ends == time) & (self.order < self.orders))
        before = jnp.sum(self.ends < time, dtype=jnp.int32)
        return jnp.where(has_overdue, before, self.index_at(time))

    def segment(self, index: Int[Array, " P"]) -> Segment:
        if self.constant:
            return Segment(index, self.ends, self.demand, None)
        flags = (
            None if x is None else x[index].T for x in (self.working, self.planned, self.awaited)
        )
        return Segment(index, self.ends[index], self.demand[index], *flags)


def _known_ends(start: LineState | None) -> Float[Array, " W"] | None:
    """When each stop of the start ends, and 0 if there is none or its end is not known."""
    if start is None or start.until is None:
        return None
    return jnp.where((start.status != UP) & ~jnp.isnan(start.until), start.until, 0)


def _in_planned_stop(
    plant: Plant, begins: Float[Array, " segments"]
) -> Bool[Array, "segments W"] | None:
    """Whether more planned stops of a workstation have begun than ended, in each segment."""
    if (stops := plant.planned_stops) is None:
        return None
    changes = jnp.zeros((begins.size, len(plant.workstations.names)), jnp.int32)
    for times, change in ((stops.begins, 1), (stops.ends, -1)):
        segment = jnp.searchsorted(begins, times, method="sort")
        changes = changes.at[segment, stops.workstation].add(change)
    return jnp.cumsum(changes, axis=0) > 0


def _share_left(
    plant: Plant,
    start: LineState | None,
    planned: Bool[Array, "segments W"] | None,
    awaited: Bool[Array, "segments W"] | None,
) -> Float[Array, "segments W"] | None:
    share, in_pm = None, plant.workstations.pm_capacity
    if start is not None and awaited is not None:
        kept = 0.0 if in_pm is None else jnp.where(start.status == MAINTENANCE, in_pm, 0)
        share = jnp.where(awaited, kept, 1.0)
    return share if planned is None else jnp.where(planned, 0.0, 1.0 if share is None else share)


def has_steady_demand(plant: Plant) -> bool:
    """Whether demand has one rate, with no orders and no closed hours to build ahead for."""
    return plant.calendar is None and plant.demand.due.size + plant.demand.starts.size == 1


def next_multiple(time: Array, period: Float[Array, ""]) -> tuple[Array, Array]:
    """The first multiple of `period` after `time`: its number, and the time itself."""
    # Take the nearest multiple and then compare, so that rounding cannot return `time` itself.
    number = jnp.floor(jax.lax.stop_gradient(time) / period + 0.5)
    number += number * period <= time
    return number, number * period


def working_hours(
    calendar: Calendar | None, begin: Float[Array, "*n"], end: Float[Array, "*n"]
) -> Float[Array, "*n"]:
    """The working time between two moments."""
    if calendar is None:
        return end - begin
    opens = jnp.maximum(calendar.opens, begin[..., None])
    closes = jnp.minimum(calendar.closes, end[..., None])
    return jnp.sum(jnp.maximum(closes - opens, 0), axis=-1)


def total_demand(plant: Plant) -> Float[Array, ""]:
    """The pieces wanted over the whole horizon."""
    edges = jnp.minimum(jnp.append(plant.demand.starts, jnp.inf), plant.horizon)
    return jnp.sum(jnp.diff(edges) * plant.demand.rates) + jnp.sum(plant.demand.quantity)
