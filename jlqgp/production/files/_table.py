"""The one reader of tables: find the header, set aside what is not data, and read the cells."""

import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date, time, timedelta
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

from .._errors import InputError
from ._dates import stamp
from ._grid import Formatted, Grid, Row, grids
from ._headers import Found, Layout, bare, is_unit, match
from ._notes import warn
from ._quantities import (
    HOURS_IN,
    PIECES,
    AmbiguousNumber,
    Mark,
    Marks,
    hours,
    is_numeral,
    marks_shown,
    period,
    rate,
    share,
)
from ._text import FilePath, clean, counted, fold, listing, quote, suggestion

_HEADER_ROWS = 100
_NOTHING = {"", "-", "--", "–", "—", "n/a", "n.a.", "na", "null", "none", "nan", "nat", "\\n"}
_TOTAL = r"(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt|totaal|totale|average|mean|count)"
_EXACT_TOTAL, _ANY_TOTAL = re.compile(rf"{_TOTAL}:?"), re.compile(rf"^{_TOTAL}\b|\b{_TOTAL}:?$")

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
        return _numbered([self.rows[row][0] for row in sorted(rows)])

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
        if not (words := self.units[column]) or re.fullmatch(r"h+:mm(:ss)?|-|0-1", words):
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


class _Header(NamedTuple):
    grid: Grid
    number: int
    cells: list[Any]
    found: dict[str, list[Found]]
    missing: list[str]


def read_table(path: FilePath, layout: Layout, options: Options) -> Table:
    """Read the columns of `layout` from a CSV, TSV or xlsx file."""
    if options.decimal not in (None, "point", "comma"):
        raise InputError(f'decimal: {quote(options.decimal)} is not "point" or "comma". Give one.')
    header = _find_header(path, layout, options)
    name = f"{path}, sheet {quote(header.grid.sheet)}" if header.grid.sheet else str(path)
    for column, (best, *others) in header.found.items():
        if not others:
            continue
        used, other = (quote(header.cells[found.position]) for found in (best, others[0]))
        option = options.spelled("column", f"{column}={other}")
        if others[0].rank == best.rank:
            remedy = "Rename one" if fold(used) == fold(other) else f"Choose one, as in {option}"
            raise InputError(f"{name}: both {used} and {other} could be the {column}. {remedy}.")
        if best.rank and column not in map(bare, options.columns or {}):
            warn(f"{name}: {used} is read as the {column}. For {other}, give {option}.")
    columns = {column: found[0].position for column, found in header.found.items()}
    units = {column: found[0].unit for column, found in header.found.items()}
    table = Table(name, layout, options, header.grid.separator, header.cells, columns, units)
    table.rows = list(_data(table, header))
    return table


def _find_header(path: FilePath, layout: Layout, options: Options) -> _Header:
    known = {bare(column): column for column in layout.spellings}
    for column in options.columns or {}:
        if bare(column) not in known:
            remedy = suggestion(column, layout.spellings)
            raise InputError(f"{path}: {quote(column)} is not a column to choose. {remedy}")
    chosen = {known[bare(column)]: header for column, header in (options.columns or {}).items()}
    required = [*([column] for column in chosen), *layout.required]
    headers = []
    for grid in _chosen_grids(path, options):
        rows = []
        for number, cells in _top(grid):
            found = match(cells, layout, chosen)
            missing = [group[0] for group in required if not found.keys() & set(group)]
            rows.append(_Header(grid, number, cells, found, missing))
        headers += sorted(rows, key=_merit)[:1]
    if not headers:
        wanted = ", ".join(group[0] for group in layout.required)
        raise InputError(f"{path}: the table is empty. It needs a header row with {wanted}.")
    best = min(headers, key=_merit)
    if best.missing:
        column, seen = best.missing[0], listing(quote(c, 30) for c in best.cells if c != "")
        wanted = quote(chosen[column]) if column in chosen else column
        option = options.spelled("column", f'{column}="HEADER"')
        raise InputError(
            f"{path}: there is no column {wanted}. Row {best.number} has {seen}. "
            f"Add the column, or name its header with {option}."
        )
    if len(sheets := [h.grid.sheet for h in headers if h.grid.sheet and not h.missing]) > 1:
        raise InputError(
            f"{path}: the sheets {listing(map(quote, sheets))} all hold such a table. "
            f"Join them, or choose one with {options.spelled('sheet', 'NAME')}."
        )
    return best


