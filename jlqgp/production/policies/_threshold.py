"""Steering to a constant surplus. The four simple policies all do this, and share compiled code."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import least
from jlqgp.production._model.flow import time_to_cover
from jlqgp.production._model.line import Line, ShopFloor

from ._base import AbstractController, Decision


class ThresholdController(AbstractController):
    """Run flat out below a level of surplus, at the demand rate on it, and stop above it."""

    level: Float[Array, "K 1"]
    # False runs at the demand rate always. It is an array, to share compiled code.
    steers: Bool[Array, ""]
    holds = False
    paced = False

    def _gap(self, floor: ShopFloor) -> Float[Array, "K P"]:
        return jnp.where(self.steers, self.level - floor.surplus, 0)

    def decide(
        self,
        line: Line,
        floor: ShopFloor,
        wake: Float[Array, " P"],
        flip: Bool[Array, "K P"] | None,
    ) -> Decision:
        gap = self._gap(floor)
        regular = jnp.where(gap < -line.tolerance, 0, floor.segment.demand)
        regular = jnp.where(gap > line.tolerance, floor.capacity, regular)
        return Decision(compute_once(least(floor.capacity, regular)), jnp.full(1, jnp.inf), regular)

    def hold_for(
        self, line: Line, floor: ShopFloor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        gap, gain = self._gap(floor), rates - floor.segment.demand
        return time_to_cover(line, jnp.abs(gap), jnp.where(gap > 0, gain, -gain), hours)
