"""The plant in the form that the event loop wants.

Paths run side by side on the last axis of every array, where the compiler vectorises them, so a
plant's parameters are columns. Pieces are counted as the finished pieces they will become, which
takes yield out of everything else.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._common.arrays import compute_once

from .failure_kinds import as_clocks
from .plant import MAINTENANCE, UP, Plant, Workstations
from .stage_loops import accumulated, is_long, stacked
from .timeline import Segment, Timeline


class Line(eqx.Module):
    """A plant whose parameters are column vectors, with every quantity in finished pieces."""

    plant: Plant
    timeline: Timeline
    workstations: Workstations  # each field is (W, 1), or (W, P) to differ between paths
    holding_cost: Float[Array, " K"]  # per finished piece and hour
    room: Float[Array, "K 1"] | None  # the size of the buffer after each stage
    noise: Float[Array, "K 1"] | None
    end_stock: Float[Array, "K 1"] | None
    finished_per_start: Float[Array, " K"]  # finished pieces from one piece that a stage starts
    finished_per_stock: Float[Array, " K"]  # finished pieces from one piece in stock after it
    tolerance: Float[Array, ""]  # a stock of fewer pieces than this is rounding error

    @classmethod
    def of(cls, plant: Plant, timeline: Timeline | None = None) -> "Line":
        """The line of a plant. By default its timeline has only what the plant itself gives."""
        stages, stations = plant.stages, plant.workstations
        share = jnp.ones_like(stages.stock) if stages.good_share is None else stages.good_share
        per_start = jax.lax.cumprod(share, reverse=True)
        per_stock = per_start / share
        rate = stations.rate * per_start[np.array(stations.stage)]
        stations = eqx.tree_at(lambda w: w.rate, stations, rate)
        # No stock can exceed this by much, so it sets the size of rounding errors.
        largest = jnp.max(rate) * plant.horizon + jnp.max(jnp.abs(stages.stock))
        return cls(
            plant=plant,
            timeline=timeline or Timeline.of(plant),
            workstations=jax.tree.map(lambda x: x[:, None], stations),
            holding_cost=stages.holding_cost / per_stock,
            room=None if stages.buffer is None else (stages.buffer * per_stock)[:, None],
            noise=None if stages.noise is None else (stages.noise * per_stock)[:, None],
            end_stock=None if stages.end_stock is None else (stages.end_stock * per_stock)[:, None],
            finished_per_start=per_start,
            finished_per_stock=per_stock,
            tolerance=jax.lax.stop_gradient(16 * jnp.finfo(rate.dtype).eps * largest),
        )

    @property
    def stages(self) -> int:
        return len(self.plant.stages.names)

    @property
    def clocks(self) -> Workstations:
        """The workstations, followed by their further kinds of failure; see `failure_kinds`."""
        return as_clocks(self.workstations, self.plant.failure_kinds)

    @property
    def end_surplus(self) -> Float[Array, " K"]:
        """The surplus that each stage should have at the horizon."""
        wanted = self.end_stock
        return jnp.zeros_like(self.holding_cost) if wanted is None else downstream_sum(wanted[:, 0])

    def known_capacity(self, stops: bool = True) -> Float[Array, "segments K"]:
        """Each stage's capacity in each segment, less that which the known `stops` take."""
        timeline = self.timeline
        share = timeline.share_left if stops else None
        share = jnp.ones_like(timeline.ends)[:, None] if share is None else share
        share = share if timeline.working is None else share * timeline.working[:, None]
        return self.by_stage(self.workstations.rate * share.T).T

    def by_stage(self, values: Float[Array, "W P"]) -> Float[Array, "K P"]:
        """Sum over the workstations of each stage."""
        edges = np.searchsorted(self.workstations.stage, np.arange(1, self.stages))
        if not is_long(self.holding_cost):
            return compute_once(jnp.stack([part.sum(axis=0) for part in jnp.split(values, edges)]))
        # One gather serves all stages. Those with fewer workstations are filled up with zeros.
        first, last = np.append(0, edges)[:, None], np.append(edges, len(values))[:, None] - 1
        members = first + np.arange(np.max(last - first) + 1)
        rows = jnp.where((members <= last)[..., None], values[np.minimum(members, last)], 0)
        return compute_once(rows.sum(axis=1))

    def per_workstation(self, values: Float[Array, "K P"]) -> Float[Array, "W P"]:
        """Repeat each stage's value for its workstations."""
        return values[np.array(self.workstations.stage)]

    def available(self, status: Int[Array, "W P"], segment: Segment) -> Float[Array, "W P"]:
        """The top rate of each workstation in its present status: the paper's M r."""
        stations = self.workstations
        kept = 0.0
        if stations.pm_capacity is not None:
            kept = jnp.where(status == MAINTENANCE, stations.pm_capacity * stations.rate, 0)
        rate = jnp.where(status == UP, stations.rate, kept)
        return rate if segment.planned is None else jnp.where(segment.planned, 0, rate)


class ShopFloor(eqx.Module):
    """The state of the shop floor on each path just after an event: what a policy observes."""

    time: Float[Array, " P"]
    segment: Segment
    stock: Float[Array, "K P"]
    capacity: Float[Array, "K P"]  # 0 outside working time
    status: Int[Array, "W P"]
    clock_status: Int[Array, "C P"]  # that of each workstation, and then of each kind of failure
    clock_age: Float[Array, "C P"]
    changed: Bool[Array, " P"]  # a status or the segment has just changed, or the path starts
    repaired: Bool[Array, " P"]  # that change was the end of a repair
    memory: PyTree = None  # what the policy has kept from earlier steps

    @property
    def age(self) -> Float[Array, "W P"]:
        return self.clock_age[: len(self.status)]

    @property
    def surplus(self) -> Float[Array, "K P"]:
        return surplus_of(self.stock)

    def planning_time(self, line: Line) -> Float[Array, " P"]:
        """The time as a policy that holds its rates between plans should read it.

        Such a policy plans at stops and at fixed times, which its weights cannot move, so the time
        carries no gradient. The exception is ageing by use, where the rates decide when stops come.
        """
        usage = line.workstations.ages_by_usage is not None
        return self.time if usage else jax.lax.stop_gradient(self.time)


def surplus_of(stock: Float[Array, "K P"]) -> Float[Array, "K P"]:
    """Each stage's output less demand so far, which is all the stock from that stage on."""
    rows = accumulated(
        lambda later, own: own if later is None else later + own, stock, upstream=True
    )
    return compute_once(stacked(rows))


def downstream_sum(own: Float[Array, "K *rest"]) -> Float[Array, "K *rest"]:
    """For each stage, the sum of its own value and those of all later stages."""
    return jax.lax.cumsum(own, reverse=True)
