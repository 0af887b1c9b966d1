"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import Group, Parameter, validators

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object.", show_default=False)]
Seed = Annotated[
    int,
    Parameter(
        name="--seed",
        help="Seed of the random numbers.",
        validator=validators.Number(gte=0, lt=2**63),
    ),
]
_POLICIES = (
    "A policy file, or the rule that sets the rates: target (a moving stock target), quota (a "
    "quantity for each shift), hedging (a constant safety stock), paper (the published rule), "
    "catch-up (no stock), demand (the rate of demand) or flat-out (all capacity)."
)
PolicyOption = Annotated[
    str,
    Parameter(name="--policy", help=_POLICIES),
]
PolicyOrUsual = Annotated[
    str | None,
    Parameter(
        name="--policy",
        help=f'{_POLICIES} By default target, or quota if the plant has run = "on-off".',
    ),
]
Steps = Annotated[
    int | None,
    Parameter(
        name="--steps",
        help="How many steps to tune for. By default up to 300; 0 for none.",
        validator=validators.Number(gte=0, lte=10**6),
    ),
]
Paths = Annotated[
    int | None,
    Parameter(
        name="--paths",
        help="How many simulated runs of the line to test on. By default enough for a small error.",
        validator=validators.Number(gte=2, lt=2**32),
    ),
]
Status = Annotated[
    Path | None, Parameter(name="--status", help="A status file to start from, in place of time 0.")
]
Service = Annotated[
    str | None,
    Parameter(
        name="--service",
        help="The least chance of meeting demand, as 0.95 or 95%.",
        allow_leading_hyphen=True,
    ),
]
Report = Annotated[
    Path | None,
    Parameter(name="--report", help="An HTML page to write, which works offline and prints on A4."),
]
Schedule = Annotated[
    Path | None, Parameter(name="--schedule", help="A CSV file to write the rates over time to.")
]
MetricsFile = Annotated[
    Path | None,
    Parameter(name="--figures", help="A CSV file to write the cost and the other metrics to."),
]

_TABLE = Group("Reading the table", sort_key=1)
Columns = Annotated[
    list[str] | None,
    Parameter(
        name="--column",
        group=_TABLE,
        help='Which header holds a column, as in `--column workstation="Tag"`; "Line+Machine" '
        "joins two. Repeatable.",
    ),
]
EventWords = Annotated[
    list[str] | None,
    Parameter(
        name="--event",
        group=_TABLE,
        json_list=False,
        help="What a word of the table means, as in `--event Jam=failure`; also maintenance, "
        'running or ignore. `"*=failure"` takes all unknown words. Repeatable.',
    ),
]
MachineName = Annotated[
    str | None,
    Parameter(name="--name", group=_TABLE, help="The workstation of the rows that name none."),
]
Dates = Annotated[
    Literal["dmy", "mdy", "ymd", "serial", "hours"] | None,
    Parameter(
        name="--dates",
        group=_TABLE,
        help="The order in 03/04/26; or whether bare numbers are spreadsheet dates or hours.",
    ),
]
Decimal = Annotated[
    Literal["point", "comma"] | None,
    Parameter(name="--decimal", group=_TABLE, help="The decimal mark, where 1,234 is ambiguous."),
]
Encoding = Annotated[
    str | None,
    Parameter(
        name="--encoding",
        group=_TABLE,
        help="That of a text file, such as cp1251, if it is not UTF-8, UTF-16 or Windows-1252.",
    ),
]
Sheet = Annotated[
    str | None, Parameter(name="--sheet", group=_TABLE, help="The sheet of a workbook.")
]
