"""What is known in advance about a plant, as NumPy arrays for its loads, schedules and plots."""

import jax
import numpy as np
from jaxtyping import Float

from .open_orders import drop_shipped
from .periods import Periods, merged, regular_handovers, working_hours
from .plant import UP, LineState, Plant

Times = Float[np.ndarray, " times"]


def spells(plant: Plant) -> Periods:
    """The unbroken periods of working time."""
    if plant.calendar is None:
        return np.array([[0.0, float(plant.horizon)]])
    return np.column_stack([plant.calendar.opens, plant.calendar.closes])


def shift_periods(plant: Plant, begin: float) -> Periods:
    """The shifts that end after `begin`. One that is under way counts from then."""
    horizon, working = float(plant.horizon), spells(plant)
    handovers = regular_handovers(horizon) if plant.handovers is None else plant.handovers
    edges = np.unique(np.clip(np.append(working, handovers), begin, horizon))
    periods = np.column_stack([edges[:-1], edges[1:]])
    # Inside a spell, an odd number of openings and closings has passed.
    return periods[np.searchsorted(working.ravel(), periods.mean(axis=1)) % 2 == 1]


def demand_by(plant: Plant, times: Times) -> Times:
    """Cumulative demand from time 0 to each time, including orders that fall due just then."""
    demand = jax.tree.map(np.asarray, plant.demand)
    edges = np.append(demand.starts, float(plant.horizon))
    steady = np.interp(times, edges, np.append(0, np.cumsum(np.diff(edges) * demand.rates)))
    ordered = np.append(0, np.cumsum(np.asarray(demand.quantity)))
    return steady + ordered[np.searchsorted(np.asarray(demand.due), times, side="right")]


def demand_in_all(plant: Plant) -> float:
    """The pieces wanted over the whole horizon."""
    demand = jax.tree.map(np.asarray, plant.demand)
    edges = np.minimum(np.append(demand.starts, np.inf), float(plant.horizon))
    return float(np.diff(edges) @ demand.rates + demand.quantity.sum())


def start_time(start: LineState | None) -> float:
    """The hour at which a run from `start` begins."""
    return 0.0 if start is None else float(start.time)


def list_stage_figures(
    plant: Plant, start: LineState
) -> tuple[list[float], list[float], list[float]]:
    """Each stage's stock at `start`, the stock that it is to end with, and its yield."""
    stages = plant.stages
    stock = np.asarray(start.stock).tolist()
    end_stock = [0.0] * len(stock) if stages.end_stock is None else stages.end_stock.tolist()
    share = [1.0] * len(stock) if stages.good_share is None else stages.good_share.tolist()
    return stock, end_stock, share


def demand_since(plant: Plant, start: LineState, times: Times) -> Times:
    """The demand that a run from `start` meets by each time, with the overdue orders it ships."""
    plant = drop_shipped(plant, start)
    begin = np.array([float(start.time)])
    overdue = np.sum(plant.demand.quantity, where=np.asarray(plant.demand.due) <= begin)
    return demand_by(plant, times) - demand_by(plant, begin) + overdue


def planned_periods(plant: Plant, workstation: int) -> Periods:
    """When a workstation is in a planned stop."""
    if (stops := plant.planned_stops) is None:
        return np.zeros((0, 2))
    periods = np.column_stack([stops.begins, stops.ends])
    return merged(periods[np.asarray(stops.workstation) == workstation])


def hours_worked(plant: Plant, workstation: int, time: float) -> float:
    """A workstation's working time from 0 to `time`, less its planned stops."""
    working, stops = spells(plant), np.minimum(planned_periods(plant, workstation), time)
    return float(working_hours(working, time) - np.diff(working_hours(working, stops)).sum())


def known_end(state: LineState, workstation: int) -> float | None:
    """When a workstation's present stop will end, or None if it is up or that is not known."""
    if state.until is None or np.asarray(state.status)[workstation] == UP:
        return None
    return None if np.isnan(until := float(np.asarray(state.until)[workstation])) else until
