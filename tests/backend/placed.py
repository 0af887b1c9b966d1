"""A program that solves on two devices, placed in each of the ways that JAX offers."""

import json

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jlqgp
from tests.support import scalar

Q = np.linspace(0.5, 4, 6)


def one(q):
    return jlqgp.solve(scalar(Q2=q)).S(0.0)[0, 0]


def batch(q):
    return jlqgp.solve_batch(jax.vmap(lambda q: scalar(Q2=q))(q), ts=[0.0]).S(0.0)[:, 0, 0]


def results():
    found, spec = {}, PartitionSpec("i")
    for i, device in enumerate(jax.devices()):
        found[f"committed to {i}"] = jax.jit(batch)(jax.device_put(Q, device))
    for kind in (AxisType.Explicit, AxisType.Auto):
        mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
        spread = jax.device_put(Q, NamedSharding(mesh, spec))
        found[f"{kind}: vmap"] = jax.jit(jax.vmap(one))(spread)
        found[f"{kind}: batch"] = jax.jit(batch)(spread)
        by_hand = jax.shard_map(jax.vmap(one), mesh=mesh, in_specs=spec, out_specs=spec)
        found[f"{kind}: shard_map"] = jax.jit(by_hand)(spread)
        with jax.set_mesh(mesh):
            found[f"{kind}: batch in a mesh"] = batch(Q)
            found[f"{kind}: jit of a batch in a mesh"] = jax.jit(batch)(spread)
    return {name: np.asarray(x).tolist() for name, x in found.items()}


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    print(json.dumps(results()))
