"""The rules of thumb. They are all one rule, so they share one compiled simulator."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp.production._model.array_ops import least, stored
from jlqgp.production._model.flow import time_to_cover
from jlqgp.production._model.line import Floor, Line
from jlqgp.production._model.plant import Plant

from ._base import AbstractController, Decision, Policy, floats


class DemandPolicy(Policy):
    """Run every stage at the demand rate. Lost output is never made up."""

    name = "demand"

    def _controller(self, line: Line, solved: None) -> "_Controller":
        return _Controller(jnp.zeros((line.stages, 1)), steers=jnp.array(False))


class FlatOutPolicy(Policy):
    """Run every stage at all its capacity."""

    name = "flat-out"

    def _controller(self, line: Line, solved: None) -> "_Controller":
        return _Controller(jnp.full((line.stages, 1), jnp.inf, float), steers=jnp.array(True))


class CatchUpPolicy(Policy):
    """Make up any backlog at all capacity, and build no stock."""

    name = "catch-up"

    def _controller(self, line: Line, solved: None) -> "_Controller":
        return _Controller(jnp.zeros((line.stages, 1)), steers=jnp.array(True))


class HedgingPolicy(Policy):
    """Run flat out below a constant surplus, at demand on it, and not at all above it.

    `stock` is that surplus for each stage: the pieces after it, to the end of the line. This is
    the hedging point of Akella and Kumar (1986).
    """

    stock: Float[Array, " K"] = eqx.field(converter=floats)
    name = "hedging"

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        self._require("stock", plant.stages.stock.shape, "stage")

    def _controller(self, line: Line, solved: None) -> "_Controller":
        return _Controller(self.stock[:, None], steers=jnp.array(True))


class _Controller(AbstractController):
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
        return Decision(stored(least(floor.capacity, regular)), jnp.full(1, jnp.inf), regular)

    def hold_for(
        self, line: Line, floor: Floor, rates: Float[Array, "K P"], hours: Float[Array, " P"]
    ) -> Float[Array, " P"]:
        gap, gain = self._gap(floor), rates - floor.segment.demand
        return time_to_cover(line, jnp.abs(gap), jnp.where(gap > 0, gain, -gain), hours)
