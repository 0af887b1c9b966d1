"""A mean over paths, taken chunk by chunk."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree, UInt32

import jlqgp
from jlqgp._backend.accelerator import Device, default_devices
from jlqgp._backend.capture import Pure
from jlqgp.production._simulator.loop import Loop, LoopState
from jlqgp.production._simulator.objective import Objective
from jlqgp.production._simulator.rng import Streams
from jlqgp.production._simulator.simulate import nan_unless_finished

PathNumbers = UInt32[Array, " P"]
Chunks = UInt32[Array, "chunks P"]


class ChunkedMean(eqx.Module):
    """The mean of an objective over numbered paths: everything that its gradient depends on.

    The paths are split into equal chunks, which are shared among the devices.
    """

    loop: Loop
    objective: Objective
    choices: Streams  # for the gradient's own sampling
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # sizes the tape, and affects only speed
    lanes: int = eqx.field(static=True)  # the most paths in a chunk
    devices: tuple[Device, ...] | None = eqx.field(static=True)

    @property
    def chunks(self) -> int:
        return math.ceil(self.paths / self.lanes)

    @property
    def width(self) -> int:
        """The paths in a chunk, which run side by side. The last chunk may have spare ones."""
        return math.ceil(self.paths / self.chunks)

    def share(self, path: PathNumbers) -> Float[Array, " P"]:
        """Each path's weight in the mean, which is 0 for a spare path."""
        return (path < self.paths) / self.paths

    def score(self, end: LoopState) -> Float[Array, " P"]:
        """The objective of each path, from its last state."""
        return nan_unless_finished(self.loop, end, self.objective(self.loop, end))

    def run(
        self, path: PathNumbers, flip: Callable[[Int[Array, ""]], Bool[Array, "K P"]] | None = None
    ) -> Float[Array, " P"]:
        """Simulate these paths and return their scores. `flip` is that of `Loop.run`."""
        return self.score(self.loop.run(self.loop.begin(path), path, flip))

    def sum_over_chunks(self, function: Callable[[PathNumbers], PyTree]) -> PyTree:
        """Call `function` on the path numbers of each chunk, and add up the results."""
        return self.sum_over_devices(lambda chunks: _summed(jax.lax.map(function, chunks)))

    def sum_over_devices(self, function: Callable[[Chunks], PyTree]) -> PyTree:
        """Call `function` on each device's share of the chunks, and add up the results.

        The shares are made equal with chunks of spare paths.
        """
        shares = min(len(self.devices or default_devices()), self.chunks)
        shape = shares, math.ceil(self.chunks / shares), self.width
        chunks = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        one_share = _OneShare(function)
        return _summed(
            jlqgp.map_batch(one_share, chunks, chunk=1, memory=None, devices=self.devices)
        )


class _OneShare(Pure):
    """A function of one device's chunks, with the first axis of 1 that `map_batch` gives them."""

    function: Callable[[Chunks], PyTree]

    def __call__(self, own: UInt32[Array, "1 chunks P"]) -> PyTree:
        return jax.tree.map(lambda x: x[None], self.function(own[0]))


def _summed(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: jnp.sum(x, axis=0), tree)
