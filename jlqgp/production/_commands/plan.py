"""The main job: tune a policy, test it against the baselines on fresh paths, say what to run."""

import dataclasses
import math
from functools import partial
from typing import cast

import equinox as eqx
import jax.numpy as jnp

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths
from jlqgp.production._simulator.step_log import Stretch
from jlqgp.production._statistics.estimates import Estimate, Metrics, Probability, Tally
from jlqgp.production._statistics.sampling import BlockCache, seed_key, tally
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import FlatOutPolicy, Policy

from .advice import Bottleneck, Load, Outlook, RepairWorth, bottleneck, loads, outlook, repair_worth
from .requests import has_costs, initial_policy, require_costs

_BASELINES = ("hedging", "paper", "catch-up", "demand", "flat-out")
_REACHABLE = 5  # the `seed_key` purpose of the paths that find the best reachable service


@dataclasses.dataclass(frozen=True)
class Service:
    """The chance of meeting demand: of having every order on time, and no miss at the horizon.

    Attributes:
        asked: the chance that was asked for.
        achieved: the chance under the plan's policy.
        reachable: the chance when running flat out, which no policy can better.
        met: whether the 95% interval of `achieved` reaches up to `asked`.
    """

    asked: float
    achieved: Probability
    reachable: Probability
    met: bool


@dataclasses.dataclass(frozen=True)
class Plan:
    """The result of `plan`: what to run, what it will cost, and what to do if something fails.

    Attributes:
        policy: the policy that the plan follows.
        recommended: the name of the policy to use. It is that of `policy`, unless a policy was
            asked for and a baseline beat it.
        figures: the policy's metrics, as `evaluate` returns them.
        baselines: the metrics of each policy that it was tested against, by name.
        savings: each baseline's cost less the policy's, on the same paths.
        service: the chance of meeting demand that was `asked` for, `achieved` and `reachable`, and
            whether it was `met`; None if no service level was given.
        least_stock: True if the plant has no costs, so that every cost here is in piece-hours of
            stock.
        stages: the names of the stages, in the order of every list of rates or stocks.
        schedule: the periods of constant rates if nothing fails and every stop takes its mean time.
            Each has its `time`, its `rates` and the `stock` to aim for. The last marks the horizon,
            and holds the final stock.
        workstations: each workstation's `stage`, `status`, `rate` and `utilisation` now, by name.
        if_stopped: for each workstation that is up, the stages' rates to switch to if it fails now.
            If the line is closed, they are those for the next opening.
        bottleneck: the `stage` with the highest `load`, and its `capacity`.
        repair_worth: for each workstation that can fail, the `saving` if its repairs were some
            `hours` shorter.
        losses: the cost at each step of tuning, by the name of each policy that was tuned.
    """

    policy: Policy
    recommended: str
    figures: Metrics
    baselines: dict[str, Metrics]
    savings: dict[str, Estimate]
    service: Service | None
    least_stock: bool
    stages: tuple[str, ...]
    schedule: list[Stretch]
    workstations: dict[str, Load]
    if_stopped: dict[str, list[float]]
    bottleneck: Bottleneck
    repair_worth: dict[str, RepairWorth]
    losses: dict[str, list[float]]

    @property
    def rates(self) -> list[float]:
        """The pieces an hour that each stage should start now; 0 while the line is closed."""
        return self.schedule[0].rates

    @property
    def utilisation(self) -> list[float]:
        """Each stage's rate now, as a share of the capacity that is available."""
        return self.schedule[0].constrained

    def to_dict(self) -> Document:
        """Return the plan as plain data, with the keys of `jlqgp plan --json`."""
        result = dataclasses.asdict(dataclasses.replace(self, policy=self.policy.name))
        del result["losses"]
        for name, saving in result.pop("savings").items():
            result["baselines"][name]["saving"] = saving
        now = {"time": self.schedule[0].time, "rates": self.rates, "utilisation": self.utilisation}
        return now | result.pop("figures") | result | {"weights": self.policy.weights()}


