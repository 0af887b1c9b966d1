"""The data behind the plots: stock and stops over time, on one path or as quantiles of many."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jlqgp.production._commands.advice import nominal_loop
from jlqgp.production._model.known import demand_by
from jlqgp.production._model.open_orders import drop_shipped
from jlqgp.production._model.plant import FAILED, UP, LineState, Plant
from jlqgp.production._simulator.budgets import path_work
from jlqgp.production._simulator.loop import LoopState, Step
from jlqgp.production._simulator.simulate import random_loop
from jlqgp.production._simulator.step_log import Stretch, shown_status, trace
from jlqgp.production._statistics.sampling import seed_key
from jlqgp.production.policies import Policy

Times = Float[np.ndarray, " times"]
QUANTILES = (5, 25, 50, 75, 95)
_POINTS = 240  # even intervals in a curve; times of known changes are added to them
_WORK_BUDGET = 2e8  # in the units of `path_work`: under a second on one core
_CANDIDATES = 9  # the sample path is the one with the median number of failures among these


class StopSpan(NamedTuple):
    """One stop: the workstation's index, its status, and its times in hours."""

    workstation: int
    status: int
    begin: float
    end: float


@dataclasses.dataclass(frozen=True)
class StockCurves:
    """Stock and cumulative demand over time.

    Attributes:
        times: hours from time 0. An order's due time comes twice, before and after its pieces
            leave.
        demand: the pieces wanted since the first of the times.
        stock: a row for each stage on a known path, or for each of QUANTILES of the finished stock
            on random paths. A backlog is negative.
    """

    times: Times
    demand: Times
    stock: Float[np.ndarray, "rows times"]


@dataclasses.dataclass(frozen=True)
class Bands:
    """Quantiles of finished stock over `paths` random paths, and the stops of one sample path."""

    paths: int
    curves: StockCurves
    sample: list[StopSpan]


def known_curves(
    plant: Plant, times: Sequence[float], stocks: Sequence[Sequence[float]]
) -> StockCurves:
    """Each stage's stock on one path, from its values at each change of rates and at the end."""
    knots, rows = np.array(times, float), np.array(stocks, float).T
    grid = _grid(plant, knots[0], knots[-1], knots)
    # Finished stock jumps at an order, but stock plus demand is straight between the knots.
    rows[-1] += demand_by(plant, knots)
    rows = np.array([np.interp(grid, knots, row) for row in rows])
    rows[-1] -= demand_by(plant, grid)
    return _with_order_jumps(plant, grid, rows, slice(-1, None))


