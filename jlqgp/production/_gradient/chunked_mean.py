"""A mean over paths, taken chunk by chunk."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

import jlqgp
from jlqgp.production._simulator.lanes import lanes
from jlqgp.production._simulator.loop import Loop, LoopState
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.rng import Streams
from jlqgp.production._simulator.simulate import sound

PathNumbers = UInt32[Array, " P"]
Chunks = UInt32[Array, "chunks P"]


class ChunkedMean(eqx.Module):
    loop: Loop
    objective: Objective
    choices: Streams  # for the gradient's own sampling
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # that a path seldom exceeds; a matter of speed alone
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    @property
    def chunks(self) -> int:
        return math.ceil(self.paths / lanes())

    @property
    def width(self) -> int:
        """The paths of a chunk, which run side by side. The last chunk may run over."""
        return math.ceil(self.paths / self.chunks)

    def share(self, path: PathNumbers) -> Float[Array, " P"]:
        """Each path's weight in the mean."""
        return (path < self.paths) / self.paths

    def score(self, end: LoopState) -> Float[Array, " P"]:
        return sound(self.loop, end, self.objective(self.loop, end))

    def run(self, path: PathNumbers, flip: Any = None) -> Float[Array, " P"]:
        return self.score(self.loop.run(self.loop.begin(path), path, flip))

    def sum_over_chunks(self, function: Callable[[PathNumbers], PyTree]) -> PyTree:
        return self.sum_over_devices(lambda chunks: _summed(jax.lax.map(function, chunks)))

    def sum_over_devices(self, function: Callable[[Chunks], PyTree]) -> PyTree:
        """Give each device its share of the chunks. Spare ones lie beyond the last path."""
        shares = min(len(self.devices) if self.devices else jax.local_device_count(), self.chunks)
        shape = shares, math.ceil(self.chunks / shares), self.width
        chunks = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        results = jlqgp.map_batch(
            lambda own: jax.tree.map(lambda x: x[None], function(own[0])),
            chunks,
            chunk=1,
            memory=None,
            devices=self.devices,
        )
        return _summed(results)


def _summed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.sum(x, axis=0), tree)
