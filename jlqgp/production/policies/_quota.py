"""Give each stage a quantity for the shift and a time to start, and run it flat out."""

import dataclasses
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.known import spells
from jlqgp.production._model.line import Line, downstream_sum
from jlqgp.production._model.periods import SHIFT_HOURS, regular_handovers, working_hours
from jlqgp.production._model.plant import Plant
from jlqgp.production._model.standard_form import padded

from ._base import STEADY_REVIEWS, Policy, floats
from ._coordinates import AbstractCoordinates, Point, zeros_like
from ._shift_goals import ShiftGoals
from ._shift_sheet import SheetController

_KNOTS = 8  # knots in a profile that `_start` makes


class QuotaPolicy(Policy):
    """Give each stage a quantity for the shift, and a time to start. Its name is "quota".

    This is the default policy of `plan` for a plant with `run = "on-off"`. It writes a sheet at the
    start of each shift, and after each repair that took `plant.review` hours or more. From its
    start time, a stage runs all its workstations at their top rates, as far as the buffers allow,
    until it has made its quantity or the shift ends. Quantities are whole pieces, and start times
    are multiples of five minutes.

    The quantity brings the stage's surplus, its output less demand so far, to a goal at the end of
    the shift. The goal is the `stock` profile, plus the stock that known demand and known stops
    call for. The start is the latest that still makes the quantity, and each order in its time.

    The weights are not meant to be set by hand: `tune(plant, "quota").policy` and `read_policy`
    give them. Pieces are finished pieces. Below, K counts the stages and n the knots.

    Args:
        knots: (n,) hours before the horizon, rising from 0.
        stock: (K, n) the profile of safety stock, which is linear between the knots.
        pace: (K,) the pieces per working hour to count on when building ahead for later shifts, if
            the stage were as slow as the slowest; positive.
        cushion: (K,) the pieces to have left just after an order is shipped.
        speed: (K,) the share of its capacity to count on when setting the start time; positive.
        lead: (K,) the hours by which to start earlier still.
        reserve: (K,) the surplus below which steady demand must not take the stage before it
            starts.
        pm_interval: each workstation's maintenance interval in hours, to replace the plant's.

    Example:
        One stage ends each shift with 40 pieces, and has half an hour in hand.

        >>> from jlqgp import production
        >>> policy = production.QuotaPolicy(
        ...     knots=[0, 8], stock=[[0, 40]], pace=[25], cushion=[0],
        ...     speed=[1], lead=[0.5], reserve=[0],
        ... )
        >>> policy.name, policy.weights()["lead"]
        ('quota', [0.5])
    """

    knots: Float[Array, " knots"] = eqx.field(converter=floats)
    stock: Float[Array, "K knots"] = eqx.field(converter=floats)
    pace: Float[Array, " K"] = eqx.field(converter=floats)
    cushion: Float[Array, " K"] = eqx.field(converter=floats)
    speed: Float[Array, " K"] = eqx.field(converter=floats)
    lead: Float[Array, " K"] = eqx.field(converter=floats)
    reserve: Float[Array, " K"] = eqx.field(converter=floats)
    name = "quota"
    meaning = "a quantity and a start time for each shift"
    _rank = 1
    _needs_tuning = True
    _plans = "each shift"
    _looks_ahead = True
    _on_off = True
    _horizon_effect = "near the end"

    @classmethod
    def _start(cls, plant: Plant) -> "QuotaPolicy":
        """Hold what a typical stop of each stage loses, and start with such a stop in hand."""
        scales = jax.tree.map(np.asarray, capacity(plant))
        # Half the room, because a level that cannot be reached has no gradient.
        stock = np.cumsum(np.minimum(scales.stop_loss, scales.room / 2)[::-1])[::-1]
        knots = _knots(plant)
        return cls(
            knots=knots,
            stock=np.outer(stock, knots > 0),
            # A little under the bottleneck's capacity, so that building ahead starts in good time.
            pace=np.full(len(stock), 0.9 * scales.mean.min()),
            cushion=stock,
            speed=np.full(len(stock), 0.9),
            lead=np.minimum(scales.stop_loss / scales.mean, SHIFT_HOURS / 8),
            reserve=stock / 2,
        )

    def _coordinates(self, plant: Plant) -> "_QuotaCoordinates":
        return _QuotaCoordinates.around(self, plant)

    def _check(self, plant: Plant) -> None:
        super()._check(plant)
        K, n = len(plant.stages.names), self._require_knots()
        self._require("stock", (K, n), "stage and knot")
        for field in ("pace", "speed"):
            self._require(field, (K,), "stage", "positive")
        for field in ("cushion", "lead", "reserve"):
            self._require(field, (K,), "stage")

    def _solve(self, plant: Plant) -> Float[Array, " handovers"]:
        """There is no LQGP problem to solve, but the shifts must be counted before compiling."""
        if plant.handovers is not None:
            return plant.handovers if is_traced(plant.handovers) else _padded(plant.handovers)
        if is_traced(plant.horizon):
            raise InputError(
                "QuotaPolicy must count the shifts, but JAX is tracing this plant's horizon. Give "
                'the plant shifts or run = "on-off", or keep it out of the arguments of jit.'
            )
        return _padded(regular_handovers(float(plant.horizon)))

    def _handovers(self, solved: Float[Array, " handovers"]) -> Float[Array, " handovers"]:
        return solved

    def _controller(self, line: Line, solved: Float[Array, " handovers"]) -> SheetController:
        profile = self.knots, self.stock
        goals = ShiftGoals.of(line, *profile, self.pace, self.cushion, self.speed)
        return SheetController.of(line, goals, self.speed, self.lead, self.reserve)


