"""The coordinates that tuning moves in.

They are in the plant's own scales, so that one step size suits every plant in any units.
"""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.plant import Plant
from jlqgp.production.policies import HedgingPolicy, PaperPolicy, Policy, TargetPolicy

from .start import downstream_sum

Point = dict[str, Array]
Kind = TypeVar("Kind", bound=Policy)


class AbstractChart(eqx.Module, Generic[Kind]):
    """Coordinates around a starting policy, which lies at 0."""

    start: Kind
    unit: Float[Array, " K"]  # the pieces of a typical stop of each stage
    room: Float[Array, " K"]
    step: ClassVar[float]  # for Adam, at its largest
    # Whether the weights enter the LQGP problem, so that each step must solve it anew.
    solves: ClassVar[bool]

    @abc.abstractmethod
    def origin(self) -> Point: ...

    @abc.abstractmethod
    def policy(self, point: Point) -> Policy: ...

    def safer(self, point: Point, shift: float) -> Point:
        """A point whose policy holds more stock, and so misses less."""
        return point

    def _zeros(self, *fields: str) -> Point:
        return {field: jnp.zeros_like(getattr(self.start, field)) for field in fields}

    def _scaled(self, point: Point, *fields: str) -> Point:
        return {field: getattr(self.start, field) * jnp.exp(point[field]) for field in fields}


class _NoChart(AbstractChart[Policy]):
    step = 0.1
    solves = False

    def origin(self) -> Point:
        return {}

    def policy(self, point: Point) -> Policy:
        return self.start


class _PaperChart(AbstractChart[PaperPolicy]):
    step = 0.15
    solves = True

    def origin(self) -> Point:
        return self._zeros("salvage", "effort", "shortfall", "surplus")

    def policy(self, point: Point) -> Policy:
        return dataclasses.replace(self.start, **self._scaled(point, *self.origin()))

    def safer(self, point: Point, shift: float) -> Point:
        return point | {"surplus": point["surplus"] - min(shift, 20)}


class _HedgingChart(AbstractChart[HedgingPolicy]):
    step = 0.15
    solves = False

    def origin(self) -> Point:
        return self._zeros("stock")

    def policy(self, point: Point) -> Policy:
        # Each buffer's share stays between 0 and its room: beyond either there is no gradient.
        own = self.start.stock - jnp.append(self.start.stock[1:], 0)
        own = jnp.minimum(jnp.maximum(own, 1e-3 * self.unit), 0.99 * self.room)
        own = 1 / (jnp.exp(-point["stock"]) * (1 / own - 1 / self.room) + 1 / self.room)
        return dataclasses.replace(self.start, stock=downstream_sum(own))

    def safer(self, point: Point, shift: float) -> Point:
        return point | {"stock": point["stock"] + min(shift, 20)}


class _TargetChart(AbstractChart[TargetPolicy]):
    step = 0.1
    solves = False

    def origin(self) -> Point:
        fields = (
            "stock",
            "reaction",
            "down",
            "risk",
            "pm",
            "pm_lead",
            "neighbours",
            "pace",
            "cushion",
        )
        return self._zeros(*fields) | {"level": jnp.zeros_like(self.unit)}

    def policy(self, point: Point) -> Policy:
        start, unit = self.start, self.unit[:, None]
        # `level` scales a whole buffer's profile, which reaches a far optimum in few steps.
        own = start.stock - jnp.pad(start.stock[1:], ((0, 1), (0, 0)))
        level = jnp.exp(point["level"])[:, None]
        moved: dict[str, Any] = {
            "stock": downstream_sum((own + unit * point["stock"]) * level),
            "cushion": start.cushion + downstream_sum(self.unit * point["cushion"]),
            "pace": start.pace * jnp.exp(0.3 * point["pace"]),
        }
        for field, size in _TERM_STEPS.items():
            moved[field] = getattr(start, field) + size * point[field]
        return dataclasses.replace(start, **moved, **self._scaled(point, "pm_lead"))

    def safer(self, point: Point, shift: float) -> Point:
        level = jnp.exp(point["level"])[:, None]
        return point | {
            "stock": point["stock"] + shift / level,
            "cushion": point["cushion"] + shift,
        }


_TERM_STEPS = {"reaction": 0.5, "down": 0.3, "risk": 1.0, "pm": 0.5, "neighbours": 0.2}
_CHARTS: dict[type, Any] = {
    PaperPolicy: _PaperChart,
    HedgingPolicy: _HedgingChart,
    TargetPolicy: _TargetChart,
}


def chart_for(plant: Plant, policy: Policy) -> AbstractChart:
    scales = capacity(plant)
    room = jnp.maximum(scales.room, 1e-6 * scales.stop)
    return _CHARTS.get(type(policy), _NoChart)(policy, scales.stop, room)
