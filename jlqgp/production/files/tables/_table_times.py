"""The starts and ends in a table of stops: dates, times of day or hours, settled file by file."""

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import HOUR, ORDERS, Stamp, spelled, stamp, usual_orders
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import HOURS_IN, AmbiguousNumber, hours, is_numeral
from jlqgp.production.files.text._words import counted, quote

from ._table import Table

_OPEN = {"open", "ongoing", "running", "in progress", "still down", "inf"}
_SERIAL_ZERO = datetime(1899, 12, 30)
_SERIALS = (32874, 73051)  # a spreadsheet's numbers for the years 1990 to 2099

_LATEST = 1e8  # hours; a larger time is likely to be seconds since 1970

Time = datetime | float
_Cells = dict[str, list[Stamp | float | None]]


def is_open(cell: Any) -> bool:
    """Whether a cell says that a stop has not ended."""
    return isinstance(cell, str) and cell.lower() in _OPEN


def read_times(
    table: Table, start: str, are_serials: Callable[[list[float]], bool | None]
) -> tuple[list[Time | None], list[Time | None]]:
    """The start and end of each row, with a date in one column joined to a time in another."""
    if table.options.dates not in (None, *ORDERS, "serial", "hours"):
        raise InputError(
            f"dates: {quote(table.options.dates)} is not dmy, mdy, ymd, serial or hours."
        )
    read: _Cells = {c: _column(table, c) for c in (start, "end", "start_date", "end_date")}
    numbers = [x for column in read.values() for x in column if isinstance(x, float)]
    if numbers and _serial(table, read, numbers, are_serials):
        read = {
            c: [_from_serial(table, row, c, x) for row, x in enumerate(xs)]
            for c, xs in read.items()
        }
    order = _order(table, read)
    starts: list[Time | None] = []
    ends: list[Time | None] = []
    overnight = []
    for row, (begin, end, day, end_day) in enumerate(zip(*read.values(), strict=True)):
        starts.append(_join(table, row, start, begin, day, order))
        same_day = isinstance(end, Stamp) and not end.days and end_day is None
        end_day = (begin if day is None else day) if same_day else end_day
        ends.append(_join(table, row, "end", end, end_day, order))
        a, b = starts[-1], ends[-1]
        if same_day and isinstance(a, datetime) and isinstance(b, datetime) and _earlier(b, a):
            ends[-1] = b + 24 * HOUR
            overnight.append(row)
    if overnight:
        warn(
            f"{table.name}: {counted(len(overnight), 'stop')} with an end earlier in the day than "
            f"the start, taken to end the next day: {table.numbered(overnight)}."
        )
    return starts, ends


def _earlier(a: datetime, b: datetime) -> bool:
    return a.replace(tzinfo=None) < b.replace(tzinfo=None)


def _column(table: Table, column: str) -> list[Stamp | float | None]:
    values: list[Stamp | float | None] = []
    for row, cell in enumerate(table.cells(column)):
        if cell is None or (column.startswith("end") and is_open(cell)):
            values.append(None)
        elif found := stamp(cell) or _compact(cell):
            values.append(found)
        elif not _is_hours(cell):
            message = "is not a date or a time. Write it as in 2026-03-31 14:30, or as hours."
            raise table.error(row, column, f"{quote(cell)} {message}")
        elif abs(elapsed := table.quantity(row, column, cell, hours)) < _LATEST:
            values.append(elapsed)
        else:
            message = "is too large for hours. Write it as a date, as in 2026-03-31 14:30."
            raise table.error(row, column, f"{quote(cell)} {message}")
    return values


def _is_hours(cell: Any) -> bool:
    try:
        return math.isfinite(hours(cell))
    except ValueError as error:
        return isinstance(error, AmbiguousNumber)  # which the table may settle


def _compact(cell: Any) -> Stamp | None:
    """A date such as 20260331 or 202603311430."""
    found = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d) ?(?:(\d\d):?(\d\d):?(\d\d)?)?", str(cell))
    return stamp("{}-{}-{} {}:{}:{}".format(*found.groups("00"))) if found else None


