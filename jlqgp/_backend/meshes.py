"""A user's mesh of devices. If its axes are explicit, each array's type says how it is sharded."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from jlqgp._common.tracing import is_traced

Output = TypeVar("Output")


def has_mesh() -> bool:
    """Whether the caller is inside `jax.set_mesh` or `jax.shard_map`."""
    return not jax.sharding.get_abstract_mesh().empty


def is_on_explicit_mesh(tree: PyTree) -> bool:
    """Whether a traced array of the tree is on a mesh with explicit axes."""
    traced = filter(is_traced, jax.tree.leaves(tree))
    return any(jax.typeof(x).sharding.mesh.explicit_axes for x in traced)


def with_vmap_by_device(function: Callable[[PyTree], Output], argument: PyTree) -> Output:
    """`function(argument)`, whose `vmap` along an explicit axis is a `shard_map` of a `vmap`.

    JAX's own `vmap` along such an axis fails on loops whose state starts as a constant.
    """
    arrays, rest = eqx.partition(argument, eqx.is_array)

    def plain(arrays: PyTree) -> Output:
        return function(eqx.combine(arrays, rest))

    mappable = jax.custom_batching.custom_vmap(plain)

    @mappable.def_vmap
    def _(size: int, has_axis: PyTree, arrays: PyTree) -> tuple[Output, PyTree]:
        mapped = jax.vmap(plain, tuple(jax.tree.map(lambda has: 0 if has else None, has_axis)))
        shardings = [
            jax.typeof(x).sharding for x in jax.tree.leaves(eqx.filter(arrays, has_axis[0]))
        ]
        if cut := next((s for s in shardings if s.spec[0] is not None), None):
            along = PartitionSpec(cut.spec[0])
            specs = jax.tree.map(lambda has: along if has else PartitionSpec(), has_axis[0])
            arrays = jax.tree.map(
                lambda x, s: jax.sharding.reshard(x, NamedSharding(cut.mesh, s)), arrays, specs
            )
            mapped = jax.shard_map(
                mapped, mesh=cut.mesh, in_specs=(specs,), out_specs=along, check_vma=False
            )
        results = mapped(arrays)
        return results, jax.tree.map(lambda _: True, results)

    # A custom `vmap` has no reverse mode, so derivatives are those of the plain function.
    differentiable = eqx.filter_custom_jvp(lambda arrays: mappable(arrays))
    differentiable.def_jvp(lambda primals, tangents: eqx.filter_jvp(plain, primals, tangents))
    return differentiable(arrays)


def gathered(tree: PyTree) -> PyTree:
    """The tree with a whole copy on each device of every array whose type says that it is sharded.

    No loop can run along such an axis.
    """

    def whole(x: Array) -> Array:
        if not isinstance(x, jax.Array) or not any(jax.typeof(x).sharding.spec):
            return x
        mesh = (jax.typeof(x) if is_traced(x) else x).sharding.mesh  # pyright: ignore
        return jax.sharding.reshard(x, NamedSharding(mesh, PartitionSpec()))

    return jax.tree.map(whole, tree)
