"""Steer each stage's surplus to a target that depends on the time and on the state of the line."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import jlqgp
from jlqgp._backend.trace_cache import cached_jit
from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import (
    blocked_matmul,
    compute_once,
    least,
    positive_part,
    safe_divide,
)
from jlqgp.production._model.build_ahead import BuildAhead
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.lifetimes import hazard
from jlqgp.production._model.line import Line, ShopFloor, downstream_sum
from jlqgp.production._model.lqgp import pm_loss, target_problem
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState, Plant
from jlqgp.production._model.timeline import next_multiple

from ._base import STEADY_REVIEWS, AbstractController, Decision, Policy, constrain, floats
from ._coordinates import AbstractCoordinates, Point
from ._table import GainTable, shares_to_go

_POINTS = 128  # rows in the table of gains
_KNOTS = 10  # knots in a profile that `_start` makes
Solved = Float[Array, "points knots+1 K"]


class TargetPolicy(Policy):
    """Steer each stage to a stock target that depends on time and state. Its name is "target".

    This is the default policy of `plan`, and the only one that looks ahead to orders, closed hours
    and preventive maintenance (PM). It plans every `plant.review` hours, and at every change in a
    workstation's status, in working time or in demand. Each stage minimises

        ∫ (½ (s − z)² + ½ effort · u²) dt + ½ salvage · (s − z)² at the horizon,

    where s is its output less demand so far, u is the correction to its rate, and z is its target.
    z is the `stock` profile, plus the stock that known demand calls for, plus the `reaction`
    profile times a sum of terms in the state, whose weights are `down`, `risk`, `pm` and
    `neighbours`.

    The weights are not meant to be set by hand: `tune(plant).policy` and `read_policy` give them.
    Pieces are finished pieces. Below, K counts the stages, W the workstations and n the knots. Row
    k of a weight acts on the target of stage k.

    Args:
        knots: (n,) hours before the horizon, rising from 0. Profiles are linear between them.
        stock: (K, n) the profile of safety stock.
        reaction: (K, n) the profile that multiplies the terms in the state.
        down: (K, W) the rise in the target for each piece that a stopped workstation is expected to
            lose in its stop.
        risk: (K, K) the rise for each piece that a stage is expected to lose to failures that begin
            within the next mean repair time.
        pm: (K, K) the rise for each piece that a stage's coming PMs will lose.
        pm_lead: (K,) the hours before a PM over which that rise is phased in; positive.
        neighbours: (K, 3) the rise for each piece by which the stage before is below its profile,
            the stage after is below its profile, and the stage after is behind demand.
        pace: (K,) the pieces per working hour to count on when building ahead; positive.
        cushion: (K,) the pieces to have left just after an order is shipped.
        effort: (K,) the weight on corrections to the rate, in hours squared; positive. A gap to the
            target closes with a time constant of its square root.
        salvage: (K,) the weight on the gap at the horizon, in hours; at least 0.
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        One stage with one workstation holds 40 pieces, and runs them down in the last 10 hours.

        >>> from jlqgp import production
        >>> policy = production.TargetPolicy(
        ...     knots=[0, 10, 60], stock=[[0, 40, 40]], reaction=[[0, 0, 0]],
        ...     down=[[0]], risk=[[0]], pm=[[0]], pm_lead=[1], neighbours=[[0, 0, 0]],
        ...     pace=[25], cushion=[0], effort=[1], salvage=[1],
        ... )
        >>> policy.weights()["stock"]
        [[0.0, 40.0, 40.0]]
    """

    knots: Float[Array, " knots"] = eqx.field(converter=floats)
    stock: Float[Array, "K knots"] = eqx.field(converter=floats)
    reaction: Float[Array, "K knots"] = eqx.field(converter=floats)
    down: Float[Array, "K W"] = eqx.field(converter=floats)
    risk: Float[Array, "K K"] = eqx.field(converter=floats)
    pm: Float[Array, "K K"] = eqx.field(converter=floats)
    pm_lead: Float[Array, " K"] = eqx.field(converter=floats)
    neighbours: Float[Array, "K 3"] = eqx.field(converter=floats)
    pace: Float[Array, " K"] = eqx.field(converter=floats)
    cushion: Float[Array, " K"] = eqx.field(converter=floats)
    effort: Float[Array, " K"] = eqx.field(converter=floats)
    salvage: Float[Array, " K"] = eqx.field(converter=floats)
    name = "target"
    _rank = 0
    _needs_tuning = True
    _reviews = True
    _horizon_effect = "near the end"

    @classmethod
    def _start(cls, plant: Plant) -> "TargetPolicy":
        """Hold what a typical stop of each stage loses, and run it down towards the horizon."""
        scales = jax.tree.map(np.asarray, capacity(plant))
        # Half the room, because a level that cannot be reached has no gradient.
        stock = np.asarray(downstream_sum(jnp.minimum(scales.stop_loss, scales.room / 2)))
        K, W = len(stock), len(plant.workstations.names)
        review = min(float(plant.review), float(plant.horizon))
        last = min(float(plant.horizon), STEADY_REVIEWS * review)
        knots = np.append(0, np.geomspace(min(review, last / _KNOTS), last, _KNOTS - 1))
        # The hours that it takes to make what a typical stop loses set how fast the stock fades.
        hours = np.max(scales.stop_loss / scales.mean)
        fade = 1 - np.exp(-knots / (2 * hours))
        return cls(
            knots=knots,
            stock=np.outer(stock, fade),
            reaction=np.tile(fade, (K, 1)),
            down=np.zeros((K, W)),
            risk=np.zeros((K, K)),
            pm=np.zeros((K, K)),
            pm_lead=np.full(K, 3 * hours),
            neighbours=np.zeros((K, 3)),
            # A little under the bottleneck's capacity, so that building ahead starts in good time.
            pace=np.full(K, 0.9 * scales.mean.min()),
            cushion=stock,
            # Together these close a gap to the target in exactly one review.
            effort=np.full(K, review**2),
            salvage=np.full(K, review),
        )

    def _coordinates(self, plant: Plant) -> "_TargetCoordinates":
        return _TargetCoordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        K, W, n = len(plant.stages.names), len(plant.workstations.names), max(self.knots.size, 2)
        self._require("knots", (n,), "knot, and at least two")
        if not is_traced(self.knots):
            knots = np.asarray(self.knots)
            if knots[0] != 0 or np.any(np.diff(knots) <= 0):
                raise InputError(f"TargetPolicy.knots is {knots.tolist()}. Let them rise from 0.")
        for field in ("stock", "reaction"):
            self._require(field, (K, n), "stage and knot")
        self._require("down", (K, W), "stage and workstation")
        for field in ("risk", "pm"):
            self._require(field, (K, K), "pair of stages")
        self._require("neighbours", (K, 3), "stage and term")
        for field in ("pm_lead", "pace", "effort"):
            self._require(field, (K,), "stage", "positive")
        self._require("cushion", (K,), "stage")
        self._require("salvage", (K,), "stage", "at least 0")

    def _solve(self, plant: Plant) -> Solved:
        return _responses(self.knots, self.effort, self.salvage)

    def _controller(self, line: Line, solved: Solved) -> "_TargetController":
        gain, responses = solved[:, 0], solved[:, 1:]
        # The control is linear in the target, so that of a profile is a sum over its knots.
        feedforwards = (
            jnp.sum(responses * profile.T, axis=1) for profile in (self.stock, self.reaction)
        )
        table = GainTable(jnp.stack([gain, *feedforwards], axis=1), nodes=2)
        return _TargetController(self, table, BuildAhead.of(line, self.pace, self.cushion))


@cached_jit
def _responses(knots: Array, effort: Array, salvage: Array) -> Solved:
    """Each stage's feedback gain, and its feedforward for each knot, by the time to go.

    Column 0 is the gain. Column 1 + i is the control at s = 0 when the target is 1 at knot i and 0
    at the other knots.
    """
    ts = floats(knots[-1] * (1 - shares_to_go(_POINTS)))

    def solve_one(pair: Array) -> tuple[Array, Array]:
        stage, knot = jnp.divmod(pair, len(knots))
        profile = floats(jnp.arange(len(knots)) == knot)
        problem = target_problem(effort[stage], salvage[stage], knots, profile)
        solution = jlqgp.solve(problem, ts=ts[::-1], max_steps=2**14, throw=False)
        S, D = jax.vmap(lambda t: (solution.S(t)[0, 0], solution.D(t)[0]))(ts)
        return S / effort[stage], -D / effort[stage]

    # One after another: that compiles in a third of the time that `vmap` takes.
    solved = jax.lax.map(solve_one, jnp.arange(len(effort) * len(knots)))
    gain, feedforward = (x.reshape(len(effort), len(knots), -1).T for x in solved)
    return jnp.concatenate([gain[:, :1], feedforward], axis=1)


class _TargetController(AbstractController):
    """Reads feedback and feedforward from a table, and holds its rates until the next plan."""

    weights: TargetPolicy
    table: GainTable
    ahead: BuildAhead
    holds = True
    paced = True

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
        plant, segment, time = line.plant, floor.segment, floor.planning_time(line)
        wake = next_multiple(time, plant.review)[1]
        if segment.working is not None:
            wake = jnp.where(segment.working, wake, jnp.inf)
        end = jnp.minimum(segment.end, plant.horizon)
        # The next plan comes `span` hours from now, when `left` hours of the segment remain.
        left = compute_once(positive_part(end - wake))
        span = compute_once(jnp.minimum(wake, end) - time)
        per_hour = safe_divide(jnp.ones_like(span), span)

        # Equation (12) acts on the deviation from the stock that known demand calls for.
        excess, regular = floor.surplus, segment.demand
        if not line.timeline.constant:
            needed = self.ahead.stock(segment, end - time)
            excess -= needed
            regular += (self.ahead.stock(segment, left) - needed) * per_hour
        to_go = plant.horizon - time
        last = self.weights.knots[-1]
        gain, profile, reaction = self.table(jnp.clip(to_go / last, 1e-12, 1))
        shift = self._state_terms(line, floor, to_go, excess - profile / gain)
        regular = compute_once(regular + profile + reaction * shift - gain * excess)

        # Never plan a backlog, nor more than will ever be sold. With noise it can pay to make more,
        # so the upper limit is lifted.
        fewest, most = (
            segment.demand + (stock - floor.surplus) * per_hour
            for stock in self.ahead.bounds(segment, left)
        )
        wanted = jnp.where(regular < fewest, fewest, regular)
        wanted = compute_once(wanted if line.noise is not None else least(most, wanted))
        return Decision(constrain(floor, wanted, span), wake, regular)

    def _state_terms(
        self,
        line: Line,
        floor: ShopFloor,
        to_go: Float[Array, " P"],
        deviation: Float[Array, "K P"],
    ) -> Float[Array, "K P"]:
        """The sum of the terms in the state, which `reaction` turns into a shift of the target.

        `deviation` is each stage's surplus less its target without these terms.
        """
        weights, stations, status = self.weights, line.workstations, floor.status
        repair_loss = stations.rate * stations.mttr
        pm_pieces = stations.rate * stations.pm_duration * pm_loss(stations)
        # The pieces that each stop now going on loses in its mean length.
        lost = jnp.where(
            status == FAILED, repair_loss, jnp.where(status == MAINTENANCE, pm_pieces, 0)
        )
        # The pieces at risk: those of a repair, times the chance of failing within one.
        chance = jnp.minimum(stations.mttr * hazard(stations, floor.age, line.plant.horizon), 1)
        at_risk = line.by_stage(jnp.where(status == UP, repair_loss * chance, 0))
        # The pieces that the PMs before the horizon will lose, phased in over `pm_lead`.
        wait = jnp.clip(stations.pm_interval - floor.age, 0, to_go)
        ramp = positive_part(1 - wait * line.per_workstation(1 / weights.pm_lead[:, None]))
        coming = line.by_stage(jnp.where((status == UP) & (wait < to_go), pm_pieces * ramp, 0))

        lag, short = compute_once(positive_part(-deviation)), positive_part(-floor.surplus)
        # Paddings that move the rows by one stage.
        before, after = ((1, 0), (0, 0)), ((0, 1), (0, 0))
        gaps = jnp.pad(lag[:-1], before), jnp.pad(lag[1:], after), jnp.pad(short[1:], after)
        total = sum(w[:, None] * x for w, x in zip(weights.neighbours.T, gaps, strict=True))
        return (
            total
            + blocked_matmul(weights.down, lost)
            + blocked_matmul(weights.risk, at_risk)
            + blocked_matmul(weights.pm, coming)
        )


# How far each weight moves for a unit of its coordinate.
_TERM_STEPS = {"reaction": 0.5, "down": 0.3, "risk": 1.0, "pm": 0.5, "neighbours": 0.2}


class _TargetCoordinates(AbstractCoordinates[TargetPolicy]):
    """Stocks move in units of a typical stop's loss. `knots`, `effort` and `salvage` stay fixed."""

    def origin(self) -> Point:
        fields = (
            "stock",
            "reaction",
            "down",
            "risk",
            "pm",
            "pm_lead",
            "neighbours",
            "pace",
            "cushion",
        )
        return self._zeros(*fields) | {"level": jnp.zeros_like(self.unit)}

    def policy(self, point: Point) -> TargetPolicy:
        start, unit = self.start, self.unit[:, None]
        # `level` scales a whole buffer's profile, which reaches a far optimum in few steps.
        in_buffer = start.stock - jnp.pad(start.stock[1:], ((0, 1), (0, 0)))
        level = jnp.exp(point["level"])[:, None]
        moved: dict[str, Array] = {
            "stock": downstream_sum((in_buffer + unit * point["stock"]) * level),
            "cushion": start.cushion + downstream_sum(self.unit * point["cushion"]),
            "pace": start.pace * jnp.exp(0.3 * point["pace"]),
        }
        for field, size in _TERM_STEPS.items():
            moved[field] = getattr(start, field) + size * point[field]
        return dataclasses.replace(start, **moved, **self._scaled(point, "pm_lead"))

    def safer(self, point: Point, shift: float) -> Point:
        level = jnp.exp(point["level"])[:, None]
        return point | {
            "stock": point["stock"] + shift / level,
            "cushion": point["cushion"] + shift,
        }
