"""Choosing devices, moving arrays off them, and sharing a computation among them."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jlqgp._common.tracing import concrete_arrays, is_traced

from .accelerator import Device, Devices, default_devices, is_accelerator
from .meshes import has_mesh
from .staging import is_staged
from .threads import core_count

# Whether the `jit` that is tracing is jlqgp's own, whose arguments are committed to no device.
_IS_FREE = contextvars.ContextVar("is_free", default=False)


@contextlib.contextmanager
def on_any_device() -> Iterator[None]:
    """Declare that the code traced in this block gets only arrays that may go to any device."""
    token = _IS_FREE.set(True)
    try:
        yield
    finally:
        _IS_FREE.reset(token)


def as_devices(devices: Sequence[Device] | None, inputs: PyTree = None) -> Devices:
    """Check a user's devices, or choose them for work on `inputs`.

    None means JAX's default device if set, and otherwise all of this process. One device stands for
    "wherever the inputs are", which is the choice if they may be unable to move.
    """
    if jax.sharding.get_abstract_mesh().manual_axes:  # inside `shard_map`, so already shared out
        return tuple(jax.local_devices()[:1])
    if devices is None:
        local = default_devices()
        return local if len(local) == 1 or _can_move(inputs) else local[:1]
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(d, jax.Device) for d in listed):
        raise ValueError(f"devices must be a list such as jax.local_devices(), got {devices!r}.")
    return tuple(dict.fromkeys(listed))


def _can_move(inputs: PyTree) -> bool:
    """Whether work on these inputs may be shared among any devices.

    A `jit` runs on the devices of its committed arguments, and hides them while it traces.
    """
    if has_mesh():
        return False
    if _IS_FREE.get() or not is_staged():
        return True
    if is_traced(jnp.zeros(()) + 1):  # Only `jit` traces work on constants.
        return False
    values = concrete_arrays(inputs)
    return values is not None and not is_committed(values)


def worker_count(devices: Devices, staged: bool) -> int:
    """How many chunks are worked on at a time. `staged` is whether JAX is tracing the caller."""
    if staged or len(devices) > 1 or is_accelerator(first_local(devices)):
        return len(devices)
    return core_count()


def first_local(devices: Devices) -> Device:
    """The first of the devices that belongs to this process."""
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError("None of the devices belongs to this process. Pass devices=jax.devices().")


def is_committed(tree: PyTree) -> bool:
    """Whether an array is committed to its devices, and so decides where work on it runs."""
    return any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(tree))


def uncommitted(tree: PyTree, unless_on: Device | None = None) -> PyTree:
    """The tree with its committed arrays copied, so that work on them may run on any device.

    The copies go through the host, so arrays that are on the device `unless_on` are left there.
    """

    def is_tied(x: object) -> bool:
        if not isinstance(x, jax.Array) or x.devices() == {unless_on}:
            return False
        return x.committed or len(x.devices()) > 1

    return jax.tree.map(lambda x: jax.device_put(on_host(x)) if is_tied(x) else x, tree)


def on_host(x: Array) -> Array | np.ndarray:
    """The array in NumPy. Random keys have no such form, and become uncommitted arrays."""
    if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return np.asarray(x)
    words = jnp.asarray(np.asarray(jax.random.key_data(x)))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))


def first_of(tree: PyTree) -> PyTree:
    """Remove the first axis of every array, by taking its first entry."""
    return jax.tree.map(lambda x: x[0], tree)


def with_axis(tree: PyTree) -> PyTree:
    """Give every array a first axis of length 1."""
    return jax.tree.map(lambda x: x[None], tree)


def sharded(function: Callable[[PyTree], PyTree], shares: PyTree, devices: Devices) -> PyTree:
    """`jax.vmap(function)(shares)`, with one share on each device. Call it under `jit`."""
    mesh = Mesh(np.array(devices), "batch")
    by_device, replicated = PartitionSpec("batch"), PartitionSpec()
    with jax.default_device(first_local(devices)):  # so that no batch within it is shared out again
        traced, result_shapes = jax.make_jaxpr(function, return_shape=True)(first_of(shares))

    # The function was traced so that the arrays it closes over become the arguments `shared`: a
    # custom derivative sees only its arguments.
    def run_share(shared: list[Array], own: list[Array]) -> list[Array]:
        return eval_jaxpr(traced.jaxpr, shared, *own)

    def in_lockstep(shared: list[Array], own: list[Array]) -> list[Array]:
        own = jax.lax.with_sharding_constraint(own, NamedSharding(mesh, by_device))
        results = jax.vmap(run_share, (None, 0))(shared, own)
        return jax.lax.with_sharding_constraint(results, NamedSharding(mesh, by_device))

    # Each device runs its own loops, so none waits for the steps of another.
    @eqx.filter_custom_jvp
    def independently(shared: list[Array], own: list[Array]) -> list[Array]:
        return jax.shard_map(
            lambda shared, own: with_axis(run_share(shared, first_of(own))),
            mesh=mesh,
            in_specs=(replicated, by_device),
            out_specs=by_device,
            check_vma=False,
        )(shared, own)

    # Equinox's loops have no reverse mode under `shard_map`, so there XLA divides a `vmap`.
    independently.def_jvp(lambda primals, tangents: eqx.filter_jvp(in_lockstep, primals, tangents))
    results = independently(list(traced.consts), jax.tree.leaves(shares))
    if mesh.is_multi_process:
        results = jax.lax.with_sharding_constraint(results, NamedSharding(mesh, replicated))
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)
