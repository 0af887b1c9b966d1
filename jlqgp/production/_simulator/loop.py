"""The one event loop, for every policy, replay included.

Rates are constant between events, so a step goes straight to the next one. A step moves each of
a chunk of paths by one event of its own; a path that has ended stands still.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import least, pick, safe_divide
from jlqgp.production._model.failure_kinds import repair_prices, status_by_workstation
from jlqgp.production._model.flow import (
    add_output_noise,
    feasible_rates,
    net_flow,
    time_to_limit,
    within_limits,
)
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState
from jlqgp.production._model.timeline import next_multiple
from jlqgp.production._model.workload import NOISE_TICKS
from jlqgp.production.policies._base import AbstractController, Decision

from .clocks import Change, Clocks
from .events import AbstractEvents
from .totals import Totals, extra_shift_cost, late_fee, running_costs


class StallWatch(eqx.Module):
    """Counts the steps, to detect events that come without end while time stands still."""

    steps: Int[Array, ""]
    slowest: Float[Array, ""]  # the time of the path that is furthest behind
    stalled: Int[Array, ""]  # steps since that last moved


class LoopState(eqx.Module):
    """The state of a chunk of paths, each just after an event of its own."""

    time: Float[Array, " P"]
    segment: Int[Array, " P"]  # its index in the timeline
    stock: Float[Array, "K P"]
    held: Float[Array, "K P"]  # the rates of the last plan
    wake: Float[Array, " P"]  # when the policy has asked to plan again
    memory: PyTree  # what else the policy keeps from step to step
    changed: Bool[Array, " P"]  # whether the event changed a status or the segment
    repaired: Bool[Array, " P"]  # whether it was the end of a repair
    clocks: Clocks
    totals: Totals
    busy: Float[Array, "K P"] | None  # hours of work since the last tick of noise
    # The least finished stock just after an order. Overdue and excused ones are apart.
    worst_order: Float[Array, " P"] | None
    late: Bool[Array, "orders+1 P"] | None  # the spare last row takes the writes for "no order"
    watch: StallWatch


class Step(eqx.Module):
    """A record of one step: the state at its start, the decision, and the rates that were run."""

    floor: ShopFloor
    planned: Bool[Array, " P"]  # whether the decision was acted on, or the old rates were held
    decision: Decision
    rates: Float[Array, "K P"]
    hours: Float[Array, " P"]

    def margin(self) -> Float[Array, "K P"]:
        """The decision's margin where it was acted on, and inf elsewhere."""
        assert self.decision.margin is not None
        return jnp.where(self.planned, self.decision.margin, jnp.inf)


