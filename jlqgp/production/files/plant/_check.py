"""`check`: a plant file as it was understood, with the load on each stage."""

import math
from dataclasses import asdict, dataclass
from datetime import datetime

from jlqgp.production._documents import Document
from jlqgp.production._model.renewal import Reliability
from jlqgp.production.files.text._notes import collect_warnings, warn
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import quote

from ._plant_file import CheckedPlant, load_plant
from ._schema import InheritedFields, StageSection, WorkstationSection


@dataclass(frozen=True)
class Check:
    """A plant file as `check` understood it, with every default filled in.

    Times are in hours from time 0 and rates in pieces an hour. The keys of the dicts are the file's
    own field names. None stands for no limit, as in `buffer`, and for a field that does not apply,
    as `max_life` beside `mtbf`.

    Attributes:
        horizon: the end of the plan.
        start: the date of time 0, if the calendar gives one.
        working_hours: the total working time up to the horizon.
        working_time: the opening and closing time of each unbroken interval of work.
        demand: the steps of the demand rate, each with `from` and `rate`.
        orders: each order's `name`, `due` and `quantity`, by due time.
        total_demand: the pieces wanted up to the horizon, orders included.
        crews: how many repairs and maintenances can go on at once, or None for no limit.
        review: the time between re-plans.
        buffer_clear_time: the time in which the paper's policy works off a buffer.
        costs: the costs `backlog`, `shortfall`, `repair` and `maintenance`.
        stages: each stage's fields, with its `capacity` when all is up, its long-run
            `expected_capacity`, its `load` (the share of that which demand needs) and its
            `workstations`. Each of those has its fields and its long-run `availability`.
        bottleneck: the name of the stage with the highest load.
        expected_events: roughly how many events one simulated path has.
        warnings: the text of each warning that was issued.
    """

    horizon: float
    start: datetime | None
    working_hours: float
    working_time: list[list[float]]
    demand: list[dict[str, float]]
    orders: list[Document]
    total_demand: float
    crews: int | None
    review: float
    buffer_clear_time: float
    costs: dict[str, float]
    stages: list[Document]
    bottleneck: str
    expected_events: int
    warnings: list[str]

    def to_dict(self) -> Document:
        """The result as the JSON object that `jlqgp check --json` prints."""
        return asdict(self) | {"start": self.start and self.start.isoformat()}


def check(plant: FilePath) -> Check:
    """Validate a plant file, and return it as it was understood, with the load on each stage.

    This neither simulates nor imports JAX. The loads use each workstation's long-run availability,
    and leave out waiting for a crew, blocking, ageing by use and imperfect repair. A load above 1
    gives a `UserWarning`.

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
        # Of equal loads, as with no demand, the stage with the least capacity is the bottleneck.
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


def _stages(description: CheckedPlant) -> list[Document]:
    """Each stage's fields, capacity and load."""
    stages, needed = [], description.total_demand
    # Work upstream: a stage must start what the next one needs, less its own stock, plus its scrap.
    for stage in reversed(description.file.stage):
        needed = max(needed - stage.stock, 0) / stage.good_share
        stations = [_fields(w) | {"availability": _availability(w)} for w in stage.workstation]
        expected = sum(station["rate"] * station["availability"] for station in stations)
        loads = {
            "capacity": sum(station["rate"] for station in stations),
            "expected_capacity": expected,
            "load": needed / (expected * description.working_hours),
            "workstations": stations,
        }
        stages.insert(0, _fields(stage, "workstation", *InheritedFields.model_fields) | loads)
    return stages


def _fields(part: StageSection | WorkstationSection, *left_out: str) -> Document:
    """A section's fields under the file's names, with None for infinity, which JSON lacks."""
    fields = {"name": part.name} | part.model_dump(by_alias=True, exclude=set(left_out))
    return {key: None if value == math.inf else value for key, value in fields.items()}


def _availability(w: WorkstationSection) -> float:
    """The long-run share of its rate that a workstation delivers, given its failures and PM."""
    reliability = Reliability(
        mtbf=w.mtbf or math.inf,
        weibull_shape=w.weibull_shape,
        max_life=w.max_life or math.inf,
        mttr=w.mttr or 0.0,
        pm_duration=w.pm_duration or 0.0,
        random_pm=w.pm_timing == "random",
    )
    return float(reliability.cycle(w.pm_interval).availability(w.pm_capacity))