@in_plain_mode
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
    """Decide what each stage should run, and estimate what that will cost.

    It tunes a policy, and tests it on fresh paths against the baselines "hedging" (tuned too),
    "paper", "catch-up", "demand" and "flat-out". It then works out a schedule and advice.

    Args:
        plant: the line, from `read_plant`.
        policy: by default "target" is tuned, and gives way to a baseline that is cheaper by more
            than two standard errors. A policy's name tunes that kind, and a `Policy` is used as it
            is. In those two cases a better baseline is only named, in `recommended`.
        start: the state to plan from, such as `read_status` gives; by default
            `LineState.initial(plant)`. Any `rates` that it holds are ignored.
        service: the least chance of having every order on time and no shortfall at the horizon,
            such as 0.95. If it is out of reach, the plan aims just short of the best that can be
            had. With it, a plant that has no costs is planned for the least stock.
        seed: the seed of all the random draws. The reported paths are those of
            `jax.random.key(seed)`, and any tuning uses others.
        paths: how many paths the metrics come from. By default, enough for a standard error under
            0.3% of each cost, within a budget of work.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The `rates` to run now, the `schedule`, the metrics in `figures`, and the rest of `Plan`.

    Raises:
        InputError: the plant has no costs and there is no `service`, the policy's name is unknown,
            an argument is out of range or does not fit the plant, or a path could not be finished.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> policy = production.HedgingPolicy(stock=[100, 40])
        >>> result = production.plan(plant, policy, paths=3000)
        >>> result.rates  # with no stock yet, both stages run flat out
        [40.0, 30.0]
        >>> result.bottleneck.stage
        'Stage 2'
        >>> result.savings["catch-up"].mean > 0
        True
    """
    workers, key = Workers(progress), seed_key(seed)
    start = start and dataclasses.replace(start, rates=None)
    first = initial_policy(plant, "target" if policy is None else policy, paths, start)
    plant, least_stock = with_costs(plant, service)
    allowed = allowed_misses(plant, service, start, seed, workers)
    tuner = Tuner(plant, start, seed, workers)
    prepared: dict[str, Policy] = {}
    cache = BlockCache()

    def prepare_own() -> None:
        try:
            given = isinstance(policy, Policy)
            prepared["own"] = first if given else tuner.improve(first, allowed=allowed)
        finally:
            cache.stop()

    def prepare(name: str) -> None:
        baseline = initial_policy(plant, name, paths, start)
        baseline = dataclasses.replace(baseline, pm_interval=first.pm_interval)
        if name == "hedging":
            baseline = tuner.improve(baseline, allowed=allowed)
        else:
            tally([(plant, baseline)], key, 2, start, Workers())  # compiles while others are tuned
        prepared[name] = baseline

    def test_ahead() -> None:
        """Start testing the baselines, on a core that would idle while the policy is tuned."""
        if runs := [(plant, prepared[name]) for name in names if name in prepared]:
            cache.run_ahead(runs, key, paths, start)

    names = [name for name in _BASELINES if (name, policy) != ("hedging", "hedging")]
    steps = [prepare_own, *(partial(prepare, name) for name in names), test_ahead]
    list(workers.map(lambda step: step(), steps))
    policies = [prepared[name] for name in ("own", *names)]
    # The plan's own policy is the tuned hedging one, so it serves as that baseline too.
    if "hedging" not in names:
        names, policies = [*names, "hedging"], [*policies, policies[0]]
    result = tally(
        [(plant, p) for p in policies], key, paths, start, workers, "Testing", cache=cache
    )

    # Run 0 is the plan's own policy. If a baseline takes its place, it becomes one of the rivals.
    winner = _winner(result, len(policies), allowed)
    chosen_run = winner if policy is None else 0
    chosen, orders = policies[chosen_run], plant.demand.order_names
    rivals = {name: run for run, name in enumerate(names, start=1)}
    rivals = rivals if chosen_run == 0 else {first.name: 0} | rivals
    jobs = (
        lambda: outlook(plant, chosen, start or LineState.initial(plant)),
        lambda: repair_worth(plant, chosen, key, result.paths, start, workers),
    )
    results = tuple(workers.map(lambda job: job(), jobs))
    (schedule, if_stopped), worth = cast(tuple[Outlook, dict[str, RepairWorth]], results)
    return Plan(
        policy=chosen,
        recommended=policies[winner].name,
        figures=result.metrics(chosen_run, orders),
        baselines={name: result.metrics(run, orders) for name, run in rivals.items()},
        savings={
            name: result.estimate("cost", run, minus=chosen_run) for name, run in rivals.items()
        },
        service=None
        if service is None
        else _service(service, result, chosen_run, rivals["flat-out"]),
        least_stock=least_stock,
        stages=plant.stages.names,
        schedule=schedule,
        workstations=loads(plant, schedule[0]),
        if_stopped=if_stopped,
        bottleneck=bottleneck(plant, chosen),
        repair_worth=worth,
        losses=tuner.losses,
    )


def with_costs(plant: Plant, service: float | None) -> tuple[Plant, bool]:
    """The plant with something to minimise, and whether that is just the stock.

    A plant with no costs gets a holding cost of 1 at every stage. That needs a service level, or
    making nothing would be best.
    """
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
    """The chance of a miss to tune for, or None without a service level.

    It is 1 − `service`, unless even running flat out misses more often. Then it is just above flat
    out's own chance.
    """
    if service is None:
        return None
    runs = [(plant, FlatOutPolicy())]
    # About 3000 misses, for an error of 2%.
    paths = min(math.ceil(3000 / (1 - service)), affordable_paths(runs, 0.1))
    result = tally(runs, seed_key(seed, _REACHABLE), paths, start, workers, "Trying flat out")
    best = result.probability("any_miss", 0)
    if best.high <= 1 - service:
        return 1 - service
    return min(best.high + 2 * (best.high - best.mean), 1.0)


def _winner(result: Tally, runs: int, allowed: float | None) -> int:
    """The run to recommend.

    It is run 0, the plan's own policy, unless the cheapest run that meets the service level is
    cheaper by more than two standard errors, or run 0 does not meet the level and another does.
    """
    safe = [r for r in range(runs) if result.probability("any_miss", r).low <= (allowed or 1)]
    best = min(safe or [0], key=lambda run: result.estimate("cost", run).mean)
    excess, own = result.estimate("cost", 0, minus=best), result.estimate("cost", 0)
    return best if 0 not in safe or excess.mean > 2 * excess.se + 1e-9 * abs(own.mean) else 0


def _service(asked: float, result: Tally, run: int, flat_out: int) -> Service:
    achieved, reachable = (
        Probability.of(1 - result.probability("any_miss", r).mean, result.paths)
        for r in (run, flat_out)
    )
    return Service(asked, achieved, reachable, met=achieved.high >= asked)
