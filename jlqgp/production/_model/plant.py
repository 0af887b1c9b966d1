"""The line as arrays. Times are in hours from the start of the plan, rates in pieces an hour.

An optional field is None when no stage or workstation uses it. That is visible while tracing, so a
plant pays only for the features it has.
"""

import dataclasses
from collections.abc import Iterable
from datetime import datetime

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.tracing import is_traced
from jlqgp.production._errors import InputError

UP, FAILED, MAINTENANCE = 0, 1, 2
PLANNED_STOP = 3  # shown in schedules; a `LineState` does not need it, since the plant gives it


class Record(eqx.Module):
    """The base of a plant's parts. It copies NumPy arrays, which their owner could edit later."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            if isinstance(value := getattr(self, field.name), np.ndarray):
                setattr(self, field.name, value.copy())


class Workstations(Record):
    """Every workstation of the line, stage by stage. Each field has one entry a workstation.

    The fields from `weibull_shape` on are None if no workstation uses them.

    Attributes:
        names: the workstations' names, which also seed their random draws.
        stage: the index of each one's stage, counted from 0 and never decreasing.
        rate: the most pieces that it can start in an hour.
        age: its age at time 0, in hours of operation.
        max_life: the longest life, if its life is uniformly distributed; otherwise inf.
        mtbf: the mean life, if it is exponential or Weibull. It is inf if the life is uniform, or
            if the workstation never fails.
        mttr: the mean time to repair it. It is positive even if the workstation never fails.
        pm_interval: the age at which preventive maintenance (PM) starts; inf for no PM.
        pm_duration: the mean length of a PM, which may be 0.
        weibull_shape: the shape of the life's distribution. 1 is exponential, and more is wear-out.
        pm_capacity: the share of its rate that it keeps during PM.
        age_after_repair, age_after_pm: the share of its age that it keeps after such a stop.
        repair_cv, pm_cv: the coefficient of variation of the stop's gamma-distributed length. 1 is
            exponential, and 0 is fixed.
        ages_by_usage: whether its age grows at its utilisation, and not whenever it is up.
        random_pm: whether PM starts at an age drawn uniformly up to `pm_interval`.
        needs_crew: whether its repairs take one of the plant's crews. A PM always does.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    stage: tuple[int, ...] = eqx.field(static=True)
    rate: Float[Array, " W"]
    age: Float[Array, " W"]
    max_life: Float[Array, " W"]
    mtbf: Float[Array, " W"]
    mttr: Float[Array, " W"]
    pm_interval: Float[Array, " W"]
    pm_duration: Float[Array, " W"]
    weibull_shape: Float[Array, " W"] | None = None
    pm_capacity: Float[Array, " W"] | None = None
    age_after_repair: Float[Array, " W"] | None = None
    age_after_pm: Float[Array, " W"] | None = None
    repair_cv: Float[Array, " W"] | None = None
    pm_cv: Float[Array, " W"] | None = None
    ages_by_usage: Bool[Array, " W"] | None = None
    random_pm: Bool[Array, " W"] | None = None
    needs_crew: Bool[Array, " W"] | None = None


class FailureKinds(Record):
    """The ways in which workstations fail, besides that of their own `mtbf` or `max_life`.

    Each field has one entry a kind. A kind has an age of its own, which grows while its workstation
    is up. Its repair resets that age alone, and a PM resets every age of the workstation.

    Attributes:
        names: the kinds' names. Those of one workstation differ.
        workstation: the index of each one's workstation, never decreasing.
        mtbf, weibull_shape: the mean and the shape of its life.
        mttr, repair_cv: the mean and the coefficient of variation of its repair time.
        needs_crew: whether its repair takes one of the plant's crews.
        cost: the bill for one such failure; NaN for the plant's `costs.repair`.
        age: its age at time 0.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    workstation: tuple[int, ...] = eqx.field(static=True)
    mtbf: Float[Array, " F"]
    weibull_shape: Float[Array, " F"]
    mttr: Float[Array, " F"]
    repair_cv: Float[Array, " F"]
    needs_crew: Bool[Array, " F"]
    cost: Float[Array, " F"]
    age: Float[Array, " F"]


class PlannedStops(Record):
    """Periods on fixed dates in which a workstation makes nothing, and neither ages nor fails.

    Attributes:
        workstation: the index of the workstation of each stop.
        begins, ends: its times on the clock. Stops may overlap.
    """

    workstation: Int[Array, " stops"]
    begins: Float[Array, " stops"]
    ends: Float[Array, " stops"]


class Stages(Record):
    """The stages in series. Each field has one entry a stage.

    The fields from `buffer` on are None if no stage uses them.

    Attributes:
        names: the stages' names, in the order in which pieces pass through them.
        holding_cost: the cost of one piece waiting after the stage for one hour.
        stock: the pieces after the stage at time 0; negative on the last stage for a backlog.
        buffer: the most pieces that can wait after the stage; inf for no limit.
        good_share: the yield, the share of the pieces started that come out good.
        noise: the standard deviation of its output, in pieces per square root of an hour.
        end_stock: the pieces to have after the stage at the horizon.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    holding_cost: Float[Array, " K"]
    stock: Float[Array, " K"]
    buffer: Float[Array, " K"] | None = None
    good_share: Float[Array, " K"] | None = None
    noise: Float[Array, " K"] | None = None
    end_stock: Float[Array, " K"] | None = None


