"""The main job: tune a policy, test it against the baselines on fresh paths, say what to run."""

import dataclasses
import math
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax.numpy as jnp

from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._simulator.step_log import Stretch
from jlqgp.production._statistics.estimates import Estimate, Metrics, Probability, Tally
from jlqgp.production._statistics.sampling import Drawn, seed_key, tally
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import FlatOutPolicy, Policy

from .advice import Bottleneck, Load, RepairWorth, bottleneck, loads, outlook, repair_worth
from .requests import has_costs, initial, require_costs

_BASELINES = ("hedging", "paper", "catch-up", "demand", "flat-out")
_REACH = 5  # a use of the seed


@dataclasses.dataclass(frozen=True)
class Service:
    """The chance of meeting demand: every order on time, and no miss at the horizon."""

    asked: float
    achieved: Probability
    reachable: Probability  # flat out, which no policy can better
    met: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """What to run, and what it will cost. Lists have one value a stage."""

    policy: Policy
    recommended: str  # the policy's own name, unless a baseline beats it
    figures: Metrics
    baselines: dict[str, Metrics]
    savings: dict[str, Estimate]  # against each baseline, on common paths
    service: Service | None
    least_stock: bool  # the plant has no costs, so `cost` counts pieces in stock times hours
    stages: tuple[str, ...]
    schedule: list[Stretch]  # if nothing fails; its stock is the one to aim for
    workstations: dict[str, Load]
    if_stopped: dict[str, list[float]]
    bottleneck: Bottleneck
    repair_worth: dict[str, RepairWorth]
    losses: dict[
        str, list[float]
    ]  # the cost at each step of tuning, for each policy that was tuned

    @property
    def rates(self) -> list[float]:
        return self.schedule[0].rates

    @property
    def utilisation(self) -> list[float]:
        return self.schedule[0].constrained

    def to_dict(self) -> dict[str, Any]:
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name))
        del result["losses"]
        for name, saving in result.pop("savings").items():
            result["baselines"][name]["saving"] = saving
        now = {"time": self.schedule[0].time, "rates": self.rates, "utilisation": self.utilisation}
        return now | result.pop("figures") | result | {"weights": self.policy.weights()}


def plan(
    plant: Plant,
    policy: Policy | str | None = None,
    *,
    start: LineState | None = None,
    service: float | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: TaskProgress | None = None,
) -> Plan:
    """Plan from `start`, or else from time 0.

    A policy that is named is tuned, and one that is given is used as it is. By default "target"
    is tuned, and gives way to a baseline that beats it. `service` is the least chance of meeting
    demand. `paths` are those of the test; by default enough to know each cost to 0.3%.
    """
    workers, key = Workers(progress), seed_key(seed)
    start = start and dataclasses.replace(start, rates=None)
    first = initial(plant, "target" if policy is None else policy, paths, start)
    plant, least_stock = priced(plant, service)
    allowed = allowed_misses(plant, service, start, seed, workers)
    tuner = Tuner(plant, start, seed, workers)
    ready: dict[str, Policy] = {}
    drawn = Drawn()

    def prepare_own() -> None:
        try:
            given = isinstance(policy, Policy)
            ready["own"] = first if given else tuner.improve(first, allowed=allowed)
        finally:
            drawn.stop()

    def prepare(name: str) -> None:
        baseline = initial(plant, name, paths, start)
        baseline = dataclasses.replace(baseline, pm_interval=first.pm_interval)
        if name == "hedging":
            baseline = tuner.improve(baseline, allowed=allowed)
        else:
            tally([(plant, baseline)], key, 2, start, Workers())  # compiles while others are tuned
        ready[name] = baseline

    def test_ahead() -> None:
        """A core would idle while the policy is tuned."""
        if runs := [(plant, ready[name]) for name in names if name in ready]:
            drawn.run_ahead(runs, key, paths, start)

    names = [name for name in _BASELINES if (name, policy) != ("hedging", "hedging")]
    steps = [prepare_own, *(partial(prepare, name) for name in names), test_ahead]
    list(workers.map(lambda step: step(), steps))
    policies = [ready[name] for name in ("own", *names)]
    if "hedging" not in names:
        names, policies = [*names, "hedging"], [*policies, policies[0]]
    result = tally(
        [(plant, p) for p in policies], key, paths, start, workers, "Testing", drawn=drawn
    )

    winner = _winner(result, len(policies), allowed)
    own = winner if policy is None else 0
    chosen, orders = policies[own], plant.demand.order_names
    rivals = {name: run for run, name in enumerate(names, start=1)}
    rivals = rivals if own == 0 else {first.name: 0} | rivals
    jobs = (
        lambda: outlook(plant, chosen, start or LineState.initial(plant)),
        lambda: repair_worth(plant, chosen, key, result.paths, start, workers),
    )
    (schedule, if_stopped), worth = cast(Any, workers.map(lambda job: job(), jobs))
    return Plan(
        policy=chosen,
        recommended=policies[winner].name,
        figures=result.figures(own, orders),
        baselines={name: result.figures(run, orders) for name, run in rivals.items()},
        savings={name: result.estimate("cost", run, less=own) for name, run in rivals.items()},
        service=None if service is None else _service(service, result, own, rivals["flat-out"]),
        least_stock=least_stock,
        stages=plant.stages.names,
        schedule=schedule,
        workstations=loads(plant, schedule[0]),
        if_stopped=if_stopped,
        bottleneck=bottleneck(plant, chosen),
        repair_worth=worth,
        losses=tuner.losses,
    )


def priced(plant: Plant, service: float | None) -> tuple[Plant, bool]:
    """The plant with something to minimise, and whether that is just the stock."""
    if service is None:
        require_costs(plant)
    elif not (isinstance(service, int | float) and 0 < service < 1):
        raise InputError(
            f"The service level is {service!r}. Give a chance between 0 and 1, such as 0.95 or 95%."
        )
    if has_costs(plant):
        return plant, False
    ones = jnp.ones_like(plant.stages.holding_cost)
    return eqx.tree_at(lambda p: p.stages.holding_cost, plant, ones), True


def allowed_misses(
    plant: Plant, service: float | None, start: LineState | None, seed: int, workers: Workers
) -> float | None:
    """The chance of a miss to tune for: what was asked, or just over the least that can be had."""
    if service is None:
        return None
    runs = [(plant, FlatOutPolicy())]
    paths = min(math.ceil(3000 / (1 - service)), affordable_paths(runs, 0.1))
    result = tally(runs, seed_key(seed, _REACH), paths, start, workers, "Trying flat out")
    best = result.probability("any_miss", 0)
    if best.high <= 1 - service:
        return 1 - service
    return min(best.high + 2 * (best.high - best.mean), 1.0)


def _winner(result: Tally, runs: int, allowed: float | None) -> int:
    """Run 0, unless another is as safe as it must be and cheaper beyond doubt, or run 0 is not."""
    safe = [r for r in range(runs) if result.probability("any_miss", r).low <= (allowed or 1)]
    best = min(safe or [0], key=lambda run: result.estimate("cost", run).mean)
    lead, own = result.estimate("cost", 0, less=best), result.estimate("cost", 0)
    return best if 0 not in safe or lead.mean > 2 * lead.se + 1e-9 * abs(own.mean) else 0


def _service(asked: float, result: Tally, run: int, flat_out: int) -> Service:
    achieved, reachable = (
        Probability.of(1 - result.probability("any_miss", r).mean, result.paths)
        for r in (run, flat_out)
    )
    return Service(asked, achieved, reachable, met=achieved.high >= asked)
