"""The fields of a status file, each with its unit and range."""

import math
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field, ValidationInfo

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold, quote
from jlqgp.production.files.plant._fields import (
    Moment,
    Name,
    Section,
    choice,
    many,
    quantity,
)
from jlqgp.production.files.plant._schema import Hours
from jlqgp.production.files.tables._stop_table import FAILURE_WORDS, MAINTENANCE_WORDS
from jlqgp.production.files.text._dates import plan_time, stamp
from jlqgp.production.files.text._quantities import number, rate


def _time_or_unknown(value: object, info: ValidationInfo) -> float:
    """Hours from time 0, with NaN for "unknown" and infinity for "never"."""
    if fold(str(value)) in ("unknown", "nan", "?", ""):
        return math.nan
    if fold(str(value)) in ("inf", "-inf", "never"):
        return -math.inf if value == -math.inf else math.inf
    if (found := stamp(value)) and found.days and found.clock is None:
        raise ValueError(f"{quote(value)} has no time of day. Add one, as in {value} 14:30.")
    return plan_time(value, info.context)


TimeOrUnknown = Annotated[float, BeforeValidator(_time_or_unknown)]
StatusWord = Annotated[
    Literal["up", "failed", "maintenance"],
    choice(
        up="running working ok idle available operational",
        failed=" ".join(FAILURE_WORDS),
        maintenance=" ".join(MAINTENANCE_WORDS),
    ),
]


class WorkstationEntry(Section):
    """One entry of a status file's `workstation` list."""

    name: Name
    status: StatusWord = "up"
    age: Hours | None = None
    since: TimeOrUnknown | None = None
    until: TimeOrUnknown | None = None
    failure: Name | None = None
    failure_ages: dict[str, Hours] = Field(default_factory=dict)


class StatusFile(Section):
    """A status file as written. `read_status` checks it against the plant."""

    format: object = 1
    time: Moment
    shipped: Annotated[list[Name], many(limits.ORDERS)] | None = None
    timer: TimeOrUnknown | None = None
    stock: dict[str, Annotated[float, quantity(number)]] = Field(default_factory=dict)
    rates: dict[str, Annotated[float, quantity(rate, least=-limits.ROUNDING)]] | None = None
    workstation: Annotated[list[WorkstationEntry], many(limits.WORKSTATIONS)] = Field(
        default_factory=list
    )
