"""The main job: tune a policy, test it against the baselines on fresh paths, say what to run."""

import dataclasses
import math
from functools import partial
from typing import cast

import equinox as eqx
import jax.numpy as jnp

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths, workload
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._simulator.simulate import maintained
from jlqgp.production._simulator.step_log import trace
from jlqgp.production._statistics.estimates import Estimate, Probability, Tally
from jlqgp.production._statistics.sampling import BlockCache, seed_key, tally
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import FlatOutPolicy, Policy

from .advice import Outlook, known_stops, nominal_loop, outlook
from .constraints import RepairWorth, repair_worth, stage_loads
from .outcomes import Outcomes, outcomes, prepare_outcomes
from .plan_result import Better, Plan, Retuned, Service
from .requests import (
    check_service,
    has_costs,
    initial_policy,
    require_costs,
    usual_policy,
    warn_of_a_long_wait,
)

_BASELINES = ("hedging", "paper", "catch-up", "demand", "flat-out")
_OWN, _ANEW = "the plan's own", "tuned anew"  # the names of two further runs
_REACHABLE = 5  # the `seed_key` purpose of the paths that find the best reachable service
# The share of the cost that tuning anew must save to be called for. A stored policy is to be within
# 5% of that cost, and the rest is a margin for sampling error.
_WORTH_TUNING = 0.045
# The share of the cost that a short probe must be able to save for tuning anew to be tried. A probe
# finds only a part of what tuning anew saves; `experiments/shift_plans.py probes` measures it.
_WORTH_TRYING = 0.01


