"""A batch in chunks: under a memory budget, on every core and device, with progress."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._common.checks import batch_length, check_count
from jlqgp._common.progress import Progress, reporting

from .accelerator import Device, Devices, is_accelerator
from .capture import Pure, capture
from .chunks import MEMORY, check_budget, refuse_beyond, size_of
from .devices import (
    as_devices,
    first_local,
    first_of,
    on_host,
    sharded,
    uncommitted,
    with_axis,
    worker_count,
)
from .kernels import compile_as_kernel
from .loops import map_unless_one
from .meshes import gathered, has_mesh
from .outer_jit import wide_jit
from .staging import is_staged
from .threads import Workers


class KernelJob(Pure):
    """A function that has no forward mode, so that its loop over chunks can be one kernel.

    That compiles sooner. One call takes the items of `chunks` chunks, and runs them in turn.
    """

    chunks: int = eqx.field(static=True, default=1, kw_only=True)


def map_batch(
    function: Callable[[PyTree], PyTree],
    items: PyTree,
    *,
    chunk: int,
    memory: float | None = MEMORY,
    devices: Sequence[Device] | None = None,
    progress: Progress | bool | None = None,
) -> PyTree:
    """Apply a function to a batch in chunks, on every core or device, and join the results.

    `solve_batch` and `simulate` are built on this. It also works under `jit`, `vmap` and `grad`,
    where each device takes its chunks in turn.

    Args:
        function: takes and returns pytrees of arrays whose first axis has length `chunk`, as
            `jax.vmap(f)` does. It is traced at every call, so that it sees its globals as they are
            now, but compiled again only if they have changed. Arrays that it closes over, or
            carries as an `equinox.Partial`, may change without that.
        items: a pytree of arrays with the same first axis, or a `range`, which stands for its
            numbers as uint32.
        chunk: how many items `function` gets at a time. Copies of the last item fill up the last
            chunk, and their results are dropped.
        memory: a result of more bytes than this is refused before any work. None lifts the limit.
        devices: the JAX devices to share the chunks among. The default is all of this process, but
            under `jit`, `vmap` or a mesh it is to stay where the inputs are. If some belong to
            other processes, each must make the same call, and gets the whole result.
        progress: True for a bar on a terminal, or a function `progress(done, total)` that is called
            with counts of items as chunks finish. Under `jit`, `vmap` and `grad` there are no
            reports.

    Returns:
        What `function` returns, with a first axis as long as that of `items`.

    Raises:
        ValueError: the items' first axes disagree, `function` returns another first axis than
            `chunk`, an option is invalid, or the result would exceed `memory`.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> jlqgp.map_batch(jax.vmap(lambda i: i**2), range(5), chunk=2).tolist()
        [0, 1, 4, 9, 16]
    """
    if has_mesh() and not is_staged() and len(as_devices(devices)) > 1:
        # The chunks go to the devices by a mesh of jlqgp's own.
        with jax.set_mesh(None):
            return map_batch(
                function, items, chunk=chunk, memory=memory, devices=devices, progress=progress
            )
    numbers = items if isinstance(items, range) else None
    if numbers is not None:  # its array is made only if the request is not refused
        if numbers and not all(0 <= end < 2**32 for end in (numbers[0], numbers[-1])):
            raise ValueError(f"A range must lie from 0 to 2³² − 1, got {numbers}. Pass an array.")
        items = np.broadcast_to(np.uint32(0), len(numbers))
    chunk, count, devices = (
        check_count(chunk, "chunk"),
        _count(items),
        as_devices(devices, (function, items)),
    )
    check_budget(MEMORY if memory is None else memory, progress)
    staged = is_staged()
    first = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((chunk, *x.shape[1:]), jnp.result_type(x)), items
    )
    if not isinstance(function, Pure):
        with jax.default_device(first_local(devices)):  # a batch within it is not shared out again
            function = capture(function, first, derivatives=staged)
    if memory is not None or not count:
        result_shapes = eqx.filter_eval_shape(_apply, function, first)
        if not count:
            return jax.tree.map(lambda x: jnp.zeros((0, *x.shape[1:]), x.dtype), result_shapes)
        assert memory is not None
        size = count * size_of(result_shapes) // chunk
        refuse_beyond(memory, size, devices, f"{count:,} items", "Split them")
    if numbers is not None:
        arange: Callable[..., Array | np.ndarray] = jnp.arange if staged else np.arange
        items = arange(numbers.start, numbers.stop, numbers.step, dtype=np.uint32)
    # Devices that would get no chunk are left out, unless other processes count on them.
    if all(device.process_index == jax.process_index() for device in devices):
        devices = devices[: math.ceil(count / chunk)]
    if staged:
        return _map_staged(function, gathered(items), chunk, devices)
    with reporting(progress, "Running") as report:
        if len(devices) == 1 and is_accelerator(devices[0]):
            return _map_on_device(function, items, chunk, devices[0], report)
        return _map_eagerly(function, items, chunk, devices, report)


def map_chunks(
    plan: Callable[[bool], tuple[Pure, int]],
    items: PyTree,
    devices: Devices,
    progress: Progress | bool | None,
    cut: int | None = None,
) -> PyTree:
    """`map_batch` with the function and the chunk that `plan(reverse_mode)` gives.

    A gradient needs more memory for each item, and so may need smaller chunks. Under `jit` nothing
    tells whether one will be taken, so its own chunks are set only once it is. The two functions
    must hold the same arrays, and give the same results. No chunk has items from both sides of
    the index `cut`.
    """

    def run(function: Pure, items: PyTree, chunk: int) -> PyTree:
        at_once = chunk * (function.chunks if isinstance(function, KernelJob) else 1)
        options = {"chunk": at_once, "memory": None, "devices": devices, "progress": progress}
        if cut is None or not (gap := -cut % chunk):
            return map_batch(function, items, **options)
        results = map_batch(function, _open_gap(items, cut, gap), **options)
        return _close_gap(results, cut, gap)

    function, chunk = plan(False)
    reversible, smaller = plan(True) if is_staged() else (function, chunk)
    if smaller == chunk:
        return run(reversible, items, chunk)
    structures = jax.tree.structure(function), jax.tree.structure(reversible)

    @eqx.filter_custom_jvp
    def mapped(leaves: list[PyTree], items: PyTree) -> PyTree:
        return run(structures[0].unflatten(leaves), items, chunk)

    def in_smaller_chunks(leaves: list[PyTree], items: PyTree) -> PyTree:
        return run(structures[1].unflatten(leaves), items, smaller)

    mapped.def_jvp(functools.partial(eqx.filter_jvp, in_smaller_chunks))
    return mapped(jax.tree.leaves(function), items)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _open_gap(items: PyTree, cut: int, gap: int) -> PyTree:
    def widen(x: Array) -> Array:
        copies = jnp.broadcast_to(jax.lax.stop_gradient(x[cut - 1]), (gap, *x.shape[1:]))
        return jnp.concatenate([x[:cut], copies, x[cut:]])

    return jax.tree.map(widen, items)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _close_gap(results: PyTree, cut: int, gap: int) -> PyTree:
    return jax.tree.map(lambda x: jnp.concatenate([x[:cut], x[cut + gap :]]), results)


def _count(items: PyTree) -> int:
    """The length of the items' batch axis, which all their arrays must share."""
    named = [("items" + jax.tree_util.keystr(at), x) for at, x in jax.tree.leaves_with_path(items)]
    for name, x in named:
        if not eqx.is_array(x) or not x.ndim:
            raise ValueError(f"{name} must be an array with a batch axis, got {x!r:.60}.")
    return batch_length((name, len(x)) for name, x in named)


