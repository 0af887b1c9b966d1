"""A policy's figures, with their errors."""

from ._estimates import Figures
from ._plant import LineState, Plant
from ._requests import ready
from ._sampling import seed_key, tally
from ._workers import Report, Workers
from .policies import Policy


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
