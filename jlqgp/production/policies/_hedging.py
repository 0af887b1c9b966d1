"""Hold a constant safety stock."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.line import Line, downstream_sum
from jlqgp.production._model.plant import Plant

from ._base import Policy, floats
from ._coordinates import AbstractCoordinates, Point
from ._threshold import ThresholdController


class HedgingPolicy(Policy):
    """Run flat out below a constant surplus, at demand on it, and not at all above it.

    `stock` is that surplus for each stage: the pieces after it, to the end of the line. This is
    the hedging point of Akella and Kumar (1986).
    """

    stock: Float[Array, " K"] = eqx.field(converter=floats)
    name = "hedging"
    _rank = 1
    _needs_tuning = True

    @classmethod
    def _start(cls, plant: Plant) -> "HedgingPolicy":
        """Hold what a typical stop of each stage loses."""
        scales = jax.tree.map(np.asarray, capacity(plant))
        own = scales.stop.copy()
        # Finished stock is its only way to be ready for an order.
        own[-1] += scales.ahead * (scales.load.max() < 1)
        return cls(downstream_sum(jnp.minimum(own, 0.8 * scales.room)))

    def _coordinates(self, plant: Plant) -> "_Coordinates":
        return _Coordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        self._require("stock", plant.stages.stock.shape, "stage")

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(self.stock[:, None], steers=jnp.array(True))


class _Coordinates(AbstractCoordinates[HedgingPolicy]):
    step = 0.15

    def origin(self) -> Point:
        return self._zeros("stock")

    def policy(self, point: Point) -> HedgingPolicy:
        # Each buffer's share stays between 0 and its room: beyond either there is no gradient.
        own = self.start.stock - jnp.append(self.start.stock[1:], 0)
        own = jnp.minimum(jnp.maximum(own, 1e-3 * self.unit), 0.99 * self.room)
        own = 1 / (jnp.exp(-point["stock"]) * (1 / own - 1 / self.room) + 1 / self.room)
        return dataclasses.replace(self.start, stock=downstream_sum(own))

    def safer(self, point: Point, shift: float) -> Point:
        return point | {"stock": point["stock"] + min(shift, 20)}
