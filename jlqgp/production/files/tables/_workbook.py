"""The cells of an xlsx workbook, each with the meaning that its format gives it."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from functools import lru_cache, partial
from itertools import islice, repeat
from typing import TYPE_CHECKING, NamedTuple, cast

from jlqgp.production._errors import InputError
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import fold

from ._cells import Cell, FormattedNumber, Grid, Row, UnsavedFormula, too_large

if TYPE_CHECKING:
    from openpyxl.cell.cell import Cell as SheetCell
    from openpyxl.cell.cell import MergedCell
    from openpyxl.workbook import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

# Strict Open XML is the usual format under other namespaces, with two more attributes.
_STRICT = b"http://purl.oclc.org/ooxml/"
_FROM_STRICT = [
    (_STRICT + rb"(\w+)/", rb"http://schemas.openxmlformats.org/\1/2006/"),
    (rb' (?:conformance|dateCompatibility)="\w+"', b""),
]
# The end of a formula that is followed by no value, or by a 0 that may only stand in for one.
_NO_RESULT = re.compile(rb"f(?:>| [^<>]*/>)\s*<(?:/(?:\w+:)?c>|(?:\w+:)?v(?: ?/>|>0?<))")
# A piece of a number format: quoted text, an escaped character, padding, a [setting], or a code.
_FORMAT_PIECE = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]|(.)')
_LONGEST_SPAN = timedelta(days=1000)  # a later serial date is a date, whatever its format


class _Format(NamedTuple):
    """A number format: its codes, such as 0.00, and the text that it puts before and after them."""

    before: str
    codes: str
    after: str


def sheets(data: bytes, path: FilePath) -> list[Grid]:
    """A grid for each sheet. The unpacked size is checked before anything is unpacked."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) <= _limits.UNPACKED_BYTES:
                return _grids(archive, data, path)
    except Exception as error:  # a damaged archive can fail in any of several libraries
        raise _damaged(path) from error
    raise too_large(path)


def _grids(archive: zipfile.ZipFile, data: bytes, path: FilePath) -> list[Grid]:
    parts = archive.namelist()
    index = b"".join(archive.read(part) for part in parts if part.endswith("workbook.xml"))
    if _STRICT in index:
        data = _as_transitional(archive)
    book = _load(data, values=True)
    # openpyxl gives a formula's value or its text, never both. A second pass for the texts doubles
    # the time, so it is made only if some formula may lack its value.
    in_doubt = any(_NO_RESULT.search(archive.read(part)) for part in parts if "worksheets/" in part)
    formulas = _load(data, values=False).worksheets if in_doubt else repeat(None)
    # Programs that cannot calculate ask the spreadsheet to do so, and may store 0 in the meantime.
    stale = re.search(rb'fullCalcOnLoad="(?:1|true)"', index) is not None
    return [
        Grid(
            partial(_sheet_rows, sheet, texts, stale, path),
            sheet.title,
            hidden=sheet.sheet_state != "visible",
            day_zero=book.epoch,
        )
        for sheet, texts in zip(book.worksheets, formulas, strict=False)
    ]


def _load(data: bytes, values: bool) -> "Workbook":
    import openpyxl  # slow to import, and most tables are text

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and features that are not read
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)


def _as_transitional(archive: zipfile.ZipFile) -> bytes:
    """A workbook in Strict Open XML, rewritten in the variant that openpyxl reads."""
    result = io.BytesIO()
    with zipfile.ZipFile(result, "w") as rewritten:
        for part in archive.namelist():
            content = archive.read(part)
            for pattern, replacement in _FROM_STRICT if part.endswith((".xml", ".rels")) else []:
                content = re.sub(pattern, replacement, content)
            rewritten.writestr(part, content)
    return result.getvalue()


