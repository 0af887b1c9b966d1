"""`check`: a plant file as it was understood, with the load on each stage."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

from jlqgp.production._model.renewal import Reliability
from jlqgp.production.files.text._notes import collecting, warn
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import quote

from ._plant_file import Description, load_plant
from ._schema import Inherited, Stage, Workstation


@dataclass(frozen=True)
class Check:
    """A plant with every default filled in, in hours and pieces, under its file's field names.

    None stands for no limit, as in `buffer`, and for what does not apply, as in `max_life`.
    """

    horizon: float
    start: datetime | None
    working_hours: float
    working_time: list[list[float]]
    demand: list[dict[str, float]]
    orders: list[dict[str, Any]]
    total_demand: float
    crews: int | None
    review: float
    buffer_clear_time: float
    costs: dict[str, float]
    stages: list[dict[str, Any]]
    bottleneck: str
    expected_events: int
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"start": self.start and self.start.isoformat()}


def check(plant: FilePath) -> Check:
    """Read a plant file, and give it back as it was understood."""
    with collecting() as notes:
        description = load_plant(plant)
        file = description.file
        stages = _stages(description)
        tightest = max(stages, key=lambda stage: (stage["load"], -stage["expected_capacity"]))
        if (load := tightest["load"]) > 1:
            warn(
                f"{plant}: demand is {load:.0%} of what stage {quote(tightest['name'])} "
                "can be expected to make, so expect a shortfall."
            )
    return Check(
        horizon=file.horizon,
        start=description.start,
        working_hours=description.working_hours,
        working_time=[[0.0, file.horizon]]
        if description.spells is None
        else description.spells.tolist(),
        demand=[step.model_dump(by_alias=True) for step in file.demand],
        orders=[order.model_dump() for order in file.order],
        total_demand=description.total_demand,
        crews=file.crews,
        review=file.review,
        buffer_clear_time=file.buffer_clear_time,
        costs=file.costs.model_dump(),
        stages=stages,
        bottleneck=tightest["name"],
        expected_events=round(description.expected_events),
        warnings=notes,
    )


def _stages(description: Description) -> list[dict[str, Any]]:
    stages, needed = [], description.total_demand
    for stage in reversed(description.file.stage):
        needed = max(needed - stage.stock, 0) / stage.good_share
        stations = [_fields(w) | {"availability": _availability(w)} for w in stage.workstation]
        expected = sum(station["rate"] * station["availability"] for station in stations)
        figures = {
            "capacity": sum(station["rate"] for station in stations),
            "expected_capacity": expected,
            "load": needed / (expected * description.working_hours),
            "workstations": stations,
        }
        stages.insert(0, _fields(stage, "workstation", *Inherited.model_fields) | figures)
    return stages


def _fields(part: Stage | Workstation, *left_out: str) -> dict[str, Any]:
    fields = {"name": part.name} | part.model_dump(by_alias=True, exclude=set(left_out))
    return {key: None if value == math.inf else value for key, value in fields.items()}


def _availability(w: Workstation) -> float:
    reliability = Reliability(
        mtbf=w.mtbf or math.inf,
        weibull_shape=w.weibull_shape,
        max_life=w.max_life or math.inf,
        mttr=w.mttr or 0.0,
        pm_duration=w.pm_duration or 0.0,
        random_pm=w.pm_timing == "random",
    )
    return float(reliability.cycle(w.pm_interval).availability(w.pm_capacity))