class Demand(Record):
    """What customers take from the last stage: a rate that changes in steps, and dated orders.

    Attributes:
        starts: the time at which each step begins, increasing from 0.
        rates: the pieces an hour in each step. Demand goes on outside working time.
        due: the time at which each order is due, in order, up to the horizon; 0 if it is overdue.
            Orders that are due together are served in this order.
        quantity: the pieces in each order.
        order_names: the name of each order.
        late_fee: what each order costs if it is late, or None if no order has such a fee.
    """

    starts: Float[Array, " steps"]
    rates: Float[Array, " steps"]
    due: Float[Array, " orders"]
    quantity: Float[Array, " orders"]
    order_names: tuple[str, ...] = eqx.field(static=True)
    late_fee: Float[Array, " orders"] | None = None


class Calendar(Record):
    """Working time, as periods inside the horizon, in order, that neither touch nor overlap.

    Attributes:
        opens: the time at which each period begins.
        closes: the time at which it ends.
    """

    opens: Float[Array, " periods"]
    closes: Float[Array, " periods"]


class ExtraShifts(Record):
    """The price of shifts on single dates. Their hours are part of the `Calendar` already.

    Attributes:
        opens, closes: the times of each, inside the horizon.
        cost: what each costs.
    """

    opens: Float[Array, " extra"]
    closes: Float[Array, " extra"]
    cost: Float[Array, " extra"]


class Excused(Record):
    """The misses that a service level does not count. They cost as much as any other.

    Attributes:
        orders: for each order, whether it may be late.
        horizon: whether the line may end short of demand.
    """

    orders: Bool[Array, " orders"]
    horizon: Bool[Array, ""]


class Costs(Record):
    """What the plant pays, besides the holding costs of its stages.

    Attributes:
        backlog: for each finished piece that is late, for each hour.
        shortfall: for each finished piece that is still owed at the horizon.
        repair: for each failure.
        maintenance: for each PM.
    """

    backlog: Float[Array, ""]
    shortfall: Float[Array, ""]
    repair: Float[Array, ""]
    maintenance: Float[Array, ""]


class Weights(Record):
    """The weights of the paper's cost (25), one value a stage.

    They define the `tracking` metric, and are the default weights of `PaperPolicy`. Below, s is the
    stage's surplus, its output less demand so far.

    Attributes:
        salvage: the weight on ½ s² at the horizon.
        effort: the weight on ½ u², where u is the correction to the stage's rate.
        shortfall: the cost of each piece by which s is below 0, for each hour.
        surplus: the cost of each piece by which s is above 0, for each hour.
    """

    salvage: Float[Array, " K"]
    effort: Float[Array, " K"]
    shortfall: Float[Array, " K"]
    surplus: Float[Array, " K"]


class Plant(Record):
    """A production line with its demand and costs, as `read_plant` returns it.

    It is an immutable pytree of arrays, in hours and pieces. Make a changed copy with
    `equinox.tree_at`. New values cause no recompilation, but they are not checked as a file's are.
    `help` on a part, such as `plant.workstations`, describes that part's fields.

    Attributes:
        horizon: how many hours ahead the plan goes.
        demand: the demand rate and the dated orders.
        stages: each stage's name, holding cost, opening stock, buffer size, yield and noise.
        workstations: each workstation's name, stage, top rate, life, repairs and maintenance.
        costs: the prices of backlog, of a final shortfall, of repairs and of maintenance.
        weights: the weights of the paper's cost, which define the `tracking` metric.
        buffer_clear_time: the hours over which `PaperPolicy` uses up the buffers after a repair.
        review: the hours between the regular plans of `TargetPolicy`. Noise is added four times in
            each such period. Under `QuotaPolicy`, a repair of this length counts as a long stop.
        calendar: the working time, or None to work around the clock.
        crews: how many repairs and PMs can go on at once, or None for no limit.
        start: the date and time of hour 0, or None if the plant file gives none.
        on_off: whether workstations run at their top rate or not at all. `plan` then defaults to
            `QuotaPolicy`.
        handovers: the times at which one shift follows another with no break between them. None
            stands for every multiple of 8 hours.
        failure_kinds: further kinds of failure of the workstations, or None.
        planned_stops: stops on fixed dates, or None.
        extra_shifts: the price of shifts on single dates, or None.
        excused: what a service level leaves out. `plan` and `compare` set it on a copy of their
            own, and a plant file has none.

    Example:
        >>> import equinox as eqx
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> plant.workstations.names, plant.workstations.mttr.tolist()
        (('1.1', '2.1'), [3.0, 2.5])
        >>> quicker = eqx.tree_at(lambda p: p.workstations.mttr, plant, plant.workstations.mttr / 2)
        >>> quicker.workstations.mttr.tolist()
        [1.5, 1.25]
    """

    horizon: Float[Array, ""]
    demand: Demand
    stages: Stages
    workstations: Workstations
    costs: Costs
    weights: Weights
    buffer_clear_time: Float[Array, ""]
    review: Float[Array, ""]
    calendar: Calendar | None = None
    crews: int | None = eqx.field(static=True, default=None)
    start: datetime | None = eqx.field(static=True, default=None)
    on_off: bool = eqx.field(static=True, default=False)
    handovers: Float[Array, " handovers"] | None = None
    failure_kinds: FailureKinds | None = None
    planned_stops: PlannedStops | None = None
    extra_shifts: ExtraShifts | None = None
    excused: Excused | None = None