def _sheet_rows(
    sheet: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet | None", stale: bool, path: FilePath
) -> Iterator[Row]:
    total, day_zero = 0, sheet.parent.epoch
    texts = repeat(()) if formulas is None else _quiet_rows(formulas)
    try:
        for number, (cells, written) in enumerate(zip(_quiet_rows(sheet), texts, strict=False), 1):
            total += len(cells)
            if number > _limits.ROWS or total > _limits.CELLS:
                break
            values = [_sheet_cell(cell, day_zero) for cell in cells]
            for i, formula in enumerate(written):
                # The type "str" marks a formula whose saved value is text, even empty text.
                is_empty = cells[i].value is None and cells[i].data_type != "str"
                is_zero = str(cells[i].value) in ("0", "00:00:00", "0:00:00")
                if formula.data_type == "f" and (is_empty or (stale and is_zero)):
                    values[i] = UnsavedFormula(getattr(formula.value, "text", formula.value))
            yield number, values
        else:
            return
    except Exception as error:
        raise _damaged(path) from error
    raise too_large(path)


def _quiet_rows(sheet: "ReadOnlyWorksheet") -> Iterator[tuple["SheetCell | MergedCell", ...]]:
    """The rows, without openpyxl's warnings of features that it would lose if it saved the file."""
    sheet.reset_dimensions()  # some programs record a wrong size, which would hide rows
    rows = iter(sheet.iter_rows())
    while True:
        # The filter must be lifted before each yield, or it would hide the caller's warnings too.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            batch = list(islice(rows, 100))
        if not batch:
            return
        yield from batch


def _sheet_cell(cell: "SheetCell | MergedCell", day_zero: datetime) -> Cell:
    """A cell's value, with what its format adds to that."""
    value = cast("Cell | None", cell.value)  # opened for values only, so no formulas or rich text
    if value is None:
        return ""
    if isinstance(value, str):
        if "_x" in value:  # the escape of a control character, such as _x000D_
            value = re.sub(r"_x(00[01][\dA-F])_", lambda code: chr(int(code[1], 16)), value)
        return value.strip()
    if isinstance(value, datetime) and value - day_zero < _LONGEST_SPAN:
        from openpyxl.utils.datetime import to_excel

        # In the format hh:mm, 27 hours come as 03:00 on the first day of the workbook's calendar.
        if "y" not in _format(cell.number_format).codes.lower():
            return timedelta(seconds=round(86400 * cast("float", to_excel(value, day_zero)), 3))
    if isinstance(value, bool) or not isinstance(value, int | float):
        return value
    style = cell.number_format
    return value if style == "General" else _formatted(value, _format(style))


@lru_cache(maxsize=1024)
def _format(style: str) -> _Format:
    """The first section of a format, which is the one for positive numbers."""
    before = codes = after = ""
    for quoted, escaped, code in _FORMAT_PIECE.findall(style.replace("General", "#")):
        if code == ";":
            break
        # Any character that has no meaning in a format stands for itself.
        if re.fullmatch(r"[0#?.,%yY]", code):
            codes += code
        elif codes:
            after += quoted + escaped + code
        else:
            before += quoted + escaped + code
    return _Format(before, codes, after)


def _formatted(value: float, style: _Format) -> float:
    """A number with its displayed text, if its format pads it or gives it a unit or a prefix."""
    number = FormattedNumber(value)
    if "%" in style.codes:
        number.text, number.is_percentage = f"{100 * value:g}%", True
        return number
    shown = None
    # Formats such as 000 and 0.00 give the names 007 and 1.10, unless they round the value.
    if digits := re.fullmatch(r"(0+)(?:\.(0+))?", style.codes):
        padded = f"{value:0{len(style.codes)}.{len(digits[2] or '')}f}"
        shown = padded if float(padded) == value else None
    # The letter of an exponent, as in 0.0E+00, is no unit.
    before, after = (
        text if re.search(r"[^\W\d]|%", text) and text.upper() not in ("E+", "E-") else ""
        for text in (style.before, style.after)
    )
    if shown is None and not (before or after):
        return value
    number.text = f"{before}{shown or format(value, '.15g')}{after}".strip()
    number.unit = fold(after).strip(" .()[]")
    return number


def _damaged(path: FilePath) -> InputError:
    return InputError(
        f"{path}: this is not a readable xlsx workbook. Save it again as xlsx or CSV."
    )
