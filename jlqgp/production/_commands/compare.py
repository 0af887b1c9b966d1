"""What-ifs: each plant with a policy tuned for it, all on common random numbers."""

import dataclasses
from collections.abc import Mapping

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.known import start_time
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import workload
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._statistics.estimates import MEAN_METRICS, Estimate, Metrics
from jlqgp.production._statistics.sampling import Run, seed_key, tally
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import Policy

from .requests import initial_policy, usual_policy, warn_of_a_long_wait, with_costs
from .service import set_goal


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The result of `compare`. Each field is keyed by the plants' names, in the order given.

    Attributes:
        policies: the policy that was run on each plant.
        figures: each plant's metrics, as `evaluate` returns them.
        differences: for each plant but the first, its metrics less those of the first. The keys are
            "cost", "tracking", "shortfall", "output", "failures" and "miss_probability", and each
            value has a `mean` and a standard error `se`.
        begins: the hour from which each plant's metrics count.
    """

    policies: dict[str, Policy]
    figures: dict[str, Metrics]
    differences: dict[str, dict[str, Estimate]]
    begins: dict[str, float] = dataclasses.field(default_factory=dict)

    def to_dict(self) -> Document:
        """Return the result as plain data, with the keys of `jlqgp compare --json`."""
        result = dataclasses.asdict(dataclasses.replace(self, policies={}))
        return {
            "policy": next(iter(self.policies.values())).name,
            "policies": {name: policy.name for name, policy in self.policies.items()},
            "base": next(iter(self.figures)),
            "plants": result["figures"],
            "differences": result["differences"],
            "begins": self.begins,
        }


@on_cpu_by_default
@in_plain_mode
def compare(
    plants: Mapping[str, Plant],
    policy: Policy | str | None = "target",
    *,
    start: LineState | Mapping[str, LineState] | None = None,
    service: float | None = None,
    seed: int = 0,
    paths: int | None = None,
    steps: int | None = None,
    progress: TaskProgress | None = None,
) -> Comparison:
    """Compare what-if versions of a plant with the present one.

    Workstations with the same name get the same random draws in every plant, so the differences
    have much smaller errors than the metrics themselves.

    Args:
        plants: two or more plants by name. The first is the base, with which the rest are compared.
        policy: the name of a policy, which is tuned for each plant, or a `Policy`, which is run on
            every plant as it is. None gives each plant the policy that `plan` would, which is
            "quota" if it is `on_off`.
        start: the state that all plants start from, or one for each plant's name; by default
            time 0. Plants whose workstations differ need one each, as `read_status` gives for the
            same file, with the first plant as its `base`. Any `rates` in a state are ignored.
        service: the least chance of meeting demand to tune for, such as 0.95, as in `plan`. With
            it, plants that have no costs are compared by the stock that they hold.
        seed: the seed of all the random draws. The reported paths are those of
            `jax.random.key(seed)`, and any tuning uses others.
        paths: how many paths the metrics come from. By default, enough for a standard error under
            0.3% of each cost, within a budget of work.
        steps: how many steps each tuning takes. By default 300, or as few as 100 on a large plant
            and for "hedging". With 0, a policy keeps the weights that tuning would start from.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        Each plant's policy and metrics, and its `differences` from the first plant.

    Raises:
        InputError: there are fewer than two plants, only some have costs, none has costs and there
            is no `service`, the policy is unknown, it or `start` does not fit a plant, or an
            argument is out of range.

    Example:
        >>> import equinox as eqx
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> policy = production.HedgingPolicy(stock=[100, 40])
        >>> quicker = eqx.tree_at(lambda p: p.workstations.mttr, plant, plant.workstations.mttr / 2)
        >>> result = production.compare({"now": plant, "quicker": quicker}, policy, paths=3000)
        >>> result.differences["quicker"]["cost"].mean < 0  # halving the repair times saves money
        True
    """
    if len(plants) < 2:
        raise InputError("There is nothing to compare. Give the present plant, then the what-ifs.")
    workers = Workers(progress)
    starts = assign_starts(plants, start)
    checked = {}
    for name, plant in plants.items():
        try:
            first = initial_policy(plant, policy or usual_policy(plant), paths, starts[name])
            checked[name] = *with_costs(plant, service), first
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if len({least_stock for _, least_stock, _ in checked.values()}) > 1:
        raise InputError("Some of the plants have costs and some have none. Give costs to all.")
    sizes = [(workload(plant), first) for plant, _, first in checked.values()]
    tunes = [size for size, first in sizes if first.weights() and not isinstance(policy, Policy)]
    seconds = sum(size.tuning_seconds(steps) for size in tunes)
    seconds += max(size.testing_seconds(len(sizes), paths) for size, _ in sizes)
    warn_of_a_long_wait(seconds / 2, "fewer --steps and --paths, such as --steps 0 --paths 100")

    def prepare(name: str) -> Run:
        plant, _, first = checked[name]
        if isinstance(policy, Policy):
            return plant, first
        own_workers = Workers(
            lambda task, done, total: workers.report(f"{name}: {task}", done, total)
        )
        goal = set_goal(plant, service, starts[name], seed, own_workers)
        tuner = Tuner(goal.plant, starts[name], seed, own_workers, steps=steps)
        return plant, tuner.improve(first, allowed=goal.allowed)

    runs = list(workers.map(prepare, plants))
    result = tally(runs, seed_key(seed), paths, list(starts.values()), workers, "Testing")
    keys = {column: column for column in MEAN_METRICS} | {"miss_probability": "miss"}
    numbered = list(enumerate(plants))
    return Comparison(
        policies={name: runs[run][1] for run, name in numbered},
        figures={
            name: result.metrics(run, plants[name].demand.order_names) for run, name in numbered
        },
        differences={
            name: {key: result.estimate(column, run, minus=0) for key, column in keys.items()}
            for run, name in numbered[1:]
        },
        begins={name: start_time(own) for name, own in starts.items()},
    )


def assign_starts(
    plants: Mapping[str, Plant], start: LineState | Mapping[str, LineState] | None
) -> dict[str, LineState | None]:
    """Each plant's start, by its name. A what-if plans anew, so it holds no rates."""
    if start is None:
        return dict.fromkeys(plants)
    if not isinstance(start, Mapping):
        # A state knows its workstations by their places alone.
        if len({plant.workstations.names for plant in plants.values()}) > 1:
            raise InputError(
                "The plants have different workstations, so one state cannot describe them all. "
                "Give start={name: read_status(path, plant, base=first)}, with a state for each."
            )
        start = dict.fromkeys(plants, start)
    if start.keys() != plants.keys():
        raise InputError(f"start must have a state for each of {', '.join(plants)}, and no other.")
    return {name: dataclasses.replace(start[name], rates=None) for name in plants}
