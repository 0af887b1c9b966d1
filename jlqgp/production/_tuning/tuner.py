"""Find a policy's weights by gradient descent on simulated paths."""

import dataclasses
import functools
import math
import warnings

import equinox as eqx
import jax.numpy as jnp
import numpy as np

import jlqgp
from jlqgp._backend.threads import Workers
from jlqgp._common.arrays import strongly_typed
from jlqgp.production._errors import InputError
from jlqgp.production._model.open_orders import settle_orders
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.standard_form import standard_form
from jlqgp.production._simulator.budgets import affordable_paths, step_bound, tuning_size
from jlqgp.production._simulator.objective import MissConstraint, Objective
from jlqgp.production._statistics.estimates import Estimate, Tally
from jlqgp.production._statistics.miss_limits import MissLimits
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import CatchUpPolicy, Policy

from .descent import Loss, Vector, optimizer, policy_at
from .horizon import shortened_plant

# The `seed_key` purposes of the paths for descent, for choosing among candidates and for meeting a
# service level. Reported metrics come from none of them.
_DESCENT, _CHOICE, _CALIBRATION = 1, 2, 3
# Candidates are compared on the first number of paths, and on the second if that leaves any doubt.
_FEW, _MANY = 2**12, 2**16
_CLEAR = 4  # the standard errors by which the best must lead, to leave none
_PROBE_STEPS = 40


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

    def improve(self, policy: Policy, *others: Policy, allowed: MissLimits | None = None) -> Policy:
        """Tune from `policy`, and return the best of the result, `policy` and `others`.

        They are compared on paths that the descent did not see. `allowed` has the highest chances
        of a miss. If the best exceeds one, tuning goes on with a price on misses, and the stocks
        are then shifted until the limits are just met.
        """
        if self.steps == 0 or (loss := self._loss(policy, allowed)) is None:
            return policy
        steps = self.steps or tuning_size(loss.plant, policy)[1]
        if self.steps is None and allowed is None and self.objective.wear is None:
            steps = min(steps, loss.coordinates.settles_in)
        # This refuses a policy that cannot run.
        self._simulate([policy], _CHOICE, 2, f"Preparing {policy.name}")
        vector, losses = self._descend(loss, loss.origin(), steps, f"Tuning {policy.name}")
        self.losses.setdefault(policy.name, []).extend(losses)
        candidates = [policy, *others, policy_at(loss, vector)]
        # A chance of a miss needs many paths, however clear the choice is.
        tested, trial, best = self._choose(candidates, _FEW if allowed is None else _MANY)
        if allowed is None or allowed.measure_excess(trial, best) <= 0:
            return tested[best]
        cost = trial.estimate(self.objective.metric, best).mean
        # Switch the limit on. A miss starts at the price of one path's mean cost.
        loss = eqx.tree_at(lambda x: x.objective.risk.unit, loss, jnp.zeros(()) + abs(cost))
        vector, losses = self._descend(loss, vector, steps, f"Tuning {policy.name} for service")
        self.losses[policy.name].extend(losses)
        return self._calibrate(loss, vector, allowed)

    def probe(self, policy: Policy, untuned: Policy) -> tuple[Estimate, float]:
        """What a short descent from `policy` saves, and the objective that is left.

        No gradient leads away from some bad weights. So the saving is that of `untuned`, or of the
        weights that match catch-up, if one of those does better still.
        """
        loss, task = self._loss(policy, None), f"Trying to improve {policy.name}"
        assert loss is not None
        vector, _ = self._descend(loss, loss.origin(), _PROBE_STEPS, task)
        _, trial, best = self._compare([policy, untuned, policy_at(loss, vector)], _FEW, task, 1)
        metric = self.objective.metric
        return trial.estimate(metric, 0, minus=best), trial.estimate(metric, best).mean

    def _loss(self, policy: Policy, allowed: MissLimits | None) -> Loss | None:
        """The loss in coordinates around `policy`; None if there is nothing to tune."""
        coordinates, objective = policy._coordinates(self.plant), self.objective
        shapes = {name: np.shape(zeros) for name, zeros in coordinates.origin().items()}
        if objective.wear is not None:
            shapes["pm_interval"] = self.plant.workstations.rate.shape
        if not shapes:
            return None
        if allowed is not None:
            shapes["log_price"], zero = (), jnp.zeros(())
            # The limit starts switched off, with a unit of 0. It is there from the first so that
            # both descents share one compilation.
            risk = MissConstraint(zero + allowed.together, coordinates.unit[-1] / 4, zero, zero)
            objective = dataclasses.replace(objective, risk=risk)
        plant = shortened_plant(self.plant, policy, self.start)
        plant, start = settle_orders(plant, self.start)
        return Loss(
            strongly_typed(standard_form(plant)),
            strongly_typed(start),
            coordinates,
            None if coordinates.solves else policy._solve(self.plant),
            objective,
            tuple(shapes.items()),
            tuning_size(plant, policy)[0],
            step_bound(plant, policy),
        )

    def _choose(self, candidates: list[Policy], paths: int) -> tuple[list[Policy], Tally, int]:
        """What `_compare` gives, on more paths if these leave any doubt."""
        task, metric = f"Checking {candidates[-1].name}", self.objective.metric
        tested, trial, best = self._compare(candidates, paths, task)
        leads = (
            trial.estimate(metric, run, minus=best) for run in range(len(tested)) if run != best
        )
        if trial.paths == _FEW and any(lead.mean < _CLEAR * lead.se for lead in leads):
            tested, trial, best = self._compare(candidates, _MANY, task)
        return tested, trial, best

    def _compare(
        self, candidates: list[Policy], paths: int, task: str, first: int = 0
    ) -> tuple[list[Policy], Tally, int]:
        """The policies that were run, their tally, and the best candidate from the `first` on.

        If catch-up beats them all, the special cases of the last one that match it become
        candidates too.
        """
        special = candidates[-1]._like_catch_up()
        rival = [CatchUpPolicy(pm_interval=candidates[-1].pm_interval)] if special else []

        def test(policies: list[Policy]) -> tuple[list[Policy], Tally, list[float]]:
            trial, metric = self._simulate(policies, _CHOICE, paths, task), self.objective.metric
            return (
                policies,
                trial,
                [trial.estimate(metric, run).mean for run in range(len(policies))],
            )

        tested, trial, means = test([*candidates, *rival])
        if rival and means.pop() < min(means):
            tested, trial, means = test([*candidates, *special])
        return tested, trial, means.index(min(means[first:]), first)

    def _descend(
        self, loss: Loss, vector: Vector, steps: int, task: str
    ) -> tuple[Vector, list[float]]:
        """Where `steps` steps of Adam lead, and their losses. If they diverge, it is `vector`."""
        self.workers.report(task, 0, steps)
        try:
            tuning = jlqgp.tune(
                loss,
                vector,
                key=seed_key(self.seed, _DESCENT),
                optimizer=optimizer(loss.coordinates.step, steps),
                steps=steps,
                constraints="free",
                progress=functools.partial(self.workers.report, task),
            )
        except RuntimeError as error:
            if type(error) is not RuntimeError:  # such as XLA's, when memory runs out
                raise
            warnings.warn(
                f"{task} found no finite gradient on this plant, so the weights stay as they were. "
                "The figures are right for those weights, but another --policy may cost less.",
                stacklevel=2,
            )
            return vector, []
        try:
            silent = dataclasses.replace(self, workers=Workers())
            silent._simulate([policy_at(loss, tuning.weights)], _CHOICE, 2, "")
        except InputError:  # it has diverged to weights that cannot even be run
            return vector, tuning.losses.tolist()
        return tuning.weights, tuning.losses.tolist()

    def _simulate(self, policies: list[Policy], purpose: int, paths: int, task: str) -> Tally:
        """Simulate the policies on common paths: `paths`, or what a tenth of the budget allows."""
        runs, objective = [(self.plant, policy) for policy in policies], self.objective
        paths, key = min(paths, affordable_paths(runs, 0.1)), seed_key(self.seed, purpose)
        return tally(
            runs, key, paths, self.start, self.workers, task, objective.metric, objective.wear
        )

    def _calibrate(self, loss: Loss, vector: Vector, allowed: MissLimits) -> Policy:
        """Raise or lower all stocks until exact misses are just within what is allowed."""

        def at(shift: float) -> Policy:
            return loss.policy(loss.coordinates.safer(loss.point(vector), shift))

        def excess(shift: float) -> float:
            paths = math.ceil(3000 / allowed.tightest)  # about 3000 misses, for an error of 2%
            trial = self._simulate([at(shift)], _CALIBRATION, paths, "Setting the safety stock")
            return allowed.measure_excess(trial, 0)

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
