"""A mean over paths, taken chunk by chunk."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from ._loop import Loop, Progress
from ._objective import Objective
from ._pool import lanes
from ._simulate import sound
from ._streams import Streams

PathNumbers = UInt32[Array, " P"]


class Job(eqx.Module):
    loop: Loop
    objective: Objective
    choices: Streams  # for the gradient's own sampling
    paths: int = eqx.field(static=True)
    steps: int = eqx.field(static=True)  # that a path seldom exceeds; a matter of speed alone

    @property
    def chunks(self) -> UInt32[Array, "chunks P"]:
        """The numbers of the paths that run side by side. The last chunk may run over."""
        count = -(-self.paths // lanes())
        width = -(-self.paths // count)
        return jnp.arange(count * width, dtype=jnp.uint32).reshape(count, width)

    def share(self, path: PathNumbers) -> Float[Array, " P"]:
        """Each path's weight in the mean."""
        return (path < self.paths) / self.paths

    def score(self, end: Progress) -> Float[Array, " P"]:
        return sound(self.loop, end, self.objective(self.loop, end))

    def run(self, path: PathNumbers, flip: Any = None) -> Float[Array, " P"]:
        return self.score(self.loop.run(self.loop.begin(path), path, flip))

    def sum_over_chunks(self, function: Callable[[PathNumbers], PyTree]) -> PyTree:
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), jax.lax.map(function, self.chunks))
