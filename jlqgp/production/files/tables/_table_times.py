"""Read the start and end times in a table of stops: dates, times of day or hours.

A doubt such as the order of day and month is decided once, from all the cells of the file.
"""

import math
import re
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import HOUR, ORDERS, Stamp, spelled, stamp, usual_orders
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import HOURS_IN, AmbiguousNumber, hours, is_numeral
from jlqgp.production.files.text._words import counted, quote

from ._cells import DAY_ZERO
from ._table import DataTable

_OPEN = {"open", "ongoing", "running", "in progress", "still down", "inf"}
# A spreadsheet stores a date as a "serial date": the number of days since the table's `day_zero`.
_SERIALS = (32874, 73051)  # those of the years 1990 to 2099, from the usual day

_LATEST = 1e8  # hours; a larger time is likely to be seconds since 1970

# A date, or a number of hours.
Time = datetime | float
_Cells = dict[str, list[Stamp | float | None]]


def is_open(cell: object) -> bool:
    """Whether a cell says that a stop has not ended."""
    return isinstance(cell, str) and cell.lower() in _OPEN


def read_times(
    table: DataTable, start: str, are_serials: Callable[[list[float]], bool | None]
) -> tuple[list[Time | None], list[Time | None]]:
    """The start and end of each row, with a date in one column joined to a time in another.

    `start` is the name of the start column. `are_serials` decides whether bare numbers are serial
    dates when the table itself does not, and returns None if it cannot tell either.
    """
    parsed, order = _parse(table, (start, "end", "start_date", "end_date"), are_serials)
    starts: list[Time | None] = []
    ends: list[Time | None] = []
    overnight = []
    for row, (begin, end, day, end_day) in enumerate(zip(*parsed.values(), strict=True)):
        starts.append(_join(table, row, start, begin, day, order))
        # An end that is only a time of day takes the start's date.
        same_day = isinstance(end, Stamp) and not end.days and end_day is None
        end_day = (begin if day is None else day) if same_day else end_day
        ends.append(_join(table, row, "end", end, end_day, order))
        started, ended = starts[-1], ends[-1]
        if (
            same_day
            and isinstance(started, datetime)
            and isinstance(ended, datetime)
            and _earlier(ended, started)
        ):
            ends[-1] = ended + 24 * HOUR
            overnight.append(row)
    if overnight:
        warn(
            f"{table.name}: {counted(len(overnight), 'stop')} with an end earlier in the day than "
            f"the start, taken to end the next day: {table.numbered(overnight)}."
        )
    return starts, ends


def read_dates(
    table: DataTable, column: str, clock: str, are_serials: Callable[[list[float]], bool | None]
) -> list[Time | None]:
    """The dates in `column`, each with the time of day in the column `clock` if that has one."""
    parsed, order = _parse(table, (column, clock), are_serials)
    return [
        _join(table, row, column, day, None, order)
        if time is None or day is None
        else _join(table, row, clock, time, day, order)
        for row, (day, time) in enumerate(zip(*parsed.values(), strict=True))
    ]


def _parse(
    table: DataTable, columns: Sequence[str], are_serials: Callable[[list[float]], bool | None]
) -> tuple[_Cells, str]:
    """The cells of these columns, and the order of day, month and year that they share."""
    if table.options.dates not in (None, *ORDERS, "serial", "hours"):
        raise InputError(
            f"dates: {quote(table.options.dates)} is not dmy, mdy, ymd, serial or hours."
        )
    parsed: _Cells = {column: _parse_column(table, column) for column in columns}
    _read_spans_as_clocks(table, parsed)
    numbers = [x for column in parsed.values() for x in column if isinstance(x, float)]
    if numbers and _has_serial_dates(table, parsed, numbers, are_serials):
        parsed = {
            c: [_from_serial(table, row, c, x) for row, x in enumerate(xs)]
            for c, xs in parsed.items()
        }
    return parsed, _date_order(table, parsed)


def _read_spans_as_clocks(table: DataTable, parsed: _Cells) -> None:
    """In a row that has a date, take a workbook's length of time as a time of day.

    The format [h]:mm makes a length of any time of day, and 25:30 is then half past one next day.
    """
    if table.separator is not None:
        return
    for column, values in parsed.items():
        for row, cell in enumerate(table.cells(column)):
            if not isinstance(cell, timedelta):
                continue
            if _SERIALS[0] <= (table.day_zero - DAY_ZERO + cell).days < _SERIALS[1]:
                values[row] = stamp(table.day_zero + cell)  # a whole date in that format
            elif timedelta() <= cell < 48 * HOUR and any(
                isinstance(beside := others[row], Stamp) and beside.days
                for others in parsed.values()
            ):
                values[row] = Stamp({}, cell)


def _option(table: DataTable, dates: str | None) -> str:
    """How the user would write this value of the option for dates."""
    return table.options.spelled("dates", str(dates))


def _earlier(a: datetime, b: datetime) -> bool:
    return a.replace(tzinfo=None) < b.replace(tzinfo=None)


