"""Write a shift's sheet, and follow it as the floor would.

All pieces here are counted as the finished pieces that they will become. Roundings pass the
derivative through, so that tuning sees the trend of the cost and not its stairs.
"""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import least, positive_part, rounded_to, safe_divide
from jlqgp.production._model.exposure import pieces_being_lost, pm_loss
from jlqgp.production._model.flow import ByStage, time_to_cover
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.plant import FAILED, UP, LineState
from jlqgp.production._model.stage_loops import accumulated, along_line, before_each, stacked
from jlqgp.production._model.timeline import total_demand

from ._base import AbstractController, Decision
from ._shift_goals import ShiftGoals, count_spares

_STARTS_AN_HOUR = 12  # start times are multiples of five minutes
_SHORTEST_RUN = 0.5  # no stage is started for less than these hours' worth of the mean demand


class Sheet(eqx.Module):
    """The sheet that the floor is working to, and what decides when the next one is written."""

    shift: Int[Array, " P"]  # the number of the shift that it is for; −1 before the first
    left: ByStage  # the part of each stage's quantity that is not yet made
    start: ByStage  # the time from which each stage runs
    down_for: Float[Array, "W P"]  # the working hours that each failure has lasted


class SheetController(AbstractController):
    """Runs each stage flat out from its start time until its quantity is made."""

    goals: ShiftGoals
    speed: Float[Array, "K 1"]
    lead: Float[Array, "K 1"]
    reserve: Float[Array, "K 1"]
    batch: Float[Array, ""]  # the fewest pieces that are worth a start, unless they are the last
    holds = False
    paced = False

    @classmethod
    def of(cls, line: Line, goals: ShiftGoals, *weights: Float[Array, " K"]) -> "SheetController":
        """`weights` are those of a `QuotaPolicy` for the start: its speed, lead and reserve."""
        speed, lead, reserve = (weight[:, None] for weight in weights)
        worked = line.timeline.hours(line.plant.horizon)[1].sum()
        return cls(goals, speed, lead, reserve, _SHORTEST_RUN * total_demand(line.plant) / worked)

    def first_memory(self, line: Line, start: LineState, paths: int) -> Sheet:
        lasted = 0 * start.age if start.since is None else jnp.nan_to_num(start.time - start.since)
        lasted = jnp.where(start.status == FAILED, lasted, 0)[:, None] + jnp.zeros(paths)
        nothing = jnp.zeros((line.stages, paths))
        return Sheet(jnp.full(paths, -1, jnp.int32), nothing, nothing, lasted)

    def decide(
        self,
        line: Line,
        floor: ShopFloor,
        wake: Float[Array, " P"],
        flip: Bool[Array, "K P"] | None,
    ) -> Decision:
        old, shift = floor.memory, self.goals.shift[floor.segment.index]
        # A repair of just `review` hours is long, whichever way rounding takes its length.
        was_long = old.down_for >= line.plant.review * (1 - 1e-6)
        anew = (shift != old.shift) | jnp.any(was_long & (floor.status != FAILED), axis=0)
        quantity, start = self._write(line, floor)
        left, start = jnp.where(anew, quantity, old.left), jnp.where(anew, start, old.start)
        has_work = left > line.tolerance
        rates = compute_once(jnp.where(has_work & (floor.time >= start), floor.capacity, 0))
        wake = jnp.min(jnp.where(has_work & (floor.time < start), start, jnp.inf), axis=0)
        return Decision(rates, wake, rates, memory=Sheet(shift, left, start, old.down_for))

    def hold_for(
        self, line: Line, floor: ShopFloor, rates: ByStage, hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        return time_to_cover(line, floor.memory.left, rates, hours)

    def remember(self, floor: ShopFloor, rates: ByStage, hours: Float[Array, " P"]) -> Sheet:
        sheet, segment, failed = floor.memory, floor.segment, floor.status == FAILED
        worked = jax.lax.stop_gradient(
            hours if segment.working is None else hours * segment.working
        )
        # The sheet has allowed for a stop whose end was known, so that needs no new one.
        failed = failed if segment.awaited is None else failed & ~segment.awaited
        down_for = jnp.where(failed, sheet.down_for + worked, 0)
        return dataclasses.replace(sheet, left=sheet.left - rates * hours, down_for=down_for)

    def _write(self, line: Line, floor: ShopFloor) -> tuple[ByStage, ByStage]:
        """Each stage's quantity for the rest of the shift, and its time to start."""
        segment, time, surplus = floor.segment, floor.time, floor.surplus
        goals = jax.tree.map(lambda table: table[segment.index].T, self.goals)
        to_end = jnp.minimum(segment.end, line.plant.horizon) - time
        wanted, can_make = segment.demand * to_end, goals.capacity * to_end
        in_pm, in_repair = _expected_losses(line, floor, goals.ends - time)
        most = positive_part(can_make + goals.capacity_after - in_pm)
        to_make = goals.done + wanted - surplus
        of_use = goals.ever + wanted - surplus
        if line.plant.stages.good_share is not None:
            # Once the last stage has made all that will ever be sold, nothing takes a spare piece.
            is_done = of_use[-1] <= line.tolerance
            of_use -= jnp.where(is_done, count_spares(line)[:, None], 0)
            to_make = jnp.where(is_done, least(to_make, of_use), to_make)
        fewest = least(self.batch + 0 * surplus, of_use)
        quantity = _quantities(line, floor.stock, to_make, (fewest, most), goals.leaving + wanted)

        # The pieces in hand if the stage started now, and the hours for which they last.
        spare = surplus - (goals.in_time + wanted - self.speed * can_make) - in_pm - in_repair
        top_rate = line.by_stage(line.workstations.rate)
        wait = spare / (self.speed * top_rate) - self.lead
        lasts = safe_divide(surplus - self.reserve, segment.demand + 0 * surplus)
        wait = jnp.where(segment.demand > 0, least(wait, lasts), wait)
        wait = jnp.where(surplus < -line.tolerance, 0, positive_part(wait))
        # Whatever the weights, the quantity must still fit into the shift.
        wait = least(wait, positive_part(most - quantity) / top_rate)
        return quantity, _starts(line, floor, quantity, top_rate, time + wait)


def _expected_losses(
    line: Line, floor: ShopFloor, hours: Float[Array, " P"]
) -> tuple[ByStage, ByStage]:
    """The pieces that each stage is expected to lose in the next `hours`: to PM, and to repairs."""
    stations, status = line.workstations, floor.status
    wait = jnp.clip(stations.pm_interval - floor.age, 0, hours)
    length = least(stations.pm_duration, hours - wait)
    coming = jnp.where(status == UP, stations.rate * pm_loss(stations) * length, 0)
    going_on = least(pieces_being_lost(line, floor), stations.rate * hours)
    if floor.segment.awaited is not None:  # the goals allow for such a stop already
        going_on = jnp.where(floor.segment.awaited, 0, going_on)
    in_repair = jnp.where(status == FAILED, going_on, 0)
    return line.by_stage(coming + going_on - in_repair), line.by_stage(in_repair)


def _quantities(
    line: Line,
    stock: ByStage,
    wanted: ByStage,
    limits: tuple[ByStage, ByStage],
    leaving: Float[Array, " P"],
) -> ByStage:
    """Whole quantities near `wanted`, for which each stage has the time, pieces and room.

    `limits` are the fewest pieces that are worth a start, and the most that there is time for.
    """
    sizes = line.finished_per_start

    def whole(size: Array, pieces: Array, up: bool = False) -> Array:
        """Round to the pieces that a stage starts. Mere rounding error does not add or lose one."""
        started = (pieces - line.tolerance if up else pieces + line.tolerance) / size
        return rounded_to(size * (jnp.ceil(started) if up else jnp.floor(started)), pieces)

    def enough(
        taken: Array | None, size: Array, wanted: Array, stock: Array, fewest: Array, most: Array
    ) -> Array:
        """A stage makes at least what the next one takes."""
        needed = wanted if taken is None else -least(-wanted, stock - taken)
        too_few = (needed > line.tolerance) & (needed < fewest)
        needed = rounded_to(jnp.where(too_few, fewest, needed), needed)
        return compute_once(least(whole(size, needed, up=True), whole(size, most)))

    def supplied(supply: Array | None, size: Array, own: Array, waiting: Array) -> Array:
        return own if supply is None else compute_once(least(own, whole(size, supply + waiting)))

    def fitting(taken: Array | None, size: Array, own: Array, stock: Array, room: Array) -> Array:
        taken = leaving if taken is None else taken
        return compute_once(whole(size, least(own, taken + room - stock)))

    rows = accumulated(enough, sizes, positive_part(wanted), stock, *limits, upstream=True)
    rows = accumulated(supplied, sizes, rows, before_each(stock))
    if line.room is not None:
        rows = accumulated(fitting, sizes, rows, stock, line.room, upstream=True)
    return stacked(rows)


def _starts(
    line: Line, floor: ShopFloor, quantity: ByStage, top_rate: ByStage, latest: ByStage
) -> ByStage:
    """Start times up to `latest` with which no stage that has started must wait for another to."""

    def on_the_clock(start: Array) -> Array:
        start = rounded_to(jnp.floor(start * _STARTS_AN_HOUR + 1e-6) / _STARTS_AN_HOUR, start)
        return compute_once(jnp.where(start > floor.time, start, floor.time))

    def follow(
        other: tuple[Array, ...] | None, start: Array, pieces: Array, *own: Array
    ) -> tuple[tuple[Array, ...], Array]:
        """Start a stage by the time that the `other` has made `pieces`, if it is to make more."""
        if other is not None:
            its_start, its_quantity, its_rate = other
            binds = its_quantity > pieces + line.tolerance
            by = its_start + jnp.where(binds, pieces, 0) / its_rate
            start = jnp.where(binds, least(start, on_the_clock(by)), start)
        return (start, *own), start

    # A stage starts before the next one runs out of pieces, and before the last one runs out of
    # room. A start that the second rule brings forward cannot break the first again.
    rows = along_line(follow, on_the_clock(latest), floor.stock, quantity, top_rate, upstream=True)
    if line.room is not None:
        rows = along_line(follow, rows, before_each(line.room - floor.stock), quantity, top_rate)
    return stacked(rows)
