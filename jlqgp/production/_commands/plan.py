"""The main job: tune a policy, test it against the baselines on fresh paths, say what to run."""

import dataclasses

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import workload
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._statistics.sampling import seed_key
from jlqgp.production._tuning.tuner import Tuner
from jlqgp.production.policies import Policy

from .plan_advice import advise
from .plan_comparison import compare_contenders
from .plan_result import Plan
from .plan_tuning import OWN, tune_contenders
from .requests import initial_policy, usual_policy, warn_of_a_long_wait, with_costs
from .service import set_goal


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
            such as 0.95. An order that is usually late even flat out is left out of it, and
            named. If the level is still out of reach, the plan aims just short of the best that can
            be had. With it, a plant that has no costs is planned for the least stock.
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
    seed_key(seed)  # which refuses a bad seed before any work
    workers = Workers(progress)
    start = start and dataclasses.replace(start, rates=None)
    first = initial_policy(plant, usual_policy(plant) if policy is None else policy, paths, start)
    plant, least_stock = with_costs(plant, service)
    seconds = workload(plant, first).planning_seconds(steps, paths)
    warn_of_a_long_wait(seconds, "fewer --steps and --paths, such as --steps 0 --paths 100")
    goal = set_goal(plant, service, start, seed, workers)
    tuner = Tuner(goal.plant, start, seed, workers, steps=steps)

    contenders = tune_contenders(tuner, first, isinstance(policy, Policy), goal.allowed)
    standings = compare_contenders(
        goal.plant, contenders, start, goal.allowed, seed, paths, workers
    )
    # A policy that was asked for stays the plan's own, even if it is beaten.
    chosen = standings.winner if policy is None else OWN
    advice = advise(goal, standings, chosen, start, service, seed, workers)
    return dataclasses.replace(advice, least_stock=least_stock, losses=tuner.losses)
