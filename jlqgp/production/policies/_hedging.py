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
from ._coordinates import AbstractCoordinates, Point, zeros_like
from ._threshold import ThresholdController


class HedgingPolicy(Policy):
    """Keep a constant safety stock, by the hedging-point rule. Its name is "hedging".

    A stage runs flat out while its surplus is below its hedging point, at the demand rate on it,
    and not at all above it (Akella and Kumar, 1986). A stage's surplus is its output less demand so
    far, which is all the stock from that stage to the end of the line. `tune(plant, "hedging")`
    finds the best points.

    Args:
        stock: the hedging point of each stage, in finished pieces. `[100, 40]` aims for 40 finished
            pieces, and 60 more between the two stages.
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        >>> from jlqgp import production
        >>> production.HedgingPolicy(stock=[100, 40]).weights()
        {'stock': [100.0, 40.0]}
    """

    stock: Float[Array, " K"] = eqx.field(converter=floats)
    name = "hedging"
    meaning = "a constant safety stock"
    _rank = 2
    _needs_tuning = True

    @classmethod
    def _start(cls, plant: Plant) -> "HedgingPolicy":
        """Hold what a typical stop of each stage loses."""
        scales = jax.tree.map(np.asarray, capacity(plant))
        in_buffer = scales.stop_loss.copy()
        # Finished stock is this policy's only way to be ready for an order. An overloaded line
        # could never build it.
        in_buffer[-1] += scales.ahead * (scales.load.max() < 1)
        # Stay inside each buffer, because a level that cannot be reached has no gradient.
        return cls(np.cumsum(np.minimum(in_buffer, 0.8 * scales.room)[::-1])[::-1])

    def _coordinates(self, plant: Plant) -> "_HedgingCoordinates":
        return _HedgingCoordinates.around(self, plant)

    def _like_catch_up(self) -> list["HedgingPolicy"]:
        # The coordinates are logarithms, so that no descent ever reaches a stock of 0.
        return [dataclasses.replace(self, stock=zeros_like(self.stock))]

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        self._require("stock", plant.stages.stock.shape, "stage")

    def _controller(self, line: Line, solved: None) -> ThresholdController:
        return ThresholdController(self.stock[:, None], steers=jnp.array(True))


class _HedgingCoordinates(AbstractCoordinates[HedgingPolicy]):
    """One coordinate a buffer: the change in the logit of the share of it that is filled.

    For a buffer with no limit, that is the logarithm of its stock relative to the start.
    """

    step = 0.15
    settles_in = 100

    def origin(self) -> Point:
        return self._zeros("stock")

    def policy(self, point: Point) -> HedgingPolicy:
        # Each buffer's stock stays between 0 and its size: beyond either there is no gradient.
        in_buffer = self.start.stock - jnp.append(self.start.stock[1:], 0)
        in_buffer = jnp.minimum(jnp.maximum(in_buffer, 1e-3 * self.unit), 0.99 * self.room)
        in_buffer = 1 / (jnp.exp(-point["stock"]) * (1 / in_buffer - 1 / self.room) + 1 / self.room)
        return dataclasses.replace(self.start, stock=downstream_sum(in_buffer))

    def safer(self, point: Point, shift: float) -> Point:
        # The cap keeps the exponential in `policy` well within range.
        return point | {"stock": point["stock"] + min(shift, 20)}
