"""Dense output: one polynomial a step, in the same form whichever solver made it."""

import math

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar, count_up_to

from .types import StepTime

# Chebyshev points on a step. Eight of them hold any interpolant of Diffrax exactly.
NODES = (1 - np.cos(np.linspace(0, np.pi, 8))) / 2
_MOST_SLOTS_COUNTED = 2048  # The usual room is counted, which takes no loop. More is bisected.


@jax.custom_jvp
def lagrange(fraction: Scalar) -> Float[Array, " nodes"]:
    """Lagrange interpolation: the weight of each node's value at this fraction of a step."""
    nodes = NODES.astype(fraction.dtype)
    # At a node the two products are formed alike, so that its weight is exactly 1.
    top, bottom = jnp.ones_like(nodes), np.ones_like(nodes)
    for node in nodes:
        top *= jnp.where(nodes == node, 1, fraction - node)
        bottom *= np.where(nodes == node, 1, nodes - node)
    return top / bottom


def _differentiation_matrix() -> np.ndarray:
    """Entry (i, j) is the slope of node j's weight at node i."""
    gaps = NODES[:, None] - NODES + np.eye(len(NODES))
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps - np.eye(len(NODES))
    return slopes - np.diag(slopes.sum(axis=1))


# The slopes of the weights are polynomials too. Interpolating them takes far fewer operations than
# differentiating the products.
@lagrange.defjvp
def _(primals: tuple[Scalar], tangents: tuple[Scalar]) -> tuple[Array, Array]:
    weights = lagrange(*primals)
    slopes = jnp.sum(weights[:, None] * _differentiation_matrix().astype(weights.dtype), axis=0)
    return weights, slopes * tangents[0]


def fraction_of(t: Scalar, start: Scalar, end: Scalar) -> Scalar:
    """How far t is from start to end. A step of no length does not divide by zero."""
    return (t - start) / jnp.where(end > start, end - start, 1)


class StepPolynomial(diffrax.AbstractLocalInterpolation):
    """The solution within one step, given by its values at `NODES`."""

    t0: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Scalar  # pyright: ignore[reportIncompatibleVariableOverride]
    samples: Float[Array, "nodes size"]

    def evaluate(
        self, t0: StepTime, t1: StepTime | None = None, left: bool = True
    ) -> Float[Array, " size"]:
        if t1 is not None:
            return self.evaluate(t1) - self.evaluate(t0)
        return matmul(lagrange(fraction_of(t0, self.t0, self.t1))[None], self.samples)[0]


class DenseOutput(eqx.Module):
    """The polynomials of all steps of a solve. Slots that were not used have an infinite end."""

    ends: Float[Array, " slots+1"]
    samples: Float[Array, "slots nodes size"]
    shape: tuple[int, ...] = eqx.field(static=True)  # of P, which a sample holds before its probe

    @property
    def last(self) -> Int[Array, ""]:
        """The last slot that was used."""
        if len(self.ends) > _MOST_SLOTS_COUNTED:  # Every reading asks this.
            return jnp.maximum(count_up_to(self.ends, jnp.finfo(self.ends.dtype).max) - 2, 0)
        return jnp.maximum(jnp.sum(jnp.isfinite(self.ends)) - 2, 0)

    def __call__(self, elapsed: Scalar) -> Float[Array, "*regimes z z"]:
        size = math.prod(self.shape)
        step = jnp.clip(jnp.searchsorted(self.ends, elapsed) - 1, 0, self.last)
        weights = lagrange(fraction_of(elapsed, self.ends[step], self.ends[step + 1]))

        # Node by node, so that reading many times never holds all their samples at once.
        def add(node: Counter, total: Array) -> Array:
            return total + weights[node] * self.samples[step, node, :size]

        flat = jax.lax.fori_loop(0, len(NODES), add, jnp.zeros(size, self.samples.dtype))
        return flat.reshape(self.shape)
