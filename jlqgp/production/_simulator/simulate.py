"""Random paths of a line under a policy."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree, UInt32

import jlqgp
from jlqgp._backend.accelerator import Device
from jlqgp._backend.capture import Pure
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.outer_jit import quick_jit
from jlqgp._common.arrays import strongly_typed
from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.array_ops import positive_part
from jlqgp.production._model.line import Line
from jlqgp.production._model.open_orders import settle_orders
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._model.standard_form import standard_form
from jlqgp.production._model.timeline import Timeline
from jlqgp.production.policies import Policy

from .budgets import block_size, lanes
from .events import AbstractEvents, RandomEvents
from .lanes import run_pool
from .loop import Loop, LoopState
from .totals import final_cost, final_tracking, horizon_charges
from .wear import Wear

UNFINISHED = (
    "A path could not be finished. Either stops follow each other without end (give pm_interval, "
    "mttr or pm_duration a real length), or the policy's weights are too extreme to solve (bring "
    "them nearer to each other)."
)


class Paths(eqx.Module):
    """The metrics of each simulated path, from its start to the horizon, as `simulate` gives them.

    Attributes:
        cost: the money spent on stock, backlog, the final shortfall, stops, fees and extra shifts.
        tracking: the paper's cost without its effort term, with the weights of `Plant.weights`.
        shortfall: the finished pieces still owed at the horizon.
        output: the good pieces that the last stage made.
        failures: the number of failures.
        maintenances: the number of preventive maintenance stops that began.
        late: for each path and order, whether the order left the finished stock a piece or more
            short when it fell due.
    """

    cost: Float[Array, " paths"]
    tracking: Float[Array, " paths"]
    shortfall: Float[Array, " paths"]
    output: Float[Array, " paths"]
    failures: Float[Array, " paths"]
    maintenances: Float[Array, " paths"]
    late: Bool[Array, "paths orders"]

    @property
    def miss(self) -> Bool[Array, " paths"]:
        """Whether each path reaches the horizon a piece or more short."""
        return self.shortfall >= 1


@in_plain_mode
def simulate(
    plant: Plant,
    policy: Policy,
    *,
    key: PRNGKeyArray,
    paths: int = 100_000,
    start: LineState | None = None,
    memory: float = 2**30,
    devices: Sequence[Device] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Paths:
    """Simulate random paths of a line under a policy, exactly, from one event to the next.

    It works under `jax.jit` and `jax.vmap`. For means with their errors use `evaluate`, and for a
    gradient use `expected_cost`.

    Args:
        plant: the line, from `read_plant`.
        policy: the rule that sets the rates. It must be a `Policy`, not a name.
        key: a JAX random key. With the same key, path i has the same random draws under every
            policy and for any number of paths, so differences between policies have small errors.
        paths: how many paths to simulate.
        start: the state to start from; by default `LineState.initial(plant)`. The metrics count
            from its time.
        memory: the most bytes that the result may take. A larger request is refused at once.
        devices: the JAX devices to share the paths among; by default all those of this process.
            Under `jit`, `vmap` or a mesh, the default is to stay where the inputs are.
        progress: called as `progress(done, total)` with counts of paths, except under a JAX
            transformation.

    Returns:
        The `cost`, `output`, `shortfall` and other metrics, each with one value a path.

    Raises:
        InputError: the policy or `start` does not fit the plant, `paths` is out of range, or a path
            could not be finished. Under `jit` such a path has NaN metrics instead.
        ValueError: the result would take more than `memory`.
        TypeError: the call is being differentiated.

    Example:
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> policy = production.HedgingPolicy(stock=[100, 40])
        >>> paths = production.simulate(plant, policy, key=jax.random.key(0), paths=3000)
        >>> paths.cost.shape
        (3000,)
        >>> round(float(paths.output.mean()), -2)  # 20 pieces an hour for 60 hours
        1200.0
    """
    check_request(plant, policy, paths, start)
    sampler = _Metrics(Sampler(random_loop(plant, policy, key, start), None), plant.demand.due.size)
    # A small request is rounded up to a power of two, so that few sizes are ever compiled.
    chunk = min(max(block_size(plant), lanes(plant)), 1 << (int(paths) - 1).bit_length())
    options = {"memory": memory, "devices": devices, "progress": progress}
    drawn = jlqgp.map_batch(sampler, range(paths), chunk=chunk, **options)
    return require_finished(drawn)


def check_request(plant: Plant, policy: Policy, paths: int, start: LineState | None) -> None:
    """Raise `InputError` unless the policy and the start fit the plant, and `paths` is valid."""
    if not isinstance(policy, Policy):
        raise InputError(
            f"policy must be a Policy such as PaperPolicy.for_plant(plant), got {policy!r}."
        )
    policy._check(plant)
    if not isinstance(paths, int | np.integer) or not 0 < paths < 2**32:
        raise InputError(f"paths must be a whole number from 1 to 2³² − 1, got {paths!r}.")
    if start is not None:
        start.check(plant)


def require_finished(paths: Paths) -> Paths:
    """Return `paths`, but raise if one has a NaN cost. Under `jit` the NaN is passed on."""
    if not is_traced(paths.cost) and np.isnan(paths.cost).any():
        raise InputError(UNFINISHED)
    return paths


def build_loop(
    plant: Plant,
    policy: Policy,
    solved: PyTree,
    events: AbstractEvents,
    start: LineState | None,
    end: Float[Array, ""] | None = None,
) -> Loop:
    """Assemble the event loop. `solved` is what `policy._solve(plant)` gave.

    It runs from `start`, or else time 0, to `end`, or else the horizon. Its line has the plant's
    `standard_form`, so it knows no names, and may have further orders that never fall due. The
    plant and the start must be those of `settle_orders`.
    """
    return _build_loop(standard_form(plant), policy, solved, events, start, end)


@quick_jit
def _build_loop(
    plant: Plant,
    policy: Policy,
    solved: PyTree,
    events: AbstractEvents,
    start: LineState | None,
    end: Float[Array, ""] | None,
) -> Loop:
    plant, start = strongly_typed((plant, start))
    # In a replay the policy learns of a stop's end only when it comes. So a replay that goes on
    # from the state in which another ended is the same as one that was never cut.
    known = start if policy._looks_ahead and not events.recorded else None
    line = Line.of(maintained(plant, policy), Timeline.of(plant, known, policy._handovers(solved)))
    start = LineState.initial(plant) if start is None else start
    end = plant.horizon if end is None else end
    return Loop(line, policy._controller(line, solved), events, start, end)


def maintained(plant: Plant, policy: Policy) -> Plant:
    """The plant with the policy's PM intervals."""
    if policy.pm_interval is None:
        return plant
    return eqx.tree_at(lambda p: p.workstations.pm_interval, plant, policy.pm_interval)


