"""Read an order book: a table with a row for each order, as an ERP system exports it."""

import math
import re
from datetime import datetime, time, timedelta

from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._headers import TableLayout, spellings
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import read_table
from jlqgp.production.files.tables._table_times import Time, read_dates
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._dates import hours_after
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import PIECES, number
from jlqgp.production.files.text._source import FilePath, named_file
from jlqgp.production.files.text._words import counted, fold, listing, quote

from ._schema import OrderBookSource, OrderSection

_LAYOUT = TableLayout(
    {
        "name": spellings(
            "order, order no, order number, order nr, order id, sales order, sales order no, "
            "sales order number, so, so no, so number, sales document, document no, reference, id"
        ),
        "line": spellings("order line, line no, line number, position, pos"),
        "due": spellings(
            "due date, date due, ship date, ship by, shipment date, promised date, promise date, "
            "confirmed date, delivery date, requested date, requested delivery date, "
            "required date, need date, deadline, delivery, date"
        ),
        "due_time": spellings("ship time, delivery time"),
        "quantity": spellings(
            "qty, order quantity, order qty, ordered quantity, ordered qty, quantity ordered, "
            "qty ordered, ordered, pieces, pcs, units"
        ),
        "open_quantity": spellings(
            "open qty, qty open, quantity open, outstanding quantity, outstanding qty, "
            "remaining quantity, remaining qty, qty remaining, outstanding, remaining, open"
        ),
        "shipped": spellings(
            "shipped quantity, shipped qty, qty shipped, quantity shipped, delivered quantity, "
            "delivered qty, qty delivered, quantity delivered, shipped to date, "
            "qty shipped to date, quantity shipped to date"
        ),
        "late_fee": spellings("late penalty, late charge, penalty, fee"),
        "status": spellings("order status, line status"),
        "unit": spellings("uom, unit of measure, sales unit"),
        "product": spellings("material, part, part no, part number, sku, article, item number"),
    },
    [["due"], ["quantity", "open_quantity"]],
    ["name", "line", "status", "product", "unit"],
    _limits.ORDER_BOOK_ROWS,
)
# The statuses of an order for which nothing more is to be made.
_FINISHED = {
    *("closed", "complete", "completed", "shipped", "delivered", "invoiced", "done"),
    *("cancelled", "canceled", "rejected", "void", "deleted"),
}
_PIECE_UNITS = {*PIECES, "each", "st", "stk", "pce"}
_CURRENCY = re.compile(r"[$€£¥₹]|\b[A-Z]{3}\b")
# Words in a header that say that its column may change what is to be made, or its cost.
_MAY_MATTER = re.compile(r"qty|quantit|shipped|delivered|cancel|hold|block|fee|penalt|late|due")


def read_order_book(
    source: OrderBookSource, path: FilePath, start: datetime | None
) -> tuple[str, list[OrderSection]]:
    """The table's name for messages, and its open orders. `path` is the plant file's.

    The due times are hours from time 0, and may lie outside the plan.
    """
    options = ReadOptions(source.columns, source.dates, source.decimal, source.sheet, "orders")
    table = read_table(named_file(source.file, path, "orders"), _LAYOUT, options)
    _leave_out(table, [fold(s) in _FINISHED for s in table.names("status")], "closed or cancelled")
    _check_fee_header(table)
    _warn_of_doubtful_columns(table)
    _leave_out(table, [pieces == 0 for pieces in _quantities(table)], "with nothing left to ship")
    if not table.rows:
        warn(f"{table.name}: the order book has no open order.")
    if len(products := sorted({name for name in table.names("product") if name})) > 1:
        warn(
            f"{table.name}: the orders are for {len(products)} products, {listing(products, 5)}. "
            "All are planned as the line's one product. If it does not make them all, filter the "
            "export."
        )
    # With a start date, a number as large as a spreadsheet's date is one.
    dates = read_dates(table, "due", "due_time", lambda _: start is not None or None)
    _warn_of_midnights(table, dates)
    names = zip(table.names("name"), table.names("line"), strict=True)
    rows = zip(names, dates, table.cells("due"), _quantities(table), strict=True)
    fees = _amounts(table, "late_fee")
    return table.name, [
        OrderSection.model_construct(
            name="/".join(filter(None, [name or f"Row {table.rows[row][0]}", line])),
            due=_due(table, row, date, "24:00" in str(cell), start),
            quantity=pieces,
            late_fee=fees[row] or 0.0,
        )
        for row, ((name, line), date, cell, pieces) in enumerate(rows)
    ]


