"""The metrics of a path, integrated exactly between events."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlqgp.production._model.array_ops import (
    derivative_only,
    positive_part,
    safe_divide,
    weighted_sum,
)
from jlqgp.production._model.line import Line, surplus_of
from jlqgp.production._model.plant import Plant

Stock = Float[Array, "K P"]
ByPath = Float[Array, " P"]

# The bandwidth of the kernel in a late fee's gradient, as a share of the pieces that the worst
# repair loses. The gradient is too small by about that share, and a narrower kernel adds noise.
_FEE_BANDWIDTH = 0.05


class Totals(eqx.Module):
    """The running totals of each path."""

    cost: ByPath  # of stock, and of the three parts below
    tracking: ByPath
    output: ByPath
    failures: ByPath
    maintenances: ByPath
    backlog: ByPath
    late_fees: ByPath | None  # None if no order has one
    repairs: ByPath | None  # None if all have one price, so that `failures` gives their bills

    @classmethod
    def zero(cls, plant: Plant, shape: tuple[int, ...]) -> "Totals":
        zero, used = jnp.zeros(shape), (plant.demand.late_fee, plant.failure_kinds)
        return cls(*[zero] * 6, *(None if field is None else zero for field in used))


def running_costs(line: Line, before: Stock, after: Stock) -> tuple[ByPath, ByPath, ByPath]:
    """The mean cost an hour of stock, of backlog and of `tracking`, while stock moves linearly."""
    a, b = surplus_of(before), surplus_of(after)
    high = positive_part(a) + positive_part(b)
    # The mean of s⁺ on the way from a to b. The ratio is 1 if both are positive, and otherwise the
    # share of the time for which s is, since 2 · high − a − b = |a| + |b|.
    ahead = high * safe_divide(high, 2 * high - a - b) / 2
    behind = ahead - (a + b) / 2  # the mean of s⁻, since s = s⁺ − s⁻
    held = jnp.concatenate([(before[:-1] + after[:-1]) / 2, ahead[-1:]])
    weights = line.plant.weights
    tracking = weighted_sum(weights.surplus, ahead) + weighted_sum(weights.shortfall, behind)
    return weighted_sum(line.holding_cost, held), line.plant.costs.backlog * behind[-1], tracking


def late_fee(line: Line, order: Int[Array, " P"], finished: ByPath) -> ByPath:
    """The fee of the order that has just left `finished` pieces in stock; 0 for no order.

    A fee is a step in the stock, so its pathwise derivative is 0. It is given that of a smoothed
    step, which is a kernel estimate of the density of the stock at the step. The kernel lies on the
    late side alone, because many paths have just the stock that the policy aims for.
    """
    clocks, fees = line.clocks, line.plant.demand.late_fee
    assert fees is not None
    fails = jnp.isfinite(jnp.minimum(clocks.mtbf, clocks.max_life))
    rate = jnp.minimum(clocks.rate, line.by_stage(line.workstations.rate).min())
    loss = jnp.max(jnp.where(fails, rate * clocks.mttr, 0))
    width = jax.lax.stop_gradient(jnp.maximum(_FEE_BANDWIDTH * loss, 1))
    smooth = -jnp.exp(-positive_part(-finished - line.tolerance) / width)
    return jnp.append(fees, 0)[order] * ((finished <= -1) + derivative_only(smooth))


def horizon_charges(line: Line, stock: Stock) -> dict[str, ByPath]:
    """The parts of the cost that are charged for the stocks at the horizon."""
    plant = line.plant
    charges = {"shortfall": plant.costs.shortfall * positive_part(-stock[-1])}
    if line.end_stock is not None:
        # The price is never so low that it would pay not to make the piece.
        price = jnp.maximum(plant.costs.shortfall, line.holding_cost.max() * plant.horizon)
        missing = positive_part(line.end_stock - positive_part(stock) - line.tolerance)
        charges["end_stock"] = price * missing.sum(axis=0)
    return charges


def extra_shift_cost(plant: Plant, begin: Float[Array, ""], end: Float[Array, ""]) -> Array:
    """The cost of the extra shifts between two times. That of a shift is spread over its hours."""
    if (extra := plant.extra_shifts) is None:
        return jnp.zeros_like(begin)
    hours = positive_part(jnp.minimum(extra.closes, end) - jnp.maximum(extra.opens, begin))
    return jnp.sum(extra.cost * safe_divide(hours, extra.closes - extra.opens))


def final_cost(line: Line, totals: Totals, stock: Stock) -> ByPath:
    """The running cost, plus the charges at the horizon and the bills for the stops."""
    costs = line.plant.costs
    stops = costs.maintenance * totals.maintenances
    stops += costs.repair * totals.failures if totals.repairs is None else 0
    return totals.cost + sum(horizon_charges(line, stock).values()) + stops


def final_tracking(line: Line, totals: Totals, stock: Stock) -> ByPath:
    """The running tracking cost, plus the salvage term at the horizon."""
    return totals.tracking + weighted_sum(line.plant.weights.salvage, surplus_of(stock) ** 2 / 2)
