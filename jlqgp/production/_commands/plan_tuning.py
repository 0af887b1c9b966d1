"""The first step of `plan`: tune the policies that are to be compared."""

import dataclasses
import operator
from functools import partial
from typing import NamedTuple, cast

from jlqgp.production._statistics.estimates import Estimate
from jlqgp.production._statistics.miss_limits import MissLimits
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import BY_NAME, Policy

BASELINES = ("hedging", "paper", "catch-up", "demand", "flat-out")
OWN = "the plan's own"  # the names of the two contenders that are no baselines
ANEW = "tuned anew"
# The share of the cost that a short probe must be able to save for tuning anew to be tried. A probe
# finds only a part of what tuning anew saves; `experiments/shift_plans.py probes` measures it.
_WORTH_TRYING = 0.01


class Contenders(NamedTuple):
    """Policies that are ready to run.

    Attributes:
        policies: by name. `OWN` comes first, then `ANEW` if there is one, and then the baselines.
        probed: what a probe saved, if it found the given policy not worth tuning anew.
    """

    policies: dict[str, Policy]
    probed: Estimate | None = None


def tune_contenders(
    tuner: Tuner, first: Policy, given: bool, allowed: MissLimits | None
) -> Contenders:
    """Tune the plan's policy from `first`, unless that was `given`, and the baselines beside it.

    `allowed` has the highest chances of a miss, or None without a service level.
    """
    baselines = {name: _make_untuned(tuner, first, name) for name in BASELINES}
    tune_own = partial(_review_given if given else _tune_own, tuner, first, allowed)
    if first.name == "hedging" and not given:  # it serves as that baseline too
        del baselines["hedging"]
        own = tune_own()
    else:
        tune_hedging = partial(tuner.improve, baselines["hedging"], allowed=allowed)
        own, baselines["hedging"] = cast(
            tuple[Contenders, Policy],
            tuple(tuner.workers.map(operator.call, (tune_own, tune_hedging))),
        )
    return Contenders(own.policies | baselines, own.probed)


def _tune_own(tuner: Tuner, first: Policy, allowed: MissLimits | None) -> Contenders:
    return Contenders({OWN: tuner.improve(first, allowed=allowed)})


def _review_given(tuner: Tuner, given: Policy, allowed: MissLimits | None) -> Contenders:
    """The given policy and, if that may pay from this status, one of its kind tuned anew."""
    # Hedging is tuned anew in any case, as a baseline.
    is_tunable = given._needs_tuning and given.name != "hedging" and tuner.steps != 0
    if tuner.start is None or not is_tunable:
        return Contenders({OWN: given})
    untuned = _make_untuned(tuner, given, given.name)
    # A probe knows nothing of a service level, and steps that were asked for are all taken.
    if allowed is None and tuner.steps is None:
        saving, cost = tuner.probe(given, untuned)
        if saving.mean + 2 * saving.se <= _WORTH_TRYING * cost:
            return Contenders({OWN: given}, probed=saving)
    return Contenders({OWN: given, ANEW: tuner.improve(untuned, allowed=allowed)})


def _make_untuned(tuner: Tuner, first: Policy, name: str) -> Policy:
    """The policy of that name with its starting weights, and with the PM intervals of `first`."""
    return dataclasses.replace(BY_NAME[name]._start(tuner.plant), pm_interval=first.pm_interval)
