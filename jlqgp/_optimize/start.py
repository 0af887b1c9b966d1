"""Where tuning starts: the LQGP solve, iterated about the cloud of its own paths."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jlqgp._common.arrays import as_array
from jlqgp._common.status import Status
from jlqgp._simulation.step_size import UnevenSteps

from .coordinates import blank_network
from .law import FeedbackLaw
from .local_solve import solved
from .survey import Survey, steps_for, surveyed
from .trials import Task, Trial, compared

# The factors on R2 that are tried. They keep the next paths near those that the model was fitted
# on, and lower the gains of a control that would saturate.
_DAMPINGS = (1.0, 3.0, 10.0, 100.0, 1e4)
_ITERATIONS, _PROGRESS = 6, 0.01  # they end sooner if the cost falls by less than this part


class Attempt(NamedTuple):
    """A law, and how it did."""

    law: FeedbackLaw
    steps: UnevenSteps
    trial: Trial


def first_laws(task: Task, at_rest: Survey, key: PRNGKeyArray) -> list[Attempt]:
    """No control, and the best law of each iteration, in order of cost. A trial may have failed.

    One iteration begins with the paths of no control, which tell the states' scales. The other
    begins at rest, which suits a system that must be held where it is.
    """
    idle = _attempt(task, at_rest, law_of(task, at_rest), key)
    if idle.trial.status != Status.OK:
        return [_iterated(task, at_rest, idle, key)]
    adrift = surveyed(task, idle.trial.cloud)
    # A system that runs away when left alone says too much about its scale.
    early = np.abs(idle.trial.cloud.x - at_rest.cloud.x)[:, : len(task.knots) // 8].mean(
        axis=(0, 1)
    )
    surveys = adrift, surveyed(task, at_rest.cloud, early)
    attempts = [idle, *(_iterated(task, survey, idle, key) for survey in surveys)]
    return sorted(attempts, key=lambda attempt: attempt.trial.mean)


def _iterated(task: Task, survey: Survey, idle: Attempt, key: PRNGKeyArray) -> Attempt:
    best = None
    for _ in range(_ITERATIONS):
        gains = (solved(task, survey.model, as_array(factor, "damping")) for factor in _DAMPINGS)
        attempts = [
            _attempt(task, survey, law_of(task, survey, K), key)
            for K in gains
            if np.all(np.isfinite(K))
        ]
        new = min(attempts, key=lambda attempt: attempt.trial.mean, default=idle)
        gain = np.inf if best is None else best.trial.mean - new.trial.mean
        best = new if best is None or gain > 0 else best
        if new.trial.status != Status.OK or gain <= _PROGRESS * abs(new.trial.mean):
            break
        survey = surveyed(task, new.trial.cloud)
    assert best is not None
    return idle if idle.trial.mean < best.trial.mean else best


def law_of(
    task: Task, survey: Survey, gains: Float[Array, "knots regimes n z"] | None = None
) -> FeedbackLaw:
    """The law with these gains, or with none, and a blank network."""
    coupling = None
    if task.bounds is not None and task.n > 1:
        R2 = np.stack([regime.R_hat for regime in survey.model], axis=1)
        coupling = as_array(R2 / np.einsum("krii->kri", R2)[..., None], "R2")
    gains = as_array(np.zeros(task.gains_shape), "gains") if gains is None else gains
    return FeedbackLaw(task.knots, gains, blank_network(task), task.bounds, coupling)


def _attempt(task: Task, survey: Survey, law: FeedbackLaw, key: PRNGKeyArray) -> Attempt:
    (trial,), steps = compared(task, [law], steps_for(task, survey, law), key)
    return Attempt(law, steps, trial)
