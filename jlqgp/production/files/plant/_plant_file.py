"""Read a plant file and check it as a whole, without JAX."""

from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

import numpy as np
from jaxtyping import Float

from jlqgp.production._common import limits
from jlqgp.production._common.notes import warn
from jlqgp.production._common.when import both_ways
from jlqgp.production._common.words import quote
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import SHIFT_HOURS
from jlqgp.production._model.station_figures import count_stops, find_conflict
from jlqgp.production._model.workload import Workload
from jlqgp.production.files.text._quantities import WORKING_DAY, in_days
from jlqgp.production.files.text._source import FilePath, read_toml

from ._calendar import CalendarSection, ExtraShiftSection, read_calendar
from ._fields import check_format, refuse_duplicates, validate
from ._orders import complete_orders
from ._schema import (
    DemandStepSection,
    InheritedFields,
    OrderSection,
    PlantFile,
    StageSection,
    WorkstationSection,
)
from ._working_time import complete_extra_shifts, complete_stops, handovers, working_spells
from ._workstation_table import add_table


@dataclass(frozen=True)
class CheckedPlant:
    """A valid plant with every default filled in. Times are hours from 0.

    Attributes:
        file: the sections of the file, with its workstation tables merged in.
        start: the date of time 0, if there is one.
        spells: the intervals of working time, or None if the plant never closes.
        expected_events: roughly how many events one simulated path has.
        handovers: when one shift follows another within a spell, or None for every 8 hours.
        extra_shifts: the extra shifts, cut to the horizon.
        later_orders: the orders of the order book that are left out, being past the horizon.
        unread_columns: the headers of the order book's columns that are not read.
    """

    file: PlantFile
    start: datetime | None
    spells: Float[np.ndarray, "spells 2"] | None
    expected_events: float
    handovers: Float[np.ndarray, " handovers"] | None
    extra_shifts: list[ExtraShiftSection]
    later_orders: list[OrderSection]
    unread_columns: list[str]

    @property
    def total_demand(self) -> float:
        steps = self.file.demand
        orders = self.file.order
        ends = [*(step.start for step in steps[1:]), self.file.horizon]
        by_rate = sum(s.rate * (end - s.start) for s, end in zip(steps, ends, strict=True))
        return by_rate + sum(order.quantity for order in orders)

    @property
    def working_hours(self) -> float:
        return float(np.diff(self.working_time).sum())

    @property
    def working_time(self) -> Float[np.ndarray, "spells 2"]:
        return np.array([[0.0, self.file.horizon]]) if self.spells is None else self.spells

    @property
    def workload(self) -> Workload:
        file = self.file
        stations = [station for stage in file.stage for station in stage.workstation]
        return Workload(
            stages=len(file.stage),
            clocks=sum(1 + len(station.failure) for station in stations),
            stops=sum(count_stops(station, file.horizon) for station in stations),
            known=len(file.order)
            + len(file.demand)
            + 2 * (len(self.working_time) + len(file.stop)),
            reviews=file.horizon / file.review,
            shifts=file.horizon / SHIFT_HOURS,
            noisy=any(stage.noise for stage in file.stage),
        )


def load_plant(path: FilePath) -> CheckedPlant:
    """Read and validate a plant file, and fill in its defaults."""
    document = read_toml(path)
    if not document:
        raise InputError(
            f"{path}: the file is empty. `jlqgp init` writes an example to start from."
        )
    check_format(document, path, newest=1)
    calendar = read_calendar(document, path)
    file = validate(PlantFile, document, str(path), calendar.start)
    if not 1 / limits.MAGNITUDE < file.horizon <= limits.HORIZON:
        raise InputError(
            f"{path}: horizon: {both_ways(file.horizon, calendar.start)} is out of range. "
            f"Give a time after the start, within the limit of {limits.HORIZON:,.0f} hours."
        )
    _complete_stages(file, path, calendar)
    _complete_demand(file, path, calendar.start)
    left_out = complete_orders(file, path, calendar.start)
    complete_stops(file, path, calendar.start)
    events = _expected_events(file, calendar, path)
    spells = working_spells(calendar, file.horizon, path)
    if calendar.limits_work:
        _warn_of_days(document, path)
    shifts = handovers(calendar, file), complete_extra_shifts(calendar, file.horizon, path)
    plant = CheckedPlant(file, calendar.start, spells, events, *shifts, *left_out)
    # The default weights scale with the mean rate of demand. With no demand, the capacity of the
    # slowest stage stands in for it.
    least_capacity = min(sum(station.rate for station in stage.workstation) for stage in file.stage)
    demand = plant.total_demand / file.horizon or least_capacity
    for weights in (stage.weights for stage in file.stage):
        weights.salvage = 10 / demand if weights.salvage is None else weights.salvage
        weights.effort = weights.effort or 10 * file.horizon / demand
    return plant


