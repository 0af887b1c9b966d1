"""Steering to a constant surplus. Every rule of thumb is this, so they share compiled code."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp.production._model.array_ops import compute_once, least
from jlqgp.production._model.flow import time_to_cover
from jlqgp.production._model.line import Floor, Line

from ._base import AbstractController, Decision


class ThresholdController(AbstractController):
    level: Float[Array, "K 1"]
    steers: Bool[Array, ""]  # if not, every stage counts as on its level
    holds = False
    paced = False

    def _gap(self, floor: Floor) -> Float[Array, "K P"]:
        return jnp.where(self.steers, self.level - floor.surplus, 0)

    def decide(
        self, line: Line, floor: Floor, wake: Float[Array, " P"], flip: Bool[Array, "K P"] | None
    ) -> Decision:
        gap = self._gap(floor)
        regular = jnp.where(gap < -line.tiny, 0, floor.segment.demand)
        regular = jnp.where(gap > line.tiny, floor.capacity, regular)
        return Decision(compute_once(least(floor.capacity, regular)), jnp.full(1, jnp.inf), regular)

    def hold_for(
        self, line: Line, floor: Floor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        gap, gain = self._gap(floor), rates - floor.segment.demand
        return time_to_cover(line, jnp.abs(gap), jnp.where(gap > 0, gain, -gain), hours)
