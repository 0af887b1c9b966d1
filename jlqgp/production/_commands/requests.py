"""Turn a command's `policy` argument, a name or a `Policy`, into a policy that can be run."""

import jax
import numpy as np

from jlqgp._backend.threads import Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.simulate import check_request
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import BY_NAME, Policy


def initial_policy(
    plant: Plant, policy: Policy | str, paths: int | None, start: LineState | None
) -> Policy:
    """The policy itself, or the untuned one of that name. Refuses a bad request before any work."""
    if isinstance(policy, str):
        if policy not in BY_NAME:
            raise InputError(f'There is no policy "{policy}". Use one of: {", ".join(BY_NAME)}.')
        policy = BY_NAME[policy]._start(plant)
    check_request(plant, policy, 1 if paths is None else paths, start)
    return policy


def runnable_policy(
    plant: Plant,
    policy: Policy | str,
    paths: int | None,
    start: LineState | None,
    seed: int,
    workers: Workers,
) -> Policy:
    """The policy to run. One given by name is tuned if its starting weights are only a guess."""
    first = initial_policy(plant, policy, paths, start)
    if not (isinstance(policy, str) and first._needs_tuning):
        return first
    require_costs(plant)
    return Tuner(plant, start, seed, workers).improve(first)


def has_costs(plant: Plant) -> bool:
    """Whether any of the plant's prices or holding costs is other than 0."""
    return any(np.any(x) for x in jax.tree.leaves((plant.costs, plant.stages.holding_cost)))


def require_costs(plant: Plant) -> None:
    if not has_costs(plant):
        raise InputError(
            "The plant has no costs, so there is nothing to minimise. Add holding_cost to the "
            "stages and backlog or shortfall under [costs], or plan for the least stock with "
            "--service."
        )
