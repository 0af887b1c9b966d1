"""The output of doubling: P at each break, from where any other time is one more interval."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jlqgp._backend.loops import any_member
from jlqgp._common.arrays import Scalar, entry, straight_through
from jlqgp._common.status import nan_unless_ok
from jlqgp._equations.flow import ConstantRiccati, Square

from .advance import Doubler


class DoubledOutput(eqx.Module):
    """P at any elapsed time, without the noise term of E."""

    edges: Float[Array, " pieces+1"]  # in elapsed time
    values: Float[Array, "pieces+1 z z"]  # at the edges
    equations: ConstantRiccati  # with a first axis for the piece
    doubler: Doubler

    def __call__(self, elapsed: Scalar) -> Square:
        elapsed = straight_through(elapsed, jnp.clip(elapsed, 0, self.edges[-1]))
        edge = jnp.sum(self.edges[1:] <= elapsed, dtype=jnp.int32)
        # At the last edge, the slope is that of the last piece that has any length.
        piece = jnp.minimum(edge, jnp.sum(self.edges[1:] < self.edges[-1], dtype=jnp.int32))
        equation = jax.tree.map(lambda rows: entry(rows, piece), self.equations)
        P, length = entry(self.values, edge), elapsed - entry(self.edges, edge)

        def within() -> Square:
            advanced = self.doubler.advance(equation, P, length)
            return nan_unless_ok(advanced.status, advanced.P)

        # The start of the horizon is an edge, and is what is read most.
        return jax.lax.cond(any_member(length > 0), within, lambda: _at_edge(equation, P, length))


@jax.custom_jvp
def _at_edge(equation: ConstantRiccati, P: Square, length: Scalar) -> Square:
    """P after a `length` that is zero, but has derivatives."""
    return P


@_at_edge.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Square, Square]:
    def midpoint_rule(equation: ConstantRiccati, P: Square, length: Scalar) -> Square:
        """Its first and second derivatives at no length are those of the flow."""
        return P + length * equation.slope(P + length / 2 * equation.slope(P))

    return jax.jvp(midpoint_rule, primals, tangents)
