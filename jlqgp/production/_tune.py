"""Tune a policy, and judge it on paths that tuning never saw."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ._errors import InputError
from ._estimates import Estimate, Figures
from ._lives import mean_cycle
from ._objective import Objective
from ._plant import LineState, Plant
from ._sampling import seed_key, tally
from ._search import starting_policy
from ._simulate import check_request, maintained
from ._timeline import working_hours
from ._tuner import Tuner
from ._wear import best_intervals
from ._work import affordable_paths
from ._workers import Report, Workers
from .policies import BY_NAME, HedgingPolicy, Policy, TargetPolicy

_PRICES = 4  # a use of the seed


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A tuned policy, and its objective before and after on common fresh paths."""

    policy: Policy
    objective: str
    before: Estimate
    after: Estimate
    saving: Estimate
    paths: int
    pm_interval: dict[str, float]  # of the workstations that have PM; inf where it does not pay
    wear: Estimate | None  # the part of `after` that is charged for age, if PM was tuned

    def to_dict(self) -> dict[str, Any]:
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name))
        return result | {"weights": self.policy.weights()}


def tune(
    plant: Plant,
    policy: Policy | str = "target",
    *,
    objective: str = "cost",
    maintenance: bool = False,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: Report | None = None,
) -> Tuned:
    """Tune the policy of that name, or go on from a given one. The result is never worse.

    With `maintenance` the PM intervals are tuned too, and the objective includes a charge for the
    age left at the horizon. `paths` are those of the final test; by default enough for 0.3%.
    """
    workers, goal = Workers(progress), Objective(objective)
    first = initial(plant, policy, paths, start)
    if objective == "cost":
        require_costs(plant)
    if not first.weights() and not maintenance:
        raise InputError(
            f'The policy "{first.name}" has no weights to tune. Use "target", "hedging" or '
            '"paper", or tune its PM intervals with --maintenance.'
        )
    tuner = Tuner(plant, start, seed, workers, goal)
    has_pm = np.isfinite(maintained(plant, first).workstations.pm_interval)
    if maintenance and not has_pm.any():
        raise InputError(
            "No workstation has PM to tune. Give pm_interval (a first guess will do) and "
            "pm_duration to those that can be maintained."
        )
    best = tuner.improve(first)
    if maintenance:
        best, goal = _tune_maintenance(tuner, best)
    runs = [(plant, first), (plant, best)]
    result = tally(runs, seed_key(seed), paths, start, workers, "Testing", objective, goal.wear)
    intervals = np.asarray(maintained(plant, best).workstations.pm_interval).tolist()
    named = zip(plant.workstations.names, intervals, has_pm, strict=True)
    return Tuned(
        policy=best,
        objective=objective,
        before=result.estimate(objective, 0),
        after=result.estimate(objective, 1),
        saving=result.estimate(objective, 0, less=1),
        paths=result.paths,
        pm_interval={name: hours for name, hours, used in named if used},
        wear=result.estimate("wear", 1) if maintenance else None,
    )


def evaluate(
    plant: Plant,
    policy: Policy | str = "paper",
    *,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: Report | None = None,
) -> Figures:
    """A policy's figures with their errors, on `paths` paths or else enough for 0.3% in the cost.

    "paper" has the plant's own weights. "target" and "hedging" have none, and are tuned first.
    """
    workers = Workers(progress)
    policy = ready(plant, policy, paths, start, seed, workers)
    result = tally([(plant, policy)], seed_key(seed), paths, start, workers)
    return result.figures(0, plant.demand.order_names)


def initial(
    plant: Plant, policy: Policy | str, paths: int | None, start: LineState | None
) -> Policy:
    """The policy itself, or the untuned one of that name. Refuses a bad request before any work."""
    if isinstance(policy, str):
        if policy not in BY_NAME:
            raise InputError(f'There is no policy "{policy}". Use one of: {", ".join(BY_NAME)}.')
        policy = starting_policy(plant, BY_NAME[policy])
    check_request(plant, policy, 1 if paths is None else paths, start)
    return policy


