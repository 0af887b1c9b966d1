"""Read the times in a table: dates, times of day or hours.

A doubt such as the order of day and month is decided once, from all the cells of the file.
"""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._common.words import quote
from jlqgp.production._common.zones import HOUR
from jlqgp.production._fitting.stops import Time
from jlqgp.production.files.text._dates import (
    ORDERS,
    Stamp,
    compact_date,
    spell_date,
    stamp,
    usual_orders,
)
from jlqgp.production.files.text._quantities import HOURS_IN, hours, is_length, is_numeral

from ._cells import DAY_ZERO, Cell
from ._table import DataTable

_OPEN = {"open", "ongoing", "running", "in progress", "still down", "inf"}
# A spreadsheet stores a date as a "serial date": the number of days since the table's `day_zero`.
_SERIALS = (32874, 73051)  # those of the years 1990 to 2099, from the usual day
_LATEST = 1e8  # hours
_SPAN = re.compile(r"(?:^| )\d\d?[:.h]\d\d ?-\d\d?(?::\d\d)?$|^[\d:]+-[\d:]+$")
_UNIX = re.compile(
    r"(1\d{9})((?:\d{3}){,3})(?:[.,](\d*))?"
)  # from seconds to nanoseconds, 2001 to 2033

_Cells = dict[str, list[Stamp | float | None]]


def is_open(cell: object) -> bool:
    """Whether a cell says that a stop has not ended."""
    return isinstance(cell, str) and cell.lower() in _OPEN


def read_times(table: DataTable) -> tuple[list[Time | None], list[Time | None]]:
    """The start and end of each row, with a date in one column joined to a time in another."""
    parsed, order = parse_times(table, ("start", "end", "start_date", "end_date"))
    starts: list[Time | None] = []
    ends: list[Time | None] = []
    overnight = []
    dawn = stamp(table.units.get("start_date"))  # as in "Shift date (06:00)"
    for row, (begin, end, day, end_day) in enumerate(zip(*parsed.values(), strict=True)):
        started = join_time(table, row, "start", begin, day, order)
        # An end that is only a time of day takes the start's date.
        same_day = end_day is None and isinstance(end, Stamp) and not end.days
        ended = join_time(table, row, "end", end, (day or begin) if same_day else end_day, order)
        if dawn and isinstance(started, datetime) and _is_before_dawn(begin, dawn):
            started += 24 * HOUR
            ended = ended + 24 * HOUR if same_day and isinstance(ended, datetime) else ended
        if same_day and isinstance(ended, datetime) and _is_earlier(ended, started):
            ended += 24 * HOUR
            overnight.append(row)
        starts.append(started)
        ends.append(ended)
    finding = "with an end earlier in the day than the start, taken to end the next day"
    warn_of_rows(table, overnight, "stop", finding)
    return starts, ends


def parse_times(table: DataTable, columns: Sequence[str]) -> tuple[_Cells, str]:
    """The cells of these columns, and the order of day, month and year that they share."""
    parsed: _Cells = {column: _parse_column(table, column) for column in columns}
    if any(float in map(type, values) for values in parsed.values()):
        _read_spans_as_clocks(table, parsed)
        if _has_serial_dates(table, parsed):
            for column, values in parsed.items():
                values[:] = (_from_serial(table, row, column, x) for row, x in enumerate(values))
    return parsed, _date_order(table, parsed)


def _read_spans_as_clocks(table: DataTable, parsed: _Cells) -> None:
    """In a row that has a date, take a workbook's length of time as a time of day.

    The format [h]:mm makes a length of any time of day, and 25:30 is then half past one next day.
    """
    for column, values in parsed.items():
        for row, cell in enumerate(table.cells(column)):
            if not isinstance(cell, timedelta):
                continue
            if _SERIALS[0] <= (table.grid.day_zero - DAY_ZERO + cell).days < _SERIALS[1]:
                values[row] = stamp(table.grid.day_zero + cell)  # a whole date in that format
            elif timedelta() <= cell < 48 * HOUR and any(
                isinstance(beside := others[row], Stamp) and beside.days
                for others in parsed.values()
            ):
                values[row] = Stamp({}, cell)


def _option(table: DataTable, dates: str | None) -> str:
    """How the user would write this value of the option for dates."""
    return table.options.spell("dates", str(dates))


def _is_earlier(a: datetime, b: Time | None) -> bool:
    return isinstance(b, datetime) and a.replace(tzinfo=None) < b.replace(tzinfo=None)


def _is_before_dawn(begin: Stamp | float | None, dawn: Stamp) -> bool:
    """Whether a time of day with no date comes before the day of its shift begins."""
    if not isinstance(begin, Stamp) or begin.days:
        return False
    return (begin.clock or timedelta()) < (dawn.clock or timedelta())


