"""The course of the search: rounds that grow ever more careful."""

import math
from collections.abc import Callable
from typing import NoReturn

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from jlqgp._common.status import Status

from .coordinates import with_fresh_network
from .rounds import SETTINGS, Position, RoundResult, advanced
from .spread import spread_of
from .trials import Task, Trial

# With a budget of 1: the most rounds, and the part of the cost by which it must fall in one.
_ROUNDS, _TOLERANCE = 24, 1e-3
_BATCHES, _FEWER_BATCHES = 24, 8  # of paths that judge a round: for up to four states, and for more
_NETWORK_PAYS = 2e-4  # the part of the cost that a network must be able to save
_RUNAWAY = 8  # rounds in a row that double a negative cost, after which it has no minimum
_FAR = 1e6  # times the range of the tamest start

Report = Callable[[float], object]  # called with the part of the search that is done


def descended(
    task: Task, position: Position, budget: float, key: PRNGKeyArray, report: Report
) -> tuple[Position, bool]:
    """Where the rounds end, and whether the cost had settled by then.

    Each setting is kept for as long as its rounds lower the cost.
    """
    rounds, level, repeats, doublings = math.ceil(_ROUNDS * budget), 0, 0, 0
    batches = _BATCHES if task.is_small else _FEWER_BATCHES
    is_hurried, has_tried_network = False, False
    for i in range(rounds):
        # The last rounds must be careful ones, however early they come.
        if (least := min(len(SETTINGS) - (rounds - i), 2 * i)) > level:
            level, repeats, is_hurried = least, 0, True
        for_network, for_round = jax.random.split(jax.random.fold_in(key, i))
        old = start = position
        if level > 0 and not has_tried_network:
            spread = spread_of(old.trial.cloud.x, task.knots)
            start = old._replace(law=with_fresh_network(task, old.law, spread, for_network))
        result, scale = advanced(task, start, SETTINGS[level], for_round, batches), old.trial.scale
        if start is not old:
            has_tried_network = True
            if 0 <= result.gain + 2 * result.error < _NETWORK_PAYS * scale:
                continue
        position = result.kept(start)
        doublings = _checked_runaway(doublings, old, result, is_last=i == rounds - 1)
        is_falling = result.gain > max(_TOLERANCE / budget * scale, 2 * result.error)
        # A round that failed for its time step is run again with a shorter one.
        is_retried = position.law is start.law and position.refinement > old.refinement
        # Where noise could hide such a fall, one quiet round is not enough.
        repeats, is_noisy = repeats + (not is_falling), 2 * result.error > _TOLERANCE * scale
        if not (is_falling or is_retried) and repeats >= budget * (1 + is_noisy):
            level, repeats = level + 1, 0
        report(level / len(SETTINGS))
        if level == len(SETTINGS):
            return position, not is_hurried
    return position, False


def _checked_runaway(doublings: int, old: Position, result: RoundResult, is_last: bool) -> int:
    """How many rounds in a row have doubled a negative cost. Raise if it has no minimum."""
    new = result.position.trial
    has_doubled = new.mean < 2 * old.trial.mean < 0
    is_cut_short = (is_last and has_doubled) or new.status != Status.OK
    if doublings + has_doubled >= (3 if is_cut_short else _RUNAWAY):
        _raise_no_minimum(min(old.trial.mean, new.mean))
    return doublings + 1 if has_doubled else 0


def check_in_reach(task: Task, trial: Trial, sizes: Float[np.ndarray, " m"]) -> None:
    """Raise if a negative cost comes from paths that range vastly further than these sizes."""
    if trial.mean < 0 and np.any(spread_of(trial.cloud.x, task.knots).sizes > _FAR * sizes):
        _raise_no_minimum(trial.mean)


def _raise_no_minimum(cost: float) -> NoReturn:
    raise RuntimeError(
        f"The cost has no minimum: the search took it down to {cost:.3g}, and it was still running "
        "away. Bound the control, raise R2, or make the cost of the state rise far from x0."
    )
