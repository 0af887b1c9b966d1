"""The policy that makes no plan at all."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._line import Floor, Line
from ._base import AbstractController, Decision, Policy


class DemandPolicy(Policy):
    """Run every stage at the demand rate. Lost output is never made up."""

    name = "demand"

    def _controller(self, line: Line) -> "_Controller":
        return _Controller()


class _Controller(AbstractController):
    holds = False
    paced = False

    def decide(
        self, line: Line, floor: Floor, wake: Float[Array, " P"], flip: Bool[Array, "K P"] | None
    ) -> Decision:
        regular = jnp.broadcast_to(floor.segment.demand, floor.capacity.shape)
        return Decision(jnp.minimum(regular, floor.capacity), jnp.full(1, jnp.inf), regular)
