"""The data rows of a table, and their cells as names and numbers."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property

from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._common.words import fold, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import ORDERS, stamp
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
from jlqgp.production.files.text._source import FilePath

from ._cells import Cell, FormattedNumber, Grid, Row, UnsavedFormula
from ._contents import Content, TableColumn, as_name
from ._headers import NO_COLUMN, TableLayout, match

# What exports write for a missing value, in lower case. The last is a database's \N.
_NO_VALUE = {"", "-", "--", "–", "—", "n/a", "n.a.", "na", "null", "none", "nan", "nat", "\\n"}
# What a formula shows if the cells that it reads are empty.
_LEFTOVERS = {"", 0, "0", "#N/A", "#REF!", "#VALUE!", "#DIV/0!", "#NAME?", "#NUM!", "#NV", "#WERT!"}
_LEFTOVERS |= {time(), timedelta(), "0:00", "00:00", "0:00:00", "00:00:00", "0.0", "0.00", "0,00"}
_LEFTOVERS |= {"1900-01-00", "00/01/1900", "00.01.1900", "1/0/1900"}  # 0 as a date
CURRENCY = re.compile(r"[$€£¥₹]|(?<!#)\b[A-Z]{3}\b")

# `number`, `share`, `hours` or `rate`: from a cell, a decimal mark and a unit to a number.
QuantityReader = Callable[[object, MarkSetting, float], float]


@dataclass(frozen=True)
class ReadOptions:
    """The user's choices for a table that could be read in more than one way.

    The first five fields are as in `read_events`. `field` is the field of a plant file that gave
    the options, or None if they come from the command line. Messages spell them accordingly.
    Bare numbers that could be serial dates are so if all are past the `last_hour`. With none, the
    user is asked.
    """

    columns: Mapping[str, str] | None = None
    dates: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    encoding: str | None = None
    field: str | None = None
    last_hour: float | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, "point", "comma"):
            raise InputError(f'decimal: {quote(self.decimal)} is not "point" or "comma". Give one.')
        if self.dates not in (None, *ORDERS, "serial", "hours"):
            raise InputError(f"dates: {quote(self.dates)} is not dmy, mdy, ymd, serial or hours.")

    def spell(self, option: str, value: str) -> str:
        """An option as the user would have to write it, for the remedy in a message."""
        if self.field is None:
            return f"--{option} {value}"
        setting = f"columns = {{ {value} }}" if option == "column" else f'{option} = "{value}"'
        return f"{self.field} = {{ file = ..., {setting} }}"


@dataclass(eq=False)
class DataTable:
    """A header row with the columns that were recognised in it, and the data rows below it.

    Methods take a row's index in `rows`. Messages show its number in the spreadsheet.

    Attributes:
        path, grid, top: the file, the cells of its text or sheet, and the header's index there.
        layout: the kind of table.
        options, chosen: the user's choices, and among them the headers under their columns.
        rows: the data rows, each at least as long as the header, once they have been set.
        name: the file, and the sheet if there is one, as messages show them.
        headers: the cells of the header row.
        found: the headers that could be each column, the best first.
        columns: the position of each column that was found.
        units: the unit of each of those columns, or "".
        joined: for a column of names, dates or durations, the positions of others that complete it.
        missing: the columns that are required or chosen, and not there.
        contents: what every column holds, whether or not it is read.
    """

    path: FilePath
    grid: Grid
    top: int
    layout: TableLayout
    options: ReadOptions
    chosen: Mapping[str, str]
    rows: list[Row] = field(default_factory=list, init=False)

    def __post_init__(self) -> None:
        sheet = self.grid.sheet
        self.name = f"{self.path}, sheet {quote(sheet)}" if sheet else str(self.path)
        self.headers = self.grid.rows[self.top][1]
        self.found = match(self.headers, self.layout, self.chosen)
        self.columns = {column: found[0].position for column, found in self.found.items()}
        self.units = {column: found[0].unit for column, found in self.found.items()}
        self.joined = {column: found[0].more for column, found in self.found.items()}
        named = [column for column in self.chosen if not self.declines(column)]
        groups: list[Sequence[str]] = [[column] for column in named]
        groups += (group for group in self.layout.required if set(group).isdisjoint(named))
        self.missing = [group[0] for group in groups if self.found.keys().isdisjoint(group)]

    @property
    def below(self) -> list[list[Cell]]:
        """The first rows under the header, whether or not they are data."""
        return [cells for _, cells in self.grid.rows[self.top + 1 : self.top + 20]]

    def set_rows(self, rows: list[Row]) -> None:
        self.rows = rows
        self.contents = [TableColumn(as_name(cell), i, rows) for i, cell in enumerate(self.headers)]

    def __getitem__(self, column: str) -> TableColumn:
        return self.contents[self.columns[column]]

    def parts(self, column: str) -> list[TableColumn]:
        """A column that was found, and those that are joined to it."""
        return [self.contents[i] for i in (self.columns[column], *self.joined.get(column, ()))]

    def spare(self, *contents: Content) -> list[TableColumn]:
        """The filled columns that are not in use, with one of these contents or with any."""
        used = {part for column in self.columns for part in self.parts(column)}
        free = (c for c in self.contents if c not in used and c.content)
        return [column for column in free if not contents or column.content in contents]

    def take(self, spare: TableColumn, column: str) -> None:
        """Read a spare column as this one."""
        self.columns[column] = spare.position
        self.units[column] = ""

    def declines(self, column: str) -> bool:
        """Whether the user said that the table has no such column."""
        return fold(self.chosen.get(column, "")) == NO_COLUMN

    def say_missing(self, column: str) -> str:
        """That a column is missing, by the header that was asked for if one was."""
        return f"no column {quote(self.chosen[column]) if column in self.chosen else column}"

    def leave_out(self, rows: list[int], reason: str) -> None:
        """Drop some rows, and name them in a warning."""
        warn_of_rows(self, rows, "row", f"left out, {reason}")
        if dropped := set(rows):
            self.set_rows([row for i, row in enumerate(self.rows) if i not in dropped])

    def drop_leftovers(self) -> None:
        """Drop the rows in which formulas that were filled down too far show only 0 or errors."""
        used = list(self.columns.values())
        rows = [
            row for row, (_, cells) in enumerate(self.rows) if used and cells[used[0]] in _LEFTOVERS
        ]
        shown = {row: {self.rows[row][1][i] for i in used} for row in rows}
        empty = [row for row in rows if shown[row] <= _LEFTOVERS and shown[row] - {0, "0"}]
        self.leave_out(empty, "with no data")

    def place(self, row: int, column: str | int | None = None) -> str:
        """Where a row or a cell is, as in 'log.csv: row 5, column "End" (cell C5)'."""
        number = self.rows[row][0]
        position = self.columns.get(column) if isinstance(column, str) else column
        if position is None:
            return f"{self.name}: row {number}"
        header = self.headers[position]
        letters = ""
        n = position + 1
        while n:  # a spreadsheet's column letters: A to Z, then AA
            n, letter = divmod(n - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{self.name}: row {number}, column {quote(header)} (cell {letters}{number})"

    def error(self, row: int, column: str | int | None, message: str) -> InputError:
        return InputError(f"{self.place(row, column)}: {message}")

    def numbered(self, rows: Iterable[int]) -> str:
        """Some rows by their spreadsheet numbers, as in "rows 2, 6"."""
        return row_list([self.rows[row][0] for row in sorted(rows)])

    def cells(self, column: str) -> list[Cell | None]:
        """A column's cells, with None for an empty one and for a column that is not there."""
        if (i := self.columns.get(column)) is None:
            return [None] * len(self.rows)
        cells = [cells[i] for _, cells in self.rows]
        if self.joined.get(column) and column not in self.layout.labels:
            positions = (i, *self.joined[column])
            rows = ([cells[p] for p in positions] for _, cells in self.rows)
            if column == "duration":
                units = [self.units[column], *(self.found[column][0].more_units or [""])]
                return [_join_length(parts, units) for parts in rows]
            return list(map(_join_date, rows))
        if column in self.layout.labels:  # a workstation may really be called "NA"
            return [None if cell == "" else cell for cell in cells]
        return [
            None if type(c) is str and len(c) < 5 and c.lower() in _NO_VALUE else c for c in cells
        ]

    def names(self, column: str) -> list[str]:
        """A column as text, with "" for an empty cell. Joined columns follow after a space."""
        if column not in self.columns:
            return [""] * len(self.rows)
        names, *more = (self._read_names(part.position) for part in self.parts(column))
        for parts in more:
            names = [f"{name} {part}".strip() for name, part in zip(names, parts, strict=True)]
        return names

    def _read_names(self, position: int) -> list[str]:
        """The words of a column, unless a spreadsheet has made one of them something else."""
        names = self.contents[position].words
        cells = enumerate(cells[position] for _, cells in self.rows)
        others = {row: cell for row, cell in cells if type(cell) is not str}
        for row, cell in others.items():
            self.check_saved(row, position, cell)
            if isinstance(cell, date | time | timedelta):
                message = f"the name became a date, {cell}. Format it as text and retype it."
                raise self.error(row, position, message)
        if rows := [row for row, cell in others.items() if type(cell) is float and cell % 1]:
            warn(
                f"{self.place(rows[0], position)}: the name {names[rows[0]]} is stored as a "
                "number, in which 1.10 and 1.1 are the same. If that matters, format it as text."
            )
        return names

    def check_saved(self, row: int, column: str | int, cell: Cell | None) -> None:
        """Refuse a formula whose value the workbook does not hold."""
        if isinstance(cell, UnsavedFormula):
            remedy = "Open the workbook in a spreadsheet and save it, or type the value."
            raise self.error(row, column, f"the formula {quote(cell)} has no saved value. {remedy}")

    def quantity(self, row: int, column: str, cell: Cell, read: QuantityReader) -> float:
        """A cell as a number, in the unit of its header unless it has its own."""
        self.check_saved(row, column, cell)
        if isinstance(cell, FormattedNumber) and cell.unit:
            with suppress(ValueError):
                return read(f"{float(cell)!r} {cell.unit}", "point", 1)
            is_money = column in ("cost", "late_fee") and CURRENCY.search(cell.unit.upper())
            if not (is_money or cell.unit in PIECES or self.units[column]):
                message = f"its format shows {quote(cell.unit)}, which is not a unit of {column}."
                remedy = "Put a unit such as h or min in the header, or take it out of the format."
                raise self.error(row, column, f"{message} {remedy}")
        # A workbook stores 25% as 0.25, so a header's "%" must not divide it again.
        is_percentage = isinstance(cell, FormattedNumber) and cell.is_percentage
        if is_percentage and read in (hours, rate):
            remedy = "Give it in hours, or put its unit in the header."
            raise self.error(row, column, f"{cell} is a percentage, not a {column}. {remedy}")
        unit = 1 if is_percentage else self._unit(column, read)
        try:
            return read(cell, self._mark, unit)
        except AmbiguousNumber as error:
            point, comma = (self.options.spell("decimal", mark) for mark in ("point", "comma"))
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
                f"{self.name}: column {quote(self[column].header)}: "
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
        # With commas between the cells, 1.234 has a decimal point, unless something speaks against
        # it. Those who write 14.03.2026 mostly mean a thousand by it.
        first_cells = (str(cell) for _, cells in self.rows[:100] for cell in cells)
        has_dots = any(
            re.match(r"\d\d?\.\d\d?\.\d\d", text) and stamp(text) for text in first_cells
        )
        return None if self.grid.separator == "," and not (shown or has_dots) else "unknown"


def _join_date(parts: list[Cell]) -> str | None:
    """A time from its year, month, day, hour and minute, or from its date and its time of day."""
    words = [as_name(part) for part in parts if part != ""]
    if len(parts) < 3 or not words:
        return " ".join(words) or None
    clock = [word.zfill(2) for word in words[3:]] + ["00"] * (
        len(words) == 4 and words[3].isdigit()
    )
    return f"{'-'.join(words[:3])} {':'.join(clock)}".strip()


def _join_length(parts: list[Cell], units: list[str]) -> str | None:
    """A length from its hours and minutes, or from its number and its unit."""
    words = ["" if word.lower() in _NO_VALUE else word for word in map(as_name, parts)]
    terms = [f"{word} {unit}".strip() for word, unit in zip(words, units, strict=True) if word]
    # Bare numbers must not run together, as 1 and 120 would to 1 120.
    text = re.sub(r"(?<=\d) (?=\d)", " + ", " ".join(terms))
    return text if re.search(r"\d", text) else words[0] or None


def row_list(numbers: list[int]) -> str:
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers, 5)}"
