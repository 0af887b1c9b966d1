"""`check`: a plant file as it was understood, with the load on each stage."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime
from typing import Any

import numpy as np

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
    """The long-run share of its rate that a workstation gives, if every stop renews it at once."""
    life = w.max_life or w.mtbf or math.inf
    if math.isinf(w.pm_interval):
        return 1 / (1 + (w.mttr or 0) / (life / 2 if w.max_life else life))
    ages = np.r_[0, np.geomspace(1e-7 * min(life, w.pm_interval), w.pm_interval, 4000)]
    if w.max_life:
        sound = np.maximum(1 - ages / life, 0)
    else:
        scale = life / math.gamma(1 + 1 / w.weibull_shape)
        sound = np.exp(-(np.minimum(ages / scale, 700 ** (1 / w.weibull_shape)) ** w.weibull_shape))
    if w.pm_timing == "random":
        uptime = np.trapezoid(sound * (1 - ages / w.pm_interval), ages)
        maintained = np.trapezoid(sound, ages) / w.pm_interval
    else:
        uptime, maintained = np.trapezoid(sound, ages), sound[-1]
    in_pm, in_repair = maintained * (w.pm_duration or 0), (1 - maintained) * (w.mttr or 0)
    return float((uptime + w.pm_capacity * in_pm) / (uptime + in_pm + in_repair))
