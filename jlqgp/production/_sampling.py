"""Run several policies or plants on common paths, in blocks, until the errors are small."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

import jlqgp

from ._errors import InputError
from ._estimates import Tally
from ._plant import LineState, Plant
from ._simulate import Sampler, check_request, checked, random_loop
from ._wear import Wear
from ._work import affordable_paths, block_size
from ._workers import Workers
from .policies import Policy

Run = tuple[Plant, Policy]
_RELATIVE_ERROR = 0.0027  # a tenth under 0.3%, since the spread is itself estimated
_FEWEST = 2**15  # enough for a miss probability, however steady the cost


def seed_key(seed: int, use: int = 0) -> PRNGKeyArray:
    """The key of the reported paths, or of a `use` that must not see them."""
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2⁶³ − 1, got {seed!r}.")
    words = jnp.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    return jax.random.fold_in(key, use) if use else key


def tally(
    runs: Sequence[Run],
    key: PRNGKeyArray,
    paths: int | None,
    start: LineState | None,
    workers: Workers,
    task: str = "Simulating",
    figure: str = "cost",
    wear: Wear | None = None,
) -> Tally:
    """Simulate `paths` paths of each run, or by default enough to know each `figure` to 0.3%.

    With `wear`, the figure includes the charge for it.
    """
    for plant, policy in runs:
        check_request(plant, policy, 1 if paths is None else paths, start)
    chunk = min(block_size(plant) for plant, _ in runs)
    block = chunk * jax.local_device_count()
    result = Tally(len(runs))
    workers.report(task, 0, 1)
    loops = list(workers.map(lambda run: random_loop(run[0], run[1], key, start), runs))

    def extend(total: int) -> None:
        blocks = [range(at, min(at + block, total)) for at in range(result.paths, total, block)]
        jobs = [(Sampler(loop, wear), numbers) for numbers in blocks for loop in loops]
        done = workers.map(lambda job: _block(job[0], job[1], chunk, figure), jobs)
        for together in zip(*[done] * len(loops), strict=True):
            values, late = zip(*together, strict=True)
            result.add(np.stack(values, axis=1), list(late))
            workers.report(task, result.paths, total)

    if paths is not None:
        extend(paths)
        return result
    most = affordable_paths(runs, 1.0)
    extend(min(_FEWEST, most))
    # The count is revised once, when the spread is better known.
    for _ in range(2):
        estimates = [result.estimate(figure, run) for run in range(len(runs))]
        worst = max(e.se / abs(e.mean) if e.mean else 0 for e in estimates)
        if worst > 1.05 * _RELATIVE_ERROR:
            wanted = result.paths * (worst / _RELATIVE_ERROR) ** 2
            extend(min(chunk * math.ceil(wanted / chunk), most))
    return result


def _block(
    sampler: Sampler, numbers: range, chunk: int, figure: str
) -> tuple[np.ndarray, np.ndarray]:
    # Always in whole chunks, so that one compilation serves any number of paths.
    drawn = jlqgp.map_batch(sampler, numbers, chunk=chunk, memory=None)
    paths, charge = jax.tree.map(np.asarray, drawn)
    charge = np.zeros(len(numbers)) if charge is None else charge
    checked(paths)
    cost, tracking = (getattr(paths, x) + charge * (x == figure) for x in ("cost", "tracking"))
    any_miss = paths.miss | paths.late.any(axis=1)
    rest = paths.shortfall, paths.output, paths.failures, paths.miss, any_miss, charge
    return np.array([cost, tracking, *rest], float), paths.late.sum(axis=0)
