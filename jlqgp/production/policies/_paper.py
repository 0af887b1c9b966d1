"""The policy of the paper's section 3.4."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import jlqgp
from jlqgp._backend.jit_options import quick_jit
from jlqgp.production._model.array_ops import compute_once, ratio
from jlqgp.production._model.line import Floor, Line
from jlqgp.production._model.lqgp import effective_demand, frozen_rates, pm_loss, stage_problem
from jlqgp.production._model.plant import LineState, Plant, Weights

from ._base import AbstractController, Decision, Policy, constrain, floats
from ._coordinates import AbstractCoordinates, Point
from ._table import Table, shares_to_go

_POINTS = 512
# How near a change of sign a surplus must be to count towards the gradient of the jump in q, as a
# share of the pieces that the jump in the rate would make in the time to go. A narrower window
# adds noise, and a wider one only bias.
_NEAR = 0.005


class PaperPolicy(Policy):
    """Re-plan by the quasi-LQGP problem (25) at every change of status. One weight a stage.

    The cost is ½ salvage · s(T)² + ∫ (½ effort · u² + shortfall · s⁻ + surplus · s⁺) dt.
    """

    salvage: Float[Array, " K"] = eqx.field(converter=floats)
    effort: Float[Array, " K"] = eqx.field(converter=floats)
    shortfall: Float[Array, " K"] = eqx.field(converter=floats)
    surplus: Float[Array, " K"] = eqx.field(converter=floats)
    name = "paper"
    _rank = 2
    _horizon_effect = "throughout"
    _has_timer = True

    @classmethod
    def for_plant(cls, plant: Plant) -> "PaperPolicy":
        """The policy with the weights of the plant file."""
        weights = plant.weights
        return cls(weights.salvage, weights.effort, weights.shortfall, weights.surplus)

    @classmethod
    def _start(cls, plant: Plant) -> "PaperPolicy":
        return cls.for_plant(plant)

    def _coordinates(self, plant: Plant) -> "_Coordinates":
        return _Coordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        for field in ("salvage", "effort", "shortfall", "surplus"):
            sign = "positive" if field == "effort" else "at least 0"
            self._require(field, plant.stages.stock.shape, "stage", sign)

    def _weights(self) -> Weights:
        return Weights(self.salvage, self.effort, self.shortfall, self.surplus)

    def _solve(self, plant: Plant) -> Float[Array, "points 3 K"]:
        return _gains(self.salvage * plant.horizon / self.effort)

    def _controller(self, line: Line, solved: Float[Array, "points 3 K"]) -> "_Controller":
        horizon = line.plant.horizon
        units = jnp.stack([1 / horizon, horizon, horizon])[:, None]
        pulls = (-self.shortfall / self.effort, self.surplus / self.effort)
        return _Controller(Table(solved * units, nodes=4), *(pull[:, None] for pull in pulls))


@quick_jit
@functools.partial(jax.vmap, out_axes=-1)
def _gains(stiffness: Float[Array, ""]) -> Float[Array, "points 3"]:
    """What the control takes off for a unit of surplus, of slope and of q, by the time to go."""
    rtol = 1e-10 if stiffness.dtype == jnp.float64 else 1e-6
    problem = stage_problem(stiffness)
    solution = jlqgp.solve(problem, rtol=rtol, atol=rtol * 1e-3, max_steps=256, throw=False)

    def read(t: Float[Array, ""]) -> Float[Array, " 3"]:
        # With R2 = 1 and a control that drives the surplus alone, (12) is S's first row and D's.
        S = solution.S(t)
        return jnp.stack([S[0, 0], S[0, 2], solution.D(t)[0]])

    return jax.vmap(read)(floats(1 - shares_to_go(_POINTS)))


class _Controller(AbstractController):
    gains: Table
    pull_below: Float[Array, "K 1"]  # q / R
    pull_above: Float[Array, "K 1"]
    holds = True
    paced = True
    jumps = True

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        return super().first_wake(line, start) if start.timer is None else start.timer

    def decide(
        self, line: Line, floor: Floor, wake: Float[Array, " P"], flip: Bool[Array, "K P"] | None
    ) -> Decision:
        plant, stations, surplus = line.plant, line.workstations, floor.surplus
        time = floor.planning_time(line)
        timer = jnp.where(time < wake, wake, jnp.inf)
        timer = jnp.where(floor.repaired, time + plant.buffer_clear_time, timer)
        to_go = jnp.where(time < plant.horizon, plant.horizon - time, plant.horizon)
        span = jnp.minimum(timer - time, to_go)
        demand = effective_demand(floor.segment.demand, surplus, span)

        repair, failure, pm_end, pm_start = frozen_rates(
            stations, plant.horizon, to_go, floor.status, floor.age
        )
        drift = stations.rate * (repair - failure + pm_loss(stations) * (pm_end - pm_start))
        slope = demand * ratio(line.by_stage(drift), floor.capacity)

        # Stages with an empty buffer between them share a surplus, and cross 0 together.
        tied = floor.stock[:-1] <= line.tiny
        below = surplus < -line.tiny
        if flip is not None:
            flips = list(flip)
            for k in range(1, line.stages):
                flips[k] |= flips[k - 1] & tied[k - 1]
            below ^= jnp.stack(flips)
        pull = jnp.where(below, self.pull_below, self.pull_above)
        on_surplus, on_slope, on_pull = self.gains(to_go / plant.horizon)
        regular = demand - (on_surplus * surplus + on_slope * slope + on_pull * pull)
        regular = compute_once(jnp.where(floor.capacity > 0, regular, 0))

        jump = jnp.minimum(
            on_pull * (self.pull_above - self.pull_below), line.by_stage(stations.rate)
        )
        width = jax.lax.stop_gradient(_NEAR * jump * to_go)
        leads = jnp.pad(~tied, ((1, 0), (0, 0)), constant_values=True)
        counts = leads & (width > 0) & (jnp.abs(surplus) > line.tiny)
        margin = jnp.where(counts, ratio(surplus, width), jnp.inf)
        return Decision(constrain(floor, regular, span), timer, regular, margin)


class _Coordinates(AbstractCoordinates[PaperPolicy]):
    step = 0.15
    solves = True

    def origin(self) -> Point:
        return self._zeros("salvage", "effort", "shortfall", "surplus")

    def policy(self, point: Point) -> PaperPolicy:
        return dataclasses.replace(self.start, **self._scaled(point, *self.origin()))

    def safer(self, point: Point, shift: float) -> Point:
        return point | {"surplus": point["surplus"] - min(shift, 20)}
