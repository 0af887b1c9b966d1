"""The closed loop between noise and events, and the Runge–Kutta rules that integrate it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import Scalar

from .columns import Controls, PerPath, RegimeIndices, States, Time
from .controller import Controller, Gains, Memories
from .differences import Widths
from .discontinuities import KERNEL, count_steps, measure_spread
from .events import Events
from .process import Process
from .rates import add_up
from .variate import Terms, Variate


class Rule(NamedTuple):
    """A Runge–Kutta rule in which each stage starts from the slope of the one before."""

    nodes: tuple[float, ...]  # each stage's fraction of the step; the second is always ½
    weights: tuple[float, ...]


MIDPOINT = Rule((0, 1 / 2), (0, 1))
RALSTON = Rule((0, 1 / 2, 3 / 4), (2 / 9, 1 / 3, 4 / 9))  # of order 3


class Point(NamedTuple):
    """What the flow moves."""

    x: States
    memory: Memories | None
    discount: Float[Array, "1 paths"] | None = None  # the factor by which a cost now counts

    def discounted(self, values: Array) -> Array:
        return values if self.discount is None else self.discount[0] * values

    def with_rows(self, rows: Float[Array, "rows paths"]) -> "Point":
        """A point of this form, from the rows of all its parts."""
        parts, form = jax.tree.flatten(self)
        return form.unflatten(jnp.split(rows, np.cumsum([len(part) for part in parts])[:-1]))


class Slopes(NamedTuple):
    """The rate of change of a `Point`, and of what is integrated along with it."""

    point: Point
    cost: PerPath | None
    hazard: PerPath | None  # the total rate of events; None if it is steady
    variate: Terms | None  # the control variates lose what events add to them on average


class Reading(NamedTuple):
    """What all paths share at one time."""

    t: Scalar
    gains: Gains
    variate: Variate | None


class Flow(eqx.Module):
    """The closed loop of all paths, for as long as none has an event or takes a sample."""

    process: Process
    controller: Controller
    regime: RegimeIndices
    held: Controls | None
    label: Int[Array, " paths"] | None = None  # of a subdomain whose control applies everywhere

    def control(self, now: Reading, point: Point) -> Controls:
        if self.held is not None:
            return self.held
        return self.controller.control(
            now.gains, now.t, point.x, point.memory, self.regime, self.label
        )

    def control_at_once(self, now: Reading, point: Point, widths: Widths = None) -> Controls:
        """The control as it is read at one instant, where a step in it counts by a kernel.

        Its `widths` are by default a part of the paths' spread.
        """
        if self.held is not None or not self.controller.has_functions:
            return self.control(now, point)
        given = widths if self.process.widths is None else self.process.widths

        def kernel() -> Point:
            own = jax.tree.map(lambda rows: KERNEL * measure_spread(rows), point)
            return own if given is None else own._replace(x=given)

        return count_steps(
            functools.partial(self.control, now), point, kernel, self.process.dice, "the policy"
        )

    def __call__(
        self, now: Reading, own_time: Time, point: Point, integrands: bool = True
    ) -> Slopes:
        """The slopes at a point. Events are read at each path's `own_time`, and the rest `now`."""
        process, regime, x, u = self.process, self.regime, point.x, self.control(now, point)
        motion = Point(
            process.drift(now.t, x, u, regime),
            self.controller.memory_drift(now.gains, now.t, x, point.memory, u, regime),
            None
            if point.discount is None
            else -process.discount_rate(now.t, x, regime) * point.discount,
        )
        if not integrands:
            return Slopes(motion, None, None, None)
        events, hazard, expected = Events(process), None, None
        if not events.have_steady_rates:
            hazard = jnp.zeros_like(x[0]) + add_up(events.rates(own_time, x, regime))
        if now.variate is not None:
            expected = point.discounted(-now.variate.expected_rate(own_time, x, u, regime))
        cost = point.discounted(process.running_cost(now.t, x, u, regime))
        return Slopes(motion, cost, hazard, expected)


def moved(point: Point, dt: Float[Array, "*paths"] | float, slope: Point) -> Point:
    return jax.tree.map(lambda y, k: y + dt * k, point, slope)


def stages(
    rule: Rule, slopes_at: Callable[[int, Point, bool], Slopes], start: Point, dt: PerPath
) -> list[Slopes]:
    """Each stage's slopes. `slopes_at` takes its number, its point and whether it has weight."""
    found = [slopes_at(0, start, rule.weights[0] != 0)]
    for i in range(1, len(rule.nodes)):
        found.append(slopes_at(i, moved(start, rule.nodes[i] * dt, found[-1].point), True))
    return found


def mean_slopes(rule: Rule, found: Sequence[Slopes]) -> Slopes:
    """The stages' slopes, weighted by the rule."""
    weights, slopes = zip(
        *((w, k) for w, k in zip(rule.weights, found, strict=True) if w), strict=True
    )

    def weighted(*each: Array) -> Array:
        return functools.reduce(jnp.add, (w * k for w, k in zip(weights, each, strict=True)))

    return slopes[0] if len(slopes) == 1 else jax.tree.map(weighted, *slopes)
