"""Dense output: one polynomial a step, in the same form whichever solver made it."""

import math
from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar

# Chebyshev points on a step. Eight of them hold any interpolant of Diffrax exactly.
NODES = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2


def lagrange(share: Scalar) -> Float[Array, " nodes"]:
    """The weight of each node's value at `share` of a step."""
    own = np.eye(len(NODES), dtype=bool)
    gaps = np.where(own, 1, NODES[:, None] - NODES).astype(share.dtype)
    weights = jnp.ones(len(NODES), share.dtype)
    for j, node in enumerate(NODES.astype(share.dtype)):
        weights *= jnp.where(own[j], 1, (share - node) / gaps[:, j])
    return weights


def share_of(t: Any, start: Any, end: Any) -> Scalar:
    return (t - start) / jnp.where(end > start, end - start, 1)


class Sampled(diffrax.AbstractLocalInterpolation):
    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    samples: Float[Array, "nodes size"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> Float[Array, " size"]:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return matmul(lagrange(share_of(t0, self.t0, self.t1))[None], self.samples)[0]


class Dense(eqx.Module):
    """The steps of a solve. Slots that were not used have an infinite end."""

    ends: Float[Array, " slots+1"]
    samples: Float[Array, "slots nodes size"]
    shape: tuple[int, ...] = eqx.field(static=True)  # of the matrices that a sample begins with

    def __call__(self, elapsed: Scalar) -> Float[Array, "*regimes z z"]:
        size = math.prod(self.shape)
        last = jnp.maximum(jnp.sum(jnp.isfinite(self.ends)) - 2, 0)
        step = jnp.clip(jnp.searchsorted(self.ends, elapsed) - 1, 0, last)
        weights = lagrange(share_of(elapsed, self.ends[step], self.ends[step + 1]))

        # Node by node, so that reading many times never holds all their samples at once.
        def add(node: Any, total: Array) -> Array:
            return total + weights[node] * self.samples[step, node, :size]

        flat = jax.lax.fori_loop(0, len(NODES), add, jnp.zeros(size, self.samples.dtype))
        return flat.reshape(self.shape)
