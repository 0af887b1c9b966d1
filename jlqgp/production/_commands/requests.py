"""Check a command's request, and turn its `policy`, a name or a `Policy`, into one that can run."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jlqgp._backend.threads import Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.workload import long_wait
from jlqgp.production._simulator.budgets import workload
from jlqgp.production._simulator.simulate import check_request
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import BY_NAME, Policy


def usual_policy(plant: Plant) -> str:
    """The name of the policy that a plant is planned with by default."""
    return "quota" if plant.on_off else "target"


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
    warn_of_a_long_wait(workload(plant).tuning_seconds(), "--policy FILE, or --policy flat-out")
    return Tuner(plant, start, seed, workers).improve(first)


def warn_of_a_long_wait(seconds: float, options: str) -> None:
    """Say so if the work ahead will take more than a few minutes, and how to shorten it."""
    if length := long_wait(seconds):
        message = f"This will take about {length} on two cores. To shorten it, give {options}."
        warnings.warn(message, UserWarning, stacklevel=3)


def check_service(service: object) -> None:
    if not (isinstance(service, int | float) and 0 < service < 1):
        raise InputError(
            f"The service level is {service!r}. Give a chance between 0 and 1, such as 0.95 or 95%."
        )


def has_costs(plant: Plant) -> bool:
    """Whether any of the plant's prices or holding costs is other than 0."""
    prices = [plant.costs, plant.stages.holding_cost, plant.demand.late_fee]
    prices.append(plant.failure_kinds and plant.failure_kinds.cost)
    return any(np.any(np.nan_to_num(x)) for x in jax.tree.leaves(prices))


def require_costs(plant: Plant) -> None:
    if not has_costs(plant):
        raise InputError(
            "The plant has no costs, so there is nothing to minimise. Add holding_cost to the "
            "stages and backlog or shortfall under [costs], or plan for the least stock with "
            "--service."
        )


def with_costs(plant: Plant, service: float | None) -> tuple[Plant, bool]:
    """The plant with something to minimise, and whether that is just the stock.

    A plant with no costs gets a holding cost of 1 at every stage. That needs a service level, or
    making nothing would be best.
    """
    if service is None:
        require_costs(plant)
    else:
        check_service(service)
    if has_costs(plant):
        return plant, False
    ones = jnp.ones_like(plant.stages.holding_cost)
    return eqx.tree_at(lambda p: p.stages.holding_cost, plant, ones), True
