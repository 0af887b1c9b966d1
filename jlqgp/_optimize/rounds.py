"""One round of tuning: Adam from a law, and a comparison of the result with it on other paths."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.capture import Pure
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.outer_jit import wide_jit
from jlqgp._common.arrays import Scalar, as_array
from jlqgp._common.status import Status
from jlqgp._simulation.step_size import UnevenSteps
from jlqgp._tuning.tune import tune

from .coordinates import Coordinates, Move, coordinates_for
from .law import FeedbackLaw
from .survey import Survey, steps_for, surveyed
from .trials import WIDENING, Task, Trial, compared, error_of, shortened, tried

_STEPS = 250  # of Adam, in a round
_PATHS, _FEWER_PATHS = 64, 32  # of one step: for up to four states, and for more
_MOST_TIME_STEPS = 2048  # that refining may lead to, which bounds the time of a round
_OFTEN = 0.04  # the part of Adam's steps that may fail before the time step is halved
_NOTABLE = 1e-3  # the part of the cost by which a round must change it for that
_GREAT = 0.05  # the part of the cost that no round may lose
# The limits on refinement: for accuracy, and for Adam to move at all.
_REFINED, _MOST_REFINED = 4, 16
# The learning rate is in the coordinates, so that one compilation serves every round.
_ADAM = optax.adam(optax.warmup_cosine_decay_schedule(0.0, 1.0, 15, _STEPS), b2=0.99, eps=1e-12)


class Setting(NamedTuple):
    """How boldly a round moves, and how much it smooths the problem."""

    pace: float  # Adam's greatest learning rate
    softness: float  # of the bounds' corners, in the control's units
    width: float  # of the differences in the state, in its deviations


SETTINGS = (
    Setting(0.05, 0.3, 0.3),  # with no network yet
    Setting(0.025, 0.1, 0.15),
    Setting(0.02, 0.04, 0.1),
    Setting(0.01, 0.015, 0.07),
    Setting(0.004, 0.004, 0.05),
    Setting(0.0015, 0.001, 0.05),
)


class Position(NamedTuple):
    """Where a search stands."""

    law: FeedbackLaw
    trial: Trial
    refinement: float = 1.0  # how many times shorter than the model asks the steps have to be


class RoundResult(NamedTuple):
    """What a round gave."""

    position: Position
    gain: float  # the fall in cost; −inf if the new law failed
    error: float  # its standard error

    def kept(self, old: Position) -> Position:
        """The new position, unless it is clearly worse. Noise alone must not stop the search."""
        # A heavy tail makes the error as large as any loss, so a great loss counts regardless.
        if self.gain >= -min(2 * self.error, _GREAT * old.trial.scale):
            return self.position
        return old._replace(refinement=self.position.refinement)


class _Loss(Pure):
    task: Task
    coordinates: Coordinates
    steps: UnevenSteps
    softness: Float[Array, "n 1"]
    widths: Float[Array, " m"]
    unit: Scalar  # of the cost, which keeps the gradient far above Adam's epsilon

    @in_plain_mode
    def __call__(self, move: Move, key: PRNGKeyArray) -> Scalar:
        for_steps, key = jax.random.split(key)
        law = dataclasses.replace(self.coordinates(move), softness=self.softness)
        if law.bounds is not None:
            law = dataclasses.replace(
                law, bounds=dataclasses.replace(law.bounds, widths=self.widths)
            )
        # The grid changes from step to step, so that the law cannot learn to exploit it.
        steps = shortened(self.steps, 1 + jax.random.uniform(for_steps) / 4)
        count = _PATHS if self.task.is_small else _FEWER_PATHS
        count *= WIDENING if is_accelerator() else 1
        paths = self.task.paths(law, key, count, dt=steps, slope_width=self.widths, throw=False)
        return jnp.mean(paths._less_whole_variate()) / self.unit


def advanced(
    task: Task, old: Position, setting: Setting, key: PRNGKeyArray, batches: int
) -> RoundResult:
    """Tune for one round, and judge it on this many batches of paths."""
    for_tuning, for_judging = jax.random.split(key)
    survey, refinement = surveyed(task, old.trial.cloud), old.refinement
    steps = shortened(steps_for(task, survey, old.law), refinement)
    loss = _loss(task, survey, old.law, setting, steps, old.trial.scale or 1)
    law, skipped = _tuned(loss, for_tuning)
    # Shorter steps than tuning's show up a law that owes its low cost to their error.
    (before, after), _ = compared(task, (old.law, law), shortened(steps, 2), for_judging, batches)
    gain, error = _gain(before, after)
    # Adam skips an update whose time step proves unstable, which holds the gains down. That does no
    # harm once the cost has stopped changing.
    is_notable = abs(gain) > max(_NOTABLE * before.scale, 2 * error)
    needs_shorter = is_notable and skipped > _OFTEN * _STEPS
    if is_notable and gain < 0 and not needs_shorter:
        on_own_steps = (tried(task, each, steps, for_judging, batches) for each in (old.law, law))
        needs_shorter = _gain(*on_own_steps)[0] > gain / 2
    if (needs_shorter and refinement < _REFINED) or (
        skipped > 0.8 * _STEPS and refinement < _MOST_REFINED
    ):
        has_room = task.knots[-1] - task.knots[0] < _MOST_TIME_STEPS / 2 * steps.longest
        refinement *= 2 if has_room else 1
    return RoundResult(Position(law, after, refinement), gain, error)


def _gain(before: Trial, after: Trial) -> tuple[float, float]:
    """The fall in cost on the same paths, and its standard error."""
    if after.status != Status.OK or before.status != Status.OK:
        return -np.inf if after.status else np.inf, 0.0
    return before.mean - after.mean, error_of(before.costs - after.costs)


def compile_round(task: Task, survey: Survey, law: FeedbackLaw, key: PRNGKeyArray) -> None:
    """Run a round whose time step is no number, so that it compiles and does nothing."""
    _tuned(_loss(task, survey, law, SETTINGS[0], shortened(task.one_step(), np.nan), 1.0), key)


def _loss(
    task: Task, survey: Survey, law: FeedbackLaw, setting: Setting, steps: UnevenSteps, unit: float
) -> _Loss:
    coordinates = coordinates_for(task, survey, law, setting.pace)
    softness = setting.softness * np.asarray(coordinates.units)[:, None]
    scales = softness, setting.width * survey.spread.deviations, unit
    return _Loss(task, coordinates, steps, *(as_array(x, "a scale") for x in scales))


@wide_jit
def _tuned(loss: _Loss, key: PRNGKeyArray) -> tuple[FeedbackLaw, Array]:
    origin = loss.coordinates.origin()
    tuning = tune(loss, origin, key=key, optimizer=_ADAM, steps=_STEPS, constraints="free")
    move = jax.tree.map(lambda x: jnp.where(tuning.skipped < _STEPS, x, 0), tuning.weights)
    return loss.coordinates(move), jnp.asarray(tuning.skipped)
