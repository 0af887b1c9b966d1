"""What-ifs: each plant with a policy tuned for it, all on common random numbers."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import Plant
from jlqgp.production._statistics.estimates import COLUMNS, Estimate, Metrics
from jlqgp.production._statistics.sampling import Run, seed_key, tally
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import Policy

from .plan import allowed_misses, priced
from .requests import initial


@dataclasses.dataclass(frozen=True)
class Comparison:
    """Each plant's figures, and for all but the first, its figures less those of the first."""

    policies: dict[str, Policy]
    figures: dict[str, Metrics]
    differences: dict[str, dict[str, Estimate]]

    def to_dict(self) -> dict[str, Any]:
        result = dataclasses.asdict(dataclasses.replace(self, policies={}))
        return {
            "policy": next(iter(self.policies.values())).name,
            "base": next(iter(self.figures)),
            "plants": result["figures"],
            "differences": result["differences"],
        }


def compare(
    plants: Mapping[str, Plant],
    policy: Policy | str = "target",
    *,
    service: float | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: TaskProgress | None = None,
) -> Comparison:
    """Compare named plants with the first. A named policy is tuned for each; a given one is not.

    Workstations with the same name meet the same luck in every plant, which makes the errors of
    the differences small.
    """
    if len(plants) < 2:
        raise InputError("There is nothing to compare. Give the present plant, then the what-ifs.")
    workers, checked = Workers(progress), {}
    for name, plant in plants.items():
        try:
            checked[name] = *priced(plant, service), initial(plant, policy, paths, None)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
    if len({least_stock for _, least_stock, _ in checked.values()}) > 1:
        raise InputError("Some of the plants have costs and some have none. Give costs to all.")

    def prepare(name: str) -> Run:
        plant, _, first = checked[name]
        if isinstance(policy, Policy):
            return plant, first
        own = Workers(lambda task, done, total: workers.report(f"{name}: {task}", done, total))
        allowed = allowed_misses(plant, service, None, seed, own)
        return plant, Tuner(plant, None, seed, own).improve(first, allowed=allowed)

    runs = list(workers.map(prepare, plants))
    result = tally(runs, seed_key(seed), paths, None, workers, "Testing")
    keys = {column: column for column in COLUMNS[:5]} | {"miss_probability": "miss"}
    numbered = list(enumerate(plants))
    return Comparison(
        policies={name: runs[run][1] for run, name in numbered},
        figures={
            name: result.figures(run, plants[name].demand.order_names) for run, name in numbered
        },
        differences={
            name: {key: result.estimate(column, run, less=0) for key, column in keys.items()}
            for run, name in numbered[1:]
        },
    )
