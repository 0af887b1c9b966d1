"""Random paths of a line under a policy."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt32

import jlqgp
from jlqgp._backend.jit_options import quick_jit
from jlqgp._backend.trace_cache import cached_trace
from jlqgp._common.arrays import strongly_typed
from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import positive
from jlqgp.production._model.line import Line
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production.policies import Policy

from .budgets import block_size
from .events import AbstractEvents, RandomEvents
from .lanes import lanes, run_pool
from .loop import Loop, LoopState
from .totals import final_cost, final_tracking
from .wear import Wear

UNFINISHED = (
    "A path could not be finished. Either stops follow each other without end (give pm_interval, "
    "mttr or pm_duration a real length), or the policy's weights are too extreme to solve (bring "
    "them nearer to each other)."
)


class Paths(eqx.Module):
    """The figures of each simulated path, from the start to the horizon."""

    cost: Float[Array, " paths"]
    tracking: Float[Array, " paths"]
    shortfall: Float[Array, " paths"]
    output: Float[Array, " paths"]
    failures: Float[Array, " paths"]
    maintenances: Float[Array, " paths"]
    late: Bool[Array, "paths orders"]  # short by a piece or more when the order falls due

    @property
    def miss(self) -> Bool[Array, " paths"]:
        """Whether the path ends a piece or more short."""
        return self.shortfall >= 1


def simulate(
    plant: Plant,
    policy: Policy,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    start: LineState | None = None,
    memory: float = 2**30,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Paths:
    """Simulate exactly, event by event, from `start` or else from time 0.

    Path i meets the same failures under every policy with the same `key`, whatever `paths` is.
    `memory`, `devices` and `progress` are those of `jlqgp.map_batch`. For gradients use
    `expected_cost`.
    """
    check_request(plant, policy, paths, start)
    sampler = Sampler(random_loop(plant, policy, key, start), None)
    chunk = min(max(block_size(plant), lanes()), 1 << (int(paths) - 1).bit_length())
    options = {"memory": memory, "devices": devices, "progress": progress}
    drawn, _ = jlqgp.map_batch(sampler, range(paths), chunk=chunk, **options)
    return checked(drawn)


def check_request(plant: Plant, policy: Policy, paths: int, start: LineState | None) -> None:
    if not isinstance(policy, Policy):
        raise InputError(
            f"policy must be a Policy such as PaperPolicy.for_plant(plant), got {policy!r}."
        )
    policy._check(plant)
    if not isinstance(paths, int | np.integer) or not 0 < paths < 2**32:
        raise InputError(f"paths must be a whole number from 1 to 2³² − 1, got {paths!r}.")
    if start is not None:
        start.check(plant)


def checked(paths: Paths) -> Paths:
    """Raise if a path has no cost. Under `jit` the NaN is left to speak for itself."""
    if not is_traced(paths.cost) and np.isnan(paths.cost).any():
        raise InputError(UNFINISHED)
    return paths


@quick_jit
def build_loop(
    plant: Plant,
    policy: Policy,
    solved: Any,
    events: AbstractEvents,
    start: LineState | None,
    end: Float[Array, ""] | None = None,
) -> Loop:
    plant, start = strongly_typed((plant, start))
    line = Line.of(maintained(plant, policy))
    start = LineState.initial(plant) if start is None else start
    end = plant.horizon if end is None else end
    return Loop(line, policy._controller(line, solved), events, start, end)


def maintained(plant: Plant, policy: Policy) -> Plant:
    """The plant with the policy's PM intervals."""
    if policy.pm_interval is None:
        return plant
    return eqx.tree_at(lambda p: p.workstations.pm_interval, plant, policy.pm_interval)


def random_loop(plant: Plant, policy: Policy, key: PRNGKeyArray, start: LineState | None) -> Loop:
    return build_loop(plant, policy, policy._solve(plant), RandomEvents.of(plant, key), start)


def sound(loop: Loop, end: LoopState, figure: Float[Array, " P"]) -> Float[Array, " P"]:
    """`figure`, but NaN on a path that was cut short or whose policy could not be solved."""
    solved = jnp.array([~jnp.isnan(x).any() for x in jax.tree.leaves(loop.controller)]).all()
    return jnp.where(loop.unfinished(end) | ~solved, jnp.nan, figure)


def figures(loop: Loop, end: LoopState) -> Paths:
    line, totals = loop.line, end.totals
    values = (
        final_cost(line, totals, end.stock),
        final_tracking(line, totals, end.stock),
        positive(-end.stock[-1]),
        totals.output,
        totals.failures,
        totals.maintenances,
    )
    late = jnp.zeros((0, end.time.size), bool) if end.late is None else end.late[:-1]
    return Paths(*(sound(loop, end, value) for value in values), late=late.T)


class Sampler(eqx.Module):
    """Gives the figures of paths with consecutive numbers, and the charge for their added wear."""

    loop: Loop
    wear: Wear | None

    def __call__(self, numbers: UInt32[Array, " paths"]) -> tuple[Paths, Array | None]:
        return cached_trace(_sample, _no_derivative(self.loop), self.wear, numbers)


def _sample(
    loop: Loop, wear: Wear | None, numbers: UInt32[Array, " paths"]
) -> tuple[Paths, Array | None]:
    def results(end: LoopState) -> tuple[Paths, Array | None]:
        if wear is None:
            return figures(loop, end), None
        before = wear(loop.start.status[:, None], loop.start.age[:, None])
        return figures(loop, end), wear(end.clocks.status, end.clocks.age) - before

    # Copies of the last number fill up a chunk, and need not be run.
    wanted = numbers[-1] - numbers[0] + 1
    return run_pool(loop, results, numbers[0], wanted, len(numbers))


@eqx.filter_custom_jvp
def _no_derivative(loop: Loop) -> Loop:
    return loop


@_no_derivative.def_jvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise TypeError(
        "The derivative of a simulated path misses the jumps in its rates and events. "
        "Differentiate production.expected_cost instead."
    )
