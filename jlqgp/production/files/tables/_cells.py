"""The types of a table's cells and rows, which text and workbooks share."""

from datetime import date, datetime, time, timedelta
from typing import NamedTuple, TypeAlias

from jlqgp.production._common import limits
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath

# An empty cell is "". A text file's cells are all strings; only workbooks have the other types.
Cell: TypeAlias = str | int | float | date | time | timedelta
Row: TypeAlias = tuple[int, list[Cell]]  # its number as a spreadsheet shows it, and its cells

DAY_ZERO = datetime(1899, 12, 30)  # from which most spreadsheets count their serial dates
ALL_SHEETS = "*"  # no sheet can have this name


class Grid(NamedTuple):
    """The cells of a text file, or of one sheet of a workbook.

    Attributes:
        rows: the rows that hold anything.
        sheet: the sheet's name, or None for text.
        separator: the character between the cells of text, or None for a sheet.
        day_zero: the date from which serial dates count. Some workbooks count from 1904.
        hidden: the numbers of the rows that the sheet hides.
        is_filtered: whether the sheet has a filter, which is then what hides them.
    """

    rows: list[Row]
    sheet: str | None = None
    separator: str | None = None
    day_zero: datetime = DAY_ZERO
    hidden: frozenset[int] = frozenset()
    is_filtered: bool = False


class FormattedNumber(float):
    """A number in a workbook whose format says more than its value.

    Attributes:
        text: what the cell shows, such as 007, 25% or 90 min.
        unit: the words that the format puts after the number, in lower case.
        is_percentage: whether the format shows a hundred times the value.
    """

    text: str
    unit: str = ""
    is_percentage: bool = False

    def __str__(self) -> str:
        return self.text


class UnsavedFormula(str):
    """The text of a formula that no spreadsheet has worked out. It is refused where it is used."""


def too_large(path: FilePath) -> InputError:
    return InputError(
        f"{path}: the table is past the limits of {limits.ROWS:,} rows, {limits.CELLS:,} cells "
        f"and {limits.UNPACKED_BYTES / 1e6:g} MB unpacked. Export fewer rows or columns."
    )