def _parse_column(table: DataTable, column: str) -> list[Stamp | float | None]:
    values: list[Stamp | float | None] = []
    for row, cell in enumerate(table.cells(column)):
        if cell is None or (column.startswith("end") and is_open(cell)):
            values.append(None)
        elif found := stamp(cell) or compact_date(cell):
            in_utc = table.units[column] in ("utc", "gmt") and found.zone is None
            values.append(found._replace(zone=UTC) if in_utc else found)
        elif not _is_hours(cell):
            table.check_saved(row, column, cell)
            message = "is not a date or a time. Write it as in 2026-03-31 14:30, or as hours."
            raise table.error(row, column, f"{quote(cell)} {message}")
        elif abs(elapsed := table.quantity(row, column, cell, hours)) < _LATEST:
            values.append(elapsed)
        else:
            message = "is too large for hours. Write it as a date, as in 2026-03-31 14:30."
            raise table.error(row, column, f"{quote(cell)} {message}")
    return values


def _is_hours(cell: object) -> bool:
    try:
        return math.isfinite(hours(cell))
    except ValueError as error:
        return isinstance(error, AmbiguousNumber)  # which the table may settle


def compact_date(cell: object) -> Stamp | None:
    """A date such as 20260331 or 202603311430."""
    found = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d) ?(?:(\d\d):?(\d\d):?(\d\d)?)?", str(cell))
    return stamp("{}-{}-{} {}:{}:{}".format(*found.groups("00"))) if found else None


def _has_serial_dates(
    table: DataTable,
    parsed: _Cells,
    numbers: list[float],
    are_serials: Callable[[list[float]], bool | None],
) -> bool:
    """Whether the bare numbers among the times are serial dates rather than hours."""
    if table.options.dates in ("serial", "hours"):
        return table.options.dates == "serial"
    row, column = next(
        (r, c) for c, xs in parsed.items() for r, x in enumerate(xs) if isinstance(x, float)
    )
    cell = table.cells(column)[row]
    if table.units[column] in HOURS_IN or (isinstance(cell, str) and not is_numeral(cell)):
        return False
    shift = (table.day_zero - DAY_ZERO).days
    if not all(_SERIALS[0] <= x + shift < _SERIALS[1] for x in numbers):
        return False
    has_dates = any(isinstance(x, Stamp) for xs in parsed.values() for x in xs)
    if (answer := has_dates or are_serials(numbers)) is None:
        day = spelled(table.day_zero + timedelta(numbers[0]))
        raise table.error(
            row,
            column,
            f"{quote(cell)} could be hours, or a spreadsheet's number for {day}. "
            f"Settle it with {_option(table, 'hours')} or {_option(table, 'serial')}.",
        )
    return answer


def _from_serial(
    table: DataTable, row: int, column: str, value: Stamp | float | None
) -> Stamp | None:
    if not isinstance(value, float | int):
        return value
    if not 0 <= value < _SERIALS[1]:
        raise table.error(row, column, f"{value:g} is not a spreadsheet's date. Correct it.")
    moment = table.day_zero + timedelta(seconds=round(value * 86400))
    return stamp(moment if value >= 1 else moment.time())


def _date_order(table: DataTable, parsed: _Cells) -> str:
    """The order of day, month and year under which every date in the table can be read."""
    given = table.options.dates if table.options.dates in ORDERS else None
    # The dates whose reading depends on the order.
    doubtful = [
        (row, column, value)
        for column, values in parsed.items()
        for row, value in enumerate(values)
        if isinstance(value, Stamp) and value.days and (len(value.days) < 3 or value.ambiguous)
    ]
    if not doubtful:
        return "ymd"  # any order gives the same dates
    cells = {column: table.cells(column) for column in parsed}
    first = str(cells[doubtful[0][1]][doubtful[0][0]])
    orders, evidence = {given} if given else usual_orders(first), _option(table, given)
    # Each date rules out the orders that cannot read it.
    for row, column, value in doubtful:
        if not orders & value.days.keys():
            fault = f"does not fit {evidence}" if given or len(orders) == 1 else "is not a date"
            remedy = f"Write all dates in one order, or give the right {_option(table, 'ORDER')}."
            raise table.error(row, column, f"{quote(cells[column][row])} {fault}. {remedy}")
        if not orders <= value.days.keys():
            orders &= value.days.keys()
            evidence = f"the order of {quote(cells[column][row])} in {table.numbered([row])}"
    # The orders that remain must agree on every date. Dates with dots are the exception: they are
    # day first by custom, so they get only a warning.
    for row, column, value in doubtful if len(orders) > 1 else []:
        if len({value.days[order] for order in orders}) > 1:
            choices = (f"{spelled(value.days[o])} ({_option(table, o)})" for o in sorted(orders))
            message = f"{quote(cells[column][row])} could be {' or '.join(choices)}."
            if not re.match(r"\D*\d+\.", first):
                raise table.error(row, column, f"{message} Give the option that is right.")
            warn(f"{table.place(row, column)}: {message} With dots, the day is taken to be first.")
            break
    return min(orders)  # "dmy", if it remains


def _join(
    table: DataTable,
    row: int,
    column: str,
    value: Stamp | float | None,
    day: Stamp | float | None,
    order: str,
) -> Time | None:
    """Complete a time of day with the date in `day`. A full date or hours are kept as they are."""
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