def _refuse_spans(table: DataTable, column: str, values: list[Stamp | float | None]) -> None:
    """A span such as 08:00-09:30 passes for a time with an offset, but not for a likely one."""
    zoned = {row: x for row, x in enumerate(values) if isinstance(x, Stamp) and x.zone}
    behind = {
        zone: -(zone.utcoffset(None) or timedelta())
        for zone in {x.zone for x in zoned.values()}
        if zone
    }
    odd = {zone for zone, end in behind.items() if end > 12 * HOUR or max(end / HOUR, 0) % 0.5}
    cells = table.cells(column) if zoned else []
    # One clock has two offsets at most, and they do not always exceed its time of day.
    if all(_SPAN.search(str(cells[row])) for row in zoned) and (
        len(behind) > 2
        or all(x.zone and (x.clock or timedelta()) <= behind[x.zone] for x in zoned.values())
    ):
        odd = set(behind)
    if odd:
        row = next(row for row, x in zoned.items() if x.zone in odd)
        remedy = "Give the start and the end a column each, or write seconds before an offset."
        raise table.error(row, column, f"this is a span of time, not one time. {remedy}")


def _parse_column(table: DataTable, column: str) -> list[Stamp | float | None]:
    if column not in table.columns:
        return [None] * len(table.rows)
    values = [
        None if cell is None else stamp(cell) or _parse_number(table, row, column, cell)
        for row, cell in enumerate(table.cells(column))
    ]
    _refuse_spans(table, column, values)
    if table.units[column] in ("utc", "gmt"):
        return [x._replace(zone=x.zone or UTC) if isinstance(x, Stamp) else x for x in values]
    return values


def _parse_number(table: DataTable, row: int, column: str, cell: Cell) -> Stamp | float | None:
    """A time that is not spelt as a date: a compact date, a Unix time, or hours."""
    if column.startswith("end") and is_open(cell):
        return None
    if unix := _UNIX.fullmatch(str(cell)):
        seconds = float("{}.{}{}".format(*unix.groups("")))
        return stamp(datetime.fromtimestamp(seconds, UTC))
    if found := compact_date(cell):
        return found
    if not is_length(cell):
        table.check_saved(row, column, cell)
        message = "is not a date or a time. Write it as in 2026-03-31 14:30, or as hours."
        raise table.error(row, column, f"{quote(cell)} {message}")
    if abs(elapsed := table.quantity(row, column, cell, hours)) >= _LATEST:
        message = "is too large for hours. Write it as a date, as in 2026-03-31 14:30."
        raise table.error(row, column, f"{quote(cell)} {message}")
    return elapsed


def _has_serial_dates(table: DataTable, parsed: _Cells) -> bool:
    """Whether the bare numbers among the times are serial dates rather than hours."""
    numbers = [(x, r, c) for c, xs in parsed.items() for r, x in enumerate(xs) if type(x) is float]
    if not numbers or table.options.dates in ("serial", "hours"):
        return table.options.dates == "serial"
    first, row, column = numbers[0]
    cell = table.cells(column)[row]
    if table.units[column] in HOURS_IN or (isinstance(cell, str) and not is_numeral(cell)):
        return False
    shift = (table.grid.day_zero - DAY_ZERO).days
    if not all(_SERIALS[0] <= x + shift < _SERIALS[1] for x, _, _ in numbers):
        return False
    if any(isinstance(x, Stamp) for xs in parsed.values() for x in xs):
        return True
    if table.options.last_hour is not None:
        return min(numbers)[0] > table.options.last_hour
    day = spell_date(table.grid.day_zero + timedelta(first))
    doubt = f"{quote(cell)} could be hours, or a spreadsheet's number for {day}."
    remedy = f"Settle it with {_option(table, 'hours')} or {_option(table, 'serial')}."
    raise table.error(row, column, f"{doubt} {remedy}")


def _from_serial(
    table: DataTable, row: int, column: str, value: Stamp | float | None
) -> Stamp | None:
    if not isinstance(value, float | int):
        return value
    if not 0 <= value < _SERIALS[1]:
        raise table.error(row, column, f"{value:g} is not a spreadsheet's date. Correct it.")
    moment = table.grid.day_zero + timedelta(seconds=round(value * 86400))
    return stamp(moment.time() if value < 1 else moment if value % 1 else moment.date())


def _date_order(table: DataTable, parsed: _Cells) -> str:
    """The order of day, month and year under which every date in the table can be read."""
    given = table.options.dates if table.options.dates in ORDERS else None
    firsts = {}  # the first cell of each day, since cells of one day share their `days`
    for column, values in parsed.items():
        for row, value in enumerate(values):
            if isinstance(value, Stamp) and value.days and id(value.days) not in firsts:
                firsts[id(value.days)] = row, column, value
    doubtful = sorted(found for found in firsts.values() if _needs_order(found[2]))
    if not doubtful:
        return "ymd"  # any order gives the same dates
    cells = {column: table.cells(column) for column in parsed}
    first = str(cells[doubtful[0][1]][doubtful[0][0]])
    orders = {given} if given else usual_orders(first)
    evidence = _option(table, given)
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
            choices = (f"{spell_date(value.days[o])} ({_option(table, o)})" for o in sorted(orders))
            message = f"{quote(cells[column][row])} could be {' or '.join(choices)}."
            if not re.match(r"\D*\d+\.", first):
                raise table.error(row, column, f"{message} Give the option that is right.")
            warn(f"{table.place(row, column)}: {message} With dots, the day is taken to be first.")
            break
    return min(orders)  # "dmy", if it remains


def _needs_order(value: Stamp) -> bool:
    return len(value.days) < len(ORDERS) or len(set(value.days.values())) > 1


def join_time(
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
