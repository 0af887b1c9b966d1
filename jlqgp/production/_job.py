"""A mean over paths, taken chunk by chunk."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree, UInt32

from ._loop import Loop, Progress
from ._objective import Objective
from ._simulate import chunks, sound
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
        return chunks(0, self.paths)

    def share(self, path: PathNumbers) -> Float[Array, " P"]:
        """Each path's weight in the mean."""
        return (path < self.paths) / self.paths

    def score(self, end: Progress) -> Float[Array, " P"]:
        return sound(self.loop, end, self.objective(self.loop, end))

    def run(self, path: PathNumbers, flip: Any = None) -> Float[Array, " P"]:
        return self.score(self.loop.run(self.loop.begin(path), path, flip))

    def sum_over_chunks(self, function: Callable[[PathNumbers], PyTree]) -> PyTree:
        return jax.tree.map(lambda x: jnp.sum(x, axis=0), jax.lax.map(function, self.chunks))
