"""Convert validated files to JAX arrays. Import this late: it loads JAX.

Arrays are made by `device_put`, because `jnp.asarray` compiles a program for each new shape.
"""

import math
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Array

from jlqgp.production._fitting.events import Event
from jlqgp.production._model.plant import (
    FAILED,
    MAINTENANCE,
    Calendar,
    Costs,
    Demand,
    ExtraShifts,
    FailureKinds,
    PlannedStops,
    Plant,
    Stages,
    Stops,
    Weights,
    Workstations,
)
from jlqgp.production.files.plant._plant_file import CheckedPlant
from jlqgp.production.files.plant._schema import StopSection, WorkstationSection


def floats(values: float | Iterable[float | None]) -> Array:
    """An array of JAX's default float, with NaN for None."""
    return jax.device_put(np.array(values if isinstance(values, float | int) else [*values], float))


def integers(values: Iterable[int]) -> Array:
    return jax.device_put(np.array([*values], int))


def _none_if_all(default: float | bool, values: Iterable[float] | Iterable[bool]) -> Array | None:
    """An optional field as an array, or None if every value is the default."""
    array = np.array([*values], type(default))
    return None if np.all(array == default) else jax.device_put(array)


def to_plant(description: CheckedPlant) -> Plant:
    file = description.file
    spells = description.spells
    stages = file.stage
    stations = [station for stage in stages for station in stage.workstation]
    extra = [(shift.opens, shift.closes, shift.cost) for shift in description.extra_shifts]
    return Plant(
        horizon=floats(file.horizon),
        demand=Demand(
            starts=floats(step.start for step in file.demand),
            rates=floats(step.rate for step in file.demand),
            due=floats(order.due for order in file.order),
            quantity=floats(order.quantity for order in file.order),
            order_names=tuple(order.name for order in file.order),
            late_fee=_none_if_all(0.0, (order.late_fee for order in file.order)),
        ),
        stages=Stages(
            names=tuple(stage.name for stage in stages),
            holding_cost=floats(stage.holding_cost for stage in stages),
            stock=floats(stage.stock for stage in stages),
            buffer=_none_if_all(math.inf, (stage.buffer for stage in stages)),
            good_share=_none_if_all(1.0, (stage.good_share for stage in stages)),
            noise=_none_if_all(0.0, (stage.noise for stage in stages)),
            end_stock=_none_if_all(0.0, (stage.end_stock for stage in stages)),
        ),
        workstations=Workstations(
            names=tuple(w.name for w in stations),
            stage=tuple(k for k, stage in enumerate(stages) for _ in stage.workstation),
            rate=floats(w.rate for w in stations),
            age=floats(w.age for w in stations),
            max_life=floats(w.max_life or math.inf for w in stations),
            mtbf=floats(w.mtbf or math.inf for w in stations),
            mttr=floats(map(_mttr, stations)),
            pm_interval=floats(w.pm_interval for w in stations),
            pm_duration=floats(w.pm_duration or 0.0 for w in stations),
            weibull_shape=_none_if_all(1.0, (w.weibull_shape for w in stations)),
            pm_capacity=_none_if_all(0.0, (w.pm_capacity for w in stations)),
            age_after_repair=_none_if_all(0.0, (w.age_after_repair for w in stations)),
            age_after_pm=_none_if_all(0.0, (w.age_after_pm for w in stations)),
            repair_cv=_none_if_all(1.0, (w.repair_cv for w in stations)),
            pm_cv=_none_if_all(1.0, (w.pm_cv for w in stations)),
            ages_by_usage=_none_if_all(False, (w.aging == "usage" for w in stations)),
            random_pm=_none_if_all(False, (w.pm_timing == "random" for w in stations)),
            needs_crew=_none_if_all(True, (w.crew for w in stations)),
        ),
        costs=Costs(**{name: floats(value) for name, value in file.costs}),
        weights=Weights(
            salvage=floats(stage.weights.salvage for stage in stages),
            effort=floats(stage.weights.effort for stage in stages),
            shortfall=floats(stage.weights.shortfall for stage in stages),
            surplus=floats(stage.weights.surplus for stage in stages),
        ),
        buffer_clear_time=floats(file.buffer_clear_time),
        review=floats(file.review),
        calendar=None if spells is None else Calendar(floats(spells[:, 0]), floats(spells[:, 1])),
        crews=file.crews,
        start=description.start,
        on_off=file.run == "on-off",
        handovers=None if description.handovers is None else floats(description.handovers),
        failure_kinds=_failure_kinds(stations),
        planned_stops=_planned_stops(file.stop, [w.name for w in stations]),
        extra_shifts=ExtraShifts(*map(floats, zip(*extra, strict=True))) if extra else None,
    )


def _mttr(station: WorkstationSection) -> float:
    """Its mean repair time. The model wants a positive one even with no failures of its own."""
    return station.mttr or max((kind.mttr for kind in station.failure), default=1.0)


def _failure_kinds(stations: list[WorkstationSection]) -> FailureKinds | None:
    if not (kinds := [kind for w in stations for kind in w.failure]):
        return None
    numbers = ("mtbf", "weibull_shape", "mttr", "repair_cv", "cost", "age")
    return FailureKinds(
        names=tuple(kind.name for kind in kinds),
        workstation=tuple(j for j, w in enumerate(stations) for _ in w.failure),
        needs_crew=jax.device_put(np.array([kind.crew for kind in kinds])),
        **{field: floats(getattr(kind, field) for kind in kinds) for field in numbers},
    )


def _planned_stops(stops: list[StopSection], names: list[str]) -> PlannedStops | None:
    rows = [(names.index(name), s.begins, s.ends) for s in stops for name in s.workstation]
    if not rows:
        return None
    workstations, begins, ends = zip(*rows, strict=True)
    return PlannedStops(integers(workstations), floats(begins), floats(ends))


def to_stops(events: list[Event]) -> Stops:
    return Stops(
        time=floats(event.time for event in events),
        workstation=integers(event.workstation for event in events),
        status=integers(FAILED if event.failure else MAINTENANCE for event in events),
        duration=floats(event.duration for event in events),
    )
