"""The cells of a CSV, TSV or xlsx file, before anything is known about their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from datetime import date, time, timedelta
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, cast

from jlqgp.production._errors import InputError
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._source import FilePath, decode, read_bytes
from jlqgp.production.files.text._words import FORMULA_STARTS

if TYPE_CHECKING:
    from openpyxl.cell.cell import Cell as SheetCell
    from openpyxl.cell.cell import MergedCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet
# An empty cell is "". A text file's cells are all strings; only workbooks have the other types.
Cell: TypeAlias = str | int | float | date | time | timedelta
Row: TypeAlias = tuple[int, list[Cell]]  # its number as a spreadsheet shows it, and its cells


class Grid(NamedTuple):
    """One way to read a file as rows: a sheet of a workbook, or text cut at one separator.

    Attributes:
        rows: starts a new pass over the rows at each call.
        sheet: the sheet's name, or None for text.
        separator: the character between the cells of text, or None for a sheet.
        hidden: whether the workbook hides this sheet.
    """

    rows: Callable[[], Iterator[Row]]
    sheet: str | None = None
    separator: str | None = None
    hidden: bool = False


class FormattedNumber(float):
    """A number in a workbook with the text that its format shows, such as 007 or 1.10."""

    text: str


def grids(path: FilePath) -> list[Grid]:
    """Every way to read a file: one for each sheet, or for each possible separator.

    The content decides the file's type, because exports often have the wrong suffix.
    """
    data = read_bytes(path, _limits.TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is
        return _sheets(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):  # Microsoft's compound file format
        raise InputError(
            f"{path}: this is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if max(data.count(b"\n"), data.count(b"\r")) > _limits.ROWS:
        raise _too_large(path)
    text = decode(data, path)
    if sum(map(text.count, ",;\t|")) > _limits.CELLS:
        raise _too_large(path)
    # Excel's convention: a first line such as "sep=;" declares the separator.
    declared = re.match(r'"?sep=(.)"?\W*\n', text, re.IGNORECASE)
    separators = declared[1] if declared else ",;\t|"
    return [Grid(partial(_text_rows, text, mark, path), separator=mark) for mark in separators]


def _too_large(path: FilePath) -> InputError:
    return InputError(
        f"{path}: the table is past the limits of {_limits.ROWS:,} rows, {_limits.CELLS:,} cells "
        f"and {_limits.UNPACKED_BYTES / 1e6:g} MB unpacked. Export fewer rows or columns."
    )


def _text_rows(text: str, separator: str, path: FilePath) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = line = width = 0
    try:
        for number, cells in enumerate(reader, 1):
            width = max(width, len(cells))
            # A cell may span lines, but an unclosed quotation mark must not hide rows in one.
            if reader.line_num > line + 1 and _swallows_rows(cells, separator, width):
                raise csv.Error
            line = reader.line_num
            yield number, [_text_cell(cell) for cell in cells]
    except csv.Error:
        raise InputError(
            f"{path}: line {line + 1}: a quotation mark opens a cell and runs over the rows below. "
            "Close it, or take it out."
        ) from None


def _swallows_rows(cells: list[str], separator: str, width: int) -> bool:
    """Whether a cell of several lines holds what look like data rows rather than a note.

    A line looks like a row if it has about the table's width and at least two cells that start with
    a digit.
    """
    lines = [line for cell in cells for line in cell.split("\n")[1:]]
    pieces = (line.split(separator) for line in lines)
    return any(
        len(parts) >= max(width - 1, 3) and sum(part.strip()[:1].isdigit() for part in parts) >= 2
        for parts in pieces
    )


def _text_cell(cell: str) -> str:
    """A cell without the guards that keep it text in a spreadsheet: '=A1, or ="007"."""
    if cell[:1] == "'" and cell.lstrip("' ").startswith(FORMULA_STARTS):
        return cell[1:].strip()
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1].strip()
    return cell.strip()


def _sheets(data: bytes, path: FilePath) -> list[Grid]:
    """A grid for each sheet. The unpacked size is checked before anything is unpacked."""
    import openpyxl  # slow to import, and most tables are text

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked <= _limits.UNPACKED_BYTES:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and features that are not read
                book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            return [
                Grid(partial(_sheet_rows, s, path), s.title, hidden=s.sheet_state != "visible")
                for s in book.worksheets
            ]
    except Exception as error:  # a damaged archive can fail in any of several libraries
        raise _damaged(path) from error
    raise _too_large(path)


def _sheet_rows(sheet: "ReadOnlyWorksheet", path: FilePath) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
    total = 0
    try:
        for number, cells in enumerate(sheet.iter_rows(), 1):
            total += len(cells)
            if number > _limits.ROWS or total > _limits.CELLS:
                break
            yield number, [_sheet_cell(cell) for cell in cells]
        else:
            return
    except Exception as error:
        raise _damaged(path) from error
    raise _too_large(path)


def _sheet_cell(cell: "SheetCell | MergedCell") -> Cell:
    """A cell's value.

    A number keeps its displayed text if its format pads it or is a percentage.
    """
    value = cast("Cell | None", cell.value)  # opened for values only, so no formulas or rich text
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    if (style := cell.number_format) != "General":
        number = FormattedNumber(value)
        # Formats such as 000 and 0.00 give the names 007 and 1.10, unless they round the value.
        if digits := re.fullmatch(r"(0+)(?:\.(0+))?", style):
            number.text = f"{value:0{len(style)}.{len(digits[2] or '')}f}"
            return number if float(number.text) == value else value
        if style.endswith("%"):
            number.text = f"{100 * value:g}%"
            return number
    return value


def _damaged(path: FilePath) -> InputError:
    return InputError(
        f"{path}: this is not a readable xlsx workbook. Save it again as xlsx or CSV."
    )
