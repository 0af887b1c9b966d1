"""The sections and fields of a plant file, each field with its unit and range.

docs/files.md says what the fields mean. Checks that involve several fields are in `_plant_file`.
"""

import math
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, field_validator, model_validator

from jlqgp.production._common import limits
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
Run = Annotated[
    Literal["variable", "on-off"],
    choice(variable="any continuous", **{"on-off": "on/off on_off onoff"}),
]
Shape = Annotated[float, quantity(number, least=0.1, most=100)]  # of a Weibull distribution


class _PlantSection(Section):
    """A section of a plant file. It tells the user where a misplaced field belongs."""

    @classmethod
    def remedy(cls, key: str) -> str:
        places = [place for part, place in _PLACES.items() if key in part.fields()]
        if not places:
            return super().remedy(key)
        # "workstations" under a stage is more likely a misspelling than a misplaced field.
        also = f" {super().remedy(key)}" if key.removesuffix("s") in cls.fields() else ""
        subject = _PLACES[cls].subject
        if same := [place.where for place in places if place.subject == subject]:
            return f"It belongs {same[0].rstrip(',')}.{also}"
        # To move it would be to say it of something else, such as of all workstations for one.
        others = ", or ".join(f"{place.where} for {place.subject}" for place in places[:2])
        return f"It cannot be set for {subject}, only {others}.{also}"


class InheritedFields(_PlantSection):
    """Workstation fields that a stage, or the whole plant, may set for all of its workstations."""

    aging: Aging = "time"
    pm_timing: Timing = "fixed"
    pm_capacity: Share = 0.0
    age_after_repair: Share = 0.0
    age_after_pm: Share = 0.0
    repair_cv: Variation = 1.0
    pm_cv: Variation = 1.0


class FailureSection(_PlantSection):
    """One kind of failure. `load_plant` fills in `age` and `repair_cv` from its workstation."""

    name: Name = ""
    mtbf: Duration
    weibull_shape: Shape = 1.0
    mttr: Duration
    repair_cv: Variation = 1.0
    crew: bool = True
    cost: Amount | None = None  # None is the plant's cost of a repair
    age: Hours = 0.0


class WorkstationSection(InheritedFields):
    """One workstation, from the plant file or from a row of a workstation table."""

    name: Name
    rate: TopRate = 0.0  # 0 is "not given": a workstation table must then supply it
    age: Hours = 0.0
    max_life: Life | None = None
    mtbf: Life | None = None
    weibull_shape: Shape = 1.0
    mttr: Duration | None = None
    pm_interval: Life = math.inf
    pm_duration: Hours | None = None
    crew: bool = True
    failure: Annotated[list[FailureSection], many(limits.FAILURE_KINDS)] = Field(
        default_factory=list
    )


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
    end_stock: Amount = 0.0
    good_share: Annotated[float, quantity(share, above=0, most=1)] = Field(1.0, alias="yield")
    noise: Amount = 0.0
    weights: WeightsSection = WeightsSection()
    workstation: Annotated[list[WorkstationSection], many(limits.WORKSTATIONS)] = Field(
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
    late_fee: Amount = 0.0


class StopSection(_PlantSection):
    """One `[[stop]]`: a period in which some workstations make nothing."""

    name: Name = ""
    workstation: Annotated[list[Name], many(limits.WORKSTATIONS)] = Field(min_length=1)
    begins: Moment = Field(alias="from")
    ends: Deadline = Field(alias="to")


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
    encoding: Name | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, value: object) -> object:
        return {"file": value} if isinstance(value, str) else value


class OrderBookSource(TableSource):
    """The value of `orders`: the file of an order book, and how to read it."""

    dates: Annotated[str, choice(dmy="", mdy="", ymd="", serial="", hours="")] | None = None
    statuses: dict[str, Annotated[str, choice(open="", ignore="closed")]] = Field(
        default_factory=dict
    )
    units: dict[str, Positive] = Field(default_factory=dict)  # the pieces in one of each
    product: Annotated[list[Name], many(limits.ORDERS)] = Field(default_factory=list)


class PlantFile(InheritedFields):
    """A plant file as written. `load_plant` checks it as a whole and fills in the rest."""

    format: object = 1
    horizon: Deadline
    demand: Annotated[list[DemandStepSection], many(limits.DEMAND_STEPS)] = Field(
        default_factory=list
    )
    order: Annotated[list[OrderSection], many(limits.ORDERS)] = Field(default_factory=list)
    orders: OrderBookSource | None = None
    stop: Annotated[list[StopSection], many(limits.PLANNED_STOPS)] = Field(default_factory=list)
    run: Run = "variable"
    crews: Annotated[int, quantity(number, least=1, whole=True)] | None = None
    buffer_clear_time: Duration = 4.0
    review: Duration = 1.0
    costs: CostsSection = CostsSection()
    calendar: object = None  # read first, because the other fields need its start
    workstations: Annotated[list[TableSource], many(limits.TABLES)] = Field(default_factory=list)
    stage: Annotated[list[StageSection], many(limits.STAGES)] = Field(default_factory=list)

    @field_validator("orders", mode="before")
    @classmethod
    def _one_file(cls, value: object) -> object:
        if isinstance(value, list):
            raise ValueError(
                'give one file, as in orders = "orders.csv". To type an order, write [[order]].'
            )
        return value

    @field_validator("demand", mode="before")
    @classmethod
    def _one_step(cls, value: object) -> object:
        """Read a single rate as one step from time 0."""
        return value if isinstance(value, list | dict) else [{"from": 0, "rate": value}]


class _Place(NamedTuple):
    """Where a section stands in the file, and what its fields are said of."""

    where: str
    subject: str


_PLACES: dict[type[Section], _Place] = {
    PlantFile: _Place("at the top of the file, above the first [section],", "the whole plant"),
    StageSection: _Place("under [[stage]]", "one stage"),
    WorkstationSection: _Place("in a workstation", "one workstation"),
    CostsSection: _Place("under [costs]", "the whole plant"),
    WeightsSection: _Place("in a stage's weights", "one stage"),
    CalendarSection: _Place("under [calendar]", "the whole plant"),
    OrderSection: _Place("under [[order]]", "one order"),
    FailureSection: _Place("in an entry of a workstation's failure list", "one kind of failure"),
    StopSection: _Place("under [[stop]]", "one planned stop"),
    DemandStepSection: _Place("in a step of demand", "one step of demand"),
}
