"""The one event loop, for every policy, replay included.

Rates are constant between events, so a step goes straight to the next one. A step moves each of
a chunk of paths by one event of its own; a path that has ended stands still.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, UInt32

from jlqgp.production._model.array_ops import compute_once, least, ratio
from jlqgp.production._model.flow import net_flow, realise, shake, time_to_limit, within_limits
from jlqgp.production._model.line import Floor, Line
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState
from jlqgp.production._model.timeline import next_multiple
from jlqgp.production.policies._base import AbstractController, Decision

from .clocks import Change, Clocks
from .events import AbstractEvents
from .totals import Totals, running_costs

NOISE_TICKS = 4  # in a review: noise is the one thing that is added in steps


class Pace(eqx.Module):
    """Watches for paths on which events come without end while time stands still."""

    steps: Int[Array, ""]
    slowest: Float[Array, ""]  # the time of the path that is furthest behind
    stalled: Int[Array, ""]  # steps since that last moved


class LoopState(eqx.Module):
    """A chunk of paths just after an event each."""

    time: Float[Array, " P"]
    segment: Int[Array, " P"]
    stock: Float[Array, "K P"]
    held: Float[Array, "K P"]
    wake: Float[Array, " P"]
    changed: Bool[Array, " P"]
    repaired: Bool[Array, " P"]
    clocks: Clocks
    totals: Totals
    busy: Float[Array, "K P"] | None  # hours of work since the last tick of noise
    worst_order: Float[Array, " P"] | None  # the least finished stock just after an order
    late: Bool[Array, "orders+1 P"] | None
    pace: Pace


class Step(eqx.Module):
    """What held from one event to the next."""

    floor: Floor
    planned: Bool[Array, " P"]
    decision: Decision
    rates: Float[Array, "K P"]
    hours: Float[Array, " P"]

    def margin(self) -> Float[Array, "K P"]:
        """The decision's margin where it was acted on, and inf elsewhere."""
        assert self.decision.margin is not None
        return jnp.where(self.planned, self.decision.margin, jnp.inf)


