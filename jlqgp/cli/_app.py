"""The Cyclopts application, and the options that several commands share."""

from importlib.metadata import PackageNotFoundError, version
from typing import Annotated, Literal

from cyclopts import App, Group, Parameter, validators

from ..production._errors import InputError


def _version() -> str:
    try:
        return version("jlqgp")
    except PackageNotFoundError:
        return "unknown (not installed)"


app = App(
    name="jlqgp",
    help="Plan a production line whose workstations fail. Start with `jlqgp init`.",
    version=_version,
    default_parameter=Parameter(negative=()),
    suppress_keyboard_interrupt=False,
)

Json = Annotated[bool, Parameter(name="--json", help="Print one JSON object.", show_default=False)]
Seed = Annotated[
    int,
    Parameter(
        name="--seed",
        help="Seed of the random numbers.",
        validator=validators.Number(gte=0, lt=2**63),
    ),
]
Paths = Annotated[
    int,
    Parameter(
        name="--paths",
        help="How many random paths to simulate.",
        validator=validators.Number(gte=2),
    ),
]

_TABLE = Group("Reading the table", sort_key=1)
Columns = Annotated[
    list[str] | None,
    Parameter(
        name="--column",
        group=_TABLE,
        help='Which header holds a column, as in `--column workstation="Asset ID"`. Repeatable.',
    ),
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
    Parameter(name="--decimal", group=_TABLE, help="The decimal mark, which settles 1,234."),
]
Sheet = Annotated[
    str | None, Parameter(name="--sheet", group=_TABLE, help="The sheet of a workbook.")
]


def column_map(columns: list[str] | None) -> dict[str, str]:
    """The `--column` options as the `columns` argument of a reader."""
    return pairs("--column", columns, 'workstation="Asset ID"')


def pairs(flag: str, options: list[str] | None, example: str) -> dict[str, str]:
    """The values of a repeated option of the form NAME=VALUE."""
    mapping = {}
    for option in options or []:
        name, equals, value = (part.strip().strip('"') for part in option.partition("="))
        if not (equals and value):
            raise InputError(f"{flag} {option}: write NAME=VALUE, as in {flag} {example}.")
        if mapping.setdefault(name, value) != value:
            raise InputError(f"{flag} {name} is given twice. Keep one.")
    return mapping