def _check_fee_header(table: DataTable) -> None:
    """Refuse a fee that is a rate or a share. Any other unit in its header is a currency."""
    if "late_fee" not in table.columns:
        return
    header = str(table.headers[table.columns["late_fee"]])
    if re.search(r"%|/|\bper\b|percent", header.lower()):
        raise InputError(
            f"{table.name}: column {quote(header)}: a late fee is one sum for the whole order. "
            "Work that out in a column late_fee, and rename this one. For a charge by the piece "
            "and hour, use backlog under [costs]."
        )
    table.units["late_fee"] = ""


def _warn_of_doubtful_columns(table: DataTable) -> None:
    """Name the columns that may have been misread, or left unread though they matter."""
    headers, option = list(map(str, table.headers)), table.options.spelled("column", 'due="HEADER"')
    if fold(due := headers[table.columns["due"]]) == "date" and not table.options.columns:
        warn(
            f"{table.name}: {quote(due)} is read as the due date. If it is the date of ordering, "
            f"name the right column with {option}."
        )
    unread = [
        quote(header)
        for i, header in enumerate(headers)
        if i not in table.columns.values() and _MAY_MATTER.search(fold(header))
    ]
    if unread:
        warn(
            f"{table.name}: columns not read: {listing(unread)}. If one holds the quantity, the "
            "pieces shipped, a late_fee or a status, give it that name."
        )
    if units := {unit for unit in table.names("unit") if fold(unit) not in _PIECE_UNITS}:
        warn(f"{table.name}: quantities in {listing(sorted(units))} are each counted as one piece.")


def _leave_out(table: DataTable, unwanted: list[bool], reason: str) -> None:
    if rows := [row for row, leave in enumerate(unwanted) if leave]:
        warn(
            f"{table.name}: {counted(len(rows), 'row')} left out, {reason}: {table.numbered(rows)}."
        )
        table.rows = [row for row, leave in zip(table.rows, unwanted, strict=True) if not leave]


def _amounts(table: DataTable, column: str) -> list[float | None]:
    """A column of numbers from 0 on, with None for an empty cell."""
    amounts = []
    for row, cell in enumerate(table.cells(column)):
        if column == "late_fee" and isinstance(cell, str):
            cell = _CURRENCY.sub("", cell).strip() or cell
        amount = None if cell is None else table.quantity(row, column, cell, number)
        if amount is not None and not 0 <= amount < math.inf:
            raise table.error(
                row, column, f"{quote(cell)} is out of range. Give 0 or more, or cut the row."
            )
        amounts.append(amount)
    return amounts


def _quantities(table: DataTable) -> list[float]:
    """The pieces still to ship: the open quantity, or else that ordered less that shipped."""
    chosen = "quantity" in map(fold, table.options.columns or {})
    column = "open_quantity" if "open_quantity" in table.columns and not chosen else "quantity"
    shipped = _amounts(table, "shipped") if column == "quantity" else [None] * len(table.rows)
    quantities = []
    for row, pieces in enumerate(_amounts(table, column)):
        if pieces is None:
            raise table.error(row, column, "the quantity is missing. Fill it in, or cut the row.")
        quantities.append(max(pieces - (shipped[row] or 0.0), 0.0))
    return quantities


def _warn_of_midnights(table: DataTable, dates: list[Time | None]) -> None:
    """Warn of a 00:00 that is written out among other times of day, where it may be meant."""
    clocks = [date.time() if isinstance(date, datetime) else time() for date in dates]
    written = [isinstance(cell, str) and "00:00" in cell for cell in table.cells("due")]
    rows = [row for row, clock in enumerate(clocks) if written[row] and clock == time()]
    if rows and set(clocks) != {time()}:
        warn(
            f"{table.name}: a due time of 00:00 is taken as the end of that day: "
            f"{table.numbered(rows)}. For its start, write 24:00 of the day before."
        )


def _due(
    table: DataTable, row: int, date: Time | None, ends_a_day: bool, start: datetime | None
) -> float:
    """A due date as hours from time 0. `ends_a_day` says that its cell reads 24:00."""
    if date is None:
        raise table.error(row, "due", "the due date is missing. Fill it in, or cut the row.")
    if not isinstance(date, datetime):
        return date
    # Workbooks and databases keep a date alone as its midnight, so 00:00 is no time of day.
    whole_day = date.time() == time() and not ends_a_day
    try:
        return hours_after(start, date + timedelta(days=whole_day))
    except ValueError as error:
        raise table.error(row, "due", str(error)) from None
