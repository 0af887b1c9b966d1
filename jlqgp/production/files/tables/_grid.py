"""The cells of a text file or a workbook, before anything is known about their meaning."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from jlqgp.production._common import limits
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._formulas import remove_guards
from jlqgp.production.files.text._source import FilePath, decode, read_bytes

from ._cells import Cell, Grid, Row, too_large
from ._table import ReadOptions

_SEPARATORS = ",;\t|"
_SAMPLE = 10_000  # characters in which the separator is sought
# The sniffer judges the cells too, and remarks and decimal commas mislead it. It is shown none.
_WORDS = re.compile(r'(?:[^,;\t|"\n]|(?<=\d),(?=\d))+')
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how xlsx and ods files begin, and xls files


def read_grids(path: FilePath, options: ReadOptions, most_rows: int) -> list[Grid]:
    """The first rows of a text file, or the sheets of a workbook that are to be searched.

    The content decides the file's type, because exports often have the wrong suffix.
    """
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(_WORKBOOKS):
        from ._workbook import read_sheets

        return read_sheets(data, path, options.sheet)
    if max(data.count(b"\n"), data.count(b"\r")) > limits.ROWS:
        raise too_large(path)
    remedy = f"Save it as UTF-8, or name its encoding, as in {options.spell('encoding', 'cp1251')}."
    text = decode(data, path, options.encoding, remedy)
    if sum(map(text.count, _SEPARATORS)) > limits.CELLS:
        raise too_large(path)
    from clevercsv import Sniffer  # slow to import, and many plants name no table

    dialect = Sniffer().sniff(_WORDS.sub("a", text[:_SAMPLE]), list(_SEPARATORS))
    separator = (dialect and dialect.delimiter) or ","  # a table of one column has none
    return [Grid(list(islice(_text_rows(text, separator, path), most_rows)), separator=separator)]


def _text_rows(text: str, separator: str, path: FilePath) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    clean = _text_cell if "'" in text or "=" in text else str.strip
    line = width = 0
    try:
        for number, cells in enumerate(reader, 1):
            width = max(width, len(cells))
            # A cell may span lines, but an unclosed quotation mark must not hide rows in one.
            if reader.line_num > line + 1 and _swallows_rows(cells, separator, width):
                raise csv.Error
            line = reader.line_num
            row: list[Cell] = list(map(clean, cells))
            if any(row):
                yield number, row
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
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1].strip()
    return remove_guards(cell).strip()