def _merit(header: _Header) -> tuple[int, int, int]:
    return len(header.missing), -len(header.found), -sum(cell != "" for cell in header.cells)


def _top(grid: Grid) -> Iterator[Row]:
    """The first rows that hold anything. A fault in them comes up again when the data are read."""
    try:
        yield from islice(
            (row for row in grid.rows() if any(c != "" for c in row[1])), _HEADER_ROWS
        )
    except InputError:
        if grid.sheet:
            raise


def _chosen_grids(path: FilePath, options: Options) -> list[Grid]:
    every = grids(path)
    if options.sheet is None:
        return [grid for grid in every if not grid.hidden]
    if chosen := [grid for grid in every if fold(grid.sheet or "") == fold(options.sheet)]:
        return chosen
    sheets = [grid.sheet for grid in every if grid.sheet]
    remedy = suggestion(options.sheet, sheets) if sheets else "It is text, so name none."
    raise InputError(f"{path}: there is no sheet {quote(options.sheet)}. {remedy}")


def _data(table: Table, header: _Header) -> Iterator[Row]:
    """The rows below the header, but for empty ones and those that a warning names."""
    width = len(header.cells)
    named = max(i for i, cell in enumerate(header.cells) if cell != "") + 1
    rows = [row for row in header.grid.rows() if any(cell != "" for cell in row[1])]
    skipped: dict[str, list[int]] = {"above the header": [], "as a total": []}
    while rows[-1][0] > header.number and _is_note(rows[-1][1]):
        skipped.setdefault("as a note", []).insert(0, rows.pop()[0])
    first = True
    for number, cells in rows:
        cells += [""] * (width - len(cells))
        if number <= header.number:
            if number < header.number and _is_record(table, cells):
                skipped["above the header"].append(number)
        elif cells[:width] == header.cells:
            skipped.setdefault("as a repeat of the header", []).append(number)
        elif _is_total(table, cells):
            skipped["as a total"].append(number)
        elif first and (units := _units(table, cells)):
            table.units |= units
        elif table.separator and any(cells[named if table.separator == "," else width :]):
            raise InputError(
                f"{table.name}: row {number} has more cells than the header. Give every column a "
                f"header, and put quotes round a cell that holds {quote(table.separator)}."
            )
        else:
            first = False
            yield number, cells
    for reason, numbers in skipped.items():
        if numbers:
            count = counted(len(numbers), "row")
            warn(f"{table.name}: {count} left out {reason}: {_numbered(numbers)}.")


def _numbered(numbers: list[int]) -> str:
    return f"row{'s' if len(numbers) > 1 else ''} {listing(numbers, 5)}"


def _is_note(cells: list[Any]) -> bool:
    """Whether a row is a lone sentence, such as "Printed on 3 March"."""
    text, *rest = (cell for cell in cells if cell != "")
    is_text = not rest and isinstance(text, str) and not stamp(text)
    return is_text and (text[0] in "#*" or len(text.split()) > 2 or text[-1] in ".:")


def _is_record(table: Table, cells: list[Any]) -> bool:
    used = [cells[i] for i in table.columns.values() if cells[i] != ""]
    return len(used) >= len(table.layout.required) > 1 and any(str(c)[0].isdigit() for c in used)


def _is_total(table: Table, cells: list[Any]) -> bool:
    """Whether a row has a label such as "Total", and beside it nothing but numbers."""
    label = next((c for c in cells if isinstance(c, str) and c[-1:] and not c[-1].isdigit()), "")
    if not _ANY_TOTAL.search(label.lower()):
        return False
    rest = [cells[i] for i in table.columns.values() if cells[i] is not label]
    if any(isinstance(cell, date) or ((found := stamp(cell)) and found.days) for cell in rest):
        return False
    exact = bool(_EXACT_TOTAL.fullmatch(label.lower()))
    words = [cell for cell in rest if isinstance(cell, str) and cell and not is_numeral(cell)]
    has_gap = any(cells[table.columns[c]] == "" for c in table.columns if c in table.layout.labels)
    return has_gap or (exact and not words) or (not words and rest.count("") >= len(rest) - 1)


def _units(table: Table, cells: list[Any]) -> dict[str, str]:
    """The units in a row that holds nothing else."""
    words = {column: fold(str(cells[i])).strip("()[] ") for column, i in table.columns.items()}
    units = {c: unit for c, unit in words.items() if unit and c not in table.layout.labels}
    if any(re.search(r"\d", word) for word in words.values()):
        return {}
    return units if any(map(is_unit, units.values())) else {}
