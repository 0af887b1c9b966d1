"""The sections and fields of a plant file, each field with its unit and range.

docs/files.md says what the fields mean. Checks that involve several fields are in `_plant_file`.
"""

import math
from typing import Annotated, Literal

from pydantic import Field, field_validator, model_validator

from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._quantities import DecimalMark, hours, number, rate, share

from ._calendar import CalendarSection
from ._fields import Deadline, Moment, Name, Section, choice, many, quantity

Amount = Annotated[float, quantity(number, least=0)]
Positive = Annotated[float, quantity(number, above=0)]
Hours = Annotated[float, quantity(hours, least=0)]
Duration = Annotated[float, quantity(hours, above=0)]
Life = Annotated[float, quantity(hours, above=0, endless=True)]
PerHour = Annotated[float, quantity(rate, least=0)]
TopRate = Annotated[float, quantity(rate, above=0)]
Share = Annotated[float, quantity(share, least=0, most=1)]
# A coefficient of variation.
Variation = Annotated[float, quantity(share, least=0, most=10)]
Aging = Annotated[
    Literal["time", "usage"], choice(time="clock calendar uptime", usage="use utilisation")
]
Timing = Annotated[Literal["fixed", "random"], choice(fixed="age scheduled", random="")]


class _PlantSection(Section):
    """A section of a plant file. It tells the user where a misplaced field belongs."""

    @classmethod
    def remedy(cls, key: str) -> str:
        locations = [location for part, location in _LOCATIONS.items() if key in part.fields()]
        if not locations:
            return super().remedy(key)
        # "workstations" under a stage is more likely a misspelling than a misplaced field.
        also = f" {super().remedy(key)}" if key.removesuffix("s") in cls.fields() else ""
        return f"It belongs {' or '.join(locations[:2])}.{also}"


class InheritedFields(_PlantSection):
    """Workstation fields that a stage, or the whole plant, may set for all of its workstations."""

    aging: Aging = "time"
    pm_timing: Timing = "fixed"
    pm_capacity: Share = 0.0
    age_after_repair: Share = 0.0
    age_after_pm: Share = 0.0
    repair_cv: Variation = 1.0
    pm_cv: Variation = 1.0


class WorkstationSection(InheritedFields):
    """One workstation, from the plant file or from a row of a workstation table."""

    name: Name
    rate: TopRate = 0.0  # 0 is "not given": a workstation table must then supply it
    age: Hours = 0.0
    max_life: Life | None = None
    mtbf: Life | None = None
    weibull_shape: Annotated[float, quantity(number, least=0.1, most=100)] = 1.0
    mttr: Duration | None = None
    pm_interval: Life = math.inf
    pm_duration: Hours | None = None


class WeightsSection(_PlantSection):
    """A stage's weights in the paper's cost. `load_plant` computes those that are None."""

    salvage: Amount | None = None
    effort: Positive | None = None
    shortfall: Amount = 1.0
    surplus: Amount = 1.0


class StageSection(InheritedFields):
    """One `[[stage]]`."""

    name: Name = ""
    holding_cost: PerHour = 0.0
    buffer: Annotated[float, quantity(number, least=0, endless=True)] = math.inf
    stock: Annotated[float, quantity(number)] = 0.0
    good_share: Annotated[float, quantity(share, above=0, most=1)] = Field(1.0, alias="yield")
    noise: Amount = 0.0
    weights: WeightsSection = WeightsSection()
    workstation: Annotated[list[WorkstationSection], many(_limits.WORKSTATIONS)] = Field(
        default_factory=list
    )


class DemandStepSection(_PlantSection):
    """A rate of demand that holds from `start` until the next step."""

    start: Moment = Field(alias="from")
    rate: PerHour


class OrderSection(_PlantSection):
    """One `[[order]]`."""

    name: Name = ""
    due: Deadline
    quantity: Positive


class CostsSection(_PlantSection):
    """The `[costs]` table."""

    backlog: PerHour = 0.0
    shortfall: Amount = 0.0
    repair: Amount = 0.0
    maintenance: Amount = 0.0


class TableSource(Section):
    """An entry of `workstations`: the file of a workstation table, and how to read it."""

    file: str
    columns: dict[str, str] = Field(default_factory=dict)
    decimal: Annotated[DecimalMark, choice(point="dot", comma="")] | None = None
    sheet: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value


class PlantFile(InheritedFields):
    """A plant file as written. `load_plant` checks it as a whole and fills in the rest."""

    format: object = 1
    horizon: Deadline
    demand: Annotated[list[DemandStepSection], many(_limits.DEMAND_STEPS)] = Field(
        default_factory=list
    )
    order: Annotated[list[OrderSection], many(_limits.ORDERS)] = Field(default_factory=list)
    crews: Annotated[int, quantity(number, least=1, whole=True)] | None = None
    buffer_clear_time: Duration = 4.0
    review: Duration = 1.0
    costs: CostsSection = CostsSection()
    calendar: object = None  # read first, because the other fields need its start
    workstations: Annotated[list[TableSource], many(_limits.TABLES)] = Field(default_factory=list)
    stage: Annotated[list[StageSection], many(_limits.STAGES)] = Field(default_factory=list)

    @field_validator("demand", mode="before")
    @classmethod
    def _one_step(cls, value: object) -> object:
        """Read a single rate as one step from time 0."""
        return value if isinstance(value, list | dict) else [{"from": 0, "rate": value}]


_LOCATIONS: dict[type[Section], str] = {
    PlantFile: "at the top of the file, above the first [section]",
    StageSection: "under [[stage]]",
    WorkstationSection: "in a workstation",
    CostsSection: "under [costs]",
    WeightsSection: "in a stage's weights",
    CalendarSection: "under [calendar]",
    OrderSection: "under [[order]]",
}