def _complete_stages(file: PlantFile, path: FilePath, calendar: CalendarSection) -> None:
    """Name the stages, merge in the tables, pass inherited fields down, and check the result."""
    for k, stage in enumerate(file.stage):
        stage.name = stage.name or f"Stage {k + 1}"
    refuse_duplicates("stage", (stage.name for stage in file.stage), path)
    refuse_duplicates("workstation", (w.name for s in file.stage for w in s.workstation), path)
    places: dict[str, str] = {}
    for source in file.workstations:
        places |= add_table(file, source, path, calendar.limits_work)
    if not file.stage:
        raise InputError(
            f"{path}: the field stage is missing. Add a [[stage]] with its workstations."
        )
    count = sum(len(stage.workstation) for stage in file.stage)
    limits.check_count(count, limits.WORKSTATIONS, "workstations", path)
    for stage in file.stage:
        place = f"{path}: stage {quote(stage.name)}"
        if message := _stage_error(stage, last=stage is file.stage[-1]):
            raise InputError(f"{place}: {message}")
        for station in stage.workstation:
            for field in InheritedFields.model_fields.keys() - station.model_fields_set:
                source = stage if field in stage.model_fields_set else file
                setattr(station, field, getattr(source, field))
            own_place = places.get(station.name, f"{place}, workstation {quote(station.name)}")
            if message := find_conflict(station):
                raise InputError(f"{own_place}: {message}")
            _complete_failures(station, own_place)


def _complete_failures(station: WorkstationSection, place: str) -> None:
    """Name a workstation's kinds of failure, and give them its age and spread of repair times."""
    for number, kind in enumerate(station.failure, 1):
        kind.name = kind.name or f"Failure {number}"
        for field in {"age", "repair_cv", "crew"} - kind.model_fields_set:
            setattr(kind, field, getattr(station, field))
    refuse_duplicates("failure", (kind.name for kind in station.failure), place)


def _stage_error(stage: StageSection, last: bool) -> str | None:
    """What is wrong with a stage's fields taken together, or None."""
    if not stage.workstation:
        return "it has no workstation. Add one, or remove the stage."
    if stage.stock < 0 and not last:
        return f"stock {stage.stock:g} is a backlog, which only the last stage has. Give 0 or more."
    for field, pieces in (("stock", stage.stock), ("end_stock", stage.end_stock)):
        if pieces > stage.buffer:
            return f"{field} {pieces:g} does not fit the buffer of {stage.buffer:g}. Change one."
    return None


def _complete_demand(file: PlantFile, path: FilePath, start: datetime | None) -> None:
    """Sort the steps of demand, drop those past the horizon, and make the first start at 0."""
    if not (file.demand or file.order or file.orders):
        raise InputError(
            f"{path}: the field demand is missing. Add it, in pieces an hour, or add an [[order]]."
        )
    steps = sorted(file.demand, key=lambda step: step.start)
    for a, b in pairwise(steps):
        if a.start == b.start:
            raise InputError(
                f"{path}: demand: two steps are from {both_ways(a.start, start)}. Keep one."
            )
    if steps and steps[0].start < 0:
        first = both_ways(steps[0].start, start)
        raise InputError(f"{path}: demand: from {first} is before the start. Write from = 0.")
    if late := [step for step in steps if step.start >= file.horizon]:
        first = both_ways(late[0].start, start)
        warn(f"{path}: demand: the steps from {first} on are past the horizon, and left out.")
    file.demand = steps[: len(steps) - len(late)]
    if not file.demand or file.demand[0].start > 0:
        if file.demand:
            first = both_ways(steps[0].start, start)
            warn(
                f"{path}: demand: it is 0 until {first}. To change that, add a step with from = 0."
            )
        file.demand.insert(0, DemandStepSection.model_validate({"from": 0, "rate": 0}))


def _expected_events(file: PlantFile, calendar: CalendarSection, path: FilePath) -> float:
    """Estimate the events on one path, and refuse a plant that would take too long to simulate."""
    horizon = file.horizon
    shifts = len(calendar.shifts) if calendar.limits_work else 0
    # Each source of events stands under its remedy, so that the message can name the largest. A
    # shift and a stop are two events each: a start and an end.
    causes = {
        "Raise review": horizon / file.review,
        "Merge shifts": 2 * shifts * horizon / 24,
        "Merge planned stops": 2 * len(file.stop),
        "Merge orders": len(file.order) + len(file.demand) - 1,
    }
    for w in (station for stage in file.stage for station in stage.workstation):
        stops = count_stops(w, horizon)
        causes[f"Check that the times of workstation {quote(w.name)} are in hours"] = 2 * stops
    if (events := sum(causes.values())) > limits.EVENTS:
        raise InputError(
            f"{path}: a path would have about {events:,.0f} events, more than the limit of "
            f"{limits.EVENTS:,}. {max(causes, key=causes.__getitem__)}, or shorten the horizon."
        )
    return events


def _warn_of_days(document: Document, path: FilePath) -> None:
    """Warn once if a workstation's value is in days, which with shifts are not calendar days."""
    for stage in _entries(document.get("stage", [])):
        for station in _entries(stage.get("workstation", [])):
            for field, value in station.items():
                if field != "name" and in_days(value):
                    warn(f"{path}: workstation {quote(station['name'])}, {field}: {WORKING_DAY}")
                    return


def _entries(value: Document | list[Document]) -> list[Document]:
    """A list of TOML tables, where a single one may stand without brackets."""
    return value if isinstance(value, list) else [value]
