"""The data rows of a table, and their cells as names and numbers."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import (
    HOURS_IN,
    PIECES,
    AmbiguousNumber,
    DecimalMark,
    MarkSetting,
    hours,
    marks_shown,
    period,
    rate,
    share,
)
from jlqgp.production.files.text._words import clean, listing, quote

from ._grid import Cell, FormattedNumber, Row
from ._headers import TableLayout

# What exports write for a missing value, in lower case. The last is a database's \N.
_NO_VALUE = {"", "-", "--", "–", "—", "n/a", "n.a.", "na", "null", "none", "nan", "nat", "\\n"}

# `number`, `share`, `hours` or `rate`: from a cell, a decimal mark and a unit to a number.
QuantityReader = Callable[[object, MarkSetting, float], float]


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices for a table that could be read in more than one way.

    The first four fields are as in `read_events`. `field` is the field of a plant file that gave
    the options, or None if they come from the command line. Messages spell them accordingly.
    """

    columns: Mapping[str, str] | None = None
    dates: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    field: str | None = None

    def spelled(self, option: str, value: str) -> str:
        """An option as the user would have to write it, for the remedy in a message."""
        if self.field is None:
            return f"--{option} {value}"
        setting = f"columns = {{ {value} }}" if option == "column" else f'{option} = "{value}"'
        return f"{self.field} = {{ file = ..., {setting} }}"


@dataclass
class DataTable:
    """The data rows of a table, with the columns that were recognised.

    Methods take a row's index in `rows`. Messages show its number in the spreadsheet.

    Attributes:
        name: the file, and the sheet if there is one, as messages show them.
        layout: the kind of table.
        options: the user's choices.
        separator: the character between cells, or None for a workbook.
        headers: the cells of the header row.
        columns: the position of each column that was found.
        units: the unit of each of those columns, or "".
        rows: the data rows, each at least as long as the header.
    """

    name: str
    layout: TableLayout
    options: ReadOptions
    separator: str | None
    headers: list[Cell]
    columns: dict[str, int]
    units: dict[str, str]
    rows: list[Row] = field(default_factory=list)

    def place(self, row: int, column: str | None = None) -> str:
        """Where a row or a cell is, as in 'log.csv: row 5, column "End" (cell C5)'."""
        number = self.rows[row][0]
        if column not in self.columns:
            return f"{self.name}: row {number}"
        header, letters, n = self.headers[self.columns[column]], "", self.columns[column] + 1
        while n:  # a spreadsheet's column letters: A to Z, then AA
            n, letter = divmod(n - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{self.name}: row {number}, column {quote(header)} (cell {letters}{number})"

    def error(self, row: int, column: str | None, message: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {message}")

    def numbered(self, rows: list[int]) -> str:
        """Some rows by their spreadsheet numbers, as in "rows 2, 6"."""
        return row_list([self.rows[row][0] for row in sorted(rows)])

    def cells(self, column: str) -> list[Cell | None]:
        """A column's cells, with None for an empty one and for a column that is not there."""
        if (i := self.columns.get(column)) is None:
            return [None] * len(self.rows)
        # A workstation may really be called "NA".
        nothing = {""} if column in self.layout.labels else _NO_VALUE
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
                cell = cell.text if isinstance(cell, FormattedNumber) else f"{cell:.15g}"
            names.append("" if cell is None else clean(str(cell)))
        if rows := [row for row, cell in enumerate(cells) if type(cell) is float and cell % 1]:
            warn(
                f"{self.place(rows[0], column)}: the name {names[rows[0]]} is stored as a number, "
                "in which 1.10 and 1.1 are the same. If that matters, format the column as text."
            )
        return names

    def quantity(self, row: int, column: str, cell: Cell, read: QuantityReader) -> float:
        """A cell as a number, in the unit of its header unless it has its own."""
        # A workbook stores 25% as 0.25, so a header's "%" must not divide it again.
        is_percentage = isinstance(cell, FormattedNumber) and cell.text.endswith("%")
        unit = 1 if is_percentage else self._unit(column, read)
        try:
            return read(cell, self._mark, unit)
        except AmbiguousNumber as error:
            point, comma = (self.options.spelled("decimal", mark) for mark in ("point", "comma"))
            raise self.error(row, column, f"{error} Settle it with {point} or {comma}.") from None
        except ValueError as error:
            raise self.error(row, column, str(error)) from None

    def _unit(self, column: str, read: QuantityReader) -> float:
        """The size of the header's unit, as the `unit` argument of `read`."""
        # A header may state a format or a range in place of a unit: (hh:mm), (0-1), (dd/mm/yyyy).
        if not (words := self.units[column]) or re.fullmatch(
            r"h+:mm(:ss)?|0-1|-|[yd]{2,4}[-/.]m.*|mm/.*", words
        ):
            return 1
        if read is hours:
            size = HOURS_IN.get(words)
        elif read is rate:
            size = period(words)
        else:
            # A unit of pieces gives True, which counts as 1.
            size = 100 if read is share and words in ("%", "percent") else words in PIECES
        if not size:
            raise InputError(
                f"{self.name}: column {quote(self.headers[self.columns[column]])}: "
                f"{quote(words)} is not a unit of {column}. "
                "Use one such as h, min or pcs/h in the header, or none."
            )
        return size

    @cached_property
    def _mark(self) -> MarkSetting:
        """The decimal mark that the user gave, or else the one that the numbers point to."""
        if self.options.decimal:
            return self.options.decimal
        numeric = [column for column in self.columns if column not in self.layout.labels]
        texts = {cell for column in numeric for cell in self.cells(column) if isinstance(cell, str)}
        shown = {
            mark for text in texts if (s := marks_shown(text)) and not stamp(text) for mark in s
        }
        if len(shown) == 1:
            return "point" if "point" in shown else "comma"
        # With commas between the cells and no evidence against it, 1.234 has a decimal point.
        return None if self.separator == "," and not shown else "unknown"


def row_list(numbers: list[int]) -> str:
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers, 5)}"
