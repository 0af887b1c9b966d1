"""What is known in advance, as one list of segments: demand steps, orders and working time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .plant import Calendar, Plant


class Segment(eqx.Module):
    """The segment of the timeline that each path is in: its end, demand rate and working state."""

    index: Int[Array, " P"]
    end: Float[Array, " #P"]
    demand: Float[Array, " #P"]
    working: Bool[Array, " P"] | None


class Timeline(eqx.Module):
    """The horizon, cut into segments in which neither the demand rate nor working time changes.

    Each order falls due at the end of a segment of its own, so a segment may have no length.
    """

    ends: Float[Array, " segments"]  # the last is inf
    demand: Float[Array, " segments"]
    working: Bool[Array, " segments"] | None  # None without a calendar
    order: Int[Array, " segments"]  # the order due at its end, or the number of orders if none is
    quantity: Float[Array, " orders"]

    @classmethod
    def of(cls, plant: Plant) -> "Timeline":
        demand, calendar = plant.demand, plant.calendar
        shifts = [] if calendar is None else [calendar.opens, calendar.closes]
        # The orders come first, so that an index into `breaks` is also the number of an order.
        breaks = jnp.concatenate([demand.due, demand.starts[1:], *shifts])
        order = jnp.argsort(breaks, stable=True)
        begins = jnp.concatenate([jnp.zeros(1), breaks[order]])

        def passed(times: Float[Array, " n"]) -> Int[Array, " segments"]:
            """How many of these times lie at or before the start of each segment."""
            return jnp.searchsorted(times, begins, side="right", method="sort")

        return cls(
            ends=jnp.append(breaks[order], jnp.inf),
            demand=demand.rates[passed(demand.starts) - 1],
            working=None if calendar is None else passed(calendar.opens) > passed(calendar.closes),
            order=jnp.minimum(jnp.append(order, breaks.size), demand.due.size),
            quantity=demand.quantity,
        )

    @property
    def constant(self) -> bool:
        """Whether there is one segment only: steady demand, no orders and no calendar."""
        return self.ends.size == 1

    @property
    def orders(self) -> int:
        return self.quantity.size

    def index_at(self, time: Float[Array, ""]) -> Int[Array, ""]:
        """The segment after everything that falls at or before `time`."""
        return jnp.sum(self.ends <= time, dtype=jnp.int32)

    def segment(self, index: Int[Array, " P"]) -> Segment:
        if self.constant:
            return Segment(index, self.ends, self.demand, None)
        working = None if self.working is None else self.working[index]
        return Segment(index, self.ends[index], self.demand[index], working)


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
    return jnp.diff(edges) @ plant.demand.rates + jnp.sum(plant.demand.quantity)