def simulate_bands(
    plant: Plant, policy: Policy, start: LineState | None, seed: int, max_paths: int
) -> Bands:
    """Simulate the first of the paths that the policy was tested on again, step by step.

    The same `seed` gives the same paths. Their number is at most `max_paths`, and otherwise from
    100 to 2,000 as the work budget allows.
    """
    paths = min(int(np.clip(_WORK_BUDGET / path_work(plant, policy), 100, 2000)), max_paths)
    loop = random_loop(plant, policy, seed_key(seed), start)
    end = float(plant.horizon)
    shifts = [] if plant.calendar is None else [plant.calendar.opens, plant.calendar.closes]
    grid = _grid(plant, float(loop.start.time), end, np.concatenate([[], *shifts]))
    stock = np.empty((grid.size, paths))
    changes: list[list[tuple[float, np.ndarray]]] = [[] for _ in range(min(_CANDIDATES, paths))]
    for steps, after in trace(loop, paths):
        _fill_stock(stock, grid, steps, after)
        status = shown_status(steps)
        for path, found in enumerate(changes):
            found += _status_changes(steps.floor.time[:, path], status[:, :, path])
    samples = [stops(found, end) for found in changes]
    samples.sort(key=lambda sample: sum(stop.status == FAILED for stop in sample))
    quantiles = np.percentile(stock, QUANTILES, axis=1)
    curves = _with_order_jumps(drop_shipped(plant, start), grid, quantiles, slice(None))
    return Bands(paths, curves, samples[len(samples) // 2])


def planned_stops(plant: Plant, policy: Policy, start: LineState | None) -> list[StopSpan]:
    """The stops if nothing fails, including PMs of no duration, which a schedule does not show."""
    loop = nominal_loop(plant, policy, start or LineState.initial(plant))
    changes = []
    for steps, _ in trace(loop):
        changes += _status_changes(steps.floor.time[:, 0], shown_status(steps)[:, :, 0])
    return stops(changes, float(plant.horizon))


def recorded_stops(path: Sequence[Stretch], end: float) -> list[StopSpan]:
    """The stops of a replay. One that is still going on is cut off at `end`."""
    return stops(((stretch.time, np.array(stretch.status)) for stretch in path), end)


def stops(changes: Iterable[tuple[float, np.ndarray]], end: float) -> list[StopSpan]:
    """The stops in order of time, from every workstation's status at each moment of change."""
    found, going_on, before = [], {}, UP
    for time, status in changes:
        for j in np.flatnonzero(status != before).tolist():
            if j in going_on:
                found.append(going_on.pop(j)._replace(end=time))
            if status[j] != UP:
                going_on[j] = StopSpan(j, int(status[j]), time, end)
        before = status
    return sorted([*found, *going_on.values()], key=lambda stop: (stop.begin, stop.workstation))


def _status_changes(times: Array, status: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """The time and all statuses at one path's first step, and at each step that changes one."""
    rows = np.flatnonzero(np.append(True, np.any(status[1:] != status[:-1], axis=1)))
    return list(zip(times[rows].tolist(), status[rows], strict=True))


def _grid(plant: Plant, begin: float, end: float, changes: Times) -> Times:
    """The times of a curve's points: even steps, and the known changes unless they are too many."""
    grid = np.linspace(begin, end, _POINTS + 1)
    if plant.calendar is not None and grid[1] - grid[0] > 6:
        # Steps this coarse would alias with the daily shifts, so use whole days.
        grid = np.append(np.arange(begin, end, 24 * np.ceil((grid[1] - grid[0]) / 24)), end)
    for known in map(np.asarray, (plant.demand.due, plant.demand.starts, changes)):
        inside = known[(begin < known) & (known < end)]
        grid = np.union1d(grid, inside if inside.size <= _POINTS else [])
    return grid


def _fill_stock(
    stock: Float[np.ndarray, "times P"], grid: Times, steps: Step, after: LoopState
) -> None:
    """Write into `stock` the finished stock at the grid times that this block of steps covers."""
    floor = steps.floor
    # Each step of each path covers a run of grid points, from one edge to the next. Expand the runs
    # into one (step, path, point) triple for each value to fill in.
    edges = np.searchsorted(grid, np.vstack([floor.time, after.time]))
    counts = np.diff(edges, axis=0).ravel()
    step, path = np.unravel_index(np.repeat(np.arange(counts.size), counts), floor.time.shape)
    point = edges[step, path] + np.arange(step.size) - np.repeat(np.cumsum(counts) - counts, counts)
    # Within a step, finished stock changes at the last stage's rate less the rate of demand.
    slope = (steps.rates[:, -1] - floor.segment.demand)[step, path]
    since = grid[point] - floor.time[step, path]
    stock[point, path] = floor.stock[step, -1, path] + slope * since
    stock[-1] = np.asarray(after.stock)[-1]


def _with_order_jumps(plant: Plant, grid: Times, stock: np.ndarray, finished: slice) -> StockCurves:
    """Add a second point just before each order, so that the curves jump there.

    `finished` selects the rows of `stock` that hold finished pieces.
    """
    due, quantity = np.asarray(plant.demand.due), np.asarray(plant.demand.quantity)
    at = 1 + np.flatnonzero(np.isin(grid[1:], due))
    jumps = np.array([quantity[due == grid[i]].sum() for i in at])
    demand = demand_by(plant, grid) - demand_by(plant, grid[:1])
    before = stock[:, at].copy()
    before[finished] += jumps
    return StockCurves(
        times=np.insert(grid, at, grid[at]),
        demand=np.insert(demand, at, demand[at] - jumps),
        stock=np.insert(stock, at, before, axis=1),
    )
