"""Solve many problems, under a memory budget."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jlqgp._backend.accelerator import Device, Devices, is_accelerator
from jlqgp._backend.capture import Pure
from jlqgp._backend.chunks import MEMORY, Budget, Footprint, check_budget, size_of
from jlqgp._backend.devices import as_devices
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.map_batch import map_chunks
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import ArrayInput, TreeStructure, as_array
from jlqgp._common.progress import Progress
from jlqgp._common.tracing import concrete_or_none
from jlqgp._ode.adjoints import loop_kind
from jlqgp._ode.driver import Solver, as_tolerance, check_methods, first_slots
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.coefficients import freeze
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.found_breaks import add_found_breaks
from jlqgp._problem.horizon import times_within
from jlqgp._problem.per_regime import FEWEST_STACKED
from jlqgp._problem.regimes import AnyProblem, count_regimes, normalise
from jlqgp._problem.samples import as_duration

from .batch_axes import Batch, as_batch
from .solution import Solution
from .solve import messages_for, solve

# The most entries of P in a CPU's chunk. Such a chunk takes a fraction of a second, which keeps
# progress reports and Ctrl-C prompt, and the cores evenly loaded.
_CHUNK_ENTRIES = 2**15
# Copies of P that a member holds while it is solved, and that reverse mode keeps of it.
_WORKING_COPIES = 64
_KEPT_COPIES = 256

_SolveKeywords = dict[str, PyTree]  # the keywords of `solve` that all members share
_Solved = tuple[Trajectory, Trajectory | None]  # the values, and the gains of a held control


def solve_batch(
    problems: AnyProblem | Sequence[AnyProblem],
    *,
    state: ArrayInput | None = None,
    ts: ArrayInput | None = None,
    hold: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    solver: Solver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    memory: float = MEMORY,
    devices: Sequence[Device] | None = None,
    progress: Progress | bool | None = None,
) -> Solution:
    """Solve many problems of one shape, on every core or device, within a memory budget.

    Args:
        problems: the batch, in one of three forms. It may be one problem that `jax.vmap` built, or
            a list of problems with the same coefficients and shapes. Or it may be one problem in
            which `equinox.tree_at` has given some coefficients an axis before their full shape; the
            others are then shared.
        state: where to freeze `state_dependent` coefficients: one state, or a row for each member.
        ts: store these times only. Pass it if you can: otherwise each member keeps room for
            `max_steps` steps.
        hold, rtol, atol, adjoint, max_steps: as in `solve`. They hold for every member.
        solver: as in `solve`, but a batch never switches to "doubling" or "stiff" by itself.
        throw: whether a failure raises, naming the first member that failed. If False, `ok` and
            `status` tell for each member, and only the failed members' values are NaN.
        memory: the bytes allowed for the result, and on a CPU for the work on it too. A result that
            needs more is refused before any work.
        devices: the JAX devices to share the work among. The default is all of this process, but
            under `jit`, `vmap` or a mesh it is to stay where the inputs are.
        progress: True for a bar on a terminal, or a function `progress(done, total)` that is called
            after each chunk of members. Under `jit`, `vmap` and `grad` there are no reports.

    Returns:
        One `Solution`, all of whose results have the batch axis first.
        `jax.tree.map(lambda x: x[i], solution)` picks out member i.

    Raises:
        ValueError: nothing has a batch axis, the members disagree in shape, an argument or a
            coefficient is invalid, or the result would exceed `memory`.
        RuntimeError: a member fails, for one of the reasons in `solve`.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> costs = [jlqgp.Cost(Q2=weight, R2=1.0) for weight in (1.0, 4.0)]
        >>> problems = [jlqgp.Problem(dynamics, cost, tf=1.0) for cost in costs]
        >>> solutions = jlqgp.solve_batch(problems, ts=[0.0])
        >>> [round(gain.item(), 2) for gain in solutions.gain(0.0)]
        [0.76, 1.93]
    """
    check_budget(memory, progress)
    check_methods(solver, adjoint, can_double=True)
    batch = as_batch(problems, state)
    options: _SolveKeywords = {"solver": solver, "adjoint": adjoint, "max_steps": max_steps}
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        options[name] = None if tolerance is None else as_tolerance(tolerance, name)
    options["ts"] = None if ts is None else _times(ts, batch)
    options["hold"] = hold = as_duration(hold, "hold")

    devices = as_devices(devices, batch)
    plan = _plan_chunks(batch, options, memory, devices)
    trajectory, gains = map_chunks(plan, batch.batched, devices, progress)
    if throw and len(batch):
        trajectory = _raise_first_failure(trajectory, batch, hold is not None, solver)
    problem, states = batch.full()
    problem = problem if states is None else freeze(problem, states)
    if count_regimes(problem) >= FEWEST_STACKED and len(batch):
        problem = jax.vmap(normalise)(problem)
    return Solution(
        trajectory, throw, problem, None if hold is None else jnp.full(len(batch), hold), gains
    )


def _times(ts: ArrayInput, batch: Batch) -> jax.Array:
    """Check `ts` against the widest horizon. A time outside a narrower one fails that member."""
    problem, _ = eqx.combine(batch.batched, batch.shared)
    ends = concrete_or_none((problem.t0, problem.tf))
    if ends is None or not len(batch):
        return times_within(ts, *as_array([-np.inf, np.inf], "the horizon"))
    return times_within(ts, np.nanmin(ends[0]), np.nanmax(ends[1]))


class _ChunkSolver(Pure):
    """Solves a chunk of members."""

    shared: PyTree
    options: _SolveKeywords
    # Whether the members run side by side under `vmap`, or one after another.
    vectorised: bool = eqx.field(static=True)
    # Whether reverse mode solves again what it would otherwise keep: each member, or under `vmap`
    # the chunk.
    recompute: bool = eqx.field(static=True)

    def __call__(self, batched: PyTree) -> _Solved:
        def member(batched: PyTree) -> _Solved:
            return _solve_member(batched, self.shared, self.options)

        solver = jax.vmap(member) if self.vectorised else member
        solver = jax.checkpoint(solver) if self.recompute else solver
        if self.vectorised:
            return solver(batched)
        is_reversed = loop_kind(self.options["adjoint"]) == "checkpointed"
        return compile_as_kernel(lambda: jax.lax.map(solver, batched), reverse_mode=is_reversed)


@eqx.filter_jit
def _solve_member(batched: PyTree, shared: PyTree, options: _SolveKeywords) -> _Solved:
    problem, state = eqx.combine(batched, shared)
    solution = solve(problem, state=state, throw=False, **options)
    return solution._trajectory, solution._gains


def _plan_chunks(
    batch: Batch, options: _SolveKeywords, memory: float, devices: Devices
) -> Callable[[bool], tuple[_ChunkSolver, int]]:
    """How to solve a chunk, and its size, with and without reverse mode."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch.batched)
    shapes, gains = _result_shapes(*_hashable((one, batch.shared, options)))
    is_vectorised = is_accelerator(devices[0])
    entries = math.prod(shapes.shape)
    matrix_bytes = entries * shapes.tf.dtype.itemsize
    # The result holds a copy of the shared coefficients for each member.
    result_bytes = size_of((shapes, gains)) + size_of(batch.shared)
    member_bytes = result_bytes + size_of(one)
    # With `hold`, a member is solved at every sample, even if few are stored.
    samples = 0 if gains is None else options["max_steps"] or first_slots(matrix_bytes)
    kept = member_bytes + _KEPT_COPIES * matrix_bytes
    footprint = Footprint(
        result_bytes,
        working=2 * member_bytes + (_WORKING_COPIES + 2 * samples) * matrix_bytes,
        taped=2 * kept if is_vectorised else 0,  # Members that run in turn share one stack.
        kept=kept,
    )
    remedy = "Pass ts= to store a few times only" if shapes.ts is None else "Store fewer ts"
    what = f"{len(batch):,} problems"
    budget = Budget(len(batch), footprint, memory, devices, what, f"{remedy}, split the batch")
    most = None if is_vectorised or is_staged() else max(_CHUNK_ENTRIES // entries, 1)

    def plan(reverse_mode: bool) -> tuple[_ChunkSolver, int]:
        chunk, recompute = budget.chunks(reverse_mode, most)
        return _ChunkSolver(batch.shared, options, is_vectorised, recompute), chunk

    return plan


def _hashable(tree: PyTree) -> tuple[TreeStructure, tuple[Hashable, ...]]:
    """The tree's structure and leaves, with shapes in place of arrays, as a key for a cache."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
    )


@functools.lru_cache(64)
def _result_shapes(structure: TreeStructure, leaves: tuple[Hashable, ...]) -> _Solved:
    """The shapes of one member's result."""
    return eqx.filter_eval_shape(_solve_member, *structure.unflatten(leaves))


def _raise_first_failure(
    trajectory: Trajectory, batch: Batch, is_held: bool, solver: Solver | None
) -> Trajectory:
    """Raise for the first member that failed. Use the result, or `jit` drops the check."""
    if (status := concrete_or_none(trajectory.status)) is not None and not status.any():
        return trajectory
    first = jnp.argmax(trajectory.status != 0)
    problem, state = batch.member(first)
    problem = problem if state is None else freeze(problem, state.reshape(-1))
    problem = add_found_breaks(problem, problem.t0, problem.tf)  # in case they were too many
    reached = trajectory.reached[first]
    messages = messages_for(problem, is_held, solver)
    checked = raise_with_cause(trajectory.status[first], problem, reached, messages, member=first)
    return eqx.tree_at(lambda t: t.status, trajectory, trajectory.status.at[first].set(checked))
