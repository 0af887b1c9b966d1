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
from jlqgp._backend.threads import Workers
from jlqgp._backend.trace_cache import cached_trace
from jlqgp._common.arrays import strongly_typed
from jlqgp.production._errors import InputError
from jlqgp.production._gradient.expected_cost import mean_score
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths, step_bound, tuning_size
from jlqgp.production._simulator.objective import Objective, Risk
from jlqgp.production._statistics.estimates import Tally
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import Policy
from jlqgp.production.policies._coordinates import AbstractCoordinates, Point

from .horizon import shortened

# Uses of the seed. Reported figures come from none of them.
_DESCENT, _CHOICE, _CALIBRATION = 1, 2, 3
_PM_STEP = 0.15  # relative to the weights: its gradient is the noisier


class _Loss(eqx.Module):
    plant: Plant
    start: LineState | None
    coordinates: AbstractCoordinates
    solved: Array | None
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
        """The score to first order in `point`, so that its gradient is one program to keep."""
        here = jax.lax.stop_gradient(point)
        value, slopes = cached_trace(_with_gradient, self, here, jax.random.key_data(key))
        return value + sum(jnp.sum(slopes[name] * (point[name] - here[name])) for name in point)

    def score(self, point: Point, key: PRNGKeyArray) -> Float[Array, ""]:
        policy, objective = self.policy(point), self.objective
        solved = policy._solve(self.plant) if self.coordinates.solves else self.solved
        if objective.risk is not None:
            objective = eqx.tree_at(lambda o: o.risk.log_price, objective, point["log_price"])
        size = self.paths, self.steps
        return mean_score(self.plant, policy, solved, objective, key, *size, self.start)


def _with_gradient(loss: _Loss, point: Point, words: Array) -> tuple[Float[Array, ""], Point]:
    return jax.value_and_grad(loss.score)(
        point, jax.random.wrap_key_data(words, impl="threefry2x32")
    )


@functools.cache  # the same object, or `jlqgp.tune` would compile anew
def _optimizer(step: float, steps: int) -> optax.GradientTransformation:
    # Adam takes the units out of the cost only if its epsilon is negligible. One rare path can
    # have a huge derivative, which a short memory soon forgets.
    return optax.adam(optax.cosine_decay_schedule(step, steps, 0.02), b2=0.99, eps=1e-18)


@dataclasses.dataclass(frozen=True)
class Tuner:
    plant: Plant
    start: LineState | None
    seed: int
    workers: Workers
    objective: Objective = dataclasses.field(default_factory=lambda: Objective("cost"))
    # The objective at each step so far, by the name of the policy.
    losses: dict[str, list[float]] = dataclasses.field(default_factory=dict)

    def improve(self, policy: Policy, *others: Policy, allowed: float | None = None) -> Policy:
        """Tune from `policy`; `allowed` limits the chance of a miss.

        The result is the best of the tuned policy, its start and `others`, on paths of their own.
        """
        coordinates, maintenance = policy._coordinates(self.plant), self.objective.wear is not None
        origin = coordinates.origin()
        if maintenance:
            origin["pm_interval"] = jnp.zeros_like(self.plant.workstations.rate)
        if not origin:
            return policy
        objective, zero = self.objective, jnp.zeros(())
        if allowed is not None:
            origin["log_price"] = zero
            risk = Risk(zero + allowed, coordinates.unit[-1] / 4, zero, zero)
            objective = dataclasses.replace(objective, risk=risk)
        plant = shortened(self.plant, policy, self.start)
        paths, steps = tuning_size(plant, policy)
        solved = None if coordinates.solves else policy._solve(self.plant)
        bound = step_bound(plant, policy)
        loss = _Loss(
            strongly_typed(plant),
            strongly_typed(self.start),
            coordinates,
            solved,
            objective,
            paths,
            bound,
        )

        self._try([policy], _CHOICE, 2, f"Preparing {policy.name}")  # refuses one that cannot run
        point = self._descend(loss, origin, steps, f"Tuning {policy.name}")
        candidates = [policy, *others, loss.policy(point)]
        trial = self._try(candidates, _CHOICE, 2**16, f"Checking {policy.name}")
        means = [trial.estimate(objective.figure, run).mean for run in range(len(candidates))]
        best = means.index(min(means))
        if allowed is None or trial.probability("any_miss", best).high <= allowed:
            return candidates[best]
        loss = eqx.tree_at(lambda x: x.objective.risk.unit, loss, zero + abs(means[best]))
        point = self._descend(loss, point, steps, f"Tuning {policy.name} for service")
        return self._calibrate(loss, point, allowed)

    def _descend(self, loss: _Loss, point: Point, steps: int, task: str) -> Point:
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
            apart = dataclasses.replace(self, workers=Workers())
            apart._try([loss.policy(tuning.weights)], _CHOICE, 2, "")
        except InputError:  # it has diverged to weights that cannot even be run
            return point
        return tuning.weights

    def _try(self, policies: list[Policy], use: int, paths: int, task: str) -> Tally:
        runs, objective = [(self.plant, policy) for policy in policies], self.objective
        paths, key = min(paths, affordable_paths(runs, 0.1)), seed_key(self.seed, use)
        return tally(
            runs, key, paths, self.start, self.workers, task, objective.figure, objective.wear
        )

    def _calibrate(self, loss: _Loss, point: Point, allowed: float) -> Policy:
        """Raise or lower all stocks until exact misses are just within what is allowed."""

        def at(shift: float) -> Policy:
            return loss.policy(loss.coordinates.safer(point, shift))

        def excess(shift: float) -> float:
            paths = math.ceil(3000 / allowed)
            trial = self._try([at(shift)], _CALIBRATION, paths, "Setting the safety stock")
            return trial.probability("any_miss", 0).high / allowed - 1

        # Walk out in doubling steps until the limit is bracketed, then bisect.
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