def _as_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    """A static field must be hashable, which a list is not."""
    if names is None:
        return None
    return (names,) if isinstance(names, str) else tuple(names)


class LineState(Record):
    """The state of the line at one moment, from which a plan, simulation or replay can start.

    Get one from `LineState.initial`, `read_status` or `Replay.state`.

    Attributes:
        time: the hours since the plant's time 0. A start must lie before the horizon.
        stock: the pieces after each stage; negative on the last stage for a backlog.
        status: for each workstation, 0 if it is up, 1 if it has failed and 2 if it is in preventive
            maintenance.
        age: each workstation's age, in hours of operation.
        since: when each workstation's present stop began; NaN if it is up or the time is unknown.
            None is NaN for all.
        until: when each present stop will end, in the same form. An unknown end is drawn at random.
        rates: the pieces an hour that each stage goes on starting until the policy next plans. With
            None the policy plans at once.
        timer: when the buffer timer of `PaperPolicy` runs out, or None if it is not running.
        failure: for each failed workstation, the index of its failure in `plant.failure_kinds`. −1
            leaves the kind open, as None does for all. It is then taken to be the workstation's
            own, or if it has none, that with the longest repairs.
        failure_ages: the age of each of `plant.failure_kinds`. With None, each has the age of its
            workstation.
        shipped: the names of the orders that have left. Any other order is still owed in full, even
            if it is overdue, and `stock` includes the pieces that wait for it. With None, those
            that were due by `time` are taken to have left.

    Example:
        >>> import dataclasses
        >>> import jax
        >>> from jlqgp import production
        >>> jax.config.update("jax_enable_x64", True)
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> state = production.LineState.initial(plant)
        >>> state = dataclasses.replace(state, status=state.status.at[1].set(1))  # 2.1 has failed
        >>> state.status.tolist(), state.stock.tolist()
        ([0, 1], [0.0, 0.0])
    """

    time: Float[Array, ""]
    stock: Float[Array, " K"]
    status: Int[Array, " W"]
    age: Float[Array, " W"]
    since: Float[Array, " W"] | None = None
    until: Float[Array, " W"] | None = None
    rates: Float[Array, " K"] | None = None
    timer: Float[Array, ""] | None = None
    failure: Int[Array, " W"] | None = None
    failure_ages: Float[Array, " F"] | None = None
    shipped: tuple[str, ...] | None = eqx.field(static=True, default=None, converter=_as_names)

    @classmethod
    def initial(cls, plant: Plant) -> "LineState":
        """Make the state in which a plant begins.

        Args:
            plant: the line, whose own ages and opening stocks are used.

        Returns:
            The state at time 0, with every workstation up.
        """
        age, kinds = plant.workstations.age, plant.failure_kinds
        time, status = jnp.zeros_like(plant.horizon), jnp.full(age.shape, UP, int)
        return cls(time, plant.stages.stock, status, age, failure_ages=kinds and kinds.age)

    def check(self, plant: Plant) -> None:
        """Check that a run of this plant can start from the state.

        Args:
            plant: the line that the state should belong to.

        Returns:
            None, if the state fits.

        Raises:
            InputError: a field has the wrong shape for the plant, or `time` is negative or not
                before the horizon. A time that JAX is tracing is not checked.
        """
        stages, stations = plant.stages.stock.shape, plant.workstations.rate.shape
        shapes = {"stock": stages, "rates": stages, "time": (), "timer": ()}
        shapes["failure_ages"] = plant.failure_kinds.age.shape if plant.failure_kinds else (0,)
        for field in (field.name for field in dataclasses.fields(self)):
            value, shape = getattr(self, field), shapes.get(field, stations)
            if value is not None and field != "shipped" and jnp.shape(value) != shape:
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


class Stops(Record):
    """Recorded stops in order of time, as `read_events` returns them for `replay`.

    The stops of one workstation never overlap.

    Attributes:
        time: when each stop begins.
        workstation: the index of its workstation in the plant.
        status: 1 for a failure and 2 for preventive maintenance.
        duration: its length in hours on the clock, working or not; inf if it does not end.
    """

    time: Float[Array, " stops"]
    workstation: Int[Array, " stops"]
    status: Int[Array, " stops"]
    duration: Float[Array, " stops"]