@wide_jit
def _apply(function: Callable[[PyTree], PyTree], items: PyTree) -> PyTree:
    """Run one chunk, and check the shape of its result."""
    chunk, result = _count(items), function(items)
    for x in jax.tree.leaves(result):
        if jnp.shape(x)[:1] != (chunk,):
            raise ValueError(
                f"function must return arrays with a first axis of {chunk}, the chunk, got shape "
                f"{jnp.shape(x)}. Wrap a function of one item in jax.vmap."
            )
    return result


@wide_jit
def _map_staged(
    function: Callable[[PyTree], PyTree], items: PyTree, chunk: int, devices: Devices
) -> PyTree:
    """The whole batch as one compiled program, in which each device takes its chunks in turn."""
    count = _count(items)
    chunks_per_device = math.ceil(count / (chunk * len(devices)))
    shape, one_device = (len(devices), chunks_per_device, chunk), len(devices) == 1

    def split_by_device(x: jax.Array) -> jax.Array:
        if missing := math.prod(shape) - count:
            filler = jnp.broadcast_to(x[-1], (missing, *x.shape[1:]))
            x = jnp.concatenate([x, jax.lax.stop_gradient(filler)])
        return x.reshape(shape + x.shape[1:])

    def in_turn(chunks: PyTree) -> PyTree:
        loop = functools.partial(map_unless_one, lambda items: _apply(function, items), chunks)
        if (
            one_device
            and isinstance(function, KernelJob)
            and chunks_per_device * function.chunks > 1
        ):
            return compile_as_kernel(loop, reverse_mode=True, between_products=False)
        return loop()

    shares = jax.tree.map(split_by_device, items)
    results = (
        with_axis(in_turn(first_of(shares))) if one_device else sharded(in_turn, shares, devices)
    )
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 3)[:count], results)