class Loop(eqx.Module):
    """The event loop of one line under one policy. Its methods take the numbers of the paths."""

    line: Line
    controller: AbstractController
    events: AbstractEvents
    start: LineState
    end: Float[Array, ""]

    @property
    def noisy(self) -> bool:
        return self.line.noise is not None and self.events.noisy

    @property
    def limited(self) -> bool:
        """Whether a buffer can run empty or full between two plans."""
        disturbed = self.noisy or self.line.room is not None or self.start.rates is not None
        return disturbed or not self.controller.paced

    @property
    def extra_shift_cost(self) -> Float[Array, ""]:
        return extra_shift_cost(self.line.plant, self.start.time, self.end)

    def begin(self, path: UInt32[Array, " P"], *, each_order: bool = False) -> LoopState:
        """The state at the start. With `each_order`, it also records which orders are late."""
        line, start = self.line, self.start
        zero = jnp.zeros(path.shape)
        stock = (start.stock * line.finished_per_stock)[:, None] + zero
        held = 0 * stock
        if start.rates is not None:
            held += (start.rates * line.finished_per_start)[:, None]
        wake = self.controller.first_wake(line, start)
        orders, totals = line.timeline.orders, Totals.zero(line.plant, path.shape)
        return LoopState(
            time=zero + start.time,
            segment=jnp.full(path.shape, line.timeline.first_index(start.time)),
            stock=stock,
            held=held,
            wake=zero + wake,
            memory=self.controller.first_memory(line, start, path.size),
            changed=jnp.full(path.shape, start.rates is None),
            repaired=jnp.zeros(path.shape, bool),
            clocks=Clocks.at_start(line, self.events, start, path),
            totals=dataclasses.replace(totals, cost=zero + self.extra_shift_cost),
            busy=jnp.zeros_like(stock) if self.noisy else None,
            worst_order=zero + jnp.inf if orders else None,
            late=jnp.zeros((orders + 1, path.size), bool) if orders and each_order else None,
            watch=StallWatch(jnp.int32(0), start.time, jnp.int32(0)),
        )

    def running(self, now: LoopState, few: Int[Array, ""] | int = 0) -> Bool[Array, ""]:
        """Whether more than `few` paths can still go on."""
        return (jnp.sum(self.unfinished(now), dtype=jnp.int32) > few) & ~self.stalled(now)

    def stalled(self, now: LoopState) -> Bool[Array, ""]:
        """Whether time has stood still for more steps than simultaneous events can explain."""
        return now.watch.stalled > 1000 + 20 * len(now.clocks.age) + self.line.timeline.ends.size

    def unfinished(self, now: LoopState) -> Bool[Array, " P"]:
        """Which paths have not yet reached the end."""
        left = now.time < self.end
        if not self.line.timeline.constant:  # an order can fall due at the very end
            left |= self.line.timeline.ends[now.segment] <= self.end
        return left

    def run(
        self,
        now: LoopState,
        path: UInt32[Array, " P"],
        flip: Callable[[Int[Array, ""]], Bool[Array, "K P"]] | None = None,
    ) -> LoopState:
        """Run every path to the end.

        `flip` maps the number of a step to the `flip` of `AbstractController.decide`.
        """

        def advance(now: LoopState) -> LoopState:
            return self.step(now, path, flip and flip(now.watch.steps))[0]

        return jax.lax.while_loop(lambda now: self.running(now), advance, now)

    def step(
        self, now: LoopState, path: UInt32[Array, " P"], flip: Bool[Array, "K P"] | None = None
    ) -> tuple[LoopState, Step]:
        """Move each path on to its next event. Returns the new state and a record of the step."""
        line, controller, time = self.line, self.controller, now.time
        # Set the rates. Every path computes a decision, but only those that are due to plan use it.
        floor = self._floor(now)
        decision = controller.decide(line, floor, now.wake, flip)
        floor = dataclasses.replace(floor, memory=decision.memory)
        planned = now.changed | (time >= now.wake) | (not controller.holds)
        held = jnp.where(planned, decision.rates, now.held)
        wake = jnp.where(planned, decision.wake, now.wake)
        rates = feasible_rates(line, floor, least(held, floor.capacity)) if self.limited else held
        net = net_flow(rates, floor.segment.demand)

        # Find the next event. Times that are known in advance are kept exactly, not rebuilt from
        # durations, so that simultaneous events stay simultaneous.
        speed = now.clocks.speed(line, floor.segment, safe_divide(rates, floor.capacity))
        due, who = now.clocks.upcoming(line, time, None if self.events.recorded else speed)
        until = self._next_known(floor, wake)
        until = compute_once(jnp.where(due < until, due, until))
        hours = full_hours = compute_once(until - time)
        if self.limited:
            hours = time_to_limit(line, now.stock, net, hours)
        hours = controller.hold_for(line, floor, rates, hours)
        # This is decided while tracing: it is false if nothing above can shorten a step.
        if hours is not full_hours:
            hours = compute_once(hours)
            until = compute_once(jnp.where(hours < full_hours, time + hours, until))

        # Move on to the event, and then apply it.
        stock = within_limits(line, now.stock + net * hours)
        costs = [cost * hours for cost in running_costs(line, now.stock, stock)]
        made, busy = rates[-1] * hours, now.busy
        if busy is not None:
            busy += jnp.where(rates > 0, jax.lax.stop_gradient(hours), 0)
            stock, gained, busy = self._add_noise(path, time, until, stock, busy)
            made += gained
        clocks = now.clocks.run(line, hours, speed, paused=not self.events.recorded)
        happens = (due <= until) & (until < self.end)
        clocks, change = clocks.change(line, self.events, path, until, who, happens)
        after = LoopState(
            time=until,
            segment=now.segment,
            stock=stock,
            held=held,
            wake=wake,
            memory=controller.remember(floor, rates, hours),
            changed=change.old != change.new,
            repaired=(change.old == FAILED) & (change.new == UP),
            clocks=clocks,
            totals=_add(line, now.totals, costs, made, change),
            busy=busy,
            worst_order=now.worst_order,
            late=now.late,
            watch=self._updated_watch(now.watch, until),
        )
        after = self._next_segment(after, until >= floor.segment.end)
        return after, Step(floor, planned & (time < self.end), decision, rates, hours)

    def _floor(self, now: LoopState) -> ShopFloor:
        line, clocks = self.line, now.clocks
        segment = line.timeline.segment(now.segment)
        status = status_by_workstation(line.plant, clocks.status)
        capacity = line.by_stage(line.available(status, segment))
        if segment.working is not None:
            capacity = jnp.where(segment.working, capacity, 0)
        observed = (status, clocks.status, clocks.age, now.changed, now.repaired, now.memory)
        return ShopFloor(now.time, segment, now.stock, capacity, *observed)

    def _next_known(self, floor: ShopFloor, wake: Float[Array, " P"]) -> Float[Array, " P"]:
        """The next time known in advance: a segment's end, a tick of noise, a plan or the end."""
        known = jnp.minimum(floor.segment.end, self.end)
        if self.noisy:
            known = jnp.minimum(known, self._next_tick(floor.time)[1])
        return jnp.where(wake < known, wake, known)

    def _next_tick(self, time: Float[Array, " P"]) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        return next_multiple(time, self.line.plant.review / NOISE_TICKS)

    def _add_noise(
        self, path: UInt32[Array, " P"], time: Array, until: Array, stock: Array, busy: Array
    ) -> tuple[Array, Array, Array]:
        """Add the noise for the `busy` hours, on the paths whose step ends at a tick.

        Returns the stock, the last stage's extra output, and the busy hours that are carried on.
        """
        assert self.line.noise is not None
        tick, tick_time = self._next_tick(time)
        ticks = until >= jnp.minimum(tick_time, self.end)
        extra = self.line.noise * jnp.sqrt(busy) * self.events.noise(path, tick)
        stock, gained = add_output_noise(self.line, stock, jnp.where(ticks, extra, 0))
        return within_limits(self.line, stock), gained, jnp.where(ticks, 0, busy)

    def _next_segment(self, now: LoopState, passed: Bool[Array, " P"]) -> LoopState:
        """Enter the next segment on the paths that have `passed` an end, and ship any order."""
        timeline = self.line.timeline
        if timeline.constant:
            return now
        changes: dict[str, object] = {
            "segment": now.segment + passed,
            "changed": now.changed | passed,
        }
        if now.worst_order is not None:
            order = jnp.where(passed, timeline.order[now.segment], timeline.orders)
            stock = now.stock.at[-1].add(-jnp.append(timeline.quantity, 0)[order])
            in_reach = (order < timeline.orders) & (now.time > self.start.time)
            if (excused := self.line.plant.excused) is not None:
                in_reach &= ~jnp.append(excused.orders, False)[order]
            worse = in_reach & (stock[-1] < now.worst_order)
            changes |= {"stock": stock, "worst_order": jnp.where(worse, stock[-1], now.worst_order)}
            if (fees := now.totals.late_fees) is not None:
                fee = late_fee(self.line, order, stock[-1])
                paid = {"cost": now.totals.cost + fee, "late_fees": fees + fee}
                changes["totals"] = dataclasses.replace(now.totals, **paid)
            if now.late is not None:
                lanes = jnp.arange(order.size)
                changes["late"] = now.late.at[order, lanes].set(stock[-1] <= -1)
        return dataclasses.replace(now, **changes)

    def _updated_watch(self, watch: StallWatch, time: Float[Array, " P"]) -> StallWatch:
        slowest = jnp.min(jax.lax.stop_gradient(time))
        moved = slowest > watch.slowest + 1e-9 * self.line.plant.horizon
        slowest = jnp.where(moved, slowest, watch.slowest)
        return StallWatch(watch.steps + 1, slowest, jnp.where(moved, 0, watch.stalled + 1))


def _add(line: Line, totals: Totals, costs: list[Array], made: Array, change: Change) -> Totals:
    """The totals after a step, whose `running_costs` came to `costs`."""
    (holding, backlog, tracking), failed = costs, change.entered(FAILED)
    cost, repairs = totals.cost + (holding + backlog), totals.repairs
    if repairs is not None:
        bill = jnp.where(failed, pick(repair_prices(line.plant)[:, None], change.who), 0)
        cost, repairs = cost + bill, repairs + bill
    return Totals(
        cost,
        totals.tracking + tracking,
        totals.output + made,
        totals.failures + failed,
        totals.maintenances + change.entered(MAINTENANCE),
        totals.backlog + backlog,
        totals.late_fees,
        repairs,
    )
