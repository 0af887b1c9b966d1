"""The cells of a CSV, TSV or xlsx file, before anything is known about their meaning."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from jlqgp.production._errors import InputError
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._source import FilePath, decode, read_bytes
from jlqgp.production.files.text._words import FORMULA_STARTS

Row = tuple[int, list[Any]]  # its number as a spreadsheet shows it, and its cells; "" is empty


class Grid(NamedTuple):
    """One way to see a file as rows: a sheet of a workbook, or text cut at one separator."""

    rows: Callable[[], Iterator[Row]]
    sheet: str | None = None
    separator: str | None = None
    hidden: bool = False


class Formatted(float):
    """A number in a workbook with the text that its format shows, such as 007 or 1.10."""

    text: str


def grids(path: FilePath) -> list[Grid]:
    """The ways to see a file. Its content decides, since exports are often wrongly named."""
    data = read_bytes(path, _limits.TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            f"{path}: this is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if max(data.count(b"\n"), data.count(b"\r")) > _limits.ROWS:
        raise _too_large(path)
    text = decode(data, path)
    if sum(map(text.count, ",;\t|")) > _limits.CELLS:
        raise _too_large(path)
    declared = re.match(r'"?sep=(.)"?\W*\n', text, re.IGNORECASE)
    separators = declared[1] if declared else ",;\t|"
    return [Grid(partial(_records, text, mark, path), separator=mark) for mark in separators]


def _too_large(path: FilePath) -> InputError:
    return InputError(
        f"{path}: the table is past the limits of {_limits.ROWS:,} rows, {_limits.CELLS:,} cells "
        f"and {_limits.UNPACKED_BYTES / 1e6:g} MB unpacked. Export fewer rows or columns."
    )


def _records(text: str, separator: str, path: FilePath) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    number = line = width = 0
    try:
        for number, cells in enumerate(reader, 1):
            width = max(width, len(cells))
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
    """Whether a cell of several lines holds what look like rows, and not a note."""
    lines = [line for cell in cells for line in cell.split("\n")[1:]]
    pieces = (line.split(separator) for line in lines)
    return any(
        len(parts) >= max(width - 1, 3) and sum(part.strip()[:1].isdigit() for part in parts) >= 2
        for parts in pieces
    )


def _text_cell(cell: str) -> str:
    """A cell without the guards that keep text as text in a spreadsheet."""
    if cell[:1] == "'" and cell.lstrip("' ").startswith(FORMULA_STARTS):
        return cell[1:].strip()
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1].strip()
    return cell.strip()


def _sheets(data: bytes, path: FilePath) -> list[Grid]:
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


def _sheet_rows(sheet: Any, path: FilePath) -> Iterator[Row]:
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


def _sheet_cell(cell: Any) -> Any:
    value = cell.value
    if value is None or isinstance(value, str):
        return (value or "").strip()
    if type(value) in (int, float) and (style := cell.number_format) != "General":
        number = Formatted(value)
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
