"""Find the header row of a table, over every sheet or separator."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._quantities import is_numeral
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import fold, listing, quote, suggestion

from ._cells import Cell, Grid, Row
from ._grid import grids
from ._headers import NO_COLUMN, HeaderMatch, TableLayout, bare, match
from ._table import ReadOptions

HEADER_ROWS = 100  # how many rows at the top are searched for the header
# A row with these words and no known header is an export's title, and may name who made it.
_TITLE_WORDS = re.compile(r"\b(exported|printed|generated|prepared|run by|page)\b")
ALL_SHEETS = "*"  # no sheet can have this name


class HeaderRow(NamedTuple):
    """A row that may be the header.

    Attributes:
        name: the file, and the sheet if there is one, as messages show them.
        grid: the way of reading the file that has this row.
        number, cells: the row.
        found: the headers that could be each column, the best first.
        chosen: the headers that the user named.
        missing: the columns that are required or chosen, and not there.
    """

    name: str
    grid: Grid
    number: int
    cells: list[Cell]
    found: dict[str, list[HeaderMatch]]
    chosen: Mapping[str, str]
    missing: list[str]


def find_headers(path: FilePath, layout: TableLayout, options: ReadOptions) -> list[HeaderRow]:
    """The row that best matches the layout, followed by those of sheets that do as well.

    A row that lacks columns is returned only if it is plainly a header, so a message may quote it.
    """
    if options.decimal not in (None, "point", "comma"):
        raise InputError(f'decimal: {quote(options.decimal)} is not "point" or "comma". Give one.')
    chosen, candidates = _choices(path, layout, options), _chosen_grids(path, options)
    tops = [(grid, rows) for grid in candidates if (rows := list(_top_rows(grid)))]
    wanted = ", ".join(group[0] for group in layout.required)
    if not tops:
        for grid in candidates:
            next(filled_rows(grid), None)  # raises the fault that hid every row, if one did
        raise InputError(f"{path}: the table is empty. It needs a header row with {wanted}.")
    each = [_matched_rows(path, grid, rows, layout, chosen) for grid, rows in tops]
    if options.sheet != ALL_SHEETS:  # a complete header spares the search for an incomplete one
        each = [rows for rows in each if not all(row.missing for row in rows)] or each
    if not (headers := sorted(filter(None, map(_best_row, each)), key=_rank)):
        sheets = [quote(grid.sheet) for grid, _ in tops if grid.sheet]
        place = f"{path}, sheet{'s' * (len(sheets) > 1)} {listing(sheets)}" if sheets else path
        raise InputError(
            f"{place}: no row looks like a header. Add one above the data, with {wanted}."
        )
    best = headers[0]
    if not best.grid.sheet or not set(best.missing) <= set(layout.dispensable):
        return [best]
    if options.sheet == ALL_SHEETS:
        return [h for h in headers if set(h.missing) <= set(layout.dispensable)]
    return [h for h in headers if len(h.missing) == len(best.missing)]


def several_sheets_error(
    path: FilePath, headers: Sequence[HeaderRow], options: ReadOptions, remedy: str = "Join them"
) -> InputError:
    sheets = listing(quote(header.grid.sheet) for header in headers)
    return InputError(
        f"{path}: the sheets {sheets} all hold such a table. "
        f"{remedy}, or choose one with {options.spelled('sheet', 'NAME')}."
    )


def choice_or_column(chosen: Mapping[str, str], column: str) -> str:
    """A missing column as the user knows it: by the header that was asked for, if one was."""
    return quote(chosen[column]) if column in chosen else column


def headers_seen(number: int, cells: list[Cell]) -> str:
    headers = (quote(" ".join(str(cell).split()), 30) for cell in cells if cell != "")
    return f"Row {number} has {listing(headers, 40)}."


def filled_rows(grid: Grid) -> Iterator[Row]:
    return (row for row in grid.rows() if row[1].count("") < len(row[1]))


def _choices(path: FilePath, layout: TableLayout, options: ReadOptions) -> dict[str, str]:
    """The user's headers, under the layout's own names of their columns."""
    known = {bare(word): c for c, words in layout.spellings.items() for word in [c, *words]}
    for column in options.columns or {}:
        if bare(column) not in known:
            remedy = suggestion(column, layout.spellings)
            raise InputError(f"{path}: {quote(column)} is not a column to choose. {remedy}")
    return {known[bare(column)]: header for column, header in (options.columns or {}).items()}


def _matched_rows(
    path: FilePath, grid: Grid, rows: list[Row], layout: TableLayout, chosen: Mapping[str, str]
) -> list[HeaderRow]:
    """Each of a grid's top rows as if it were the header."""
    name = f"{path}, sheet {quote(grid.sheet)}" if grid.sheet else str(path)
    required = [[column] for column, header in chosen.items() if fold(header) != NO_COLUMN]
    required += [group for group in layout.required if not any(c[0] in group for c in required)]
    headers = []
    for number, cells in rows:
        found = match(cells, layout, chosen)
        missing = [group[0] for group in required if not found.keys() & set(group)]
        headers.append(HeaderRow(name, grid, number, cells, found, chosen, missing))
    return headers


