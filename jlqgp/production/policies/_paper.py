"""The policy of the paper's section 3.4."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

import jlqgp
from jlqgp._backend.outer_jit import quick_jit
from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import safe_divide
from jlqgp.production._model.exposure import pm_loss
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.lqgp import effective_demand, frozen_rates, stage_problem
from jlqgp.production._model.plant import LineState, Plant, Weights
from jlqgp.production._model.stage_loops import accumulated, stacked

from ._base import AbstractController, Decision, Policy, constrain, floats
from ._coordinates import AbstractCoordinates, Point
from ._table import GainTable, shares_to_go

_POINTS = 512  # rows in the table of gains
# The bandwidth of the kernel in the gradient's boundary term. The rate jumps where a surplus
# changes sign, and this is a share of the pieces that the jump would make in the time to go. A
# narrower kernel adds noise, and a wider one adds bias.
_BANDWIDTH = 0.005


class PaperPolicy(Policy):
    """The quasi-LQGP policy of Westman, Hanson and Boukas (2001). Its name is "paper".

    It plans again at every change in a workstation's status, in working time or in demand, and when
    the buffer timer runs out. Each time it freezes the present failure and repair rates, solves an
    LQGP problem up to the horizon T, and holds the resulting rates. For each stage it minimises

        ½ salvage · s(T)² + ∫ (½ effort · u² + shortfall · s⁻ + surplus · s⁺) dt,

    where s is the stage's output less demand so far, and u is the correction to its rate. Each
    weight has one value a stage. `PaperPolicy.for_plant` takes them from the plant file.

    Args:
        salvage: the weight on the surplus or backlog that is left at the horizon; at least 0.
        effort: the weight on corrections to the rate; positive. More makes the policy gentler.
        shortfall: the cost of being one piece behind demand for one hour; at least 0.
        surplus: the cost of being one piece ahead of demand for one hour; at least 0.
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        >>> from jlqgp import production
        >>> policy = production.PaperPolicy(
        ...     salvage=[1, 2], effort=[300, 300], shortfall=[20, 20], surplus=[5, 5]
        ... )
        >>> policy.weights()["salvage"]
        [1.0, 2.0]
    """

    salvage: Float[Array, " K"] = eqx.field(converter=floats)
    effort: Float[Array, " K"] = eqx.field(converter=floats)
    shortfall: Float[Array, " K"] = eqx.field(converter=floats)
    surplus: Float[Array, " K"] = eqx.field(converter=floats)
    name = "paper"
    meaning = "the published rule of Westman, Hanson and Boukas"
    _rank = 3
    _horizon_effect = "throughout"
    _has_timer = True

    @classmethod
    def for_plant(cls, plant: Plant) -> "PaperPolicy":
        """Make the policy with a plant's own weights.

        Args:
            plant: the line, whose `weights` are used.

        Returns:
            The policy that the name "paper" stands for in `evaluate` and `replay`.
        """
        weights = plant.weights
        return cls(weights.salvage, weights.effort, weights.shortfall, weights.surplus)

    @classmethod
    def _start(cls, plant: Plant) -> "PaperPolicy":
        return cls.for_plant(plant)

    def _coordinates(self, plant: Plant) -> "_PaperCoordinates":
        return _PaperCoordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        for field in ("salvage", "effort", "shortfall", "surplus"):
            sign = "positive" if field == "effort" else "at least 0"
            self._require(field, plant.stages.stock.shape, "stage", sign)

    def _weights(self) -> Weights:
        return Weights(self.salvage, self.effort, self.shortfall, self.surplus)

    def _solve(self, plant: Plant) -> Float[Array, "points 3 K"]:
        return _gains(self.salvage * plant.horizon / self.effort)

    def _controller(self, line: Line, solved: Float[Array, "points 3 K"]) -> "_PaperController":
        horizon = line.plant.horizon
        # `stage_problem` measures time in horizons, so its gains are converted back to hours.
        units = jnp.stack([1 / horizon, horizon, horizon])[:, None]
        q_over_r = (-self.shortfall / self.effort, self.surplus / self.effort)
        return _PaperController(GainTable(solved * units, nodes=4), *(q[:, None] for q in q_over_r))


@quick_jit
@functools.partial(jax.vmap, out_axes=-1)
def _gains(stiffness: Float[Array, ""]) -> Float[Array, "points 3"]:
    """The feedback gains on the surplus, the expected slope and q / R, by the time to go.

    q is the running cost of a piece of surplus, and R is the effort.
    """
    rtol = 1e-10 if stiffness.dtype == jnp.float64 else 1e-6
    problem = stage_problem(stiffness)
    solution = jlqgp.solve(problem, rtol=rtol, atol=rtol * 1e-3, max_steps=256, throw=False)

    def read(t: Float[Array, ""]) -> Float[Array, " 3"]:
        # With R2 = 1 and a control that drives the surplus alone, (12) is S's first row and D's.
        S = solution.S(t)
        return jnp.stack([S[0, 0], S[0, 2], solution.D(t)[0]])

    return jax.vmap(read)(floats(1 - shares_to_go(_POINTS)))


class _PaperController(AbstractController):
    """Steps 1 to 4 of the `paper` policy in docs/policies.md. Its `wake` is the buffer timer."""

    gains: GainTable
    q_below: Float[Array, "K 1"]  # q / R while the surplus is negative
    q_above: Float[Array, "K 1"]  # and while it is not
    holds = True
    paced = True
    jumps = True

    def first_wake(self, line: Line, start: LineState) -> Float[Array, ""]:
        return super().first_wake(line, start) if start.timer is None else start.timer

    def decide(
        self,
        line: Line,
        floor: ShopFloor,
        wake: Float[Array, " P"],
        flip: Bool[Array, "K P"] | None,
    ) -> Decision:
        plant, stations, surplus = line.plant, line.workstations, floor.surplus
        time = floor.planning_time(line)
        timer = jnp.where(time < wake, wake, jnp.inf)
        timer = jnp.where(floor.repaired, time + plant.buffer_clear_time, timer)
        # A path that has ended gets a harmless value, so that nothing divides by 0.
        to_go = jnp.where(time < plant.horizon, plant.horizon - time, plant.horizon)
        span = jnp.minimum(timer - time, to_go)
        demand = effective_demand(floor.segment.demand, surplus, span)

        repair, failure, pm_end, pm_start = frozen_rates(
            line, to_go, floor.segment, floor.clock_status, floor.clock_age
        )
        # The expected change in capacity an hour, and so in output at the present utilisation.
        drift = stations.rate * (repair - failure + pm_loss(stations) * (pm_end - pm_start))
        slope = demand * safe_divide(line.by_stage(drift), floor.capacity)

        # Stages with an empty buffer between them share a surplus, and cross 0 together.
        tied = jnp.pad(floor.stock[:-1] <= line.tolerance, ((1, 0), (0, 0)))
        below = surplus < -line.tolerance
        if flip is not None:
            below ^= stacked(accumulated(_flips_too, flip, tied))
        q = jnp.where(below, self.q_below, self.q_above)
        on_surplus, on_slope, on_q = self.gains(to_go / plant.horizon)
        regular = demand - (on_surplus * surplus + on_slope * slope + on_q * q)
        regular = compute_once(jnp.where(floor.capacity > 0, regular, 0))

        # The margin is the surplus over the kernel's bandwidth. Of the stages that cross 0 together
        # only the first has one, and a surplus of exactly 0 has none.
        jump = jnp.minimum(on_q * (self.q_above - self.q_below), line.by_stage(stations.rate))
        width = jax.lax.stop_gradient(_BANDWIDTH * jump * to_go)
        has_margin = ~tied & (width > 0) & (jnp.abs(surplus) > line.tolerance)
        margin = jnp.where(has_margin, safe_divide(surplus, width), jnp.inf)
        return Decision(constrain(floor, regular, span), timer, regular, margin, wanted=regular)


def _flips_too(before: Array | None, own: Array, tied: Array) -> Bool[Array, " P"]:
    """Whether a stage flips: on its own, or with the stage before if it is tied to that."""
    return own if before is None else own | (before & tied)


class _PaperCoordinates(AbstractCoordinates[PaperPolicy]):
    """The logarithm of each weight, relative to the start."""

    step = 0.15
    solves = True

    def origin(self) -> Point:
        return self._zeros("salvage", "effort", "shortfall", "surplus")

    def policy(self, point: Point) -> PaperPolicy:
        return dataclasses.replace(self.start, **self._scaled(point, *self.origin()))

    def safer(self, point: Point, shift: float) -> Point:
        # A lower price on surplus holds more stock. The cap keeps that price from vanishing.
        return point | {"surplus": point["surplus"] - min(shift, 20)}
