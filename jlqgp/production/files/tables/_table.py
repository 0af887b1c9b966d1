"""The data rows of a table, and their cells as names and numbers."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property
from typing import Any

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import (
    HOURS_IN,
    PIECES,
    AmbiguousNumber,
    Mark,
    Marks,
    hours,
    marks_shown,
    period,
    rate,
    share,
)
from jlqgp.production.files.text._words import clean, listing, quote

from ._grid import Formatted, Row
from ._headers import Layout

_NOTHING = {"", "-", "--", "–", "—", "n/a", "n.a.", "na", "null", "none", "nan", "nat", "\\n"}

Reader = Callable[[object, Marks, float], float]


@dataclass(frozen=True)
class Options:
    """What settles a table that could be read in more than one way."""

    columns: Mapping[str, str] | None = None
    dates: str | None = None
    decimal: Mark | None = None
    sheet: str | None = None
    in_plant_file: bool = False

    def spelled(self, option: str, value: str) -> str:
        """How the user gives an option."""
        if not self.in_plant_file:
            return f"--{option} {value}"
        setting = f"columns = {{ {value} }}" if option == "column" else f'{option} = "{value}"'
        return f"workstations = {{ file = ..., {setting} }}"


@dataclass
class Table:
    """The data rows of a table. Methods count them from 0, and messages as a spreadsheet does."""

    name: str
    layout: Layout
    options: Options
    separator: str | None
    headers: list[Any]
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[Row] = field(default_factory=list)

    def place(self, row: int, column: str | None = None) -> str:
        number = self.rows[row][0]
        if column not in self.columns:
            return f"{self.name}: row {number}"
        header, letters, n = self.headers[self.columns[column]], "", self.columns[column] + 1
        while n:
            n, letter = divmod(n - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{self.name}: row {number}, column {quote(header)} (cell {letters}{number})"

    def error(self, row: int, column: str | None, message: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {message}")

    def numbered(self, rows: list[int]) -> str:
        return row_list([self.rows[row][0] for row in sorted(rows)])

    def cells(self, column: str) -> list[Any]:
        """A column's cells, with None for an empty one and for a column that is not there."""
        if (i := self.columns.get(column)) is None:
            return [None] * len(self.rows)
        nothing = {""} if column in self.layout.labels else _NOTHING
        cells = (cells[i] for _, cells in self.rows)
        return [None if isinstance(c, str) and c.lower() in nothing else c for c in cells]

    def names(self, column: str) -> list[str]:
        """A column as text, with "" for an empty cell."""
        names, cells = [], self.cells(column)
        for row, cell in enumerate(cells):
            if isinstance(cell, date | time | timedelta):
                raise self.error(
                    row, column, f"the name became a date, {cell}. Format it as text and retype it."
                )
            if isinstance(cell, float):
                cell = cell.text if isinstance(cell, Formatted) else f"{cell:.15g}"
            names.append("" if cell is None else clean(str(cell)))
        if rows := [row for row, cell in enumerate(cells) if type(cell) is float and cell % 1]:
            warn(
                f"{self.place(rows[0], column)}: the name {names[rows[0]]} is stored as a number, "
                "in which 1.10 and 1.1 are the same. If that matters, format the column as text."
            )
        return names

    def quantity(self, row: int, column: str, cell: Any, read: Reader) -> float:
        """A cell as a number, in the unit of its header unless it has its own."""
        is_percentage = isinstance(cell, Formatted) and cell.text.endswith("%")
        unit = 1 if is_percentage else self._unit(column, read)
        try:
            return read(cell, self._mark, unit)
        except AmbiguousNumber as error:
            point, comma = (self.options.spelled("decimal", mark) for mark in ("point", "comma"))
            raise self.error(row, column, f"{error} Settle it with {point} or {comma}.") from None
        except ValueError as error:
            raise self.error(row, column, str(error)) from None

    def _unit(self, column: str, read: Reader) -> float:
        if not (words := self.units[column]) or re.fullmatch(
            r"h+:mm(:ss)?|0-1|-|[yd]{2,4}[-/.]m.*|mm/.*", words
        ):
            return 1
        if read is hours:
            size = HOURS_IN.get(words)
        elif read is rate:
            size = period(words)
        else:
            size = 100 if read is share and words in ("%", "percent") else words in PIECES
        if not size:
            raise InputError(
                f"{self.name}: column {quote(self.headers[self.columns[column]])}: "
                f"{quote(words)} is not a unit of {column}. "
                "Use one such as h, min or pcs/h in the header, or none."
            )
        return size

    @cached_property
    def _mark(self) -> Marks:
        """The decimal mark that the user gave, or that the table's own numbers prove."""
        if self.options.decimal:
            return self.options.decimal
        numeric = [column for column in self.columns if column not in self.layout.labels]
        texts = {cell for column in numeric for cell in self.cells(column) if isinstance(cell, str)}
        shown = {
            mark for text in texts if (s := marks_shown(text)) and not stamp(text) for mark in s
        }
        if len(shown) == 1:
            return "point" if "point" in shown else "comma"
        return None if self.separator == "," and not shown else "unknown"


def row_list(numbers: list[int]) -> str:
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers, 5)}"