def _map_at_once(function: Callable[[PyTree], PyTree], items: PyTree, progress: Progress) -> PyTree:
    """A batch of exactly one chunk, in which there is nothing to pad or to join."""
    results = jax.block_until_ready(_apply(function, items))
    progress(_count(items), _count(items))
    return jax.tree.map(lambda x: x.astype(x.dtype) if x.weak_type else x, results)


def _map_on_device(
    function: Callable[[PyTree], PyTree],
    items: PyTree,
    chunk: int,
    device: Device,
    progress: Progress,
) -> PyTree:
    """The batch in chunks on one accelerator, which keeps the items and the results all along."""
    count = _count(items)
    with jax.default_device(device):
        function, items = uncommitted((function, items), unless_on=device)
        if count == chunk:
            return _map_at_once(function, items, progress)
        items, result = jax.tree.map(jnp.asarray, items), None
        for start in range(0, count, chunk):
            rows = np.arange(start, start + chunk)
            part = _apply(function, _taken(items, rows))
            if result is None:
                result = jax.tree.map(lambda x: jnp.zeros((count, *x.shape[1:]), x.dtype), part)
            result = jax.block_until_ready(_placed(result, rows, part))
            progress(min(start + chunk, count), count)
    return result


@jax.jit
def _taken(items: PyTree, rows: Int[np.ndarray, " chunk"]) -> PyTree:
    return jax.tree.map(lambda x: x.at[rows].get(mode="clip"), items)


@functools.partial(jax.jit, donate_argnums=0)
def _placed(result: PyTree, rows: Int[np.ndarray, " chunk"], part: PyTree) -> PyTree:
    return jax.tree.map(lambda whole, x: whole.at[rows].set(x, mode="drop"), result, part)


def _map_eagerly(
    function: Callable[[PyTree], PyTree],
    items: PyTree,
    chunk: int,
    devices: Devices,
    progress: Progress,
) -> PyTree:
    """The batch in rounds of one chunk for each device, with progress after each round.

    On one CPU device the rounds run on threads, one for each core.
    """
    count, width = _count(items), chunk * len(devices)
    starts = range(0, count, width)
    items = jax.tree.map(on_host, items)
    # An array that is committed to one device could not go to the others.
    function = uncommitted(function)
    if count == chunk and len(devices) == 1:
        with jax.default_device(first_local(devices)):
            return _map_at_once(function, items, progress)

    def run(start: int) -> PyTree:
        rows = np.minimum(np.arange(start, start + width), count - 1)
        rows = rows if start + width > count else slice(start, start + width)
        round_items = jax.tree.map(lambda x: x[rows], items)
        with jax.default_device(first_local(devices)):
            one_device = len(devices) == 1
            results = (
                _apply(function, round_items)
                if one_device
                else _map_staged(function, round_items, chunk, devices)
            )
        return jax.tree.map(lambda x: np.asarray(x)[: count - start], results)

    result = None
    pool = Workers(most=worker_count(devices, staged=False) // len(devices))
    with contextlib.closing(pool.map(run, starts)) as parts:
        for start, part in zip(starts, parts, strict=True):
            if result is None:
                result = jax.tree.map(
                    lambda x: _aligned_empty((count, *x.shape[1:]), x.dtype), part
                )
            for whole, x in zip(jax.tree.leaves(result), jax.tree.leaves(part), strict=True):
                whole[start : start + width] = x
            progress(min(start + width, count), count)
    return jax.device_put(result)


def _aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which a CPU device takes over without a copy."""
    size = math.prod(shape) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
