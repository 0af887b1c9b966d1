"""What tuning minimises on a path."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import least, positive
from jlqgp.production._model.lifetimes import hazard
from jlqgp.production._model.plant import UP

from .loop import Loop, LoopState
from .totals import final_cost, final_tracking
from .wear import Wear

_FIGURES = {"cost": final_cost, "tracking": final_tracking}


class Risk(eqx.Module):
    """A limit on the chance of any miss, as a Lagrange term that adds nothing to the value.

    Descent on the policy meets a smoothed miss at the multiplier's price. Descent on `log_price`
    raises the price while exact misses are more frequent than `allowed`.
    """

    allowed: Float[Array, ""]
    width: Float[Array, ""]  # the pieces over which a miss is smoothed
    unit: Float[Array, ""]  # the price at a `log_price` of 0; 0 lifts the limit
    log_price: Float[Array, ""]

    def __call__(self, end: LoopState) -> Float[Array, " P"]:
        stock = end.stock[-1] if end.worst_order is None else least(end.stock[-1], end.worst_order)
        smooth = -jnp.exp(-positive(-stock - 1e-6 * self.width) / self.width)
        price = jax.lax.stop_gradient(jnp.exp(self.log_price))
        excess = (stock <= -1) - self.allowed
        return self.unit * (price * _slope_of(smooth) - excess * _slope_of(self.log_price))


class Objective(eqx.Module):
    figure: str = eqx.field(static=True)
    risk: Risk | None = None
    wear: Wear | None = None

    def __check_init__(self) -> None:
        if self.figure not in _FIGURES:
            raise InputError(f'There is no objective "{self.figure}". Use "cost" or "tracking".')

    def __call__(self, loop: Loop, end: LoopState) -> Float[Array, " P"]:
        score = _FIGURES[self.figure](loop.line, end.totals, end.stock)
        if self.risk is not None:
            score += self.risk(end)
        if self.wear is not None:
            score += self.wear(end.clocks.status, end.clocks.age)
        if self.figure == "cost" and loop.line.workstations.ages_by_usage is not None:
            score += _stops_brought_forward(loop, end)
        return score


def _stops_brought_forward(loop: Loop, end: LoopState) -> Float[Array, " P"]:
    """The bills of stops that more use would bring inside the horizon, as a derivative alone.

    Counts are whole numbers, so no path's own derivative sees them. Failures come at the hazard;
    PMs are spread over their interval.
    """
    plant, stations, clocks = loop.line.plant, loop.line.workstations, end.clocks
    bills = plant.costs.repair * hazard(stations, clocks.age, plant.horizon)
    bills = jax.lax.stop_gradient(bills + plant.costs.maintenance / stations.pm_interval)
    return jnp.sum(jnp.where(clocks.status == UP, bills * _slope_of(clocks.age), 0), axis=0)


def _slope_of(x: Array) -> Array:
    """0, with the derivative of `x`."""
    return x - jax.lax.stop_gradient(x)