def random_loop(plant: Plant, policy: Policy, key: PRNGKeyArray, start: LineState | None) -> Loop:
    """The event loop with stops and noise drawn from `key`."""
    plant, start = settle_orders(plant, start)
    return build_loop(plant, policy, policy._solve(plant), RandomEvents.of(plant, key), start)


def nan_unless_finished(
    loop: Loop, end: LoopState, metric: Float[Array, " P"]
) -> Float[Array, " P"]:
    """`metric`, but NaN on a path that was cut short or whose policy could not be solved."""
    solved = jnp.array([~jnp.isnan(x).any() for x in jax.tree.leaves(loop.controller)]).all()
    return jnp.where(loop.unfinished(end) | ~solved, jnp.nan, metric)


def path_metrics(loop: Loop, end: LoopState) -> Paths:
    """The metrics of the paths that have reached the state `end`."""
    line, totals = loop.line, end.totals
    values = (
        final_cost(line, totals, end.stock),
        final_tracking(line, totals, end.stock),
        positive_part(-end.stock[-1]),
        totals.output,
        totals.failures,
        totals.maintenances,
    )
    late = jnp.zeros((0, end.time.size), bool) if end.late is None else end.late[:-1]
    return Paths(*(nan_unless_finished(loop, end, value) for value in values), late=late.T)


Sample = tuple[Paths, dict[str, Float[Array, " paths"]]]


class Sampler(Pure):
    """Simulates consecutively numbered paths, for `jlqgp.map_batch`.

    It returns their metrics, and by name the charges that the metrics do not give: parts of the
    cost, and with `wear` the charge for the age that each path added.
    """

    loop: Loop
    wear: Wear | None

    def __call__(self, numbers: UInt32[Array, " paths"]) -> Sample:
        return _sample(_no_derivative(self.loop), self.wear, numbers)


class _Metrics(Pure):
    """What `simulate` returns of a sample: its metrics, without the orders that only pad."""

    sampler: Sampler
    orders: int = eqx.field(static=True)

    def __call__(self, numbers: UInt32[Array, " paths"]) -> Paths:
        paths, _ = self.sampler(numbers)
        return dataclasses.replace(paths, late=paths.late[:, : self.orders])


def _sample(loop: Loop, wear: Wear | None, numbers: UInt32[Array, " paths"]) -> Sample:
    def results(end: LoopState) -> Sample:
        charges = {name: getattr(end.totals, name) for name in ("backlog", "late_fees", "repairs")}
        charges["end_stock"] = horizon_charges(loop.line, end.stock).get("end_stock")
        if wear is not None:
            before = wear(loop.start.status[:, None], loop.start.age[:, None])
            charges["wear"] = wear(end.clocks.status, end.clocks.age) - before
        return path_metrics(loop, end), {name: x for name, x in charges.items() if x is not None}

    # Copies of the last number fill up a chunk, and need not be run.
    wanted = numbers[-1] - numbers[0] + 1
    return run_pool(loop, results, numbers[0], wanted, len(numbers))


@eqx.filter_custom_jvp
def _no_derivative(loop: Loop) -> Loop:
    """The identity, but differentiating through it raises."""
    return loop


@_no_derivative.def_jvp
def _refuse(primals: tuple[Loop], tangents: tuple[PyTree]) -> NoReturn:
    raise TypeError(
        "The derivative of a simulated path misses the jumps in its rates and events. "
        "Differentiate production.expected_cost instead."
    )