def ready(
    plant: Plant,
    policy: Policy | str,
    paths: int | None,
    start: LineState | None,
    seed: int,
    workers: Workers,
) -> Policy:
    """A policy to run: one that is named and has no weights of its own is tuned."""
    first = initial(plant, policy, paths, start)
    if not (isinstance(policy, str) and isinstance(first, TargetPolicy | HedgingPolicy)):
        return first
    require_costs(plant)
    return Tuner(plant, start, seed, workers).improve(first)


def has_costs(plant: Plant) -> bool:
    return any(np.any(x) for x in jax.tree.leaves((plant.costs, plant.stages.holding_cost)))


def require_costs(plant: Plant) -> None:
    if not has_costs(plant):
        raise InputError(
            "The plant has no costs, so there is nothing to minimise. Add holding_cost to the "
            "stages and backlog or shortfall under [costs], or plan for the least stock with "
            "--service."
        )


def _tune_maintenance(tuner: Tuner, policy: Policy) -> tuple[Policy, Objective]:
    """Start from the intervals that are best in the long run, and refine them on paths."""
    plant, figure = maintained(tuner.plant, policy), tuner.objective.figure
    bills = float(plant.costs.repair), float(plant.costs.maintenance)
    bills = bills if figure == "cost" else (0.0, 0.0)
    downtime = _downtime_prices(tuner, plant, dataclasses.replace(policy, pm_interval=None))
    intervals, wear = best_intervals(plant.workstations, bills, downtime)
    goal = Objective(figure, wear=wear)
    guess = dataclasses.replace(policy, pm_interval=intervals)
    return dataclasses.replace(tuner, objective=goal).improve(guess, policy), goal


def _downtime_prices(tuner: Tuner, plant: Plant, policy: Policy) -> np.ndarray:
    """What the downtime of one repair, and of one PM, of each workstation costs the line.

    A workstation's own stops are replaced by random ones of that length and of no length. Its real
    ones would not do: a PM that falls beyond the horizon would seem free.
    """
    stations, horizon = plant.workstations, float(plant.horizon)
    cycles = np.minimum(np.asarray(mean_cycle(stations)[0]), horizon)
    lengths = np.array([stations.mttr, stations.pm_duration])
    if stations.pm_capacity is not None:
        lengths[1] *= 1 - np.asarray(stations.pm_capacity)
    costs = dataclasses.replace(plant.costs, repair=jnp.zeros(()), maintenance=jnp.zeros(()))
    plant = dataclasses.replace(plant, costs=costs)

    def probed(j: int, length: float) -> tuple[Plant, Policy]:
        values = {"mtbf": cycles[j], "max_life": np.inf, "pm_interval": np.inf, "weibull_shape": 1}
        values["mttr"] = max(length, 1e-9 * horizon)
        fields = {
            k: x.at[j].set(v) for k, v in values.items() if (x := getattr(stations, k)) is not None
        }
        return eqx.tree_at(
            lambda p: p.workstations, plant, dataclasses.replace(stations, **fields)
        ), policy

    prices = np.zeros_like(lengths)
    tuned = np.flatnonzero(np.isfinite(stations.pm_interval)).tolist()
    for j in tuned:
        runs = [probed(j, length) for length in (*lengths[:, j], 0)]
        paths = min(2**15, affordable_paths(runs, 0.3 / len(tuned)))
        task = f"Pricing the stops of {stations.names[j]}"
        result = tally(runs, seed_key(tuner.seed, _PRICES), paths, None, tuner.workers, task)
        extra = [result.estimate(tuner.objective.figure, run, less=2).mean for run in (0, 1)]
        prices[:, j] = np.maximum(extra, 0) * (cycles[j] + lengths[:, j]) / _open_hours(plant)
    return prices


def _open_hours(plant: Plant) -> float:
    return max(float(working_hours(plant.calendar, jnp.zeros(()), plant.horizon)), 1e-9)
