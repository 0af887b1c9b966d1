"""Run several policies or plants on common paths, in blocks, until the errors are small."""

import contextlib
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

import jlqgp
from jlqgp._backend.accelerator import default_devices
from jlqgp._backend.threads import Workers
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.workload import UNIT_SECONDS
from jlqgp.production._simulator.budgets import affordable_paths, block_size, path_work
from jlqgp.production._simulator.loop import Loop
from jlqgp.production._simulator.placement import on_faster_device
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
from .sample_sizes import SampleSizes, needed_sizes

Run = tuple[Plant, Policy]
# The columns of a `Tally` for some paths, and how many of them were late with each order.
Block = tuple[dict[str, np.ndarray], np.ndarray]
_FEWEST = 2**15  # paths enough for a miss probability, however little the cost varies
_FURTHER = 2**31  # the number of a control's first further path, far beyond the common ones


def seed_key(seed: int, purpose: int = 0) -> PRNGKeyArray:
    """The key for a seed. `purpose` 0 gives the reported paths, and others give unrelated ones."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2⁶³ − 1, got {seed!r}.")
    words = jax.device_put(np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32))
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.random.fold_in(key, purpose) if purpose else key


def tally(
    runs: Sequence[Run],
    key: PRNGKeyArray,
    paths: int | None,
    start: LineState | Sequence[LineState | None] | None,
    workers: Workers,
    task: str = "Simulating",
    metric: str = "cost",
    wear: Wear | None = None,
    control: int | None = None,
) -> Tally:
    """Simulate each run on the same random paths, and gather the means and covariances.

    Args:
        runs: the pairs of plant and policy.
        key: the key of the paths.
        paths: how many paths. None takes enough for a standard error under 0.3% in each run's
            `metric`, as far as the budget of work allows.
        start: the state to start from, or None for time 0; or one of those for each run.
        workers: the threads to use, which also report progress.
        task: the name under which progress is reported.
        metric: "cost" or "tracking".
        wear: a charge for age, to add to `metric`.
        control: a cheap run that may get further paths, to spare the others many; see `Tally`. It
            gets none if `paths` is given.
    """
    starts = start if isinstance(start, Sequence) else [start] * len(runs)
    for (plant, policy), own in zip(runs, starts, strict=True):
        check_request(plant, policy, 1 if paths is None else paths, own)
    # Unless the paths are given, the budget of work keeps them to what a CPU runs sooner.
    work = [path_work(*run) for run in runs]
    with on_faster_device(UNIT_SECONDS * sum(work) * (paths or 0)):
        chunk = min(block_size(plant) for plant, _ in runs)
        block = chunk * len(default_devices())
        result = Tally(len(runs), control)
        workers.report(task, 0, 1)
        each = range(len(runs))
        loops = list(workers.map(lambda run: random_loop(*runs[run], key, starts[run]), each))

        def draw(job: tuple[int, range]) -> Block:
            run, numbers = job
            sampler = Sampler(loops[run], wear)
            if paths is None and numbers.start >= _FURTHER:
                return _costs(sampler, numbers, chunk)
            return _block(sampler, numbers, chunk, metric)

        def blocks(first: int, last: int) -> list[range]:
            return [range(at, min(at + block, last)) for at in range(first, last, block)]

        def extend(sizes: SampleSizes) -> None:
            common = blocks(result.paths, sizes.common)
            further = blocks(_FURTHER + result.further_paths, _FURTHER + sizes.further)
            jobs = [(run, at) for at in common for run in each]
            jobs += [(control or 0, at) for at in further]
            with contextlib.closing(workers.map(draw, jobs)) as done:
                for _ in common:
                    values, late = zip(*(next(done) for _ in runs), strict=True)
                    result.add(values, late)
                    workers.report(task, result.paths + result.further_paths, sum(sizes))
                for columns, _ in done:
                    result.add_further(columns["cost"])
                    workers.report(task, result.paths + result.further_paths, sum(sizes))

        if paths is not None:
            extend(SampleSizes(paths))
            return result
        most = affordable_paths(runs, 1.0)
        extend(sizes := SampleSizes(min(_FEWEST, most)))
        # The count is revised once, when the spread is better known.
        for _ in range(2):
            variances, share = result.relative_variances(metric), work[control or 0] / sum(work)
            extend(sizes := needed_sizes(variances, sizes, share, chunk, most))
        return result


def _simulated(sampler: Sampler, numbers: range, chunk: int) -> tuple[Paths, dict[str, np.ndarray]]:
    # Always in whole chunks, so that one compilation serves any number of paths.
    results = jlqgp.map_batch(sampler, numbers, chunk=chunk, memory=None)
    paths, charges = jax.tree.map(np.asarray, results)
    return require_finished(paths), charges


def _costs(sampler: Sampler, numbers: range, chunk: int) -> Block:
    """A block of a control's further paths, of which only the cost is used."""
    return {"cost": np.asarray(_simulated(sampler, numbers, chunk)[0].cost)}, np.zeros(0, int)


def _block(sampler: Sampler, numbers: range, chunk: int, metric: str) -> Block:
    paths, charges = _simulated(sampler, numbers, chunk)
    columns = {name: getattr(paths, name) for name in (*MEAN_METRICS, "miss")}
    # A service level is not held to the orders that were overdue from the start.
    in_reach = np.asarray(sampler.loop.line.plant.demand.due) > np.asarray(sampler.loop.start.time)
    columns["any_miss"] = paths.miss | paths.late[:, in_reach].any(axis=1)
    columns["counted_miss"] = columns["any_miss"]
    if (excused := sampler.loop.line.plant.excused) is not None:
        late = paths.late[:, in_reach & ~np.asarray(excused.orders)].any(axis=1)
        columns["counted_miss"] = late | (paths.miss & ~np.asarray(excused.horizon))
    if "wear" in charges:
        columns["wear"] = charges.pop("wear")
        columns[metric] = columns[metric] + columns["wear"]
    return columns | _cost_columns(sampler.loop, paths, charges), np.asarray(paths.late).sum(axis=0)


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
