"""What tuning minimises on a path."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import derivative_only, least, positive_part
from jlqgp.production._model.failure_kinds import repair_prices
from jlqgp.production._model.lifetimes import hazard
from jlqgp.production._model.plant import UP

from .loop import Loop, LoopState
from .totals import final_cost, final_tracking
from .wear import Wear

_METRICS = {"cost": final_cost, "tracking": final_tracking}


class MissConstraint(eqx.Module):
    """A limit on the chance of any miss that is not excused, imposed by a Lagrange multiplier.

    The term is 0 in value and acts through its gradient alone. For the policy's weights, that is
    the gradient of a smoothed miss times the multiplier, which is the price of a miss. For
    `log_price`, descent raises the price while exact misses are more frequent than `allowed`, and
    lowers it otherwise.
    """

    allowed: Float[Array, ""]  # the highest chance of a miss
    width: Float[Array, ""]  # the pieces over which a miss is smoothed
    unit: Float[Array, ""]  # the price at a `log_price` of 0; 0 lifts the limit
    log_price: Float[Array, ""]

    def __call__(self, loop: Loop, end: LoopState) -> Float[Array, " P"]:
        stock = end.stock[-1] if end.worst_order is None else least(end.stock[-1], end.worst_order)
        if (excused := loop.line.plant.excused) is not None and end.worst_order is not None:
            stock = jnp.where(excused.horizon, end.worst_order, stock)
        smooth = -jnp.exp(-positive_part(-stock - 1e-6 * self.width) / self.width)
        price = jax.lax.stop_gradient(jnp.exp(self.log_price))
        excess = (stock <= -1) - self.allowed
        return self.unit * (
            price * derivative_only(smooth) - excess * derivative_only(self.log_price)
        )


class Objective(eqx.Module):
    """What tuning minimises: a metric, with an optional limit on misses and a charge for age."""

    metric: str = eqx.field(static=True)  # "cost" or "tracking"
    risk: MissConstraint | None = None
    wear: Wear | None = None

    def __check_init__(self) -> None:
        if self.metric not in _METRICS:
            raise InputError(f'There is no objective "{self.metric}". Use "cost" or "tracking".')

    def __call__(self, loop: Loop, end: LoopState) -> Float[Array, " P"]:
        score = _METRICS[self.metric](loop.line, end.totals, end.stock)
        if self.risk is not None:
            score += self.risk(loop, end)
        if self.wear is not None:
            score += self.wear(end.clocks.status, end.clocks.age)
        if self.metric == "cost" and loop.line.workstations.ages_by_usage is not None:
            score += _stops_brought_forward(loop, end)
        return score


def _stops_brought_forward(loop: Loop, end: LoopState) -> Float[Array, " P"]:
    """A term of value 0 whose derivative is the bill for the stops that more use would bring.

    With ageing by use, running faster brings more stops inside the horizon. The count of stops is a
    whole number, so its pathwise derivative is 0 and misses this. An added hour of age brings
    failures at the hazard rate, and PMs at one an interval.
    """
    plant, stations, clocks = loop.line.plant, loop.line.clocks, end.clocks
    bills = repair_prices(plant)[:, None] * hazard(stations, clocks.age, plant.horizon)
    bills = jax.lax.stop_gradient(bills + plant.costs.maintenance / stations.pm_interval)
    return jnp.sum(jnp.where(clocks.status == UP, bills * derivative_only(clocks.age), 0), axis=0)
