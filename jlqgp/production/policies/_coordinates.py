"""The coordinates in which tuning moves a policy's weights.

They are in the plant's own scales, so that one step size suits every plant in any units.
"""

import abc
from typing import TYPE_CHECKING, ClassVar, Generic, Self, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.line import downstream_sum
from jlqgp.production._model.plant import Plant

if TYPE_CHECKING:
    from ._base import Policy

Point = dict[str, Array]
Kind = TypeVar("Kind", bound="Policy", covariant=True)


def zeros_like(x: Array) -> Array:
    """Made on the host: outside `jit`, JAX would compile a program for each shape."""
    return jax.device_put(np.zeros(x.shape, x.dtype))


class AbstractCoordinates(eqx.Module, Generic[Kind]):
    """A map from a point, a dictionary of free arrays, to a policy. `start` lies at the origin."""

    start: Kind
    unit: Float[Array, " K"]  # the pieces that a typical stop of each stage loses
    # The size of the buffer after each stage; positive, and inf for no limit.
    room: Float[Array, " K"]
    step: ClassVar[float] = 0.1  # Adam's learning rate, at its largest
    # The steps after which more gain nothing, if the cost alone is minimised.
    settles_in: ClassVar[int] = 300
    # Whether the weights enter the LQGP problem, so that each step must solve it anew.
    solves: ClassVar[bool] = False

    @classmethod
    def around(cls, start: "Policy", plant: Plant) -> Self:
        """The coordinates with `start` at their origin, in this plant's scales."""
        scales = capacity(plant)
        room = np.maximum(np.asarray(scales.room), 1e-6 * np.asarray(scales.stop_loss))
        return cls(cast(Kind, start), scales.stop_loss, jax.device_put(room))

    @abc.abstractmethod
    def origin(self) -> Point:
        """Zeros, in the shape of each coordinate."""

    @abc.abstractmethod
    def policy(self, point: Point) -> Kind:
        """The policy at this point."""

    def safer(self, point: Point, shift: float) -> Point:
        """A point whose policy holds more stock, and so misses less. `shift` may be negative."""
        return point

    def _moved_profile(
        self, profile: Float[Array, "K knots"], point: Point
    ) -> Float[Array, "K knots"]:
        """A profile of surplus, moved by the coordinates "stock" and "level" of each buffer."""
        in_buffer = profile - jnp.pad(profile[1:], ((0, 1), (0, 0)))
        # "level" scales a whole buffer's profile, which reaches a far optimum in few steps.
        level = jnp.exp(point["level"])[:, None]
        return downstream_sum((in_buffer + self.unit[:, None] * point["stock"]) * level)

    def _with_more_stock(self, point: Point, shift: float) -> Point:
        """The point with `shift` units more in each buffer's profile, and in its "cushion"."""
        stock = point["stock"] + shift / jnp.exp(point["level"])[:, None]
        return point | {"stock": stock, "cushion": point["cushion"] + shift}

    def _zeros(self, *fields: str) -> Point:
        return {field: zeros_like(getattr(self.start, field)) for field in fields}

    def _scaled(self, point: Point, *fields: str) -> Point:
        """Weights whose coordinates are the logarithms of their ratios to the start."""
        return {field: getattr(self.start, field) * jnp.exp(point[field]) for field in fields}


class NoCoordinates(AbstractCoordinates[Kind]):
    """The coordinates of a policy that has no weights: there are none to move."""

    def origin(self) -> Point:
        return {}

    def policy(self, point: Point) -> Kind:
        return self.start
