"""Solve many problems: in chunks under a memory budget, on every core and device."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from numbers import Real
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ._arrays import as_array, is_traced, known
from ._coefficients import freeze
from ._explain import explained
from ._members import Batch, as_batch
from ._regimes import AnyProblem
from ._solution import Solution
from ._solve import MESSAGES, solve
from ._trajectory import Trajectory, as_tolerance, check_methods, times_within

# On a CPU, `vmap` pays only while the matrices are so small that each operation is all overhead.
# A group runs for the steps of its slowest member, so it is no wider than that takes.
_MOST_VECTORISED = 16
_GROUP_ENTRIES = 1024
# Entries of P in a CPU's chunk: a fraction of a second, for progress, Ctrl-C and even loads.
_CHUNK_ENTRIES = 2**14
# Copies of P that a member holds while it is solved, and that reverse mode keeps of it.
_WORKING_COPIES = 64
_KEPT_COPIES = 256


class Plan(NamedTuple):
    """How a batch is cut. A device takes `groups` groups in turn, each of `lanes` under `vmap`."""

    devices: tuple[Any, ...]
    threads: int
    lanes: int
    groups: int
    traced: bool
    recompute: bool

    @property
    def chunk(self) -> int:
        return len(self.devices) * self.groups * self.lanes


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
    memory: float = 2**30,
    devices: Sequence[Any] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> Solution:
    """Solve a batch of problems. Every array of the result has the batch axis first.

    Arguments that are not listed here are those of `solve`, and hold for every member.

    Args:
        problems: a list of problems; one from `jax.vmap`; or one in which some coefficients have
            an axis before their full shape. The others are then shared.
        state: where to freeze state-dependent coefficients: one state, or a row for each member.
        memory: bytes for the result and the work on it. A result that needs more is refused.
        devices: the JAX devices to share the members among; by default all of this process.
        progress: called with the members done and their total, outside JAX's transformations.
    """
    if isinstance(memory, bool) or not isinstance(memory, Real) or not memory > 0:
        raise ValueError(f"memory must be a positive number of bytes, got {memory!r}.")
    if progress is not None and not callable(progress):
        raise ValueError(f"progress must be a function (done, total), got {progress!r}.")
    check_methods(solver, adjoint)
    batch = as_batch(problems, state)
    options = {"solver": solver, "adjoint": adjoint, "max_steps": max_steps}
    for name, tolerance in (("rtol", rtol), ("atol", atol)):
        options[name] = None if tolerance is None else as_tolerance(tolerance, name)
    options["ts"] = None if ts is None else _times(ts, batch)

    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), batch.own)
    form = eqx.filter_eval_shape(_solve_member, one, batch.shared, options)
    # Under `jit` even a new array is traced, though the problems may be constants.
    traced = is_traced((batch, options, jax.device_put(np.zeros(()))))
    plan = _plan(batch, form, memory, _as_devices(devices), traced)
    if not len(batch):
        trajectory = jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), form)
    elif traced:
        trajectory = _solve_padded(batch, options, plan)
    else:
        trajectory = _solve_in_chunks(batch, options, plan, form, progress)

    if throw and len(batch):
        trajectory = _raise_first_failure(trajectory, batch)
    problem, states = batch.full()
    return Solution(trajectory, throw, problem if states is None else freeze(problem, states))


def _times(ts: Any, batch: Batch) -> jax.Array:
    """A time outside the horizon of some members alone is a failure of those members."""
    problem, _ = eqx.combine(batch.own, batch.shared)
    ends = known((problem.t0, problem.tf))
    if ends is None or not len(batch):
        return times_within(ts, *as_array([-np.inf, np.inf], "the horizon"))
    return times_within(ts, np.nanmin(ends[0]), np.nanmax(ends[1]))


def _as_devices(devices: Any) -> tuple[Any, ...]:
    if devices is None:
        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        if chosen is None or isinstance(chosen, str):
            return tuple(jax.local_devices(backend=chosen))
        return (chosen,)
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(d, jax.Device) for d in listed):
        raise ValueError(f"devices must be a list such as jax.local_devices(), got {devices!r}.")
    return tuple(dict.fromkeys(listed))


def _bytes(tree: PyTree) -> int:
    return sum(math.prod(x.shape) * x.dtype.itemsize for x in jax.tree.leaves(tree))


def _size(count: float) -> str:
    power = min(max(int(math.log2(count)) // 10, 0), 4)
    return f"{count / 1024**power:.4g} {('bytes', 'KiB', 'MiB', 'GiB', 'TiB')[power]}"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _plan(
    batch: Batch, form: Trajectory, memory: float, devices: tuple[Any, ...], traced: bool
) -> Plan:
    count = max(len(batch), 1)
    output = len(batch) * (_bytes(form) + _bytes(batch.shared))
    if output > memory:
        remedy = "Pass ts= to store a few times only" if form.ts is None else "Store fewer ts"
        raise ValueError(
            f"The result for {count:,} problems would take {_size(output)}, more than memory = "
            f"{_size(memory)}. {remedy}, split the batch, or raise memory."
        )
    entries, itemsize = math.prod(form.shape), form.tf.dtype.itemsize
    data = _bytes(form) + _bytes(batch.own) // count + _bytes(batch.shared)
    spare = min(memory - output, 2**62)
    room = max(int(spare // (2 * data + _WORKING_COPIES * entries * itemsize)), 1)

    cpu = devices[0].platform == "cpu"
    devices = devices[:count]
    threads = min(_cores(), count, room) if cpu and len(devices) == 1 and not traced else 1
    workers = threads * len(devices)
    most = max(room // workers, 1)
    if cpu:
        most = min(most, max(_CHUNK_ENTRIES // entries, 1))
    # Equal chunks compile once, and a whole number of them for each worker wastes no wait.
    rounds = math.ceil(count / (workers * most))
    share = math.ceil(count / (workers * rounds))
    widest = most if not cpu else _GROUP_ENTRIES // entries if entries <= _MOST_VECTORISED else 1
    widest = min(widest, most)
    if traced:
        share = math.ceil(count / workers)
    groups = math.ceil(share / widest)
    kept = count * (data + _KEPT_COPIES * entries * itemsize)
    lanes = math.ceil(share / groups)
    return Plan(devices, threads, lanes, groups, traced, traced and kept > spare)


@eqx.filter_jit
def _solve_member(own: PyTree, shared: PyTree, options: dict[str, Any]) -> Trajectory:
    problem, state = eqx.combine(own, shared)
    return solve(problem, state=state, throw=False, **options)._trajectory


@eqx.filter_jit
def _solve_chunk(batch: Batch, options: dict[str, Any], plan: Plan) -> Trajectory:
    """Exactly `plan.chunk` members."""
    arrays, methods = eqx.partition(options, eqx.is_array)

    def on_device(own: PyTree, shared: PyTree, arrays: dict[str, Any]) -> Trajectory:
        def member(own: PyTree) -> Trajectory:
            return _solve_member(own, shared, eqx.combine(arrays, methods))

        group = member if plan.lanes == 1 else jax.vmap(member)
        axes = (plan.groups,) if plan.lanes == 1 else (plan.groups, plan.lanes)
        own = jax.tree.map(lambda x: _cut(x, *axes), own)
        done = jax.lax.map(jax.checkpoint(group) if plan.recompute else group, own)
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, len(axes)), done)

    if len(plan.devices) == 1:
        return on_device(batch.own, batch.shared, arrays)
    mesh = Mesh(np.array(plan.devices), ("batch",))
    split, whole = PartitionSpec("batch"), PartitionSpec()
    if not plan.traced:
        # Each device runs its own loops, so none waits for the steps of another.
        return jax.shard_map(
            on_device, mesh=mesh, in_specs=(split, whole, whole), out_specs=split, check_vma=False
        )(batch.own, batch.shared, arrays)
    # Equinox's loops fail in reverse mode under `shard_map`, so here XLA divides a `vmap`.
    own = jax.tree.map(lambda x: _cut(x, len(plan.devices), plan.groups * plan.lanes), batch.own)
    own = jax.lax.with_sharding_constraint(own, NamedSharding(mesh, split))
    done = jax.vmap(on_device, (0, None, None))(own, batch.shared, arrays)
    done = jax.lax.with_sharding_constraint(done, NamedSharding(mesh, split))
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), done)


def _cut(x: jax.Array, *axes: int) -> jax.Array:
    return x.reshape(axes + x.shape[1:])


@eqx.filter_jit
def _solve_padded(batch: Batch, options: dict[str, Any], plan: Plan) -> Trajectory:
    """The whole batch as one computation, filled up with copies of its last member."""
    count = len(batch)

    def padded(x: jax.Array) -> jax.Array:
        filler = jnp.broadcast_to(x[-1], (plan.chunk - count, *x.shape[1:]))
        return jnp.concatenate([x, jax.lax.stop_gradient(filler)])

    done = _solve_chunk(Batch(jax.tree.map(padded, batch.own), batch.shared), options, plan)
    return jax.tree.map(lambda x: x[:count], done)


def _solve_in_chunks(
    batch: Batch,
    options: dict[str, Any],
    plan: Plan,
    form: Trajectory,
    progress: Callable[[int, int], object] | None,
) -> Trajectory:
    """Threads will do for the cores of a CPU, since XLA runs without the interpreter's lock."""
    count, double = len(batch), jax.config.read("jax_enable_x64")
    # From the host, a chunk can go to any device, wherever the batch was.
    batch, options = jax.tree.map(
        lambda x: np.asarray(x) if eqx.is_array(x) else x, (batch, options)
    )
    result = jax.tree.map(lambda x: _buffer((count, *x.shape), x.dtype), form)

    def run(start: int) -> int:
        end = min(start + plan.chunk, count)
        rows = np.minimum(np.arange(start, start + plan.chunk), count - 1)
        chunk = Batch(jax.tree.map(lambda x: x[rows], batch.own), batch.shared)
        # A thread does not inherit the settings of its caller.
        with jax.enable_x64(double), jax.default_device(plan.devices[0]):
            done = _solve_chunk(chunk, options, plan)
        for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(done), strict=True):
            whole[start:end] = np.asarray(part)[: end - start]
        return end

    pool = ThreadPoolExecutor(plan.threads)
    try:
        for end in pool.map(run, range(0, count, plan.chunk)):
            if progress is not None:
                progress(end, count)
    finally:
        pool.shutdown(cancel_futures=True)
    return jax.device_put(result)


def _buffer(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which a CPU device takes over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _raise_first_failure(trajectory: Trajectory, batch: Batch) -> Trajectory:
    if (status := known(trajectory.status)) is not None and not status.any():
        return trajectory
    first = jnp.argmax(trajectory.status != 0)
    problem, state = batch.member(first)
    problem = problem if state is None else freeze(problem, state.reshape(-1))
    reached = trajectory.reached[first]
    checked = explained(trajectory.status[first], problem, reached, MESSAGES, member=first)
    return eqx.tree_at(lambda t: t.status, trajectory, trajectory.status.at[first].set(checked))
