"""`check`: a plant file as it was understood, with the load on each stage."""

import math

import numpy as np

from jlqgp.production._commands.check_result import Check
from jlqgp.production._common.notes import collect_warnings, warn
from jlqgp.production._common.words import quote
from jlqgp.production._documents import Document
from jlqgp.production._model.loads import load, pieces_to_start, tightest
from jlqgp.production._model.periods import hours_available
from jlqgp.production._model.station_figures import compute_availability
from jlqgp.production._model.workload import long_wait
from jlqgp.production.files.text._source import FilePath

from ._plant_file import CheckedPlant, load_plant
from ._schema import InheritedFields, StageSection, WorkstationSection


def check(plant: FilePath) -> Check:
    """Validate a plant file, and return it as it was understood, with the load on each stage.

    This neither simulates nor imports JAX. The loads use each workstation's long-run availability,
    and leave out waiting for a crew, blocking, ageing by use and imperfect repair. A load above 1
    gives a `UserWarning`, and so does a plant that `plan` would take more than a few minutes for.

    Args:
        plant: the path of the plant file.

    Returns:
        A `Check` with every field in hours and pieces, each stage's `load`, and the `bottleneck`.

    Raises:
        InputError: the file, or a table that it names, cannot be read or is not a valid plant. The
            message names the place and the remedy.

    Example:
        >>> from jlqgp import production
        >>> result = production.check(production.init("tandem").plant)
        >>> result.bottleneck, [round(stage["load"], 2) for stage in result.stages]
        ('Stage 2', [0.54, 0.7])
    """
    with collect_warnings() as notes:
        description = load_plant(plant)
        file = description.file
        stages = _stages(description)
        loads = [stage["load"] for stage in stages]
        capacities = [stage["expected_capacity"] for stage in stages]
        bottleneck = stages[tightest(loads, capacities)]["name"]
        if max(loads) > 1:
            share = f"{max(loads):.0%} of" if math.isfinite(max(loads)) else "more than"
            warn(
                f"{plant}: demand is {share} what stage {quote(bottleneck)} "
                "can be expected to make, so expect a shortfall."
            )
        seconds = description.workload.planning_seconds()
        if length := long_wait(seconds):
            warn(
                f"{plant}: plan will take about {length} on two cores, since one run of the line "
                f"has about {description.expected_events:,.0f} events. To shorten it, give plan "
                "--steps 0 --paths 100. Or shorten the horizon, or replace very short stops by a "
                "lower rate."
            )
    return Check(
        horizon=file.horizon,
        start=description.start,
        working_hours=description.working_hours,
        working_time=description.working_time.tolist(),
        demand=[step.model_dump(by_alias=True) for step in file.demand],
        orders=[order.model_dump() for order in file.order],
        total_demand=description.total_demand,
        crews=file.crews,
        review=file.review,
        buffer_clear_time=file.buffer_clear_time,
        costs=file.costs.model_dump(),
        stages=stages,
        bottleneck=bottleneck,
        expected_events=round(description.expected_events),
        warnings=notes,
        run=file.run,
        stops=[stop.model_dump(by_alias=True) for stop in file.stop],
        extra_shifts=[
            x.model_dump(by_alias=True, exclude={"name"}) for x in description.extra_shifts
        ],
        later_orders=[order.model_dump() for order in description.later_orders],
        expected_seconds=round(seconds),
        unread_columns=description.unread_columns,
    )


def _stages(description: CheckedPlant) -> list[Document]:
    """Each stage's fields, capacity and load."""
    file = description.file
    stages = []
    columns = zip(*((s.stock, s.end_stock, s.good_share) for s in file.stage), strict=True)
    to_start = pieces_to_start(description.total_demand, *columns)
    for stage, needed in zip(file.stage, to_start, strict=True):
        stations = [
            _fields(w) | {"availability": compute_availability(w)} for w in stage.workstation
        ]
        expected = [station["rate"] * station["availability"] for station in stations]
        hours = [_working_hours(description, w.name) for w in stage.workstation]
        loads = {
            "capacity": sum(station["rate"] for station in stations),
            "expected_capacity": sum(expected),
            "load": load(needed, float(np.dot(expected, hours))),
            "workstations": stations,
        }
        stages.append(_fields(stage, "workstation", *InheritedFields.model_fields) | loads)
    return stages


def _working_hours(description: CheckedPlant, workstation: str) -> float:
    """A workstation's working time, less its planned stops."""
    stops = [[s.begins, s.ends] for s in description.file.stop if workstation in s.workstation]
    return hours_available(description.working_time, 0.0, np.reshape(stops, (-1, 2)))


def _fields(part: StageSection | WorkstationSection, *left_out: str) -> Document:
    """A section's fields under the file's names, with None for infinity, which JSON lacks."""
    fields = {"name": part.name} | part.model_dump(by_alias=True, exclude=set(left_out))
    return {key: None if value == math.inf else value for key, value in fields.items()}
