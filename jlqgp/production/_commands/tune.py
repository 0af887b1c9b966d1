"""Tune a policy, and judge it on paths that tuning never saw."""

import dataclasses

import numpy as np

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import workload
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._statistics.estimates import Estimate
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production._tuning.maintenance import tune_maintenance
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import Policy

from .requests import initial_policy, require_costs, warn_of_a_long_wait


@dataclasses.dataclass(frozen=True)
class Tuned:
    """The result of `tune`: the policy, and its objective before and after tuning.

    The estimates come from the same random paths, which tuning never saw. Each has a `mean` and a
    standard error `se`.

    Attributes:
        policy: the tuned policy.
        objective: the metric that was minimised, "cost" or "tracking".
        before: the objective of the policy from which tuning started.
        after: the objective of the tuned policy.
        saving: `before` less `after`. Its error is small, because the two share their paths.
        paths: how many paths the estimates come from.
        pm_interval: the hours between preventive maintenance stops, for each workstation that had
            them; inf where tuning found that they do not pay.
        wear: with `maintenance=True`, the part of `after` that is charged for the age that the
            workstations gain; otherwise None.
    """

    policy: Policy
    objective: str
    before: Estimate
    after: Estimate
    saving: Estimate
    paths: int
    pm_interval: dict[str, float]
    wear: Estimate | None

    def to_dict(self) -> Document:
        """Return the result as plain data, with the keys of `jlqgp tune --json`."""
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name))
        return result | {"weights": self.policy.weights()}


@on_cpu_by_default
@in_plain_mode
def tune(
    plant: Plant,
    policy: Policy | str = "target",
    *,
    objective: str = "cost",
    maintenance: bool = False,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    steps: int | None = None,
    progress: TaskProgress | None = None,
) -> Tuned:
    """Find a policy's weights by stochastic gradient descent on simulated paths.

    It needs no settings, because its start and step sizes come from the plant. The tuned weights
    are compared with the starting ones on separate paths, and the better are kept.

    Args:
        plant: the line, from `read_plant`.
        policy: a `Policy` to go on from, or the name of the kind to tune: "target", "quota",
            "hedging" or "paper". The others have no weights, and are tuned only with `maintenance`.
        objective: the metric to minimise: "cost" for money, or "tracking" for the paper's cost.
        maintenance: whether to tune the preventive maintenance intervals too, of the workstations
            that have one. The objective then includes a charge for the age left at the horizon,
            without which putting maintenance off would look free.
        start: the state to start from; by default `LineState.initial(plant)`.
        seed: the seed of all the random draws. The reported paths are those of
            `jax.random.key(seed)`, and any tuning uses others.
        paths: how many paths to use for the final test. By default, enough for a standard error
            under 0.3%, within a budget of work. It does not affect the tuning.
        steps: how many steps each tuning takes. By default 300, or as few as 100 on a large plant
            and for "hedging". With 0, a policy keeps the weights that tuning would start from.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The tuned `policy`, with its objective `before` and `after`.

    Raises:
        InputError: there is nothing to tune, the objective is "cost" and the plant has no costs, a
            name is unknown, or an argument is out of range or does not fit the plant.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> tuned = production.tune(plant, production.HedgingPolicy(stock=[30, 10]), paths=3000)
        >>> tuned.after.mean < tuned.before.mean
        True
        >>> (tuned.policy.stock > 30).tolist()  # it holds more stock now
        [True, True]
    """
    workers, goal = Workers(progress), Objective(objective)
    first = initial_policy(plant, policy, paths, start)
    if objective == "cost":
        require_costs(plant)
    if not first.weights() and not maintenance:
        raise InputError(
            f'The policy "{first.name}" has no weights to tune. Use "target", "quota", "hedging" '
            'or "paper", or tune its PM intervals with --maintenance.'
        )
    tuner = Tuner(plant, start, seed, workers, goal, steps)
    has_pm = np.isfinite(maintained(plant, first).workstations.pm_interval)
    if maintenance and not has_pm.any():
        raise InputError(
            "No workstation has PM to tune. Give pm_interval (a first guess will do) and "
            "pm_duration to those that can be maintained."
        )
    size = workload(plant, first)
    seconds = (1 + 2 * maintenance) * size.tuning_seconds(steps) + size.testing_seconds(
        2, paths
    ) / 2
    warn_of_a_long_wait(seconds, "fewer --steps and --paths, such as --steps 10 --paths 100")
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
        saving=result.estimate(objective, 0, minus=1),
        paths=result.paths,
        pm_interval={name: hours for name, hours, used in named if used},
        wear=result.estimate("wear", 1) if maintenance else None,
    )
