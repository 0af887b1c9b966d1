"""Find a policy's weights by gradient descent on simulated paths."""

import dataclasses
import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jlqgp
from jlqgp._backend.capture import Pure
from jlqgp._backend.threads import Workers
from jlqgp._backend.trace_cache import cached_trace
from jlqgp._common.arrays import strongly_typed
from jlqgp.production._errors import InputError
from jlqgp.production._gradient.expected_cost import mean_score
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.standard_form import standard_form
from jlqgp.production._simulator.budgets import affordable_paths, step_bound, tuning_size
from jlqgp.production._simulator.objective import MissConstraint, Objective
from jlqgp.production._statistics.estimates import Tally
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import CatchUpPolicy, Policy
from jlqgp.production.policies._coordinates import AbstractCoordinates, Point

from .horizon import shortened_plant

# The `seed_key` purposes of the paths for descent, for choosing among candidates and for meeting a
# service level. Reported metrics come from none of them.
_DESCENT, _CHOICE, _CALIBRATION = 1, 2, 3
# PM intervals take smaller steps than the weights, because their gradient is noisier.
_PM_STEP = 0.15


class _Loss(Pure):
    """The objective as a function of a point in the policy's coordinates, for `jlqgp.tune`.

    The point may also have "pm_interval", and "log_price" for the multiplier of a service level.
    """

    plant: Plant
    start: LineState | None
    coordinates: AbstractCoordinates
    solved: Array | None  # None if there is nothing to solve, or it is solved at each step
    objective: Objective
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)

    def policy(self, point: Point) -> Policy:
        policy = self.coordinates.policy(point)
        if "pm_interval" not in point:
            return policy
        assert policy.pm_interval is not None
        never = jnp.isinf(policy.pm_interval)
        moved = jnp.where(never, 1, policy.pm_interval) * jnp.exp(_PM_STEP * point["pm_interval"])
        return dataclasses.replace(policy, pm_interval=jnp.where(never, jnp.inf, moved))

    def __call__(self, point: Point, key: PRNGKeyArray) -> Float[Array, ""]:
        """The score, linearised at `point`, which has the same value and gradient there.

        `cached_trace` cannot be differentiated, so the gradient is taken inside it and attached
        here. That lets the command line reuse the trace of the whole gradient between runs.
        """
        here = jax.lax.stop_gradient(point)
        value, slopes = cached_trace(_with_gradient, self, here, jax.random.key_data(key))
        return value + sum(jnp.sum(slopes[name] * (point[name] - here[name])) for name in point)

    def score(self, point: Point, key: PRNGKeyArray) -> Float[Array, ""]:
        """The mean objective of the policy at `point`, on the paths of `key`."""
        policy, objective = self.policy(point)._for_descent(), self.objective
        solved = policy._solve(self.plant) if self.coordinates.solves else self.solved
        if objective.risk is not None:
            objective = eqx.tree_at(lambda o: o.risk.log_price, objective, point["log_price"])
        size = self.paths, self.steps
        return mean_score(self.plant, policy, solved, objective, key, *size, self.start)


def _with_gradient(loss: _Loss, point: Point, key_data: Array) -> tuple[Float[Array, ""], Point]:
    return jax.value_and_grad(loss.score)(
        point, jax.random.wrap_key_data(key_data, impl="threefry2x32")
    )


@functools.cache  # the same object, or `jlqgp.tune` would compile anew
def _optimizer(step: float, steps: int) -> optax.GradientTransformation:
    # Adam takes the units out of the cost only if its epsilon is negligible. One rare path can
    # have a huge derivative, which a short memory soon forgets.
    return optax.adam(optax.cosine_decay_schedule(step, steps, 0.02), b2=0.99, eps=1e-18)


