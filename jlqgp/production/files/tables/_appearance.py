"""What an xlsx sheet shows beyond its values: formats, hidden rows and formulas with no result.

calamine tells none of these. openpyxl does, but takes ten times as long as this search of the XML
for the few cells concerned.
"""

import re
from datetime import date, datetime, time
from html import unescape
from typing import NamedTuple
from xml.etree import ElementTree

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold

from ._cells import DAY_ZERO, Cell, FormattedNumber, UnsavedFormula

# The formats that need no definition, as far as they say more than a value.
_BUILT_IN = {"2": "0.00", "9": "0%", "10": "0.00%", "22": "m/d/yy h:mm"}
# A piece of a number format: quoted text, an escaped character, padding, a [setting], or a code.
_FORMAT_PIECE = re.compile(r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]|(.)')
_HIDDEN_ROW = re.compile(rb'<(?:\w+:)?row (?=[^>]*hidden="(?:1|true)")[^>]*\br="(\d+)"')
# A formula with no result, or with a 0 that may only stand in for one: its cell, text and result.
_NO_RESULT = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>([^<]*)</[^>]*>)\s*"
    rb"<(?:/|(?:\w+:)?v ?(?:/>|>(0?)<))"
)


class _Format(NamedTuple):
    """A number format: its codes, such as 0.00, and the text that it puts before and after them."""

    before: str
    codes: str
    after: str


class Appearance:
    """How one sheet looks, from the `parts` of its archive. Other kinds of workbook look plain."""

    def __init__(self, parts: dict[str, bytes], sheet: str) -> None:
        self._parts = parts
        self._index = self._part("/workbook.xml")
        self._xml = self._find_sheet(sheet) if self._index else b""
        is_1904 = re.search(rb'date1904="(?:1|true)"', self._index)
        self.day_zero = datetime(1904, 1, 1) if is_1904 else DAY_ZERO
        self.is_filtered = b"autoFilter" in self._xml or b"tablePart " in self._xml

    def hidden_rows(self) -> frozenset[int]:
        return frozenset(map(int, _HIDDEN_ROW.findall(self._xml) if b"hidden" in self._xml else ()))

    def apply(self, rows: list[list[Cell]]) -> None:
        """Give the cells what their formats add, and mark the formulas that have no result."""
        for index, style in enumerate(self._styles()):
            parsed = _parse_format(style)
            has_clock = "h:mm" in style.lower()
            if not has_clock and type(_apply_format(7.0, parsed)) is float:
                continue
            # Of all dates, only midnight depends on the format: it may be a day, or a time.
            value = rb"><[^>]*>\d+<" if has_clock else b""
            for found in re.finditer(rb' s="%d"[^>]*%s' % (index, value), self._xml):
                tag = self._xml[self._xml.rfind(b"<", 0, found.start()) : found.end()]
                row, column = _locate(tag)
                cell = rows[row][column] if row < len(rows) and column < len(rows[0]) else ""
                if has_clock and type(cell) is date:
                    rows[row][column] = datetime.combine(cell, time())
                elif isinstance(cell, int | float) and not isinstance(cell, bool):
                    rows[row][column] = _apply_format(cell, parsed)
        # Programs that cannot calculate ask the spreadsheet to, and may store 0 in the meantime.
        is_stale = re.search(rb'fullCalcOnLoad="(?:1|true)"', self._index)
        has_formulas = re.search(rb"</(?:\w+:)?f>", self._xml)
        for tag, formula, result in _NO_RESULT.findall(self._xml) if has_formulas else ():
            row, column = _locate(b" " + tag)
            is_unsaved = is_stale if result else b't="str"' not in tag  # "str" is an empty text
            if is_unsaved and rows and column < len(rows[0]) and row < limits.ROWS:
                rows.extend([""] * len(rows[0]) for _ in range(len(rows), row + 1))
                rows[row][column] = UnsavedFormula(f"={unescape(formula.decode())}")

    def _part(self, ending: str) -> bytes:
        return next((xml for name, xml in self._parts.items() if f"/{name}".endswith(ending)), b"")

    def _find_sheet(self, name: str) -> bytes:
        sheets = ElementTree.fromstring(self._index).iterfind(".//{*}sheet")
        fields = next(sheet.attrib for sheet in sheets if sheet.get("name") == name)
        key = next(value for field, value in fields.items() if field.endswith("}id"))
        links = ElementTree.fromstring(self._part("/workbook.xml.rels"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == key)
        return self._part(f"/{target.lstrip('/')}")

    def _styles(self) -> list[str]:
        """The number format of each style of cell."""
        root = ElementTree.fromstring((self._xml and self._part("/styles.xml")) or b"<none/>")
        own = {x.get("numFmtId"): x.get("formatCode") for x in root.iterfind("{*}numFmts/*")}
        keys = (style.get("numFmtId", "") for style in root.iterfind("{*}cellXfs/*"))
        return [own.get(key) or _BUILT_IN.get(key, "General") for key in keys]


def _locate(tag: bytes) -> tuple[int, int]:
    """The row and the column of a cell's tag, from 0. That of a whole row lies past every sheet."""
    if not (found := re.search(rb' r="([A-Z]+)(\d+)"', tag)):
        return limits.ROWS, 0
    column = 0
    for letter in found[1]:
        column = 26 * column + letter - ord("A") + 1
    return int(found[2]) - 1, column - 1


def _parse_format(style: str) -> _Format:
    """The first section of a format, which is the one for positive numbers."""
    before = codes = after = ""
    for quoted, escaped, code in _FORMAT_PIECE.findall(style.replace("General", "#")):
        if code == ";":
            break
        # Any character that has no meaning in a format stands for itself.
        if re.fullmatch(r"[0#?.,%]", code):
            codes += code
        elif codes:
            after += quoted + escaped + code
        else:
            before += quoted + escaped + code
    return _Format(before, codes, after)


def _apply_format(value: float, style: _Format) -> float:
    """A number with its displayed text, if its format pads it or gives it a unit or a prefix."""
    number = FormattedNumber(value)
    if "%" in style.codes:
        number.text = f"{100 * value:g}%"
        number.is_percentage = True
        return number
    if style.codes.endswith(","):  # 12000 shows as 12k, and is 12000 all the same
        return value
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
    number.unit = fold(after or before).strip(" .:()[]")
    return number
