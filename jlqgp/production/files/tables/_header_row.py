"""Find the header row of a table, in its text or on each of its sheets."""

import re
from collections.abc import Sequence

from jlqgp.production._common.questions import UNANSWERED, OpenQuestions, refuse_unanswered
from jlqgp.production._common.words import fold, listing, quote, suggestion
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import stamp
from jlqgp.production.files.text._quantities import is_numeral
from jlqgp.production.files.text._source import FilePath

from ._cells import ALL_SHEETS, Cell
from ._grid import read_grids
from ._headers import TableLayout, bare
from ._table import DataTable, ReadOptions

HEADER_ROWS = 100  # how many rows at the top are searched for the header
# A row with these words and no known header is an export's title, and may name who made it.
_TITLE_WORDS = re.compile(r"\b(exported|printed|generated|prepared|run by|page)\b")


def find_headers(path: FilePath, layout: TableLayout, options: ReadOptions) -> list[DataTable]:
    """The table of a text file or of each sheet, as yet with no rows, and with the best first."""
    chosen = _choices(path, layout, options)
    grids = read_grids(path, options, layout.most_rows + 2 * HEADER_ROWS)
    if options.sheet not in (None, ALL_SHEETS) and grids[0].sheet is None:
        raise InputError(
            f"{path}: there is no sheet {quote(options.sheet)}. It is text, so name none."
        )
    wanted = ", ".join(group[0] for group in layout.required)
    if not any(grid.rows for grid in grids):
        raise InputError(f"{path}: the table is empty. It needs a header row with {wanted}.")
    headers = []
    for grid in grids:
        tops = range(min(len(grid.rows), HEADER_ROWS))
        rows = [DataTable(path, grid, top, layout, options, chosen) for top in tops]
        headers += sorted(filter(_is_a_header, rows), key=_rank)[:1]
    if not headers:
        sheets = [quote(grid.sheet) for grid in grids if grid.sheet and grid.rows]
        place = f"{path}, sheet{'s' * (len(sheets) > 1)} {listing(sheets)}" if sheets else path
        raise InputError(
            f"{place}: no row looks like a header. Add one above the data, with {wanted}."
        )
    return sorted(headers, key=_rank)


def several_sheets_error(headers: Sequence[DataTable]) -> InputError:
    """Ask for the sheet. To read a summary together with its stops would count them twice."""
    sheets = []
    for header in headers:
        cells = (quote(cell, 30) for cell in header.headers if cell != "")
        sheets.append(f"{quote(header.grid.sheet)} ({listing(cells, 8)})")
    options = headers[0].options
    doubt = f"{headers[0].path}: each of these sheets may hold the table: {listing(sheets)}."
    if options.field:
        return InputError(f"{doubt} Choose one with {options.spell('sheet', UNANSWERED)}.")
    are_alike = all(header.found.keys() == headers[0].found.keys() for header in headers)
    remedy = f'Name one, or give "{ALL_SHEETS}" to read them all.' if are_alike else "Name one."
    return OpenQuestions(f"{doubt} {remedy}", [("--sheet", None)])


def _choices(path: FilePath, layout: TableLayout, options: ReadOptions) -> dict[str, str]:
    """The user's headers, under the layout's own names of their columns."""
    refuse_unanswered(options.columns, f"{path}: column")
    known = {bare(word): c for c, words in layout.spellings.items() for word in [c, *words]}
    for column in options.columns or {}:
        if bare(column) not in known:
            remedy = suggestion(column, layout.spellings)
            raise InputError(f"{path}: {quote(column)} is not a column to choose. {remedy}")
    return {known[bare(column)]: header for column, header in (options.columns or {}).items()}


def _is_a_header(row: DataTable) -> bool:
    """Whether a row is neither data nor a title, though it may lack some of the wanted columns."""
    filled = [cell for cell in row.headers if cell != ""]
    if len(row.found) > 2 or not row.missing:
        return True
    if any(map(_is_value, filled)):
        return False
    if len(row.found) > 1:
        return True
    above = [cells for _, cells in row.grid.rows[max(row.top - 5, 0) : row.top]]
    follows_data = any(_width(c) >= len(filled) and any(map(_is_value, c)) for c in above)
    if follows_data or any(_width(cells) >= 2 * len(filled) for cells in row.below[:1]):
        return False
    is_titled = any(
        re.search(r"^\d|\d[-/.:]\d", str(c)) or _TITLE_WORDS.search(fold(str(c))) for c in filled
    )
    has_values = any(_is_value(cell) for cells in row.below[:2] for cell in cells)
    return bool(row.found) or (has_values and not is_titled)


def _is_value(cell: Cell) -> bool:
    """Whether a cell holds a number, a date or a time."""
    return not isinstance(cell, str) or (cell != "" and (is_numeral(cell) or bool(stamp(cell))))


def _width(cells: list[Cell]) -> int:
    return len(cells) - cells.count("")


def _rank(row: DataTable) -> tuple[bool, int, int, int]:
    """A sort key: fewest missing columns first, then most recognised, then most filled cells."""
    # One known word proves little: a title such as "Downtime" must not beat a wide row of headers
    # in another language.
    if row.missing and len(row.found) < 2:
        return True, 0, 0, -_width(row.headers)
    return False, len(row.missing), -len(row.found), -_width(row.headers)
