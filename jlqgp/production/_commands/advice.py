"""A planner's answer: what to run now, what to aim for, and what to do if a workstation stops."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np

from jlqgp.production._model.known import known_end, planned_periods
from jlqgp.production._model.open_orders import settle_orders
from jlqgp.production._model.plant import FAILED, MAINTENANCE, PLANNED_STOP, UP, LineState, Plant
from jlqgp.production._simulator.events import NominalEvents
from jlqgp.production._simulator.loop import Loop
from jlqgp.production._simulator.simulate import build_loop
from jlqgp.production._simulator.step_log import Stretch, stretches, trace
from jlqgp.production.policies import FlatOutPolicy, Policy

from .enough import Enough, find_enough
from .shifts import PlannedShift, shifts

STATUS_WORDS = {
    UP: "up",
    FAILED: "failed",
    MAINTENANCE: "maintenance",
    PLANNED_STOP: "planned stop",
}


@dataclasses.dataclass(frozen=True)
class Load:
    """What one workstation should run now: its part of its stage's rate.

    Attributes:
        stage: the name of its stage.
        status: "up", "failed", "maintenance" or "planned stop".
        rate: the pieces an hour that it should start.
        utilisation: that rate as a share of what it can do in its status.
    """

    stage: str
    status: str
    rate: float
    utilisation: float


@dataclasses.dataclass(frozen=True)
class KnownStop:
    """A stop that is going on when a plan starts, or that is planned for a fixed date.

    Attributes:
        workstation: its name.
        status: "failed", "maintenance" or "planned stop".
        start: when the stop begins; the plan's start if it is going on.
        end: when it ends, or None if that is not known.
    """

    workstation: str
    status: str
    start: float
    end: float | None


class Outlook(NamedTuple):
    """The fields of a `Plan` with these names."""

    schedule: list[Stretch]
    shifts: list[PlannedShift]
    workstations: dict[str, Load]
    if_stopped: dict[str, list[float]]
    enough: dict[str, Enough]


def loads(plant: Plant, stretch: Stretch) -> dict[str, Load]:
    """Share each stage's rate in this stretch among its workstations, by name."""
    stations, result = plant.workstations, {}
    in_pm = np.zeros(len(stations.names)) if stations.pm_capacity is None else stations.pm_capacity
    for j, (name, stage) in enumerate(zip(stations.names, stations.stage, strict=True)):
        status = stretch.status[j]
        share = {UP: 1.0, MAINTENANCE: float(np.asarray(in_pm)[j])}.get(status, 0.0)
        share *= not any(a <= stretch.time < b for a, b in planned_periods(plant, j).tolist())
        utilisation = stretch.constrained[stage] if share > 0 else 0.0
        rate = float(np.asarray(stations.rate)[j]) * share * utilisation
        result[name] = Load(plant.stages.names[stage], STATUS_WORDS[status], rate, utilisation)
    return result


def known_stops(plant: Plant, start: LineState) -> list[KnownStop]:
    """The stops that are going on or planned, by their beginning."""
    now, found = float(start.time), []
    for j, name in enumerate(plant.workstations.names):
        if (status := int(np.asarray(start.status)[j])) != UP:
            found.append(KnownStop(name, STATUS_WORDS[status], now, known_end(start, j)))
        found += [
            KnownStop(name, STATUS_WORDS[PLANNED_STOP], max(begins, now), ends)
            for begins, ends in planned_periods(plant, j).tolist()
            if ends > now
        ]
    return sorted(found, key=lambda stop: stop.start)


def nominal_loop(plant: Plant, policy: Policy, start: LineState) -> Loop:
    """The event loop of the path on which nothing fails, and every stop takes its mean time."""
    # How long a stop has lasted is always given, so that more starts share one compilation.
    unknown = jax.device_put(np.full(start.age.shape, np.nan, start.age.dtype))
    since = unknown if start.since is None else start.since
    start = dataclasses.replace(start, since=since, rates=None)
    plant, settled = settle_orders(plant, start)
    return build_loop(plant, policy, policy._solve(plant), NominalEvents.of(plant), settled)


def outlook(plant: Plant, policy: Policy, start: LineState) -> Outlook:
    """What happens if nothing fails, and the rates to switch to if one workstation fails now.

    The schedule ends with a stretch of no length at the horizon, which has the final stock.
    """
    loop = nominal_loop(plant, policy, start)
    blocks, states = zip(*trace(loop), strict=True)
    path = _merged(list(stretches(loop, blocks)))
    stock = (np.asarray(states[-1].stock)[:, 0] / np.asarray(loop.line.finished_per_stock)).tolist()
    idle = dict.fromkeys(("rates", "constrained", "regular"), [0.0] * len(stock))
    path.append(dataclasses.replace(path[-1], time=float(plant.horizon), stock=stock, **idle))
    running = np.flatnonzero(np.asarray(start.status) == UP).tolist()
    if_stopped = {plant.workstations.names[j]: _rates_without(loop, j) for j in running}
    enough = find_enough(plant, start, path) if isinstance(policy, FlatOutPolicy) else {}
    sheets = shifts(plant, start, loop, blocks)
    return Outlook(path, sheets, loads(plant, path[0]), if_stopped, enough)


def _rates_without(loop: Loop, workstation: int) -> list[float]:
    """The rates of the first working stretch, if this workstation fails at the start."""
    status = np.array(loop.start.status)
    status[workstation] = FAILED
    # It goes where the old one was, so that the same compiled code runs.
    placed = jax.device_put(
        status, loop.start.status.sharding if loop.start.status.committed else None
    )
    loop = eqx.tree_at(lambda x: x.start.status, loop, placed)
    working = (s for s in stretches(loop, (steps for steps, _ in trace(loop))) if s.working)
    return next((stretch.rates for stretch in working), [0.0] * loop.line.stages)


def _merged(path: list[Stretch]) -> list[Stretch]:
    """Drop each stretch that repeats the one before, as after a review that changes nothing."""
    kept = path[:1]
    for stretch in path[1:]:
        same = (stretch.status, stretch.working) == (kept[-1].status, kept[-1].working)
        if not (same and np.allclose(stretch.rates, kept[-1].rates, rtol=1e-9, atol=0)):
            kept.append(stretch)
    return kept
