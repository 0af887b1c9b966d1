"""The cost of the tuned law, and of the frozen solution, on paths that tuning never saw."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jlqgp._common.status import Status
from jlqgp._simulation.step_size import UnevenSteps
from jlqgp._solvers.solution import Solution

from .law import FeedbackLaw
from .trials import BATCH, Task, Trial, compared, shortened

_ERROR = 0.002  # the standard error that is aimed at, as a part of the cost
_WORK = 6e7  # the most paths times steps times states, with a budget of 1
_BIAS = 1e-4  # the part of the cost by which halving the step may change it unremarked
_MOST_HALVINGS = 5


class Verdict(NamedTuple):
    tuned: Trial
    frozen: Trial | None  # None if the frozen problem has no solution
    steps: UnevenSteps


def judged(
    task: Task,
    law: FeedbackLaw,
    frozen: Solution | None,
    steps: UnevenSteps,
    budget: float,
    key: PRNGKeyArray,
) -> Verdict:
    """Halve the steps until that changes neither cost by more than its sampling error."""
    for_pilot, key = jax.random.split(key)
    (pilot,), steps = compared(task, [law], steps, for_pilot, 8)
    if pilot.status != Status.OK:
        return Verdict(pilot, None, steps)
    needed = len(pilot.costs) * budget * (pilot.error / (_ERROR * pilot.scale or 1)) ** 2

    def batches(steps: UnevenSteps) -> int:
        count = float((task.knots[-1] - task.knots[0]) / steps.longest) + len(task.knots)
        most = _WORK * budget / count / task.starts.shape[1]
        return math.ceil(np.clip(min(needed, most) / BATCH, 1, 1000 * max(budget, 1)))

    policies = [law] if frozen is None else [law, frozen]
    coarse, stable = compared(task, policies, steps, key, math.ceil(batches(steps) / 4))
    if coarse[-1].status == Status.OK:
        steps = stable
    else:  # No step mends the frozen policy's paths.
        policies = policies[:1]
    fine = coarse
    for i in range(_MOST_HALVINGS):
        steps = shortened(steps, 2)
        fine, steps = compared(task, policies, steps, jax.random.fold_in(key, i), batches(steps))
        if all(map(_agree, coarse, fine)):
            break
        coarse[: len(fine)] = fine
    return Verdict(fine[0], None if frozen is None else (fine[1:] or coarse[1:])[0], steps)


def _agree(coarse: Trial, fine: Trial) -> bool:
    allowed = 3 * np.hypot(coarse.error, fine.error) + _BIAS * fine.scale
    return fine.status != Status.OK or abs(coarse.mean - fine.mean) <= allowed
