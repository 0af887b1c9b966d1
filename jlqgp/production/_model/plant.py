"""The line as arrays. Times are in hours from the start of the plan, rates in pieces an hour.

An optional field is None when no stage or workstation uses it. That is visible while tracing, so a
plant pays only for the features it has.
"""

from datetime import datetime

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError

UP, FAILED, MAINTENANCE = 0, 1, 2


class Workstations(eqx.Module):
    """Every workstation of the line, stage by stage, one entry each."""

    names: tuple[str, ...] = eqx.field(static=True)
    stage: tuple[int, ...] = eqx.field(static=True)  # from 0, never decreasing
    rate: Float[Array, " W"]
    age: Float[Array, " W"]
    max_life: Float[Array, " W"]  # inf where life is not uniform
    mtbf: Float[Array, " W"]  # inf where life is uniform, or where it never fails
    mttr: Float[Array, " W"]  # positive, also where it never fails
    pm_interval: Float[Array, " W"]  # inf for no PM
    pm_duration: Float[Array, " W"]  # may be 0
    weibull_shape: Float[Array, " W"] | None = None  # 1 is exponential
    pm_capacity: Float[Array, " W"] | None = None
    age_after_repair: Float[Array, " W"] | None = None
    age_after_pm: Float[Array, " W"] | None = None
    repair_cv: Float[Array, " W"] | None = None  # 1 is exponential, 0 is fixed
    pm_cv: Float[Array, " W"] | None = None
    ages_by_usage: Bool[Array, " W"] | None = None
    random_pm: Bool[Array, " W"] | None = None


class Stages(eqx.Module):
    """The stages in series. Stock, room and holding cost are those of the pieces after a stage."""

    names: tuple[str, ...] = eqx.field(static=True)
    holding_cost: Float[Array, " K"]
    stock: Float[Array, " K"]  # at time 0; negative on the last stage for a backlog
    buffer: Float[Array, " K"] | None = None  # inf for unlimited room
    good_share: Float[Array, " K"] | None = None  # the yield
    noise: Float[Array, " K"] | None = None  # pieces per square root of an hour


class Demand(eqx.Module):
    """A rate in steps, which runs on outside working time, and dated orders in order of time."""

    starts: Float[Array, " steps"]  # increasing, and the first is 0
    rates: Float[Array, " steps"]
    due: Float[Array, " orders"]  # in (0, horizon]
    quantity: Float[Array, " orders"]
    order_names: tuple[str, ...] = eqx.field(static=True)


class Calendar(eqx.Module):
    """Working time as spells that neither touch nor overlap, in order, inside the horizon."""

    opens: Float[Array, " spells"]
    closes: Float[Array, " spells"]


class Costs(eqx.Module):
    """What the plant pays, beside the holding costs of its stages."""

    backlog: Float[Array, ""]  # a piece and hour
    shortfall: Float[Array, ""]  # a piece, at the horizon
    repair: Float[Array, ""]  # a failure
    maintenance: Float[Array, ""]  # a PM


class Weights(eqx.Module):
    """The weights of the paper's cost (25), one value a stage."""

    salvage: Float[Array, " K"]
    effort: Float[Array, " K"]
    shortfall: Float[Array, " K"]
    surplus: Float[Array, " K"]


class Plant(eqx.Module):
    """A production line with its demand and costs, as `read_plant` returns it."""

    horizon: Float[Array, ""]
    demand: Demand
    stages: Stages
    workstations: Workstations
    costs: Costs
    weights: Weights
    buffer_clear_time: Float[Array, ""]
    review: Float[Array, ""]
    calendar: Calendar | None = None  # None works around the clock
    crews: int | None = eqx.field(static=True, default=None)  # None is a crew for every stop
    start: datetime | None = eqx.field(static=True, default=None)  # the date of time 0


class LineState(eqx.Module):
    """The floor at one moment, from which a plan, a simulation or a replay can start."""

    time: Float[Array, ""]
    stock: Float[Array, " K"]  # pieces after each stage; negative on the last for a backlog
    status: Int[Array, " W"]  # UP, FAILED or MAINTENANCE
    age: Float[Array, " W"]
    since: Float[Array, " W"] | None = None  # when each stop began; NaN where up or unknown
    until: Float[Array, " W"] | None = None  # when each stop will end; NaN where up or unknown
    rates: Float[Array, " K"] | None = None  # rates to hold until the next plan; None plans at once
    timer: Float[Array, ""] | None = None  # when the buffer timer runs out, if it is running

    @classmethod
    def initial(cls, plant: Plant) -> "LineState":
        """Time 0, with every workstation up and the plant's own ages and stocks."""
        age = plant.workstations.age
        return cls(
            jnp.zeros_like(plant.horizon), plant.stages.stock, jnp.full(age.shape, UP, int), age
        )

    def check(self, plant: Plant) -> None:
        """Refuse a state of another line, or one from outside the horizon."""
        stages, stations = plant.stages.stock.shape, plant.workstations.rate.shape
        shapes = {"stock": stages, "rates": stages, "time": (), "timer": ()}
        for field in ("time", "stock", "status", "age", "since", "until", "rates", "timer"):
            value, shape = getattr(self, field), shapes.get(field, stations)
            if value is not None and jnp.shape(value) != shape:
                raise InputError(
                    f"LineState.{field} has shape {jnp.shape(value)}, but this plant needs "
                    f"{shape}. Start from LineState.initial(plant), or use read_status."
                )
        if is_traced((self.time, plant.horizon)):
            return
        if not 0 <= float(self.time) < float(plant.horizon):
            raise InputError(
                f"LineState.time is {float(self.time):g}. Give a time from 0 to before the "
                f"horizon, {float(plant.horizon):g}."
            )


class Stops(eqx.Module):
    """Recorded stops in order of time. Those of one workstation never overlap."""

    time: Float[Array, " stops"]
    workstation: Int[Array, " stops"]  # an index into the plant's workstations
    status: Int[Array, " stops"]  # FAILED or MAINTENANCE
    duration: Float[Array, " stops"]  # hours on the clock; inf for one that does not end