def _best_row(rows: list[HeaderRow]) -> HeaderRow | None:
    """The header among the top rows of one grid, or None if none is plainly a header."""
    # One known word proves little: a title such as "Downtime" must not beat a wide row of headers
    # in another language.
    sure = [i for i, row in enumerate(rows) if not row.missing or len(row.found) > 1]
    order = sorted(sure, key=lambda i: _rank(rows[i]))
    order += sorted(range(len(rows)), key=lambda i: -_filled(rows[i]))
    return next((rows[i] for i in order if _is_plainly_a_header(rows, i)), None)


def _is_plainly_a_header(rows: list[HeaderRow], index: int) -> bool:
    """Whether a row is a header and not data, even if it lacks some of the wanted columns."""
    cells, recognised = rows[index].cells, len(rows[index].found)
    filled = [(i, cell) for i, cell in enumerate(cells) if cell != ""]
    if recognised > 2 or not rows[index].missing:
        return True
    if any(_is_value(cell) for _, cell in filled):
        return False
    if recognised > 1:
        return True
    above = [row.cells for row in rows[max(index - 5, 0) : index]]
    below = [row.cells for row in rows[index + 1 : index + 20] if row.cells != cells]
    # A data row follows other data, or shares its words with the rows below it.
    if any(len(row) - row.count("") >= len(filled) and any(map(_is_value, row)) for row in above):
        return False
    if any(row[i : i + 1] == [cell] for row in below for i, cell in filled):
        return False
    if any(len(row) - row.count("") >= 2 * len(filled) for row in below[:1]):
        return False  # a title
    if any(_TITLE_WORDS.search(fold(str(cell))) for _, cell in filled) and not recognised:
        return False
    if recognised:
        return True
    has_values = any(_is_value(cell) for row in below[:2] for cell in row)
    return has_values and not any(re.search(r"^\d|\d[-/.:]\d", str(cell)) for _, cell in filled)


def _is_value(cell: Cell) -> bool:
    """Whether a cell holds a number, a date or a time."""
    return not isinstance(cell, str) or (cell != "" and (is_numeral(cell) or bool(stamp(cell))))


def _filled(header: HeaderRow) -> int:
    return len(header.cells) - header.cells.count("")


def _rank(header: HeaderRow) -> tuple[int, int, int]:
    """A sort key: fewest missing columns first, then most recognised, then most filled cells."""
    return len(header.missing), -len(header.found), -_filled(header)


def _top_rows(grid: Grid) -> Iterator[Row]:
    """The first rows that hold anything.

    An error in a text file is ignored here, since this separator may be the wrong one. If it is the
    right one, the error comes up again when the data are read.
    """
    try:
        yield from islice(filled_rows(grid), HEADER_ROWS)
    except InputError:
        if grid.sheet:
            raise


def _chosen_grids(path: FilePath, options: ReadOptions) -> list[Grid]:
    """The sheet that the user named, or else every grid that is not hidden."""
    every = grids(path)
    if options.sheet in (None, ALL_SHEETS):
        return [grid for grid in every if not grid.hidden]
    name = options.sheet or ""
    if chosen := [grid for grid in every if fold(grid.sheet or "") == fold(name)]:
        return chosen
    sheets = [grid.sheet for grid in every if grid.sheet]
    remedy = suggestion(name, sheets) if sheets else "It is text, so name none."
    raise InputError(f"{path}: there is no sheet {quote(name)}. {remedy}")