class Loop(eqx.Module):
    """Everything that a run needs but the numbers of its paths."""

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

    def begin(self, path: UInt32[Array, " P"], *, each_order: bool = False) -> LoopState:
        line, start = self.line, self.start
        zero = jnp.zeros(path.shape)
        stock = (start.stock * line.finished_per_stock)[:, None] + zero
        held = 0 * stock
        if start.rates is not None:
            held += (start.rates * line.finished_per_start)[:, None]
        wake = self.controller.first_wake(line, start)
        orders = line.timeline.orders
        return LoopState(
            time=zero + start.time,
            segment=jnp.full(path.shape, line.timeline.index_at(start.time)),
            stock=stock,
            held=held,
            wake=zero + wake,
            changed=jnp.full(path.shape, start.rates is None),
            repaired=jnp.zeros(path.shape, bool),
            clocks=Clocks.at_start(line, self.events, start, path),
            totals=Totals.zero(path.shape),
            busy=jnp.zeros_like(stock) if self.noisy else None,
            worst_order=zero + jnp.inf if orders else None,
            late=jnp.zeros((orders + 1, path.size), bool) if orders and each_order else None,
            pace=Pace(jnp.int32(0), start.time, jnp.int32(0)),
        )

    def running(self, now: LoopState, few: Int[Array, ""] | int = 0) -> Bool[Array, ""]:
        """Whether more than `few` paths can still go on."""
        return (jnp.sum(self.unfinished(now), dtype=jnp.int32) > few) & ~self.stalled(now)

    def stalled(self, now: LoopState) -> Bool[Array, ""]:
        return now.pace.stalled > 1000 + 20 * len(now.clocks.age) + self.line.timeline.ends.size

    def unfinished(self, now: LoopState) -> Bool[Array, " P"]:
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
        """Run to the end. `flip` says, by the number of the step, which jumps in rates to cross."""

        def advance(now: LoopState) -> LoopState:
            return self.step(now, path, flip and flip(now.pace.steps))[0]

        return jax.lax.while_loop(lambda now: self.running(now), advance, now)

    def step(
        self, now: LoopState, path: UInt32[Array, " P"], flip: Bool[Array, "K P"] | None = None
    ) -> tuple[LoopState, Step]:
        line, controller, time = self.line, self.controller, now.time
        floor = self._floor(now)
        decision = controller.decide(line, floor, now.wake, flip)
        planned = now.changed | (time >= now.wake) | (not controller.holds)
        held = jnp.where(planned, decision.rates, now.held)
        wake = jnp.where(planned, decision.wake, now.wake)
        rates = realise(line, floor, least(held, floor.capacity)) if self.limited else held
        net = net_flow(rates, floor.segment.demand)

        # Times that are known in advance are kept exactly, so that they can tie.
        speed = now.clocks.speed(line, floor.segment, ratio(rates, floor.capacity))
        due, who = now.clocks.upcoming(line, time, None if self.events.recorded else speed)
        until = self._next_known(floor, wake)
        until = compute_once(jnp.where(due < until, due, until))
        hours = whole = compute_once(until - time)
        if self.limited:
            hours = time_to_limit(line, now.stock, net, hours)
        hours = controller.hold_for(line, floor, rates, hours)
        if hours is not whole:
            hours = compute_once(hours)
            until = compute_once(jnp.where(hours < whole, time + hours, until))

        stock = within_limits(line, now.stock + net * hours)
        cost, tracking = running_costs(line, now.stock, stock)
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
            changed=change.old != change.new,
            repaired=(change.old == FAILED) & (change.new == UP),
            clocks=clocks,
            totals=_add(now.totals, cost * hours, tracking * hours, made, change),
            busy=busy,
            worst_order=now.worst_order,
            late=now.late,
            pace=self._pace(now.pace, until),
        )
        after = self._next_segment(after, until >= floor.segment.end)
        return after, Step(floor, planned & (time < self.end), decision, rates, hours)

    def _floor(self, now: LoopState) -> Floor:
        line, clocks = self.line, now.clocks
        segment = line.timeline.segment(now.segment)
        capacity = line.by_stage(line.available(clocks.status))
        if segment.working is not None:
            capacity = jnp.where(segment.working, capacity, 0)
        seen = (clocks.status, clocks.age, now.changed, now.repaired)
        return Floor(now.time, segment, now.stock, capacity, *seen)

    def _next_known(self, floor: Floor, wake: Float[Array, " P"]) -> Float[Array, " P"]:
        known = jnp.minimum(floor.segment.end, self.end)
        if self.noisy:
            known = jnp.minimum(known, self._next_tick(floor.time)[1])
        return jnp.where(wake < known, wake, known)

    def _next_tick(self, time: Float[Array, " P"]) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
        return next_multiple(time, self.line.plant.review / NOISE_TICKS)

    def _add_noise(
        self, path: UInt32[Array, " P"], time: Array, until: Array, stock: Array, busy: Array
    ) -> tuple[Array, Array, Array]:
        assert self.line.noise is not None
        tick, tick_time = self._next_tick(time)
        ticks = until >= jnp.minimum(tick_time, self.end)
        extra = self.line.noise * jnp.sqrt(busy) * self.events.noise(path, tick)
        stock, gained = shake(self.line, stock, jnp.where(ticks, extra, 0))
        return within_limits(self.line, stock), gained, jnp.where(ticks, 0, busy)

    def _next_segment(self, now: LoopState, passed: Bool[Array, " P"]) -> LoopState:
        timeline = self.line.timeline
        if timeline.constant:
            return now
        changes = {"segment": now.segment + passed, "changed": now.changed | passed}
        if now.worst_order is not None:
            order = jnp.where(passed, timeline.order[now.segment], timeline.orders)
            stock = now.stock.at[-1].add(-jnp.append(timeline.quantity, 0)[order])
            worse = (order < timeline.orders) & (stock[-1] < now.worst_order)
            changes |= {"stock": stock, "worst_order": jnp.where(worse, stock[-1], now.worst_order)}
            if now.late is not None:
                lanes = jnp.arange(order.size)
                changes["late"] = now.late.at[order, lanes].set(stock[-1] <= -1)
        return dataclasses.replace(now, **changes)

    def _pace(self, pace: Pace, time: Float[Array, " P"]) -> Pace:
        slowest = jnp.min(jax.lax.stop_gradient(time))
        moved = slowest > pace.slowest + 1e-9 * self.line.plant.horizon
        slowest = jnp.where(moved, slowest, pace.slowest)
        return Pace(pace.steps + 1, slowest, jnp.where(moved, 0, pace.stalled + 1))


def _add(totals: Totals, cost: Array, tracking: Array, made: Array, change: Change) -> Totals:
    more = Totals(cost, tracking, made, change.entered(FAILED), change.entered(MAINTENANCE))
    return jax.tree.map(jnp.add, totals, more)