@on_cpu_by_default
@in_plain_mode
def plan(
    plant: Plant,
    policy: Policy | str | None = None,
    *,
    start: LineState | None = None,
    service: float | None = None,
    seed: int = 0,
    paths: int | None = None,
    steps: int | None = None,
    progress: TaskProgress | None = None,
) -> Plan:
    """Decide what each stage should run, and estimate what that will cost.

    It tunes a policy, and tests it on fresh paths against the baselines "hedging" (tuned too),
    "paper", "catch-up", "demand" and "flat-out". It then works out a schedule and advice.

    Args:
        plant: the line, from `read_plant`.
        policy: by default "target" is tuned, or "quota" if the plant is `on_off`. It gives way to a
            baseline that is cheaper by more than two standard errors, and that the floor can run. A
            policy's name tunes that kind, and a `Policy` is used as it is. In those two cases a
            policy that beats it is given beside it, in `better`. With a `start`, a `Policy` is also
            tested against one of its kind that is tuned anew, unless a short probe shows that there
            is little to gain.
        start: the state to plan from, such as `read_status` gives; by default
            `LineState.initial(plant)`. Any `rates` that it holds are ignored.
        service: the least chance of having every order on time and no shortfall at the horizon,
            such as 0.95. If it is out of reach, the plan aims just short of the best that can be
            had. With it, a plant that has no costs is planned for the least stock.
        seed: the seed of all the random draws. The reported paths are those of
            `jax.random.key(seed)`, and any tuning uses others.
        paths: how many paths the metrics come from. By default, enough for a standard error under
            0.3% of each cost, within a budget of work. "hedging" may then get further paths, which
            make the other estimates more precise too. With a number, they are plain means.
        steps: how many steps each tuning takes. By default 300, or as few as 100 on a large plant
            and for "hedging". With 0, a policy keeps the weights that tuning would start from.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The `rates` to run now, the `shifts`, the metrics in `figures`, and the rest of `Plan`.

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
    first = initial_policy(plant, usual_policy(plant) if policy is None else policy, paths, start)
    plant, least_stock = with_costs(plant, service)
    tuner = Tuner(plant, start, seed, workers, steps=steps)
    seconds = workload(plant, first).planning_seconds(steps, paths)
    warn_of_a_long_wait(seconds, "fewer --steps and --paths, such as --steps 0 --paths 100")
    allowed = allowed_misses(plant, service, start, seed, workers)
    cache = BlockCache()
    policies, probed = _contenders(tuner, first, isinstance(policy, Policy), allowed, paths, cache)
    runs = {name: run for run, name in enumerate(policies)}
    tested = [(plant, p) for p in policies.values()]
    control = _control(list(policies.values()), allowed)
    result = tally(tested, key, paths, start, workers, "Testing", cache=cache, control=control)

    # A floor that runs on or off cannot follow the other rules, however cheap they are.
    can_win = [n for n, p in policies.items() if p._on_off or not (plant.on_off and first._on_off)]
    retuned = _retuned(result, runs[_ANEW], allowed) if _ANEW in runs else None
    if retuned is not None and not retuned.pays:
        can_win.remove(_ANEW)
    retuned = retuned or (probed and _kept(result.estimate("cost", 0), probed))
    winner = list(policies)[_winner(result, [runs[name] for name in can_win], allowed)]
    # If a baseline takes the place of the plan's own policy, that becomes one of the rivals.
    chosen_name = winner if policy is None else _OWN
    chosen, chosen_run, orders = policies[chosen_name], runs[chosen_name], plant.demand.order_names
    rivals = {} if chosen_name == _OWN else {first.name: 0}
    rivals |= {name: runs.get(name, 0) for name in _BASELINES}
    figures, now = result.metrics(chosen_run, orders), start or LineState.initial(plant)
    jobs = (  # the longest first
        lambda: repair_worth(plant, chosen, key, result.paths, start, workers),
        lambda: outcomes(plant, chosen, figures, key, start, workers),
        lambda: outlook(plant, chosen, now),
        lambda: None if winner == chosen_name else outlook(plant, policies[winner], now),
    )
    worth, followed, expected, instead = cast(
        tuple[dict[str, RepairWorth], Outcomes, Outlook, Outlook | None],
        tuple(workers.map(lambda job: job(), jobs)),
    )
    loads, tightest = stage_loads(maintained(plant, chosen), now)
    return Plan(
        policy=chosen,
        recommended=policies[winner].name,
        figures=figures,
        baselines={name: result.metrics(run, orders) for name, run in rivals.items()},
        savings={
            name: result.estimate("cost", run, minus=chosen_run) for name, run in rivals.items()
        },
        service=None
        if service is None
        else _service(service, result, chosen_run, runs["flat-out"]),
        least_stock=least_stock,
        stages=plant.stages.names,
        bottleneck=loads[tightest],
        repair_worth=worth,
        losses=tuner.losses,
        stops=known_stops(plant, now),
        loads=[stage.load for stage in loads],
        retuned=retuned,
        better=instead
        and Better(
            policies[winner],
            winner == _ANEW,
            result.estimate("cost", chosen_run, minus=runs[winner]),
            result.metrics(runs[winner], orders),
            *instead[:3],
        ),
        **expected._asdict(),
        **followed._asdict(),
    )


def _contenders(
    tuner: Tuner,
    first: Policy,
    given: bool,
    allowed: float | None,
    paths: int | None,
    cache: BlockCache,
) -> tuple[dict[str, Policy], Estimate | None]:
    """The policies to test, by name, with the plan's own first. Those that need it are tuned.

    `first` is the plan's policy, which is used as it is if it was `given`. If a probe finds it not
    worth tuning anew, the second result is what the probe saved.
    """
    plant, start, key = tuner.plant, tuner.start, seed_key(tuner.seed)
    # A policy that is tuned here for hedging serves as that baseline too.
    names = [name for name in _BASELINES if given or name != "hedging" or first.name != name]
    prepared: dict[str, Policy] = {}
    probed: Estimate | None = None

    def untuned(name: str) -> Policy:
        policy = initial_policy(plant, name, paths, start)
        return dataclasses.replace(policy, pm_interval=first.pm_interval)

    def is_worth_tuning() -> bool:
        nonlocal probed
        # A probe knows nothing of a service level, and steps that were asked for are all taken.
        if allowed is not None or tuner.steps is not None:
            return True
        saving, cost = tuner.probe(first, untuned(first.name))
        probed = saving if saving.mean + 2 * saving.se <= _WORTH_TRYING * cost else None
        return probed is None

    def prepare_own() -> None:
        try:
            prepared[_OWN] = first if given else tuner.improve(first, allowed=allowed)
            # Hedging is tuned anew in any case, as a baseline.
            tunable = first._needs_tuning and first.name != "hedging" and tuner.steps != 0
            if given and start is not None and tunable and is_worth_tuning():
                prepared[_ANEW] = tuner.improve(untuned(first.name), allowed=allowed)
        finally:
            cache.stop()

    def prepare(name: str) -> None:
        baseline = untuned(name)
        if name == "hedging":
            baseline = tuner.improve(baseline, allowed=allowed)
        else:
            tally([(plant, baseline)], key, 2, start, Workers())  # compiles while others are tuned
        prepared[name] = baseline

    def test_ahead() -> None:
        """Start testing the baselines, on a core that would idle while the policy is tuned."""
        if ready := [prepared[name] for name in names if name in prepared]:
            runs = [(plant, policy) for policy in ready]
            cache.run_ahead(runs, key, paths, start, _control(ready, allowed))

    def prepare_advice() -> None:
        """Compile what the advice needs, which would otherwise keep one core busy at the end."""
        if cache.storing:
            prepare_outcomes(plant, first, key, start)
        if cache.storing:
            next(trace(nominal_loop(plant, first, start or LineState.initial(plant))))

    jobs = [prepare_own, *(partial(prepare, name) for name in names), prepare_advice, test_ahead]
    list(tuner.workers.map(lambda job: job(), jobs))
    return {name: prepared[name] for name in (_OWN, _ANEW, *names) if name in prepared}, probed


def _control(policies: list[Policy], allowed: float | None) -> int | None:
    """The run whose further paths may spare the others many: hedging is cheap, and much like them.

    A service level is judged by a chance, which only the common paths make more precise.
    """
    hedging = [run for run, policy in enumerate(policies) if policy.name == "hedging"]
    return hedging[-1] if hedging and allowed is None else None


def with_costs(plant: Plant, service: float | None) -> tuple[Plant, bool]:
    """The plant with something to minimise, and whether that is just the stock.

    A plant with no costs gets a holding cost of 1 at every stage. That needs a service level, or
    making nothing would be best.
    """
    if service is None:
        require_costs(plant)
    else:
        check_service(service)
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


def _winner(result: Tally, runs: list[int], allowed: float | None) -> int:
    """Which of these runs to recommend.

    It is run 0, the plan's own policy, unless the cheapest run that meets the service level is
    cheaper by more than two standard errors, or run 0 does not meet the level and another does.
    """
    safe = [r for r in runs if result.probability("any_miss", r).low <= (allowed or 1)]
    best = min(safe or [0], key=lambda run: result.estimate("cost", run).mean)
    excess, own = result.estimate("cost", 0, minus=best), result.estimate("cost", 0)
    return best if 0 not in safe or excess.mean > 2 * excess.se + 1e-9 * abs(own.mean) else 0


def _retuned(result: Tally, anew: int, allowed: float | None) -> Retuned:
    saving, cost = result.estimate("cost", 0, minus=anew), result.estimate("cost", anew)
    too_risky = result.probability("any_miss", 0).low > (allowed or 1)
    clear = saving.mean > _WORTH_TUNING * cost.mean or too_risky
    return Retuned(cost, saving, clear and _winner(result, [0, anew], allowed) == anew)


def _kept(cost: Estimate, saving: Estimate) -> Retuned:
    """The verdict of a probe. It had paths of its own, so the two errors are independent."""
    left = Estimate(cost.mean - saving.mean, math.hypot(cost.se, saving.se))
    return Retuned(left, saving, pays=False, in_full=False)


def _service(asked: float, result: Tally, run: int, flat_out: int) -> Service:
    achieved, reachable = (
        Probability.of(1 - result.probability("any_miss", r).mean, result.paths)
        for r in (run, flat_out)
    )
    return Service(asked, achieved, reachable, met=achieved.high >= asked)
