"""Steer each stage's surplus to a target that depends on the time and on the state of the line."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import jlqgp
from jlqgp._backend.jit_options import quick_jit
from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import compute_once, least, mix, positive, ratio
from jlqgp.production._model.build_ahead import Ahead
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.lifetimes import hazard
from jlqgp.production._model.line import Floor, Line, downstream_sum
from jlqgp.production._model.lqgp import pm_loss, target_problem
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState, Plant
from jlqgp.production._model.timeline import next_multiple

from ._base import STEADY_REVIEWS, AbstractController, Decision, Policy, constrain, floats
from ._coordinates import AbstractCoordinates, Point
from ._table import Table, shares_to_go

_POINTS = 128
_KNOTS = 10
Solved = Float[Array, "points knots+1 K"]


class TargetPolicy(Policy):
    """The quasi-LQGP policy with the cost ½ (s − z)² + ½ effort · u² and a stock target z(t; x).

    z is the `stock` profile, plus what known demand calls for, plus `reaction` times a sum of
    terms in the state. Profiles are linear between the hours to go `knots`. Pieces are finished
    pieces. `production.tune` finds the weights; rows are the stages whose target they move.
    """

    knots: Float[Array, " knots"] = eqx.field(converter=floats)  # rising from 0
    stock: Float[Array, "K knots"] = eqx.field(converter=floats)
    reaction: Float[Array, "K knots"] = eqx.field(converter=floats)
    # For each piece that a stop going on is expected to cost.
    down: Float[Array, "K W"] = eqx.field(converter=floats)
    # For each piece that a stage is expected to lose to the failures of the next repair time.
    risk: Float[Array, "K K"] = eqx.field(converter=floats)
    # For each piece that a stage's next PMs will cost, ramped in over the `pm_lead` hours before.
    pm: Float[Array, "K K"] = eqx.field(converter=floats)
    pm_lead: Float[Array, " K"] = eqx.field(converter=floats)
    # For each piece that the stage before lags its profile, the next stage does, or it is short.
    neighbours: Float[Array, "K 3"] = eqx.field(converter=floats)
    # The rate counted on when building ahead, and the pieces to have over after an order.
    pace: Float[Array, " K"] = eqx.field(converter=floats)
    cushion: Float[Array, " K"] = eqx.field(converter=floats)
    effort: Float[Array, " K"] = eqx.field(converter=floats)  # in hours squared
    salvage: Float[Array, " K"] = eqx.field(converter=floats)  # in hours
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
        stock = np.asarray(downstream_sum(jnp.minimum(scales.stop, scales.room / 2)))
        K, W = len(stock), len(plant.workstations.names)
        review = min(float(plant.review), float(plant.horizon))
        last = min(float(plant.horizon), STEADY_REVIEWS * review)
        knots = np.append(0, np.geomspace(min(review, last / _KNOTS), last, _KNOTS - 1))
        hours = np.max(scales.stop / scales.mean)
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
            pace=np.full(K, 0.9 * scales.mean.min()),
            cushion=stock,
            # Together these close a gap to the target in exactly one review.
            effort=np.full(K, review**2),
            salvage=np.full(K, review),
        )

    def _coordinates(self, plant: Plant) -> "_Coordinates":
        return _Coordinates.around(self, plant)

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

    def _controller(self, line: Line, solved: Solved) -> "_Controller":
        gain, responses = solved[:, 0], solved[:, 1:]
        pulls = (jnp.sum(responses * profile.T, axis=1) for profile in (self.stock, self.reaction))
        table = Table(jnp.stack([gain, *pulls], axis=1), nodes=2)
        return _Controller(self, table, Ahead.of(line, self.pace, self.cushion))


@quick_jit
def _responses(knots: Array, effort: Array, salvage: Array) -> Solved:
    """The gain, and the control at s = 0 for a target of 1 at each knot, by the time to go."""
    ts = floats(knots[-1] * (1 - shares_to_go(_POINTS)))

    def one(pair: Array) -> tuple[Array, Array]:
        stage, knot = jnp.divmod(pair, len(knots))
        profile = floats(jnp.arange(len(knots)) == knot)
        problem = target_problem(effort[stage], salvage[stage], knots, profile)
        solution = jlqgp.solve(problem, ts=ts[::-1], max_steps=2**14, throw=False)
        S, D = jax.vmap(lambda t: (solution.S(t)[0, 0], solution.D(t)[0]))(ts)
        return S / effort[stage], -D / effort[stage]

    # One after another: that compiles in a third of the time that `vmap` takes.
    solved = jax.lax.map(one, jnp.arange(len(effort) * len(knots)))
    gain, pull = (x.reshape(len(effort), len(knots), -1).T for x in solved)
    return jnp.concatenate([gain[:, :1], pull], axis=1)


class _Controller(AbstractController):
    weights: TargetPolicy
    table: Table
    ahead: Ahead
    holds = True
    paced = True

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        number, following = next_multiple(start.time, line.plant.review)
        return jnp.where((number - 1) * line.plant.review < start.time, following, start.time)

    def decide(
        self, line: Line, floor: Floor, wake: Float[Array, " P"], flip: Bool[Array, "K P"] | None
    ) -> Decision:
        plant, segment, time = line.plant, floor.segment, floor.planning_time(line)
        wake = next_multiple(time, plant.review)[1]
        if segment.working is not None:
            wake = jnp.where(segment.working, wake, jnp.inf)
        end = jnp.minimum(segment.end, plant.horizon)
        left = compute_once(positive(end - wake))  # of the segment, at the next plan
        span = compute_once(jnp.minimum(wake, end) - time)
        per_hour = ratio(jnp.ones_like(span), span)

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

        # Never plan a backlog, nor more than will ever be sold. Noise may call for that much.
        fewest, most = (
            segment.demand + (stock - floor.surplus) * per_hour
            for stock in self.ahead.bounds(segment, left)
        )
        wanted = jnp.where(regular < fewest, fewest, regular)
        wanted = compute_once(wanted if line.noise is not None else least(most, wanted))
        return Decision(constrain(floor, wanted, span), wake, regular)

    def _state_terms(
        self, line: Line, floor: Floor, to_go: Float[Array, " P"], deviation: Float[Array, "K P"]
    ) -> Float[Array, "K P"]:
        weights, stations, status = self.weights, line.workstations, floor.status
        to_repair = stations.rate * stations.mttr
        to_pm = stations.rate * stations.pm_duration * pm_loss(stations)
        lost = jnp.where(status == FAILED, to_repair, jnp.where(status == MAINTENANCE, to_pm, 0))
        chance = jnp.minimum(stations.mttr * hazard(stations, floor.age, line.plant.horizon), 1)
        at_risk = line.by_stage(jnp.where(status == UP, to_repair * chance, 0))
        wait = jnp.clip(stations.pm_interval - floor.age, 0, to_go)
        ramp = positive(1 - wait * line.per_workstation(1 / weights.pm_lead[:, None]))
        coming = line.by_stage(jnp.where((status == UP) & (wait < to_go), to_pm * ramp, 0))

        lag, short = compute_once(positive(-deviation)), positive(-floor.surplus)
        before, after = ((1, 0), (0, 0)), ((0, 1), (0, 0))
        near = jnp.pad(lag[:-1], before), jnp.pad(lag[1:], after), jnp.pad(short[1:], after)
        total = sum(w[:, None] * x for w, x in zip(weights.neighbours.T, near, strict=True))
        return (
            total + mix(weights.down, lost) + mix(weights.risk, at_risk) + mix(weights.pm, coming)
        )


_TERM_STEPS = {"reaction": 0.5, "down": 0.3, "risk": 1.0, "pm": 0.5, "neighbours": 0.2}


class _Coordinates(AbstractCoordinates[TargetPolicy]):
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
        own = start.stock - jnp.pad(start.stock[1:], ((0, 1), (0, 0)))
        level = jnp.exp(point["level"])[:, None]
        moved: dict[str, Any] = {
            "stock": downstream_sum((own + unit * point["stock"]) * level),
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
