"""Which orders a run from a status has still to ship."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jlqgp._common.tracing import is_traced

from .plant import LineState, Plant


def find_open(plant: Plant, start: LineState | None) -> Bool[np.ndarray, " orders"]:
    """Whether each order has yet to ship.

    If the start does not say, those that were due by its time have left. Nothing has at time 0.
    """
    names = plant.demand.order_names
    if start is None:
        return np.ones(len(names), bool)
    if start.shipped is not None:
        shipped = set(start.shipped)
        return np.array([name not in shipped for name in names], bool)
    due = plant.demand.due
    time = start.time
    if not is_traced((due, time)):  # outside `jit`, JAX would compile each comparison
        due = np.asarray(due)
        time = np.asarray(time)
    return (due > time) | (time == 0)  # pyright: ignore[reportReturnType]


def settle_orders(plant: Plant, start: LineState | None) -> tuple[Plant, LineState | None]:
    """The plant and the start as the event loop wants them, which knows no names.

    The loop ships every order that is due from its start on. So an overdue order that is still open
    becomes due at the start, and one that has left early is moved into the past. Time 0 has no
    past, so there it becomes padding.
    """
    if start is None:
        return plant, None
    demand = plant.demand
    unnamed = dataclasses.replace(start, shipped=None)
    if not demand.order_names:
        return plant, unnamed
    xp = jnp if is_traced((demand, start.time)) else np
    is_open = find_open(plant, start)
    time = xp.asarray(start.time)
    due = xp.asarray(demand.due)
    past = xp.where(due < time, due, xp.where(time > 0, time / 2, np.inf))
    demand = dataclasses.replace(
        demand,
        due=xp.where(is_open, xp.maximum(due, time), past),
        quantity=xp.where(is_open | (time > 0), demand.quantity, 0),
    )
    return dataclasses.replace(plant, demand=demand), unnamed


def drop_shipped(plant: Plant, start: LineState | None) -> Plant:
    """The plant with no pieces in the orders that have left by the start."""
    quantity = np.where(find_open(plant, start), plant.demand.quantity, 0)
    return dataclasses.replace(plant, demand=dataclasses.replace(plant.demand, quantity=quantity))
