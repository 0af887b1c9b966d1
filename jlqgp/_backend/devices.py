"""Cores, devices and processes: the only place that knows them."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import eval_jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .threads import core_count

Devices = tuple[Any, ...]


def as_devices(devices: Any) -> Devices:
    if jax.sharding.get_abstract_mesh().manual_axes:  # the work has been shared out already
        return tuple(jax.local_devices()[:1])
    if devices is None:
        chosen = jax.config.jax_default_device  # pyright: ignore[reportAttributeAccessIssue]
        if chosen is None or isinstance(chosen, str):
            return tuple(jax.local_devices(backend=chosen))
        return (chosen,)
    listed = tuple(devices) if isinstance(devices, Sequence) else ()
    if not listed or not all(isinstance(d, jax.Device) for d in listed):
        raise ValueError(f"devices must be a list such as jax.local_devices(), got {devices!r}.")
    return tuple(dict.fromkeys(listed))


def workers(devices: Devices, staged: bool) -> int:
    """How many chunks are worked on at a time."""
    if staged or len(devices) > 1 or local(devices).platform != "cpu":
        return len(devices)
    return core_count()


def local(devices: Devices) -> Any:
    """The first of the devices that belongs to this process."""
    for device in devices:
        if device.process_index == jax.process_index():
            return device
    raise ValueError("None of the devices belongs to this process. Pass devices=jax.devices().")


def is_bound(tree: PyTree) -> bool:
    """Whether an array is committed to its devices, and so decides where work on it runs."""
    return any(isinstance(x, jax.Array) and x.committed for x in jax.tree.leaves(tree))


def unbound(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jax.device_put(on_host(x)) if is_bound(x) else x, tree)


def on_host(x: Any) -> Any:
    """As a NumPy array, or for random keys as an array that is bound to no device."""
    if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        return np.asarray(x)
    words = jnp.asarray(np.asarray(jax.random.key_data(x)))
    return jax.random.wrap_key_data(words, impl=jax.random.key_impl(x))


def first_of(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[0], tree)


def with_axis(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x[None], tree)


def sharded(function: Callable[[PyTree], PyTree], shares: PyTree, devices: Devices) -> PyTree:
    """`jax.vmap(function)(shares)`, with one share on each device. Call it under `jit`."""
    mesh = Mesh(np.array(devices), "batch")
    split, whole = PartitionSpec("batch"), PartitionSpec()
    with jax.default_device(local(devices)):  # so that no batch within it is shared out again
        traced, form = jax.make_jaxpr(function, return_shape=True)(first_of(shares))

    def one(shared: list[Any], own: list[Any]) -> list[Any]:
        return eval_jaxpr(traced.jaxpr, shared, *own)

    def in_step(shared: list[Any], own: list[Any]) -> list[Any]:
        own = jax.lax.with_sharding_constraint(own, NamedSharding(mesh, split))
        done = jax.vmap(one, (None, 0))(shared, own)
        return jax.lax.with_sharding_constraint(done, NamedSharding(mesh, split))

    # Each device runs its own loops, so none waits for the steps of another.
    @eqx.filter_custom_jvp
    def apart(shared: list[Any], own: list[Any]) -> list[Any]:
        return jax.shard_map(
            lambda shared, own: with_axis(one(shared, first_of(own))),
            mesh=mesh,
            in_specs=(whole, split),
            out_specs=split,
            check_vma=False,
        )(shared, own)

    # Equinox's loops have no reverse mode under `shard_map`, so there XLA divides a `vmap`.
    apart.def_jvp(lambda primals, tangents: eqx.filter_jvp(in_step, primals, tangents))
    done = apart(list(traced.consts), jax.tree.leaves(shares))
    if mesh.is_multi_process:
        done = jax.lax.with_sharding_constraint(done, NamedSharding(mesh, whole))
    return jax.tree.unflatten(jax.tree.structure(form), done)