@dataclasses.dataclass(frozen=True)
class Tuner:
    """Tunes policies for one plant, start and seed, and keeps the history of their losses."""

    plant: Plant
    start: LineState | None
    seed: int
    workers: Workers
    objective: Objective = dataclasses.field(default_factory=lambda: Objective("cost"))
    steps: int | None = None  # of each descent; None leaves that to the budget of work
    # The objective at each step so far, by the name of the policy.
    losses: dict[str, list[float]] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.steps is not None and not (isinstance(self.steps, int) and self.steps >= 0):
            raise InputError(f"steps must be a whole number from 0 on, got {self.steps!r}.")

    def improve(self, policy: Policy, *others: Policy, allowed: float | None = None) -> Policy:
        """Tune from `policy`, and return the best of the result, `policy` and `others`.

        They are compared on paths that the descent did not see. `allowed` is the highest chance of
        a miss. If the best exceeds it, tuning goes on with a price on misses, and the stocks are
        then shifted until the limit is just met.
        """
        coordinates, maintenance = policy._coordinates(self.plant), self.objective.wear is not None
        origin = coordinates.origin()
        if maintenance:
            origin["pm_interval"] = jnp.zeros_like(self.plant.workstations.rate)
        if not origin or self.steps == 0:
            return policy
        objective, zero = self.objective, jnp.zeros(())
        if allowed is not None:
            origin["log_price"] = zero
            # The limit starts switched off, with a unit of 0. It is there from the first so that
            # both descents share one compilation.
            risk = MissConstraint(zero + allowed, coordinates.unit[-1] / 4, zero, zero)
            objective = dataclasses.replace(objective, risk=risk)
        plant = shortened_plant(self.plant, policy, self.start)
        paths, steps = tuning_size(plant, policy)
        steps = self.steps or steps
        solved = None if coordinates.solves else policy._solve(self.plant)
        bound = step_bound(plant, policy)
        loss = _Loss(
            strongly_typed(standard_form(plant)),
            strongly_typed(self.start),
            coordinates,
            solved,
            objective,
            paths,
            bound,
        )
        # This refuses a policy that cannot run.
        self._simulate([policy], _CHOICE, 2, f"Preparing {policy.name}")
        point = self._descend(loss, origin, steps, f"Tuning {policy.name}")
        best, cost, misses = self._choose([policy, *others, loss.policy(point)])
        if allowed is None or misses <= allowed:
            return best
        # Switch the limit on. A miss starts at the price of one path's mean cost.
        loss = eqx.tree_at(lambda x: x.objective.risk.unit, loss, zero + abs(cost))
        point = self._descend(loss, point, steps, f"Tuning {policy.name} for service")
        return self._calibrate(loss, point, allowed)

    def _choose(self, candidates: list[Policy]) -> tuple[Policy, float, float]:
        """The best candidate, its objective, and the upper limit of its chance of a miss.

        If catch-up beats them all, the special cases that match it become candidates too.
        """
        tuned, task = candidates[-1], f"Checking {candidates[-1].name}"
        special = tuned._like_catch_up()
        rival = [CatchUpPolicy(pm_interval=tuned.pm_interval)] if special else []

        def test(policies: list[Policy]) -> tuple[Tally, list[float]]:
            trial, metric = self._simulate(policies, _CHOICE, 2**16, task), self.objective.metric
            return trial, [trial.estimate(metric, run).mean for run in range(len(policies))]

        trial, means = test([*candidates, *rival])
        if rival and means.pop() < min(means):
            candidates = [*candidates, *special]
            trial, means = test(candidates)
        best = means.index(min(means))
        return candidates[best], means[best], trial.probability("any_miss", best).high

    def _descend(self, loss: _Loss, point: Point, steps: int, task: str) -> Point:
        """Take `steps` steps of Adam from `point`. Returns `point` itself if they diverge."""
        self.workers.report(task, 0, steps)
        tuning = jlqgp.tune(
            loss,
            point,
            key=seed_key(self.seed, _DESCENT),
            optimizer=_optimizer(loss.coordinates.step, steps),
            steps=steps,
            constraints="free",
            progress=functools.partial(self.workers.report, task),
        )
        self.losses.setdefault(loss.coordinates.start.name, []).extend(tuning.losses.tolist())
        try:
            silent = dataclasses.replace(self, workers=Workers())
            silent._simulate([loss.policy(tuning.weights)], _CHOICE, 2, "")
        except InputError:  # it has diverged to weights that cannot even be run
            return point
        return tuning.weights

    def _simulate(self, policies: list[Policy], purpose: int, paths: int, task: str) -> Tally:
        """Simulate the policies on common paths: `paths`, or what a tenth of the budget allows."""
        runs, objective = [(self.plant, policy) for policy in policies], self.objective
        paths, key = min(paths, affordable_paths(runs, 0.1)), seed_key(self.seed, purpose)
        return tally(
            runs, key, paths, self.start, self.workers, task, objective.metric, objective.wear
        )

    def _calibrate(self, loss: _Loss, point: Point, allowed: float) -> Policy:
        """Raise or lower all stocks until exact misses are just within what is allowed."""

        def at(shift: float) -> Policy:
            return loss.policy(loss.coordinates.safer(point, shift))

        def excess(shift: float) -> float:
            """By what share the upper confidence limit of the miss chance exceeds `allowed`."""
            paths = math.ceil(3000 / allowed)  # about 3000 misses, for an error of 2%
            trial = self._simulate([at(shift)], _CALIBRATION, paths, "Setting the safety stock")
            return trial.probability("any_miss", 0).high / allowed - 1

        # Walk out in doubling steps until the limit is bracketed, then bisect. Stop within 2% of
        # the limit, or if even much less stock is still safe.
        risky, safe, shift, step = None, None, 0.0, 0.05
        for _ in range(14):
            over = excess(shift)
            risky, safe = (shift, safe) if over > 0 else (risky, shift)
            if -0.02 <= over <= 0 or (risky is None and shift < -0.3):
                break
            if risky is None or safe is None:
                shift, step = shift + math.copysign(step, over), 2 * step
            else:
                shift = (risky + safe) / 2
        return at(shift if safe is None else safe)
