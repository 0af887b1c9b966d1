"""Where tuning starts, and the coordinates that it moves in.

Coordinates are in the plant's own scales, so that one step size suits every plant in any units.
"""

import abc
import dataclasses
from typing import Any, ClassVar, Generic, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._capacity import capacity
from ._plant import LineState, Plant
from ._timeline import Timeline
from .policies import HedgingPolicy, PaperPolicy, Policy, TargetPolicy

Point = dict[str, Array]
Kind = TypeVar("Kind", bound=Policy)
_KNOTS = 10
_MOST_REVIEWS = 2000  # further than this from the horizon, a target is constant


def starting_policy(plant: Plant, kind: type[Policy]) -> Policy:
    """A policy of this kind with weights from the plant alone."""
    if kind is PaperPolicy:
        return PaperPolicy.for_plant(plant)
    if kind not in (HedgingPolicy, TargetPolicy):
        return kind()
    scales = jax.tree.map(np.asarray, capacity(plant))
    own = scales.stop.copy()
    if kind is HedgingPolicy:
        # It knows no other way to be ready for an order.
        own[-1] += scales.ahead * (scales.load.max() < 1)
        return HedgingPolicy(_downstream_sum(jnp.minimum(own, 0.8 * scales.room)))
    # A level that cannot be reached has no gradient.
    stock = np.asarray(_downstream_sum(jnp.minimum(own, scales.room / 2)))
    K, W = len(stock), len(plant.workstations.names)
    review = min(float(plant.review), float(plant.horizon))
    last = min(float(plant.horizon), _MOST_REVIEWS * review)
    knots = np.append(0, np.geomspace(min(review, last / _KNOTS), last, _KNOTS - 1))
    hours = np.max(scales.stop / scales.mean)
    fade = 1 - np.exp(-knots / (2 * hours))
    return TargetPolicy(
        knots=knots,
        stock=np.outer(stock, fade),
        reaction=np.tile(fade, (K, 1)),
        down=np.zeros((K, W)),
        risk=np.zeros((K, K)),
        pm=np.zeros((K, K)),
        pm_lead=np.full(K, 3 * hours),
        neighbours=np.zeros((K, 3)),
        pace=np.full(K, 0.9 * scales.mean.min()),
        cushion=stock,
        # Together these close a gap to the target in exactly one review.
        effort=np.full(K, review**2),
        salvage=np.full(K, review),
    )


def shortened(plant: Plant, policy: Policy, start: LineState | None) -> Plant:
    """The plant to tune on: a very long run of a steady line teaches no more than its last part."""
    if isinstance(policy, PaperPolicy) or not Timeline.of(plant).constant:
        return plant
    scales, now = capacity(plant), 0.0 if start is None else float(start.time)
    hours = max(_MOST_REVIEWS * float(plant.review), 500 * float(np.max(scales.stop / scales.mean)))
    share = hours / (float(plant.horizon) - now)
    if share > 0.5:
        return plant
    plant = dataclasses.replace(plant, horizon=jnp.full_like(plant.horizon, now + hours))
    if isinstance(policy, TargetPolicy):
        return plant
    # A rule that ignores the time trades the costs at the horizon against all the hours before.
    return eqx.tree_at(
        lambda p: (p.costs.shortfall, p.weights.salvage), plant, replace_fn=lambda x: share * x
    )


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
        return dataclasses.replace(self.start, stock=_downstream_sum(own))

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
            "stock": _downstream_sum((own + unit * point["stock"]) * level),
            "cushion": start.cushion + _downstream_sum(self.unit * point["cushion"]),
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


def _downstream_sum(own: Array) -> Array:
    return jax.lax.cumsum(own, reverse=True)
