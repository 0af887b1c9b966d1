"""How output, stock and stops run over time: on one known path, or on many random ones."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jlqgp.production._model.plant import FAILED, UP, LineState, Plant
from jlqgp.production._simulator.budgets import path_work
from jlqgp.production._simulator.events import NominalEvents
from jlqgp.production._simulator.loop import LoopState, Step
from jlqgp.production._simulator.simulate import build_loop, random_loop
from jlqgp.production._simulator.step_log import Stretch, trace
from jlqgp.production._statistics.sampling import seed_key
from jlqgp.production.policies import Policy

Times = Float[np.ndarray, " times"]
QUANTILES = (5, 25, 50, 75, 95)
_POINTS = 240  # evenly spaced, and at most as many again at known changes
_WORK = 2e8  # in the units of `path_work`
_CANDIDATES = 9  # paths from which the sample is picked


class Stop(NamedTuple):
    workstation: int
    status: int
    begin: float
    end: float


@dataclasses.dataclass(frozen=True)
class StockCurves:
    """Finished pieces against time. An order's due time comes twice: before and after it is met."""

    times: Times
    demand: Times  # since the start
    stock: Float[np.ndarray, "rows times"]  # of finished pieces, negative for a backlog


@dataclasses.dataclass(frozen=True)
class Spread:
    """Random paths: a row of `course.stock` for each of QUANTILES, and the stops of one path."""

    paths: int
    course: StockCurves
    sample: list[Stop]


def demand_by(plant: Plant, times: Times) -> Times:
    """The pieces wanted from time 0, with the orders that fall due just then."""
    demand = plant.demand
    edges = np.append(demand.starts, float(plant.horizon))
    steady = np.interp(times, edges, np.append(0, np.cumsum(np.diff(edges) * demand.rates)))
    ordered = np.append(0, np.cumsum(np.asarray(demand.quantity)))
    return steady + ordered[np.searchsorted(np.asarray(demand.due), times, side="right")]


def known_course(
    plant: Plant, times: Sequence[float], stocks: Sequence[Sequence[float]]
) -> StockCurves:
    """A row for each stage, from its stock at each change of rates and at the end."""
    knots, rows = np.array(times, float), np.array(stocks, float).T
    grid = _grid(plant, knots[0], knots[-1], knots)
    # Finished stock jumps at an order, but stock plus demand is straight between the knots.
    rows[-1] += demand_by(plant, knots)
    rows = np.array([np.interp(grid, knots, row) for row in rows])
    rows[-1] -= demand_by(plant, grid)
    return _with_jumps(plant, grid, rows, slice(-1, None))


def spread(plant: Plant, policy: Policy, start: LineState | None, seed: int, most: int) -> Spread:
    """Trace the first of the paths that the policy was tested on."""
    paths = min(int(np.clip(_WORK / path_work(plant, policy), 100, 2000)), most)
    loop = random_loop(plant, policy, seed_key(seed), start)
    end = float(plant.horizon)
    shifts = [] if plant.calendar is None else [plant.calendar.opens, plant.calendar.closes]
    grid = _grid(plant, float(loop.start.time), end, np.concatenate([[], *shifts]))
    stock = np.empty((grid.size, paths))
    changes: list[list[tuple[float, np.ndarray]]] = [[] for _ in range(min(_CANDIDATES, paths))]
    for steps, after in trace(loop, paths):
        _fill(stock, grid, steps, after)
        for path, found in enumerate(changes):
            found += _changes(steps, path)
    samples = [stops(found, end) for found in changes]
    samples.sort(key=lambda sample: sum(stop.status == FAILED for stop in sample))
    course = _with_jumps(plant, grid, np.percentile(stock, QUANTILES, axis=1), slice(None))
    return Spread(paths, course, samples[len(samples) // 2])


def planned_stops(plant: Plant, policy: Policy, start: LineState | None) -> list[Stop]:
    """The stops if nothing fails. Unlike a schedule, this has the PMs that take no time."""
    state = start or LineState.initial(plant)
    # In the form that the schedule was computed from, so that nothing is compiled again.
    unknown = {
        field: jnp.full_like(state.age, jnp.nan)
        for field in ("since", "until")
        if getattr(state, field) is None
    }
    state = dataclasses.replace(state, rates=None, **unknown)
    loop = build_loop(plant, policy, policy._solve(plant), NominalEvents.of(plant), state)
    changes = (change for steps, _ in trace(loop) for change in _changes(steps, 0))
    return stops(changes, float(plant.horizon))


def recorded_stops(path: Sequence[Stretch], end: float) -> list[Stop]:
    return stops(((stretch.time, np.array(stretch.status)) for stretch in path), end)


def stops(changes: Iterable[tuple[float, np.ndarray]], end: float) -> list[Stop]:
    """The stops in order of time, from every workstation's status at each moment of change."""
    found, going_on, before = [], {}, UP
    for time, status in changes:
        for j in np.flatnonzero(status != before).tolist():
            if j in going_on:
                found.append(going_on.pop(j)._replace(end=time))
            if status[j] != UP:
                going_on[j] = Stop(j, int(status[j]), time, end)
        before = status
    return sorted([*found, *going_on.values()], key=lambda stop: (stop.begin, stop.workstation))


def _changes(steps: Step, path: int) -> list[tuple[float, np.ndarray]]:
    status = np.asarray(steps.floor.status[:, :, path])
    rows = np.flatnonzero(np.append(True, np.any(status[1:] != status[:-1], axis=1)))
    return list(zip(steps.floor.time[rows, path].tolist(), status[rows], strict=True))


def _grid(plant: Plant, begin: float, end: float, changes: Times) -> Times:
    grid = np.linspace(begin, end, _POINTS + 1)
    if plant.calendar is not None and grid[1] - grid[0] > 6:
        # Always at the same time of day, or the points would beat against the shifts.
        grid = np.append(np.arange(begin, end, 24 * np.ceil((grid[1] - grid[0]) / 24)), end)
    for known in map(np.asarray, (plant.demand.due, plant.demand.starts, changes)):
        inside = known[(begin < known) & (known < end)]
        grid = np.union1d(grid, inside if inside.size <= _POINTS else [])
    return grid


def _fill(stock: Float[np.ndarray, "times P"], grid: Times, steps: Step, after: LoopState) -> None:
    """Enter the finished stock at the times of the grid that these steps cover."""
    floor = steps.floor
    edges = np.searchsorted(grid, np.vstack([floor.time, after.time]))
    counts = np.diff(edges, axis=0).ravel()
    step, path = np.unravel_index(np.repeat(np.arange(counts.size), counts), floor.time.shape)
    point = edges[step, path] + np.arange(step.size) - np.repeat(np.cumsum(counts) - counts, counts)
    slope = (steps.rates[:, -1] - floor.segment.demand)[step, path]
    since = grid[point] - floor.time[step, path]
    stock[point, path] = floor.stock[step, -1, path] + slope * since
    stock[-1] = np.asarray(after.stock)[-1]


def _with_jumps(plant: Plant, grid: Times, stock: np.ndarray, finished: slice) -> StockCurves:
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
