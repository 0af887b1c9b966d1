"""The whole search: from the start, through the race and the descent, to the verdict."""

import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from jlqgp._backend.threads import Workers
from jlqgp._common.arrays import as_array
from jlqgp._common.status import Status
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.regimes import state_dependent_names
from jlqgp._simulation.outcome import ARGUMENTS_OUT_OF_RANGE
from jlqgp._simulation.standard_error import estimate_error, may_have_heavy_tail
from jlqgp._simulation.step_size import UnevenSteps
from jlqgp._solvers.solution import Solution
from jlqgp._solvers.solve import solve

from .coordinates import has_network
from .descent import Report, check_in_reach, descended
from .law import FeedbackLaw
from .local_solve import value_function
from .race import winner
from .result import OptimizedPolicy, PathBands
from .rounds import Position, compile_round
from .spread import spread_of
from .start import Attempt, first_laws, law_of
from .survey import Survey, steps_for, surveyed
from .trials import BATCH, Task, shortened, tried
from .verdict import judged


def searched(task: Task, budget: float, key: PRNGKeyArray, report: Report) -> OptimizedPolicy:
    """The better of the tuned law and the frozen solution."""
    for_start, for_race, for_descent, for_verdict = jax.random.split(key, 4)
    at_rest = surveyed(task, task.at_rest())
    # Most of a first call is compiling, which these share among the cores.
    jobs: PyTree = first_laws, _compile_round, _frozen
    results: PyTree = list(Workers().map(lambda job: job(task, at_rest, for_start), jobs))
    attempts, _, frozen = results
    if attempts[0].trial.status != Status.OK:
        _raise_cause(task, attempts[0].law, attempts[0].steps, for_start, 1)
    starts = [Position(attempt.law, attempt.trial) for attempt in attempts]
    clouds = (start.trial.cloud.x for start in starts if start.trial.status == Status.OK)
    sizes = np.min([spread_of(x, task.knots).sizes for x in clouds], axis=0)
    check_in_reach(task, starts[0].trial, sizes)
    task = _with_variate(task, attempts[0], for_start) if task.needs_variate else task
    report(0.2)
    position = winner(task, starts, budget, for_race)
    check_in_reach(task, position.trial, sizes)
    position, is_settled = descended(
        task, position, budget, for_descent, lambda part: report(0.4 + part / 2)
    )
    check_in_reach(task, position.trial, sizes)

    law = position.law
    steps = shortened(
        steps_for(task, surveyed(task, position.trial.cloud), law), max(2, position.refinement)
    )
    verdict = judged(task, law, frozen, steps, budget, for_verdict)
    trial, frozen_cost = verdict.tuned, np.nan if verdict.frozen is None else verdict.frozen.mean
    policy, bounds = law if has_network(law) else dataclasses.replace(law, network=None), None
    if frozen and verdict.frozen and frozen_cost <= trial.mean:
        policy, bounds, trial = frozen, task.bounds, verdict.frozen
    if trial.status != Status.OK:
        _raise_cause(task, law, verdict.steps, for_verdict, len(trial.costs) // BATCH)
    quantiles = np.quantile(np.concatenate(trial.cloud[:2], axis=-1), [0.05, 0.5, 0.95], axis=0)
    report(1.0)
    return OptimizedPolicy(
        as_array(trial.mean, "cost"),
        estimate_error(
            as_array(trial.costs, "cost"), may_have_heavy_tail(task.problem), False
        ).size,
        as_array(frozen_cost, "frozen_cost"),
        jnp.array(is_settled),
        policy,
        bounds,
        PathBands(task.knots, as_array(quantiles, "the paths")),
        task.sizes,
    )


def _with_variate(task: Task, start: Attempt, key: PRNGKeyArray) -> Task:
    """The task with the model's value function as a variate, if that steadies the start."""
    variate = value_function(task, surveyed(task, start.trial.cloud).model)
    steadied = dataclasses.replace(task, variate=variate)
    plain, steady = (tried(each, start.law, start.steps, key, 8) for each in (task, steadied))
    return steadied if steady.error < plain.error else task


def _compile_round(task: Task, at_rest: Survey, key: PRNGKeyArray) -> None:
    if not task.needs_variate:  # or else the rounds have another form
        compile_round(task, at_rest, law_of(task, at_rest), key)


def _frozen(task: Task, _: Survey, key: PRNGKeyArray) -> Solution | None:
    """The solution that is frozen at the mean start, if there is one, ready to be tried."""
    solution = solve(task.problem, state=np.mean(np.asarray(task.starts), axis=0), throw=False)
    if not solution.ok:
        return None
    tried(task, solution, task.one_step(), key)
    return solution


def _raise_cause(
    task: Task, law: FeedbackLaw, steps: UnevenSteps, key: PRNGKeyArray, batches: int
) -> NoReturn:
    """Have `simulate` tell why a law's paths fail."""
    first = "optimize found no policy under which all paths stay finite"
    try:
        task.paths(law, key, BATCH * batches, dt=steps)
    except (RuntimeError, ValueError) as error:
        # The arguments were checked, so what is left of that message is no help.
        if ARGUMENTS_OUT_OF_RANGE not in str(error):
            raise type(error)(f"{first}. {error}") from None
    names = state_dependent_names(task.problem)
    names += ["bounds"] if varying_in(task.bounds) else []
    raise RuntimeError(
        f"{first}: some overflow, or leave the domain of {' or '.join(names) or 'a coefficient'}. "
        "Noise may take a path anywhere, so define each function for every state, as in "
        "jnp.sqrt(jnp.maximum(x, 0)). Otherwise widen the bounds, and keep lower ≤ upper."
    )
