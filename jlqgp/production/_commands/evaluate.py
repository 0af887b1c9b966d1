"""A policy's metrics, with their errors."""

from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.threads import TaskProgress, Workers
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import workload
from jlqgp.production._simulator.placement import on_cpu_by_default
from jlqgp.production._statistics.estimates import Metrics
from jlqgp.production._statistics.sampling import seed_key, tally
from jlqgp.production.policies import Policy

from .requests import runnable_policy, warn_of_a_long_wait


@on_cpu_by_default
@in_plain_mode
def evaluate(
    plant: Plant,
    policy: Policy | str = "paper",
    *,
    start: LineState | None = None,
    seed: int = 0,
    paths: int | None = None,
    progress: TaskProgress | None = None,
) -> Metrics:
    """Estimate a policy's cost, output and chance of missing demand, with their errors.

    Args:
        plant: the line, from `read_plant`.
        policy: a `Policy`, or one of the names "target", "quota", "hedging", "paper", "catch-up",
            "demand" and "flat-out". "paper" has the plant's own weights. The first three are tuned
            first.
        start: the state to start from; by default `LineState.initial(plant)`.
        seed: the seed of all the random draws. The reported paths are those of
            `jax.random.key(seed)`, and any tuning uses others.
        paths: how many paths the metrics come from. By default, enough for a standard error under
            0.3% of each cost, within a budget of work.
        progress: called as `progress(task, done, total)` while work goes on, possibly from other
            threads.

    Returns:
        The metrics. `cost`, `tracking`, `shortfall`, `output` and `failures` each have a `mean` and
        a standard error `se`. `miss_probability`, and each order's chance of being late in
        `orders`, have a `mean` and a 95% interval from `low` to `high`. There are also
        `cost_parts`, `output_quantiles`, the number of `paths`, and `to_dict()`.

    Raises:
        InputError: the policy's name is unknown, a policy must be tuned for a plant with no costs,
            an argument is out of range or does not fit the plant, or a path could not be finished.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> policy = production.HedgingPolicy(stock=[100, 40])
        >>> metrics = production.evaluate(plant, policy, paths=3000)
        >>> round(metrics.output.mean, -2), metrics.output.se < 2
        (1200.0, True)
    """
    workers = Workers(progress)
    policy = runnable_policy(plant, policy, paths, start, seed, workers)
    warn_of_a_long_wait(workload(plant, policy).testing_seconds(1, paths) / 2, "fewer --paths")
    result = tally([(plant, policy)], seed_key(seed), paths, start, workers)
    return result.metrics(0, plant.demand.order_names)
