"""A race among several starts, which guards against a local minimum."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jlqgp._backend.threads import Workers
from jlqgp._common.arrays import as_array
from jlqgp._common.status import Status
from jlqgp._simulation.step_size import UnevenSteps

from .coordinates import control_units, host_generator
from .law import FeedbackLaw
from .rounds import SETTINGS, Position, advanced
from .survey import Survey, steps_for, surveyed
from .trials import Task, Trial, compared, shortened, tried

# With a budget of 1. Beyond four states a round takes longer, and a random push seldom helps.
_RUNNERS, _FEWER_RUNNERS = 8, 4
_ALIKE = 0.005  # costs that differ by less than this part are taken to be of the same minimum
_WAVES = 8  # the cosines that make up a push
_SHARES = (0.03, 0.1, 0.3, 0.6, 0.9)  # of the cost, that a steady push may spend on the control


def winner(task: Task, starts: list[Position], budget: float, key: PRNGKeyArray) -> Position:
    """The best runner. All are tuned for a round, and the worse half leaves, until they agree."""
    count = math.ceil(budget * (_RUNNERS if task.is_small else _FEWER_RUNNERS))
    (best, *others), (for_pushes, key) = starts, jax.random.split(key)
    survey = surveyed(task, best.trial.cloud)
    steps, others = (
        steps_for(task, survey, best.law),
        [s for s in others if s.trial.status == Status.OK],
    )
    runners = [best, *(s for s in others if not _alike(best.trial, s.trial))][:count]
    for law in _pushed(task, survey, best.law, count - len(runners), for_pushes):
        (trial,), _ = compared(task, [law], steps, for_pushes)
        runners += [Position(law, trial)] if trial.status == Status.OK else []
    if (bold := _boldest(task, survey, best.law, steps, for_pushes)) is not None:
        runners.append(bold)
    while len(runners) > 1:
        for_round, for_judging, key = jax.random.split(key, 3)

        def run(old: Position, key: PRNGKeyArray = for_round) -> Position:
            return advanced(task, old, SETTINGS[0], key, batches=2).kept(old)

        runners = list(Workers().map(run, runners))
        trials, _ = compared(task, [r.law for r in runners], shortened(steps, 2), for_judging, 4)
        left = np.argsort([trial.mean for trial in trials])[: math.ceil(len(trials) / 2)]
        runners = [runners[i] for i in left]
        if _alike(trials[left[0]], trials[left[-1]]):
            break
    return runners[0]


def _boldest(
    task: Task, survey: Survey, law: FeedbackLaw, steps: UnevenSteps, key: PRNGKeyArray
) -> Position | None:
    """The law with the best steady push of one control, if any clearly lowers its cost.

    Where the cost is flat on all the paths, as it is short of a distant target, neither a gradient
    nor the paths' spread tells how hard to push. The cost does: a push may spend a part of it.
    """
    own, knots = tried(task, law, steps, key), np.asarray(task.knots, float)
    if own.status != Status.OK:
        return None
    weights = np.mean([np.einsum("kii->ki", r.R_hat) for r in survey.model], axis=(0, 1))
    affordable = np.diag(np.sqrt(2 * own.scale / (weights * (knots[-1] - knots[0]))))
    best = None
    for push, share, sign in itertools.product(affordable, _SHARES, (1, -1)):
        gains = np.array(law.gains)
        gains[..., -1] += sign * share**0.5 * push
        pushed = dataclasses.replace(law, gains=as_array(gains, "gains"))
        trial = tried(task, pushed, steps, key)
        if trial.mean < (own.mean - _ALIKE * own.scale if best is None else best.trial.mean):
            best = Position(pushed, trial)
    return best


def _alike(best: Trial, other: Trial) -> bool:
    return other.mean - best.mean < _ALIKE * best.scale


def _pushed(
    task: Task, survey: Survey, law: FeedbackLaw, count: int, key: PRNGKeyArray
) -> Iterator[FeedbackLaw]:
    """Laws with a random smooth push added, each followed by its opposite.

    Every third pair is the push alone, which owes nothing to the law.
    """
    rng, units, knots = (
        host_generator(key),
        control_units(task, survey, law),
        np.asarray(task.knots, float),
    )
    waves = np.cos(
        np.pi * np.arange(_WAVES) * ((knots - knots[0]) / (knots[-1] - knots[0]))[:, None]
    )
    push = np.zeros(law.gains.shape)
    for i in range(count):
        if i % 2 == 0:
            push[..., -1] = (waves @ rng.normal(size=(_WAVES, task.n)) * units)[:, None]
        gains = np.asarray(law.gains) * (i // 2 % 3 != 2) + (-1) ** i * push
        yield dataclasses.replace(law, gains=as_array(gains, "gains"))
