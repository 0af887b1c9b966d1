"""What holds the line back: each stage's load, and what faster repairs would be worth."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jlqgp._backend.threads import Workers
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.failure_kinds import as_clocks, owners
from jlqgp.production._model.known import (
    Times,
    demand_since,
    known_end,
    list_stage_figures,
    planned_periods,
    spells,
)
from jlqgp.production._model.loads import load, pieces_to_start, tightest
from jlqgp.production._model.open_orders import find_open
from jlqgp.production._model.periods import hours_available_by
from jlqgp.production._model.plant import MAINTENANCE, LineState, Plant
from jlqgp.production._model.renewal import availabilities
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._statistics.estimates import Estimate
from jlqgp.production._statistics.sampling import tally
from jlqgp.production.policies import Policy


@dataclasses.dataclass(frozen=True)
class Bottleneck:
    """A stage and its load. Waits for a crew, starvation and blocking are left out.

    Attributes:
        stage: its name.
        capacity: the finished pieces that it can make in a working hour, allowing for failures and
            maintenance.
        load: what it has yet to make, as a share of what it can make in the time that is left.
            Planned stops and stops with a known end are taken out of that time.
    """

    stage: str
    capacity: float
    load: float


@dataclasses.dataclass(frozen=True)
class RepairWorth:
    """What quicker repairs of one workstation would save, with the policy unchanged.

    Attributes:
        hours: the cut in the mean repair time: one hour, or half of a repair shorter than two.
        saving: the fall in the expected cost of stock and lateness up to the horizon.
        bills: the rise in the bills for repairs and maintenance, which `saving` leaves out. A
            workstation that is up for longer fails more often.
        failure: the kind of failure whose repair is cut, which is the one that takes the most time;
            None for the workstation's own.
    """

    hours: float
    saving: Estimate
    bills: Estimate
    failure: str | None


@dataclasses.dataclass(frozen=True)
class Lack:
    """The working time that a stage lacks. Waits for a crew, starvation and blocking are left out.

    Attributes:
        stage: the name of the stage that lacks most.
        hours: the further working hours that it would need, at its long-run capacity.
        by: the due time, or the horizon, by which it lacks that many.
    """

    stage: str
    hours: float
    by: float


def stage_loads(plant: Plant, start: LineState) -> tuple[list[Bottleneck], int]:
    """Each stage's load from the start to the horizon, and the index of the bottleneck."""
    horizon = np.array([float(plant.horizon)])
    needed = _count_needed(plant, start, horizon)[:, 0].tolist()
    possible = _count_possible(plant, start, horizon)[:, 0].tolist()
    mean = capacity(plant).mean.tolist()
    loads = list(map(load, needed, possible))
    return list(map(Bottleneck, plant.stages.names, mean, loads)), tightest(loads, mean)


def find_lack(plant: Plant, start: LineState) -> Lack | None:
    """The most hours that any stage lacks by a due time or the horizon, or None if none does."""
    due = np.asarray(plant.demand.due)[find_open(plant, start)]
    times = np.unique(np.append(due[due > float(start.time)], float(plant.horizon)))
    return find_lack_by(plant, start, times)


def find_lack_by(plant: Plant, start: LineState, times: Times) -> Lack | None:
    """The most hours that any stage lacks by one of these times, or None if none does."""
    missing = _count_needed(plant, start, times) - _count_possible(plant, start, times)
    stations = plant.workstations
    an_hour = np.bincount(stations.stage, np.asarray(stations.rate) * availabilities(plant))
    # Less than a piece is no shortfall.
    hours = np.where(missing >= 1, missing, 0) / an_hour[:, None]
    stage, time = np.unravel_index(hours.argmax(), hours.shape)
    if not hours[stage, time] > 0:
        return None
    return Lack(plant.stages.names[stage], float(hours[stage, time]), float(times[time]))


def _count_needed(plant: Plant, start: LineState, times: Times) -> Float[np.ndarray, "K times"]:
    """The pieces that each stage must start by each time."""
    stock, end_stock, share = list_stage_figures(plant, start)
    nothing = [0.0] * len(stock)
    is_last = times >= float(plant.horizon)
    needed = [
        pieces_to_start(demand, stock, end_stock if last else nothing, share)
        for demand, last in zip(demand_since(plant, start, times).tolist(), is_last, strict=True)
    ]
    return np.transpose(needed)


def _count_possible(plant: Plant, start: LineState, times: Times) -> Float[np.ndarray, "K times"]:
    """The pieces that each stage can be expected to start by each time."""
    stations = plant.workstations
    an_hour = np.asarray(stations.rate) * availabilities(plant)
    possible = np.zeros((len(plant.stages.names), len(times)))
    for j, stage in enumerate(stations.stage):
        possible[stage] += an_hour[j] * _hours_left(plant, start, j, times)
    return possible


def _hours_left(plant: Plant, start: LineState, workstation: int, times: Times) -> Times:
    """A workstation's working time from the start to each time, less that in the known stops."""
    now = float(start.time)
    planned = planned_periods(plant, workstation)
    hours = hours_available_by(spells(plant), now, planned, times)
    if (until := known_end(start, workstation)) is None:
        return hours
    lost = hours - hours_available_by(spells(plant), now, np.vstack([planned, [now, until]]), times)
    in_pm = plant.workstations.pm_capacity
    if np.asarray(start.status)[workstation] == MAINTENANCE and in_pm is not None:
        lost *= 1 - float(np.asarray(in_pm)[workstation])
    return hours - lost


def repair_worth(
    plant: Plant,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    start: LineState | None,
    workers: Workers,
) -> dict[str, RepairWorth]:
    """Price quicker repairs of each workstation that can fail, on common random numbers."""
    names, owner = plant.workstations.names, owners(plant)
    clocks = jax.tree.map(np.asarray, as_clocks(plant.workstations, plant.failure_kinds))
    mttr = clocks.mttr
    downtime, hours = mttr / np.minimum(clocks.mtbf, clocks.max_life / 2), np.minimum(mttr / 2, 1)
    worst = [int(np.argmax(np.where(owner == j, downtime, -1))) for j in range(len(names))]
    worst = [clock for clock in worst if downtime[clock] > 0]
    runs = [(plant, policy), *((_quicker(plant, clock, hours[clock]), policy) for clock in worst)]
    paths = min(paths, 2**15, affordable_paths(runs, 0.1))
    result = tally(runs, key, paths, start, workers, "Pricing repair time")
    return {
        names[owner[clock]]: RepairWorth(
            hours=float(hours[clock]),
            saving=result.estimate("cost without stops", 0, minus=run),
            bills=result.estimate("cost of stops", run, minus=0),
            failure=clocks.names[clock] if clock >= len(names) else None,
        )
        for run, clock in enumerate(worst, start=1)
    }


def _quicker(plant: Plant, clock: int, hours: float) -> Plant:
    """The plant with the repairs of one clock cut by `hours`."""
    kind = clock - len(plant.workstations.names)
    part, row = ("workstations", clock) if kind < 0 else ("failure_kinds", kind)
    mttr = np.array(getattr(plant, part).mttr)
    mttr[row] -= hours
    return eqx.tree_at(lambda p: getattr(p, part).mttr, plant, jax.device_put(mttr))
