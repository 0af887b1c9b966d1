"""The fields of a plant file, each with its unit and range."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator, model_validator

from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._quantities import Mark, hours, number, rate, share

from ._calendar import CalendarFile
from ._fields import Deadline, Moment, Name, Section, choice, many, quantity

Amount = Annotated[float, quantity(number, least=0)]
Positive = Annotated[float, quantity(number, above=0)]
Hours = Annotated[float, quantity(hours, least=0)]
Span = Annotated[float, quantity(hours, above=0)]
Life = Annotated[float, quantity(hours, above=0, endless=True)]
PerHour = Annotated[float, quantity(rate, least=0)]
Speed = Annotated[float, quantity(rate, above=0)]
Share = Annotated[float, quantity(share, least=0, most=1)]
Spread = Annotated[float, quantity(share, least=0, most=10)]
Aging = Annotated[
    Literal["time", "usage"], choice(time="clock calendar uptime", usage="use utilisation")
]
Timing = Annotated[Literal["fixed", "random"], choice(fixed="age scheduled", random="")]


class _Part(Section):
    """A part of a plant file, which knows where the fields of the other parts belong."""

    @classmethod
    def remedy(cls, key: str) -> str:
        homes = [home for part, home in _HOMES.items() if key in part.fields()]
        if not homes:
            return super().remedy(key)
        also = f" {super().remedy(key)}" if key.removesuffix("s") in cls.fields() else ""
        return f"It belongs {' or '.join(homes[:2])}.{also}"


class Inherited(_Part):
    """Workstation fields that a stage, or the whole plant, may set for all of its workstations."""

    aging: Aging = "time"
    pm_timing: Timing = "fixed"
    pm_capacity: Share = 0.0
    age_after_repair: Share = 0.0
    age_after_pm: Share = 0.0
    repair_cv: Spread = 1.0
    pm_cv: Spread = 1.0


class Workstation(Inherited):
    name: Name
    rate: Speed = 0.0  # which a table must then replace
    age: Hours = 0.0
    max_life: Life | None = None
    mtbf: Life | None = None
    weibull_shape: Annotated[float, quantity(number, least=0.1, most=100)] = 1.0
    mttr: Span | None = None
    pm_interval: Life = math.inf
    pm_duration: Hours | None = None


class Weights(_Part):
    salvage: Amount | None = None
    effort: Positive | None = None
    shortfall: Amount = 1.0
    surplus: Amount = 1.0


class Stage(Inherited):
    name: Name = ""
    holding_cost: PerHour = 0.0
    buffer: Annotated[float, quantity(number, least=0, endless=True)] = math.inf
    stock: Annotated[float, quantity(number)] = 0.0
    good_share: Annotated[float, quantity(share, above=0, most=1)] = Field(1.0, alias="yield")
    noise: Amount = 0.0
    weights: Weights = Weights()
    workstation: Annotated[list[Workstation], many(_limits.WORKSTATIONS)] = Field(
        default_factory=list
    )


class Step(_Part):
    start: Moment = Field(alias="from")
    rate: PerHour


class Order(_Part):
    name: Name = ""
    due: Deadline
    quantity: Positive


class Costs(_Part):
    backlog: PerHour = 0.0
    shortfall: Amount = 0.0
    repair: Amount = 0.0
    maintenance: Amount = 0.0


class TableFile(Section):
    """A table of workstations, and how to read it."""

    file: str
    columns: dict[str, str] = Field(default_factory=dict)
    decimal: Annotated[Mark, choice(point="dot", comma="")] | None = None
    sheet: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


class PlantFile(Inherited):
    """A plant file as written. `load_plant` checks it as a whole and fills in the rest."""

    format: Any = 1
    horizon: Deadline
    demand: Annotated[list[Step], many(_limits.DEMAND_STEPS)] = Field(default_factory=list)
    order: Annotated[list[Order], many(_limits.ORDERS)] = Field(default_factory=list)
    crews: Annotated[int, quantity(number, least=1, whole=True)] | None = None
    buffer_clear_time: Span = 4.0
    review: Span = 1.0
    costs: Costs = Costs()
    calendar: Any = None  # read first, because the other fields need its start
    workstations: Annotated[list[TableFile], many(_limits.TABLES)] = Field(default_factory=list)
    stage: Annotated[list[Stage], many(_limits.STAGES)] = Field(default_factory=list)

    @field_validator("demand", mode="before")
    @classmethod
    def _one_step(cls, value: Any) -> Any:
        return value if isinstance(value, list | dict) else [{"from": 0, "rate": value}]


_HOMES: dict[type[Section], str] = {
    PlantFile: "at the top of the file, above the first [section]",
    Stage: "under [[stage]]",
    Workstation: "in a workstation",
    Costs: "under [costs]",
    Weights: "in a stage's weights",
    CalendarFile: "under [calendar]",
    Order: "under [[order]]",
}
