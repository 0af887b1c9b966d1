"""Solve many problems, under a memory budget."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jlqgp._backend.devices import Devices, as_devices, workers
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.map_batch import (
    MEMORY,
    Progress,
    check_budget,
    even_chunk,
    map_batch,
    refuse_beyond,
    size_of,
)
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import as_array
from jlqgp._common.tracing import concrete_or_none
from jlqgp._ode.driver import as_tolerance, check_methods
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.coefficients import freeze
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.horizon import times_within
from jlqgp._problem.regimes import AnyProblem

from .batch_axes import Batch, as_batch
from .solution import Solution
from .solve import MESSAGES, solve

# Entries of P in a CPU's chunk: a fraction of a second, for progress, Ctrl-C and even loads.
_CHUNK_ENTRIES = 2**15
# Copies of P that a member holds while it is solved, and that reverse mode keeps of it.
_WORKING_COPIES = 64
_KEPT_COPIES = 256


def solve_batch(
    problems: AnyProblem | Sequence[AnyProblem],
    *,
    state: Any = None,
    ts: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
    memory: float = MEMORY,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Solve a batch of problems. Every array of the result has the batch axis first.

    Arguments that are not listed here are those of `solve`, and hold for every member.

    Args:
        problems: a list of problems; one from `jax.vmap`; or one in which some coefficients have
            an axis before their full shape. The others are then shared.
        state: where to freeze state-dependent coefficients: one state, or a row for each member.
        memory: bytes for the result and the work on it. A result that needs more is refused.
        devices, progress: as in `map_batch`.
    """
    check_budget(memory, progress)
    check_methods(solver, adjoint)
    batch = as_batch(problems, state)
    options = {"solver": solver, "adjoint": adjoint, "max_steps": max_steps}
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        options[name] = None if tolerance is None else as_tolerance(tolerance, name)
    options["ts"] = None if ts is None else _times(ts, batch)

    devices = as_devices(devices)
    solver, chunk = _planned(batch, options, memory, devices)
    trajectory = map_batch(
        solver, batch.own, chunk=chunk, memory=None, devices=devices, progress=progress
    )
    if throw and len(batch):
        trajectory = _raise_first_failure(trajectory, batch)
    problem, states = batch.full()
    return Solution(trajectory, throw, problem if states is None else freeze(problem, states))


def _times(ts: Any, batch: Batch) -> jax.Array:
    """A time outside the horizon of some members alone is a failure of those members."""
    problem, _ = eqx.combine(batch.own, batch.shared)
    ends = concrete_or_none((problem.t0, problem.tf))
    if ends is None or not len(batch):
        return times_within(ts, *as_array([-np.inf, np.inf], "the horizon"))
    return times_within(ts, np.nanmin(ends[0]), np.nanmax(ends[1]))


class _Solver(eqx.Module):
    """Solves a chunk of members."""

    shared: PyTree
    options: dict[str, Any]
    together: bool = eqx.field(static=True)  # under `vmap`, and not in turn
    recompute: bool = eqx.field(static=True)  # in reverse mode, each member or else the chunk

    def __call__(self, own: PyTree) -> Trajectory:
        def member(own: PyTree) -> Trajectory:
            return _solve_member(own, self.shared, self.options)

        solver = jax.vmap(member) if self.together else member
        solver = jax.checkpoint(solver) if self.recompute else solver
        if self.together:
            return solver(own)
        return compile_as_kernel(lambda: jax.lax.map(solver, own), reverse_mode=False)


@eqx.filter_jit
def _solve_member(own: PyTree, shared: PyTree, options: dict[str, Any]) -> Trajectory:
    problem, state = eqx.combine(own, shared)
    return solve(problem, state=state, throw=False, **options)._trajectory


def _planned(
    batch: Batch, options: dict[str, Any], memory: float, devices: Devices
) -> tuple[_Solver, int]:
    """How to solve a chunk, and its size."""
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch.own)
    form = _form(*_hashable((one, batch.shared, options)))
    count, staged = max(len(batch), 1), is_staged()
    each = size_of(form) + size_of(batch.shared)
    remedy = "Pass ts= to store a few times only" if form.ts is None else "Store fewer ts"
    refuse_beyond(memory, len(batch) * each, f"{count:,} problems", f"{remedy}, split the batch")

    entries, spare = math.prod(form.shape), min(memory - len(batch) * each, 2**62)
    data, matrix = each + size_of(one), entries * form.tf.dtype.itemsize
    at_once, cpu = min(workers(devices, staged), count), devices[0].platform == "cpu"
    most = max(int(spare // (2 * data + _WORKING_COPIES * matrix)) // at_once, 1)
    if cpu and not staged:
        most = min(most, max(_CHUNK_ENTRIES // entries, 1))
    recompute = staged and count * (data + _KEPT_COPIES * matrix) > spare
    return _Solver(batch.shared, options, not cpu, recompute), even_chunk(count, most, at_once)


def _hashable(tree: PyTree) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(
        jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves
    )


@functools.lru_cache(64)
def _form(structure: Any, leaves: tuple[Any, ...]) -> Trajectory:
    """The shapes of one member's result."""
    return eqx.filter_eval_shape(_solve_member, *structure.unflatten(leaves))


def _raise_first_failure(trajectory: Trajectory, batch: Batch) -> Trajectory:
    if (status := concrete_or_none(trajectory.status)) is not None and not status.any():
        return trajectory
    first = jnp.argmax(trajectory.status != 0)
    problem, state = batch.member(first)
    problem = problem if state is None else freeze(problem, state.reshape(-1))
    reached = trajectory.reached[first]
    checked = raise_with_cause(trajectory.status[first], problem, reached, MESSAGES, member=first)
    return eqx.tree_at(lambda t: t.status, trajectory, trajectory.status.at[first].set(checked))
