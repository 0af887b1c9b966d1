"""A policy's figures, with their errors."""

from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._statistics.estimates import Metrics
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import Policy

from .requests import ready


def evaluate(
    plant: Plant,
    policy: Policy | str = "paper",
    *,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: TaskProgress | None = None,
) -> Metrics:
    """A policy's figures with their errors, on `paths` paths or else enough for 0.3% in the cost.

    "paper" has the plant's own weights. "target" and "hedging" have none, and are tuned first.
    """
    workers = Workers(progress)
    policy = ready(plant, policy, paths, start, seed, workers)
    result = tally([(plant, policy)], seed_key(seed), paths, start, workers)
    return result.figures(0, plant.demand.order_names)
