"""Trying a policy on the true problem: its costs, and the cloud of its paths."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.outer_jit import wide_jit
from jlqgp._backend.threads import Workers
from jlqgp._common.arrays import as_array
from jlqgp._common.status import Status
from jlqgp._problem.regimes import (
    AnyProblem,
    count_regimes,
    groups_of,
    has_noisy_control,
    regimes_of,
)
from jlqgp._simulation.bounds import Bounds
from jlqgp._simulation.grid import BIN_EDGES
from jlqgp._simulation.paths import Paths
from jlqgp._simulation.simulate import simulate
from jlqgp._simulation.step_size import UnevenSteps
from jlqgp._solvers.solution import Solution

from .law import FeedbackLaw

BATCH = 240  # the paths of a CPU's call, so that any number of them needs one compilation
WIDENING = 64  # how many times the paths of a CPU's call an accelerator takes in about its time
_HALVINGS = 4  # of steps that prove unstable

Candidate = FeedbackLaw | Solution  # a solution is clipped to the bounds


class Task(eqx.Module):
    """The checked arguments of `optimize`, and the knots of its laws."""

    problem: AnyProblem
    starts: Float[Array, "starts m"]
    regime: Int[Array, ""]
    bounds: Bounds | None
    knots: Float[Array, " knots"]
    places: Float[Array, " knots"]  # see `knots_for`
    n: int = eqx.field(static=True)  # the number of controls
    variate: Solution | None = None  # see `needs_variate`

    @property
    def needs_variate(self) -> bool:
        """Whether a channel multiplies so that the costs may have a heavy tail.

        A sample then misses the rare paths that make a bold policy dear, and tuning would favour
        one. With a control variate, each path is charged for the risks that it ran.
        """
        noises = (noise for member in groups_of(self.problem) for noise in member.dynamics.noises)
        return has_noisy_control(self.problem) or any(n.state is not None for n in noises)

    @property
    def is_small(self) -> bool:
        return self.starts.shape[1] <= 4

    @property
    def gains_shape(self) -> tuple[int, int, int, int]:
        return len(self.knots), len(regimes_of(self.problem)), self.n, self.starts.shape[1] + 1

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The numbers of states, controls and regimes. A plain `Problem` has no regimes."""
        regimes = count_regimes(self.problem)
        return self.starts.shape[1], self.n, regimes

    def paths(self, policy: Candidate, key: PRNGKeyArray, count: int, **options: PyTree) -> Paths:
        """Paths from starts that are drawn at random among those given."""
        for_starts, key = jax.random.split(key)
        x0 = self.starts[0]
        if len(self.starts) > 1:
            x0 = self.starts[jax.random.randint(for_starts, (count,), 0, len(self.starts))]
        if self.bounds is not None and isinstance(policy, Solution):
            options["bounds"] = self.bounds.lower, self.bounds.upper
        options["control_variate"] = self.variate
        return simulate(
            self.problem, policy, x0, key=key, paths=count, regime=self.regime, **options
        )

    def one_step(self) -> UnevenSteps:
        """The longest steps, for a run that serves only to compile."""
        return UnevenSteps(
            self.knots[-1] - self.knots[0], as_array(np.ones(len(BIN_EDGES) - 1), "dt")
        )

    def at_rest(self) -> "Cloud":
        """Paths that stay at their starts, with no control."""
        starts, knots = np.asarray(self.starts), len(self.knots)
        x = np.repeat(starts[np.arange(BATCH) % len(starts), None], knots, axis=1)
        return Cloud(x, np.zeros((BATCH, knots, self.n)), np.zeros((BATCH, knots), int))


class Cloud(NamedTuple):
    """Some paths at the knots."""

    x: Float[np.ndarray, "paths knots m"]
    u: Float[np.ndarray, "paths knots n"]
    regime: Int[np.ndarray, "paths knots"]


class Trial(NamedTuple):
    """How a policy did. After a failure its costs are infinite."""

    costs: Float[np.ndarray, " paths"]
    cloud: Cloud
    status: Status

    @property
    def mean(self) -> float:
        return float(self.costs.mean())

    @property
    def scale(self) -> float:
        """The size of the cost, which a mean near 0 would understate."""
        return (
            max(abs(self.mean), float(self.costs.std()) / 2) if self.status == Status.OK else np.inf
        )

    @property
    def error(self) -> float:
        return error_of(self.costs)


def error_of(costs: Float[np.ndarray, " paths"]) -> float:
    """The standard error of their mean, which is exactly 0 if they are all equal."""
    if not np.all(np.isfinite(costs)):
        return np.nan
    return float(np.std(costs - costs[0], ddof=1) / np.sqrt(len(costs)))


def tried(
    task: Task, policy: Candidate, steps: UnevenSteps, key: PRNGKeyArray, batches: int = 1
) -> Trial:
    """Run at least this many batches of paths. The cloud is that of the first."""
    count = BATCH * (WIDENING if is_accelerator() else 1)
    calls = math.ceil(batches * BATCH / count)

    def run(i: int) -> tuple[np.ndarray, int, Cloud]:
        costs, status, cloud = _batch(task, policy, steps, key, np.array(i), count)
        return np.asarray(costs, float), int(status), first[2] if i else jax.device_get(cloud)

    first = run(0)  # alone, so that only one thread compiles
    others = list(Workers().map(run, range(1, calls))) if calls > 1 and not first[1] else []
    costs, statuses, _ = zip(first, *others, strict=True)
    status = Status(next(filter(None, statuses), 0))
    return Trial(
        np.full(calls * count, np.inf) if status else np.concatenate(costs), first[2], status
    )


def compared(
    task: Task,
    policies: Sequence[Candidate],
    steps: UnevenSteps,
    key: PRNGKeyArray,
    batches: int = 1,
) -> tuple[list[Trial], UnevenSteps]:
    """Try policies on the same paths. The steps are halved while they may be why one fails."""
    trials = [tried(task, policy, steps, key, batches) for policy in policies]
    for _ in range(_HALVINGS):
        if not any(trial.status in (Status.STEP_TOO_LONG, Status.OVERFLOW) for trial in trials):
            break
        steps = shortened(steps, 2)
        trials = [tried(task, policy, steps, key, batches) for policy in policies]
    return trials, steps


def shortened(steps: UnevenSteps, factor: float | Array) -> UnevenSteps:
    """Steps that are this many times shorter."""
    return dataclasses.replace(steps, longest=steps.longest / factor)


@wide_jit
def _batch(
    task: Task,
    policy: Candidate,
    steps: UnevenSteps,
    key: PRNGKeyArray,
    number: Int[np.ndarray, ""],
    count: int,
) -> tuple[Array, Array, Cloud]:
    options = {"dt": steps, "ts": task.knots, "throw": False}
    paths = task.paths(policy, jax.random.fold_in(key, number), count, **options)
    cloud = Cloud(*(x[:BATCH] for x in (paths.x, paths.u, paths.regime)))  # pyright: ignore
    return paths._less_whole_variate(), paths.status, cloud
