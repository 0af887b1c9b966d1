"""The metrics of a path, integrated exactly between events."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._model.array_ops import positive_part, safe_divide, weighted_sum
from jlqgp.production._model.line import Line, surplus_of

Stock = Float[Array, "K P"]


class Totals(eqx.Module):
    """The running totals of each path."""

    cost: Float[Array, " P"]  # of stock and backlog
    tracking: Float[Array, " P"]
    output: Float[Array, " P"]
    failures: Float[Array, " P"]
    maintenances: Float[Array, " P"]

    @classmethod
    def zero(cls, shape: tuple[int, ...]) -> "Totals":
        return cls(*[jnp.zeros(shape)] * 5)


def running_costs(
    line: Line, before: Stock, after: Stock
) -> tuple[Float[Array, " P"], Float[Array, " P"]]:
    """The mean `cost` and `tracking` an hour while the stock moves linearly between two values."""
    a, b = surplus_of(before), surplus_of(after)
    high = positive_part(a) + positive_part(b)
    # The mean of s⁺ on the way from a to b. The ratio is 1 if both are positive, and otherwise the
    # share of the time for which s is, since 2 · high − a − b = |a| + |b|.
    ahead = high * safe_divide(high, 2 * high - a - b) / 2
    behind = ahead - (a + b) / 2  # the mean of s⁻, since s = s⁺ − s⁻
    held = jnp.concatenate([(before[:-1] + after[:-1]) / 2, ahead[-1:]])
    weights = line.plant.weights
    cost = weighted_sum(line.holding_cost, held) + line.plant.costs.backlog * behind[-1]
    return cost, weighted_sum(weights.surplus, ahead) + weighted_sum(weights.shortfall, behind)


def final_cost(line: Line, totals: Totals, stock: Stock) -> Float[Array, " P"]:
    """The running cost, plus the charges for the final shortfall and for every stop."""
    costs = line.plant.costs
    stops = costs.repair * totals.failures + costs.maintenance * totals.maintenances
    return totals.cost + costs.shortfall * positive_part(-stock[-1]) + stops


def final_tracking(line: Line, totals: Totals, stock: Stock) -> Float[Array, " P"]:
    """The running tracking cost, plus the salvage term at the horizon."""
    return totals.tracking + weighted_sum(line.plant.weights.salvage, surplus_of(stock) ** 2 / 2)
