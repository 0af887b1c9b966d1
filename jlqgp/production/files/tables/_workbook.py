"""The cells of an xlsx, xls or ods workbook, as calamine reads them."""

import io
import zipfile
from datetime import date, datetime, time
from typing import cast

from python_calamine import (
    CalamineError,
    CalamineSheet,
    CellError,
    SheetTypeEnum,
    SheetVisibleEnum,
    load_workbook,
)

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold, quote, suggestion
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._quantities import is_numeral
from jlqgp.production.files.text._source import FilePath

from ._appearance import Appearance
from ._cells import ALL_SHEETS, DAY_ZERO, Cell, Grid, too_large

# How an ods file marks a row that a filter hides, and the records of a filter at work in xls.
_ODS_FILTER = b'visibility="filter"'
_XLS_FILTER = b"\x9b\x00\x00\x00\x9d\x00\x02\x00"


def read_sheets(data: bytes, path: FilePath, wanted: str | None) -> list[Grid]:
    """A grid for the sheet that is `wanted`, or else for each visible one."""
    try:
        parts = _unpack(data, path)
        book = load_workbook(io.BytesIO(data))
        if _ODS_FILTER in parts.get("content.xml", b"") or (not parts and _XLS_FILTER in data):
            raise InputError(f"{path}: a filter hides some rows. Clear it, or save as xlsx.")
        sheets = [s for s in book.sheets_metadata if s.typ == SheetTypeEnum.WorkSheet]
        names = [s.name for s in sheets if s.visible == SheetVisibleEnum.Visible]
        if wanted is not None and wanted != ALL_SHEETS:
            names = [s.name for s in sheets if fold(s.name) == fold(wanted)]
            if not names:
                remedy = suggestion(wanted, book.sheet_names)
                raise InputError(f"{path}: there is no sheet {quote(wanted)}. {remedy}")
        has_merges = "content.xml" not in parts  # calamine knows none in ods
        return [
            _read_sheet(book.get_sheet_by_name(name, load_merged_cells=has_merges), parts, path)
            for name in names
        ]
    except InputError:
        raise
    except Exception as error:  # a damaged archive can fail in any of several libraries
        if isinstance(error, CalamineError) and "limit" in str(error):
            raise too_large(path) from None
        remedy = "Save it again as xlsx or CSV, with no password."
        raise InputError(f"{path}: this is not a readable workbook. {remedy}") from error


def _unpack(data: bytes, path: FilePath) -> dict[str, bytes]:
    """The XML parts of a workbook, which an xls file has none of. Their size is checked first."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limits.UNPACKED_BYTES:
            raise too_large(path)
        return {n: archive.read(n) for n in archive.namelist() if n.endswith((".xml", ".rels"))}


def _read_sheet(sheet: CalamineSheet, parts: dict[str, bytes], path: FilePath) -> Grid:
    height, width = (last + 1 for last in sheet.end or (0, 0))
    if height > limits.ROWS or height * width > limits.CELLS:
        raise too_large(path)
    values = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows = [list(map(_convert, row)) for row in values]
    appearance = Appearance(parts, sheet.name)
    appearance.apply(rows)
    for (top, left), (bottom, _) in [] if "content.xml" in parts else sheet.merged_cell_ranges:
        # A word or a date holds for all the rows that it spans. An amount would count many times.
        cell = rows[top][left] if top < len(rows) and left < width else ""
        if isinstance(cell, date) or (isinstance(cell, str) and cell and not is_numeral(cell)):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = cell
    filled = [(number, row) for number, row in enumerate(rows, 1) if row.count("") < len(row)]
    hidden = appearance.hidden_rows()
    return Grid(filled, sheet.name, None, appearance.day_zero, hidden, appearance.is_filtered)


def _convert(value: Cell | CellError) -> Cell:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float):
        return int(value) if value.is_integer() else value
    # In the format hh:mm, 27 hours come as 03:00 on a first day of the workbook's calendar.
    if isinstance(value, date) and value.year < 1907:
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        # The calendar of 1900 counts a 29 February that never was.
        zero = datetime(1899, 12, 31) if moment < datetime(1900, 3, 1) else DAY_ZERO
        return moment - (datetime(1904, 1, 1) if moment.year >= 1904 else zero)
    return value.value if isinstance(value, CellError) else cast("Cell", value)
