"""A planner's answer: what to run now, what to aim for, and what to do if a workstation stops."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jlqgp._backend.threads import Workers
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.plant import FAILED, MAINTENANCE, UP, LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._simulator.events import NominalEvents
from jlqgp.production._simulator.loop import Loop
from jlqgp.production._simulator.simulate import build_loop, maintained
from jlqgp.production._simulator.step_log import Stretch, stretches, trace
from jlqgp.production._statistics.estimates import Estimate
from jlqgp.production._statistics.sampling import tally
from jlqgp.production.policies import Policy

STATUS_WORDS = {UP: "up", FAILED: "failed", MAINTENANCE: "maintenance"}

Outlook = tuple[list[Stretch], dict[str, list[float]]]  # a plan's `schedule` and `if_stopped`


@dataclasses.dataclass(frozen=True)
class Load:
    """What one workstation should run now: its part of its stage's rate.

    Attributes:
        stage: the name of its stage.
        status: "up", "failed" or "maintenance".
        rate: the pieces an hour that it should start.
        utilisation: that rate as a share of what it can do in its status.
    """

    stage: str
    status: str
    rate: float
    utilisation: float


@dataclasses.dataclass(frozen=True)
class Bottleneck:
    """The stage with the highest load. Waits for a crew, starvation and blocking are left out.

    Attributes:
        stage: its name.
        capacity: the finished pieces that it can make in a working hour, allowing for stops.
        load: the demand less the opening stocks, as a share of what it can make by the horizon.
    """

    stage: str
    capacity: float
    load: float


@dataclasses.dataclass(frozen=True)
class RepairWorth:
    """What quicker repairs of one workstation would save, with the policy unchanged.

    Attributes:
        hours: the cut in the mean repair time: one hour, or half of a repair shorter than two.
        saving: the fall in the expected cost up to the horizon.
    """

    hours: float
    saving: Estimate


def loads(plant: Plant, stretch: Stretch) -> dict[str, Load]:
    """Share each stage's rate in this stretch among its workstations, by name."""
    stations, result = plant.workstations, {}
    in_pm = np.zeros(len(stations.names)) if stations.pm_capacity is None else stations.pm_capacity
    for j, (name, stage) in enumerate(zip(stations.names, stations.stage, strict=True)):
        status = stretch.status[j]
        share = {UP: 1.0, FAILED: 0.0, MAINTENANCE: float(in_pm[j])}[status]
        utilisation = stretch.constrained[stage] if share > 0 else 0.0
        rate = float(stations.rate[j]) * share * utilisation
        result[name] = Load(plant.stages.names[stage], STATUS_WORDS[status], rate, utilisation)
    return result


def outlook(plant: Plant, policy: Policy, start: LineState) -> Outlook:
    """The schedule if nothing fails, and the rates to switch to if one workstation fails now.

    The schedule ends with a stretch of no length at the horizon, which has the final stock.
    """
    # The same structure for every start, so that they share one compilation.
    unknown = jnp.full_like(start.age, jnp.nan)
    since, until = (unknown if x is None else x for x in (start.since, start.until))
    start = dataclasses.replace(start, since=since, until=until, rates=None)
    loop = build_loop(plant, policy, policy._solve(plant), NominalEvents.of(plant), start)
    blocks, states = zip(*trace(loop), strict=True)
    path = _merged(list(stretches(loop, blocks)))
    stock = np.asarray(states[-1].stock[:, 0] / loop.line.finished_per_stock).tolist()
    idle = dict.fromkeys(("rates", "constrained", "regular"), [0.0] * len(stock))
    path.append(dataclasses.replace(path[-1], time=float(plant.horizon), stock=stock, **idle))
    running = np.flatnonzero(np.asarray(start.status) == UP).tolist()
    return path, {plant.workstations.names[j]: _rates_without(loop, j) for j in running}


def _rates_without(loop: Loop, workstation: int) -> list[float]:
    """The rates of the first working stretch, if this workstation fails at the start."""
    status = loop.start.status.at[workstation].set(FAILED)
    loop = eqx.tree_at(lambda x: x.start.status, loop, status)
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


def bottleneck(plant: Plant, policy: Policy) -> Bottleneck:
    """The bottleneck of the plant under the policy's PM intervals."""
    long_run = capacity(maintained(plant, policy))
    stage, mean, load = long_run.bottleneck, long_run.mean, long_run.load
    return Bottleneck(plant.stages.names[stage], float(mean[stage]), float(load[stage]))


def repair_worth(
    plant: Plant,
    policy: Policy,
    key: PRNGKeyArray,
    paths: int,
    start: LineState | None,
    workers: Workers,
) -> dict[str, RepairWorth]:
    """Price quicker repairs of each workstation that can fail, on common random numbers."""
    stations = plant.workstations
    failing = np.flatnonzero(np.isfinite(np.minimum(stations.mtbf, stations.max_life)))
    hours = np.minimum(np.asarray(stations.mttr) / 2, 1)
    runs = [(plant, policy)]
    for j in failing:
        mttr = stations.mttr.at[j].add(-hours[j])
        runs.append((eqx.tree_at(lambda p: p.workstations.mttr, plant, mttr), policy))
    paths = min(paths, 2**15, affordable_paths(runs, 0.1))
    result = tally(runs, key, paths, start, workers, "Pricing repair time")
    return {
        stations.names[j]: RepairWorth(float(hours[j]), result.estimate("cost", 0, minus=run))
        for run, j in enumerate(failing, start=1)
    }
