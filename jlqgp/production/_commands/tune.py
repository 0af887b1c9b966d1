"""Tune a policy, and judge it on paths that tuning never saw."""

import dataclasses
from typing import Any

import numpy as np

from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._statistics.estimates import Estimate
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production._tuning.maintenance import tune_maintenance
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import Policy

from .requests import initial, require_costs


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
    progress: TaskProgress | None = None,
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
        best, goal = tune_maintenance(tuner, best)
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
