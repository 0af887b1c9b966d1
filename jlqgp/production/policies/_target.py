"""Steer each stage's surplus to a target that depends on the time and on the state of the line."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jlqgp
from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.line import Line, downstream_sum
from jlqgp.production._model.lqgp import target_problem
from jlqgp.production._model.plant import Plant

from ._base import STEADY_REVIEWS, Policy, floats, optional_floats
from ._coordinates import AbstractCoordinates, Point, zeros_like
from ._table import GainTable, shares_to_go
from ._target_rule import TargetController

_POINTS = 128  # rows in the table of gains
_KNOTS = 10  # knots in a profile that `_start` makes
Solved = Float[Array, "points knots+1 K"]


class TargetPolicy(Policy):
    """Steer each stage to a stock target that depends on time and state. Its name is "target".

    This is the default policy of `plan`. It looks ahead to orders, closed hours, preventive
    maintenance (PM) and the stops that are known. It plans every `plant.review` hours, and at every
    change in a workstation's status, in working time or in demand. Each stage minimises

        ∫ (½ (s − z)² + ½ effort · u²) dt + ½ salvage · (s − z)² at the horizon,

    where s is its output less demand so far, u is the correction to its rate, and z is its target.
    z is the `stock` profile, plus the stock that known demand and stops call for, plus the
    `reaction` profile times a sum of terms in the state, whose weights are `down`, `risk`, `pm` and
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
        trickle: (K,) the share of its capacity under which a stage is switched off, so that no one
            is told to set a rate of nearly 0; at least 0. None allows every rate.
        catch_up: (K,) the share of its spare capacity with which a stage clears a backlog;
            positive. With None, it clears it by the next regular plan.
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
    trickle: Float[Array, " K"] | None = eqx.field(default=None, converter=optional_floats)
    catch_up: Float[Array, " K"] | None = eqx.field(default=None, converter=optional_floats)
    name = "target"
    meaning = "a stock target that moves with time and with the stops"
    _rank = 0
    _needs_tuning = True
    _plans = "each review"
    _looks_ahead = True
    _horizon_effect = "near the end"

    @classmethod
    def _start(cls, plant: Plant) -> "TargetPolicy":
        """Hold what a typical stop of each stage loses, and run it down towards the horizon."""
        scales = jax.tree.map(np.asarray, capacity(plant))
        # Half the room, because a level that cannot be reached has no gradient.
        stock = np.cumsum(np.minimum(scales.stop_loss, scales.room / 2)[::-1])[::-1]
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
            trickle=np.full(K, 0.1),
        )

    def _for_descent(self) -> "TargetPolicy":
        return dataclasses.replace(self, trickle=None, catch_up=None)

    def _like_catch_up(self) -> list["TargetPolicy"]:
        # Where repairs are far shorter than a review, waiting for the next one is the main cost.
        prompt = dataclasses.replace(self, catch_up=np.ones(self.pace.shape))
        no_stock = {
            name: zeros_like(getattr(self, name)) for name in ("stock", "reaction", "cushion")
        }
        return [prompt, dataclasses.replace(prompt, **no_stock)]

    def _coordinates(self, plant: Plant) -> "_TargetCoordinates":
        return _TargetCoordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        K, W, n = len(plant.stages.names), len(plant.workstations.names), self._require_knots()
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
        for field, sign in (("trickle", "at least 0"), ("catch_up", "positive")):
            if getattr(self, field) is not None:
                self._require(field, (K,), "stage", sign)

    def _solve(self, plant: Plant) -> Solved:
        return _responses(self.knots, self.effort, self.salvage)

    def _controller(self, line: Line, solved: Solved) -> TargetController:
        gain, responses = solved[:, 0], solved[:, 1:]
        # The control is linear in the target, so that of a profile is a sum over its knots.
        feedforwards = (
            jnp.sum(responses * profile.T, axis=1) for profile in (self.stock, self.reaction)
        )
        table = GainTable(jnp.stack([gain, *feedforwards], axis=1), nodes=2)
        return TargetController.of(line, self, table)


@quick_jit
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
        return self._zeros(*fields) | {"level": zeros_like(self.unit)}

    def policy(self, point: Point) -> TargetPolicy:
        start = self.start
        moved: dict[str, Array] = {
            "stock": self._moved_profile(start.stock, point),
            "cushion": start.cushion + downstream_sum(self.unit * point["cushion"]),
            "pace": start.pace * jnp.exp(0.3 * point["pace"]),
        }
        for field, size in _TERM_STEPS.items():
            moved[field] = getattr(start, field) + size * point[field]
        return dataclasses.replace(start, **moved, **self._scaled(point, "pm_lead"))

    def safer(self, point: Point, shift: float) -> Point:
        return self._with_more_stock(point, shift)
