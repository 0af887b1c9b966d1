"""The second step of `plan`: run the contenders on the same fresh paths, and name the winner."""

import math
from typing import NamedTuple

from jlqgp._backend.threads import Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._statistics.estimates import Estimate, Metrics, Probability, Tally
from jlqgp.production._statistics.miss_limits import MissLimits
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import Policy

from .plan_result import Retuned
from .plan_tuning import ANEW, BASELINES, OWN, Contenders

# The share of the cost that tuning anew must save to be called for. A stored policy is to be within
# 5% of that cost, and the rest is a margin for sampling error.
_WORTH_TUNING = 0.045


class Standings(NamedTuple):
    """How the contenders fared. Its methods take their names.

    Attributes:
        policies: the contenders by name, in the order of the runs of `trial`.
        trial: their metrics on common paths.
        winner: the name of the one to recommend.
        retuned: whether tuning a given policy anew pays; None if that was not asked.
    """

    policies: dict[str, Policy]
    trial: Tally
    winner: str
    retuned: Retuned | None

    def metrics(self, name: str, plant: Plant) -> Metrics:
        return self.trial.metrics(self._run(name), plant.demand.order_names)

    def saving(self, name: str, against: str) -> Estimate:
        return self.trial.estimate("cost", self._run(against), minus=self._run(name))

    def service(self, name: str, column: str) -> Probability:
        """The chance of having none of the misses in that column of the trial."""
        misses = self.trial.probability(column, self._run(name))
        return Probability.of(1 - misses.mean, self.trial.paths)

    def rivals(self, chosen: str) -> dict[str, str]:
        """The contenders to show beside the chosen one, by the names to show them under."""
        # If a baseline takes the place of the plan's own policy, that becomes one of the rivals.
        rivals = {} if chosen == OWN else {self.policies[OWN].name: OWN}
        return rivals | {name: name if name in self.policies else OWN for name in BASELINES}

    def _run(self, name: str) -> int:
        return list(self.policies).index(name)


def compare_contenders(
    plant: Plant,
    contenders: Contenders,
    start: LineState | None,
    allowed: MissLimits | None,
    seed: int,
    paths: int | None,
    workers: Workers,
) -> Standings:
    """Test all the contenders. `allowed` has the highest chances of a miss, or None."""
    policies = contenders.policies
    names = list(policies)
    runs = [(plant, policy) for policy in policies.values()]
    control = _choose_control(list(policies.values()), allowed)
    trial = tally(runs, seed_key(seed), paths, start, workers, "Testing", control=control)
    # A floor that runs on or off cannot follow the other rules, however cheap they are.
    needs_on_off = plant.on_off and policies[OWN]._on_off
    can_win = [name for name in names if policies[name]._on_off or not needs_on_off]
    retuned = None
    if ANEW in policies:
        retuned = _judge_retuning(trial, names.index(ANEW), allowed)
        if not retuned.pays:
            can_win.remove(ANEW)
    elif contenders.probed is not None:
        retuned = _judge_probe(trial.estimate("cost", 0), contenders.probed)
    winner = _choose_winner(trial, [names.index(name) for name in can_win], allowed)
    return Standings(policies, trial, names[winner], retuned)


def _choose_control(policies: list[Policy], allowed: MissLimits | None) -> int | None:
    """The run whose further paths may spare the others many: hedging is cheap, and much like them.

    A service level is judged by a chance, which only the common paths make more precise.
    """
    hedging = [run for run, policy in enumerate(policies) if policy.name == "hedging"]
    return hedging[-1] if hedging and allowed is None else None


def _choose_winner(trial: Tally, runs: list[int], allowed: MissLimits | None) -> int:
    """Which of these runs to recommend.

    It is run 0, the plan's own policy, unless the cheapest run that meets the service level is
    cheaper by more than two standard errors, or run 0 does not meet the level and another does.
    """
    safe = [run for run in runs if allowed is None or allowed.admit(trial, run)]
    best = min(safe or [0], key=lambda run: trial.estimate("cost", run).mean)
    excess = trial.estimate("cost", 0, minus=best)
    rounding = 1e-9 * abs(trial.estimate("cost", 0).mean)
    return best if 0 not in safe or excess.mean > 2 * excess.se + rounding else 0


def _judge_retuning(trial: Tally, anew: int, allowed: MissLimits | None) -> Retuned:
    saving = trial.estimate("cost", 0, minus=anew)
    cost = trial.estimate("cost", anew)
    too_risky = allowed is not None and not allowed.admit(trial, 0)
    clear = saving.mean > _WORTH_TUNING * cost.mean or too_risky
    return Retuned(cost, saving, clear and _choose_winner(trial, [0, anew], allowed) == anew)


def _judge_probe(cost: Estimate, saving: Estimate) -> Retuned:
    """A probe has paths of its own, so the two errors are independent."""
    left = Estimate(cost.mean - saving.mean, math.hypot(cost.se, saving.se))
    return Retuned(left, saving, pays=False, in_full=False)