def _serial(
    table: Table,
    read: _Cells,
    numbers: list[float],
    are_serials: Callable[[list[float]], bool | None],
) -> bool:
    """Whether the bare numbers among the times count days as a spreadsheet does."""
    if table.options.dates in ("serial", "hours"):
        return table.options.dates == "serial"
    row, column = next(
        (r, c) for c, xs in read.items() for r, x in enumerate(xs) if isinstance(x, float)
    )
    cell = table.cells(column)[row]
    if table.units[column] in HOURS_IN or (isinstance(cell, str) and not is_numeral(cell)):
        return False
    if not all(_SERIALS[0] <= x < _SERIALS[1] for x in numbers):
        return False
    has_dates = any(isinstance(x, Stamp) for xs in read.values() for x in xs)
    if (answer := has_dates or are_serials(numbers)) is None:
        day = spelled(_SERIAL_ZERO + timedelta(numbers[0]))
        raise table.error(
            row,
            column,
            f"{quote(cell)} could be hours, or a spreadsheet's number for {day}. "
            "Settle it with --dates hours or --dates serial.",
        )
    return answer


def _from_serial(table: Table, row: int, column: str, value: Stamp | float | None) -> Stamp | None:
    if not isinstance(value, float | int):
        return value
    if not 0 <= value < _SERIALS[1]:
        raise table.error(row, column, f"{value:g} is not a spreadsheet's date. Correct it.")
    moment = _SERIAL_ZERO + timedelta(seconds=round(value * 86400))
    return stamp(moment if value >= 1 else moment.time())


def _order(table: Table, read: _Cells) -> str:
    """The order of day, month and year under which every date in the table can be read."""
    given = table.options.dates if table.options.dates in ORDERS else None
    open_ = [
        (row, column, value)
        for column, values in read.items()
        for row, value in enumerate(values)
        if isinstance(value, Stamp) and value.days and (len(value.days) < 3 or value.ambiguous)
    ]
    if not open_:
        return "ymd"
    cells = {column: table.cells(column) for column in read}
    first = str(cells[open_[0][1]][open_[0][0]])
    orders, proof = {given} if given else usual_orders(first), f"--dates {given}"
    for row, column, value in open_:
        if not orders & value.days.keys():
            fault = f"does not fit {proof}" if given or len(orders) == 1 else "is not a date"
            remedy = "Write all dates in one order, or give the right --dates."
            raise table.error(row, column, f"{quote(cells[column][row])} {fault}. {remedy}")
        if not orders <= value.days.keys():
            orders &= value.days.keys()
            proof = f"the order of {quote(cells[column][row])} in {table.numbered([row])}"
    for row, column, value in open_ if len(orders) > 1 else []:
        if len({value.days[order] for order in orders}) > 1:
            choices = (f"{spelled(value.days[o])} (--dates {o})" for o in sorted(orders))
            message = f"{quote(cells[column][row])} could be {' or '.join(choices)}."
            if not re.match(r"\D*\d+\.", first):
                raise table.error(row, column, f"{message} Give the option that is right.")
            warn(f"{table.place(row, column)}: {message} With dots, the day is taken to be first.")
            break
    return min(orders)


def _join(
    table: Table,
    row: int,
    column: str,
    value: Stamp | float | None,
    day: Stamp | float | None,
    order: str,
) -> Time | None:
    if isinstance(value, Stamp) and value.days:
        return value.at(order)
    if isinstance(value, Stamp) and isinstance(day, Stamp) and day.days:
        return value._replace(days=day.days).at(order)
    if isinstance(value, Stamp):
        message = "this is a time of day with no date. Add the date, here or in a column date."
        raise table.error(row, column, message)
    if day is not None and (value is not None or column == "end"):
        message = "the date beside this needs a time of day. Write one as in 14:30."
        raise table.error(row, column, message)
    return value
