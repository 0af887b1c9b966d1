"""Run several policies or plants on common paths, in blocks, until the errors are small."""

import contextlib
import math
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import jlqgp
from jlqgp._backend.threads import Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.budgets import affordable_paths, block_size
from jlqgp.production._simulator.loop import Loop
from jlqgp.production._simulator.simulate import (
    Paths,
    Sampler,
    check_request,
    random_loop,
    require_finished,
)
from jlqgp.production._simulator.wear import Wear
from jlqgp.production.policies import Policy

from .estimates import MEAN_METRICS, Tally

Run = tuple[Plant, Policy]
# The columns of a `Tally` for some paths, and how many of them were late with each order.
Block = tuple[dict[str, np.ndarray], np.ndarray]
_RELATIVE_ERROR = 0.0027  # a tenth under 0.3%, since the spread is itself estimated
_FEWEST = 2**15  # paths enough for a miss probability, however little the cost varies


class BlockCache:
    """Blocks of paths that are simulated early, on a spare core, for a later `tally` to use.

    The later tally must have the same plant, key and start. Blocks are looked up by the identity of
    their policy.
    """

    def __init__(self) -> None:
        self._blocks: dict[tuple[int, range], tuple[Policy, Block]] = {}
        self.storing = True

    def run_ahead(
        self, runs: Sequence[Run], key: PRNGKeyArray, paths: int | None, start: LineState | None
    ) -> None:
        """Simulate and store the paths that these runs need, on one core, until `stop`."""

        def cancel_if_stopped(*_: object) -> None:
            if not self.storing:
                raise CancelledError

        with contextlib.suppress(CancelledError):
            tally(runs, key, paths, start, Workers(cancel_if_stopped, most=1), cache=self)

    def stop(self) -> None:
        self.storing = False

    def block(self, policy: Policy, numbers: range, work: Callable[[], Block]) -> Block:
        """Take a stored block, or else compute it by `work`. Until `stop`, store it again."""
        _, block = self._blocks.pop((id(policy), numbers), None) or (policy, work())
        if self.storing:
            # Holding the policy keeps it alive, so that no other object can get its id.
            self._blocks[id(policy), numbers] = policy, block
        return block


def seed_key(seed: int, purpose: int = 0) -> PRNGKeyArray:
    """The key for a seed. `purpose` 0 gives the reported paths, and others give unrelated ones."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2⁶³ − 1, got {seed!r}.")
    words = jnp.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.random.fold_in(key, purpose) if purpose else key


def tally(
    runs: Sequence[Run],
    key: PRNGKeyArray,
    paths: int | None,
    start: LineState | None,
    workers: Workers,
    task: str = "Simulating",
    metric: str = "cost",
    wear: Wear | None = None,
    cache: BlockCache | None = None,
) -> Tally:
    """Simulate each run on the same random paths, and gather the means and covariances.

    Args:
        runs: the pairs of plant and policy.
        key: the key of the paths.
        paths: how many paths. None takes enough for a standard error under 0.3% in each run's
            `metric`, as far as the budget of work allows.
        start: the state to start from, or None for time 0.
        workers: the threads to use, which also report progress.
        task: the name under which progress is reported.
        metric: "cost" or "tracking".
        wear: a charge for age, to add to `metric`.
        cache: blocks that were simulated early. They are taken out of it, and not run again.
    """
    for plant, policy in runs:
        check_request(plant, policy, 1 if paths is None else paths, start)
    chunk = min(block_size(plant) for plant, _ in runs)
    block = chunk * jax.local_device_count()
    result = Tally(len(runs))
    workers.report(task, 0, 1)
    loops = list(workers.map(lambda run: random_loop(run[0], run[1], key, start), runs))

    def draw(job: tuple[int, range]) -> Block:
        run, numbers = job
        work = partial(_block, Sampler(loops[run], wear), numbers, chunk, metric)
        return work() if cache is None else cache.block(runs[run][1], numbers, work)

    def extend(total: int) -> None:
        blocks = [range(at, min(at + block, total)) for at in range(result.paths, total, block)]
        done = workers.map(draw, [(run, at) for at in blocks for run in range(len(runs))])
        # The results come block by block, so take one for each run at a time.
        for together in zip(*[done] * len(loops), strict=True):
            values, late = zip(*together, strict=True)
            if cache is not None and cache.storing:  # this tally only decides how many paths to run
                values = [{name: run[name] for name in ("cost", "output")} for run in values]
            result.add(values, late)
            workers.report(task, result.paths, total)

    if paths is not None:
        extend(paths)
        return result
    most = affordable_paths(runs, 1.0)
    extend(min(_FEWEST, most))
    # The count is revised once, when the spread is better known.
    for _ in range(2):
        estimates = [result.estimate(metric, run) for run in range(len(runs))]
        worst = max(e.se / abs(e.mean) if e.mean else 0 for e in estimates)
        if worst > 1.05 * _RELATIVE_ERROR:
            wanted = result.paths * (worst / _RELATIVE_ERROR) ** 2
            extend(min(chunk * math.ceil(wanted / chunk), most))
    return result


def _block(sampler: Sampler, numbers: range, chunk: int, metric: str) -> Block:
    # Always in whole chunks, so that one compilation serves any number of paths.
    results = jlqgp.map_batch(sampler, numbers, chunk=chunk, memory=None)
    paths, charges = jax.tree.map(np.asarray, results)
    require_finished(paths)
    columns = {name: getattr(paths, name) for name in (*MEAN_METRICS, "miss")}
    # A service level is not held to the orders that were overdue from the start.
    in_reach = np.asarray(sampler.loop.line.plant.demand.due) > 0
    columns["any_miss"] = paths.miss | paths.late[:, in_reach].any(axis=1)
    if "wear" in charges:
        columns["wear"] = charges.pop("wear")
        columns[metric] = columns[metric] + columns["wear"]
    return columns | _cost_columns(sampler.loop, paths, charges), paths.late.sum(axis=0)


def _cost_columns(
    loop: Loop, paths: Paths, charges: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The parts of the cost that have a price. `charges` are those that the loop has totalled."""
    plant, parts = loop.line.plant, dict(charges)
    counted = {
        "shortfall": (plant.costs.shortfall, paths.shortfall),
        "repairs": (plant.costs.repair, paths.failures),
        "maintenance": (plant.costs.maintenance, paths.maintenances),
    }
    if plant.extra_shifts is not None:
        parts["extra_shifts"] = np.full(len(paths.cost), float(loop.extra_shift_cost))
    for part, (price, count) in counted.items():
        if float(price) and part not in parts:
            parts[part] = float(price) * np.asarray(count)
    cost = np.asarray(paths.cost)
    parts["holding"] = cost - sum(parts.values())
    columns = {f"cost of {part}": values for part, values in parts.items()}
    if bills := [parts[part] for part in ("repairs", "maintenance") if part in parts]:
        columns["cost of stops"] = np.sum(bills, axis=0)
    return columns | {"cost without stops": cost - columns.get("cost of stops", 0)}
