"""The cells of a CSV, TSV or xlsx file, before anything is known about their meaning."""

import csv
import io
import re
from collections.abc import Iterator
from functools import partial

from jlqgp.production._errors import InputError
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._source import FilePath, decode, read_bytes
from jlqgp.production.files.text._words import FORMULA_STARTS

from ._cells import Grid, Row, too_large
from ._workbook import sheets


def grids(path: FilePath) -> list[Grid]:
    """Every way to read a file: one for each sheet, or for each possible separator.

    The content decides the file's type, because exports often have the wrong suffix.
    """
    data = read_bytes(path, _limits.TABLE_BYTES)
    if data.startswith(b"PK\x03\x04"):  # a zip archive, as xlsx is
        return sheets(data, path)
    if data.startswith(b"\xd0\xcf\x11\xe0"):  # Microsoft's compound file format
        raise InputError(
            f"{path}: this is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    if max(data.count(b"\n"), data.count(b"\r")) > _limits.ROWS:
        raise too_large(path)
    text = decode(data, path)
    if sum(map(text.count, ",;\t|")) > _limits.CELLS:
        raise too_large(path)
    # Excel's convention: a first line such as "sep=;" declares the separator.
    declared = re.match(r'"?sep=(.)"?\W*\n', text, re.IGNORECASE)
    separators = declared[1] if declared else ",;\t|"
    return [Grid(partial(_text_rows, text, mark, path), separator=mark) for mark in separators]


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