def _padded(handovers: Float[Array | np.ndarray, " n"]) -> Float[Array, " handovers"]:
    """With more at an infinite time, so that much the same numbers share one compilation."""
    return floats(padded(handovers, math.inf))


def _knots(plant: Plant) -> Float[np.ndarray, " knots"]:
    """Hours before the horizon, which crowd towards the last working time and skip closed hours.

    They are hours on the clock, so that an extra shift does not move the stocks of earlier days.
    """
    before_horizon = (float(plant.horizon) - spells(plant))[::-1, ::-1]
    worked = working_hours(before_horizon, before_horizon.ravel())
    last = min(worked[-1], STEADY_REVIEWS * float(plant.review))
    marks = np.geomspace(min(SHIFT_HOURS, last / _KNOTS), last, _KNOTS - 1)
    return np.append(0, np.interp(marks, worked, before_horizon.ravel()))


class _QuotaCoordinates(AbstractCoordinates[QuotaPolicy]):
    """Stocks move in units of a typical stop's loss, and start times in hours."""

    def origin(self) -> Point:
        fields = ("stock", "pace", "cushion", "speed", "lead", "reserve")
        return self._zeros(*fields) | {"level": zeros_like(self.unit)}

    def policy(self, point: Point) -> QuotaPolicy:
        start = self.start
        return dataclasses.replace(
            start,
            stock=self._moved_profile(start.stock, point),
            pace=start.pace * jnp.exp(0.3 * point["pace"]),
            cushion=start.cushion + downstream_sum(self.unit * point["cushion"]),
            speed=start.speed * jnp.exp(0.3 * point["speed"]),
            lead=start.lead + 0.5 * point["lead"],
            reserve=start.reserve + downstream_sum(self.unit * point["reserve"]),
        )

    def safer(self, point: Point, shift: float) -> Point:
        # At the last order there is no stock to add, and only an earlier start makes it safer.
        earlier = {"lead": point["lead"] + 2 * shift, "pace": point["pace"] - min(shift, 20) / 4}
        return self._with_more_stock(point, shift) | earlier
