"""The rule of the `target` policy: from the state of the floor to each stage's rate."""

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import (
    blocked_matmul,
    earliest,
    least,
    pick,
    positive_part,
    rounded_to,
    safe_divide,
)
from jlqgp.production._model.build_ahead import BuildAhead, BuildAroundStops, StockBounds
from jlqgp.production._model.exposure import pieces_at_risk, pieces_being_lost, pm_pieces
from jlqgp.production._model.flow import ByStage
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.plant import UP, LineState
from jlqgp.production._model.stage_loops import accumulated, before_each, stacked
from jlqgp.production._model.timeline import Segment, has_steady_demand, next_multiple

from ._base import AbstractController, Decision, constrain
from ._table import GainTable

if TYPE_CHECKING:
    from ._target import TargetPolicy


class TargetController(AbstractController):
    """Reads feedback and feedforward from a table, and holds its rates until the next plan."""

    weights: "TargetPolicy"
    table: GainTable
    bounds: StockBounds
    ahead: BuildAhead | None  # None if demand is steady
    # With the known stops and `end_stock`, and without them. None if there are neither.
    around: tuple[BuildAroundStops, BuildAroundStops] | None
    holds = True
    paced = True

    @classmethod
    def of(cls, line: Line, weights: "TargetPolicy", table: GainTable) -> "TargetController":
        pace, cushion, around = weights.pace, weights.cushion, None
        ahead = None if has_steady_demand(line.plant) else BuildAhead.of(line, pace, cushion)
        if line.timeline.share_left is not None or line.end_stock is not None:
            blind = BuildAroundStops.of(line, pace, cushion, blind=True)
            around = BuildAroundStops.of(line, pace, cushion), blind
        return cls(weights, table, StockBounds.of(line), ahead, around)

    @property
    def weights_move_plans(self) -> bool:
        return self.weights.catch_up is not None

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        number, following = next_multiple(start.time, line.plant.review)
        return jnp.where((number - 1) * line.plant.review < start.time, following, start.time)

    def decide(
        self,
        line: Line,
        floor: ShopFloor,
        wake: Float[Array, " P"],
        flip: Bool[Array, "K P"] | None,
    ) -> Decision:
        plant, segment = line.plant, floor.segment
        time = floor.time if self.weights_move_plans else floor.planning_time(line)
        wake = next_multiple(time, plant.review)[1]
        if self.weights.catch_up is not None:
            wake = least(wake, time + _time_to_catch_up(line, floor, self.weights.catch_up))
        if segment.working is not None:
            wake = jnp.where(segment.working, wake, jnp.inf)
        end = jnp.minimum(segment.end, plant.horizon)
        # The next plan comes `span` hours from now, when `left` hours of the segment remain.
        left = compute_once(positive_part(end - wake))
        span = compute_once(jnp.minimum(wake, end) - time)
        per_hour = safe_divide(jnp.ones_like(span), span)

        # Equation (12) acts on the deviation from the stock that is called for by what is known.
        excess, regular = floor.surplus, segment.demand
        if self.ahead is not None or self.around is not None:
            needed = self._needed(line, segment, end - time)
            excess -= needed
            regular += (self._needed(line, segment, left) - needed) * per_hour
        to_go = plant.horizon - time
        last = self.weights.knots[-1]
        gain, profile, reaction = self.table(jnp.clip(to_go / last, 1e-12, 1))
        shift = self._state_terms(line, floor, to_go, excess - profile / gain)
        regular = compute_once(regular + profile + reaction * shift - gain * excess)

        def rate_to(stock: Array) -> ByStage:
            """The rate that brings the surplus to `stock` at the next plan."""
            return segment.demand + (stock - floor.surplus) * per_hour

        # Never plan a backlog, nor more than will ever be sold. With noise it can pay to make more,
        # so the upper limit is lifted.
        fewest, most = map(rate_to, self.bounds.at(line, segment, left))
        wanted, off_below = jnp.where(regular < fewest, fewest, regular), None
        if self.weights.trickle is not None:
            until_open = jnp.where(left > 0, 0, pick(self.bounds.until_open, segment.index))
            urgent = jnp.maximum(fewest, rate_to(until_open)) > line.tolerance * per_hour
            wanted, off_below = self._without_trickle(floor, wanted, most, urgent)
        wanted = compute_once(wanted if line.noise is not None else least(most, wanted))
        return Decision(constrain(floor, wanted, span, off_below), wake, regular, wanted=wanted)

    def _needed(self, line: Line, segment: Segment, to_end: Float[Array, " P"]) -> ByStage:
        """The surplus that what is known calls for, `to_end` hours before the segment ends."""
        usual = jnp.zeros(()) if self.ahead is None else self.ahead.stock(segment, to_end)
        if self.around is None:
            return usual
        # The weights were tuned around the usual stock, perhaps with no stop in sight. So that is
        # raised only by what the stops add, and not by what coupling the stages would add anyway.
        seeing, blind = (table.stock(line, segment, to_end) for table in self.around)
        return usual + positive_part(seeing - positive_part(blind - usual) - usual)

    def _without_trickle(
        self, floor: ShopFloor, wanted: ByStage, most: ByStage, urgent: Bool[Array, "K P"]
    ) -> tuple[ByStage, ByStage]:
        """The wanted rates with none near 0, and the rates under which a stage can stay off.

        A low rate becomes 0 if that can wait for the next plan, and is raised if it is `urgent`.
        """
        assert self.weights.trickle is not None
        lowest, demand = self.weights.trickle[:, None] * floor.capacity, floor.segment.demand
        # A rate near that of demand is no trickle, however large the capacity.
        lowest = jnp.where(demand > 0, jnp.minimum(lowest, demand / 2), lowest)
        # The last few pieces of all are not put off either.
        can_wait = ~urgent & ((most >= lowest) | (wanted <= 0))
        settable = jnp.where(wanted < lowest, jnp.where(can_wait, 0, lowest), wanted)
        return rounded_to(settable, wanted), jnp.where(can_wait, lowest, 0)

    def _state_terms(
        self, line: Line, floor: ShopFloor, to_go: Float[Array, " P"], deviation: ByStage
    ) -> ByStage:
        """The sum of the terms in the state, which `reaction` turns into a shift of the target.

        `deviation` is each stage's surplus less its target without these terms.
        """
        weights, stations = self.weights, line.workstations
        # The pieces that the PMs before the horizon will lose, phased in over `pm_lead`.
        wait = jnp.clip(stations.pm_interval - floor.age, 0, to_go)
        ramp = positive_part(1 - wait * line.per_workstation(1 / weights.pm_lead[:, None]))
        coming = jnp.where((floor.status == UP) & (wait < to_go), pm_pieces(stations) * ramp, 0)

        lag, short = compute_once(positive_part(-deviation)), positive_part(-floor.surplus)
        # Paddings that move the rows by one stage.
        before, after = ((1, 0), (0, 0)), ((0, 1), (0, 0))
        gaps = jnp.pad(lag[:-1], before), jnp.pad(lag[1:], after), jnp.pad(short[1:], after)
        total = sum(w[:, None] * x for w, x in zip(weights.neighbours.T, gaps, strict=True))
        # A stop with a known end counts under `down` too. Its loss is in the timeline already, but
        # with less capacity the line is also slower to recover from the next failure.
        return (
            total
            + blocked_matmul(weights.down, pieces_being_lost(line, floor))
            + blocked_matmul(weights.risk, line.by_stage(pieces_at_risk(line, floor)))
            + blocked_matmul(weights.pm, line.by_stage(coming))
        )


def _time_to_catch_up(
    line: Line, floor: ShopFloor, share: Float[Array, " K"]
) -> Float[Array, " P"]:
    """When the first stage that is behind demand can have caught up; inf if none can."""
    behind = floor.surplus < -line.tolerance

    def top_rate(supply: Array | None, capacity: Array, supplier_behind: Array) -> Array:
        # A stage that is not behind has left the next one all the pieces that it needs.
        if supply is None:
            return capacity
        return jnp.where(supplier_behind, least(capacity, supply), capacity)

    rate = stacked(accumulated(top_rate, floor.capacity, before_each(behind)))
    gain = share[:, None] * (rate - floor.segment.demand)
    gains = behind & (gain > 0)
    if line.room is not None:
        gains &= floor.stock < line.room - line.tolerance
    return earliest(jnp.where(gains, safe_divide(-floor.surplus, gain), jnp.inf))[0]
