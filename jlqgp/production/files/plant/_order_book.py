"""Read an order book: a table with a row for each order, as an ERP system exports it."""

import re
from collections import Counter
from datetime import datetime, timedelta

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import fold, listing, quote, suggestion
from jlqgp.production._common.zones import hours_after
from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._cells import Cell
from jlqgp.production.files.tables._contents import with_counts
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.tables._table_times import join_time, parse_times
from jlqgp.production.files.text._dates import Stamp, stamp
from jlqgp.production.files.text._source import FilePath

from ._named_table import read_named_table
from ._order_columns import ask_about_spares, read_marks
from ._order_layout import ORDER_BOOK, PIECE_UNITS, status_meaning
from ._order_quantities import count_pieces, read_amounts
from ._schema import OrderBookSource, OrderSection

_ALL_PRODUCTS = "*"
# Words in a header that say that its column may change how much is to be made, or its cost.
_MAY_MATTER = re.compile(r"qty|quantit|shipped|delivered|fee|penalt|late|due")


def read_order_book(
    source: OrderBookSource, path: FilePath, start: datetime | None
) -> tuple[str, list[str], list[OrderSection]]:
    """The table's name for messages, its unread headers, and its open orders.

    `path` is the plant file's. The due times are hours from time 0, and may lie outside the plan.
    """
    # With a start date, a number as large as a spreadsheet's date is one.
    table, inquiry = read_named_table(source, "orders", path, ORDER_BOOK, 0 if start else None)
    read_marks(table)
    _complete_lines(table)
    # Workbooks and databases keep a date alone as its midnight, so 00:00 is a time of day only in
    # a book that has others.
    stamps = map(stamp, table.cells("due") + table.cells("due_time"))
    has_clocks = any(found and found.clock for found in stamps)
    unread = [column.header for column in table.spare() if column.header]
    _keep_open_rows(table, source, inquiry)
    ask_about_spares(table, inquiry)
    if table.missing:
        inquiry.settle()
    _keep_the_product(table, source, inquiry)
    quantities = count_pieces(table, source, inquiry)
    inquiry.settle()
    _check_fee_header(table)
    _warn_of_doubtful_columns(table)
    table.leave_out([row for row, x in enumerate(quantities) if not x], "with nothing left to ship")
    if not table.rows:
        warn(f"{table.name}: the order book has no open order.")
    names = zip(table.rows, table.names("name"), table.names("line"), strict=True)
    dues = _read_dues(table, start, has_clocks)
    rows = zip(names, dues, filter(None, quantities), read_amounts(table, "late_fee"), strict=True)
    return (
        table.name,
        unread,
        [
            OrderSection.model_construct(
                name="/".join(filter(None, [name or f"Row {row[0]}", line])),
                due=due,
                quantity=pieces,
                late_fee=fee or 0.0,
            )
            for (row, name, line), due, pieces, fee in rows
        ],
    )


def _complete_lines(table: DataTable) -> None:
    """Give each further line of an order the fields that it leaves blank, from the line before.

    Such a line repeats the order's name, or has neither a name nor a status.
    """
    found = table.columns
    if "name" not in found:
        return
    names = table.names("name")
    statuses = table.names("status")
    # Where an order may begin with no status, a blank one says something of its own.
    firsts = dict(zip(names[::-1], statuses[::-1], strict=True))
    blank_is_open = any(name and not status for name, status in firsts.items())
    labels = zip(names, table.names("line"), table.names("product"), strict=True)
    latest: dict[str, list[Cell]] = {}
    order = ""
    for (_, cells), name, status, own in zip(table.rows, names, statuses, labels, strict=True):
        order = name if name or status else order
        shared = [["name"], ["product", "unit"]]  # a unit goes with its product
        if not (name and blank_is_open):
            shared.append(["status"])
        if any(own):  # a row of bare numbers may be a total, and must not become an order
            shared.append(["due", "due_time"])
        for group in shared if order in latest else ():
            positions = [found[column] for column in group if column in found]
            if group[0] in found and cells[positions[0]] == "":
                for i in positions:
                    cells[i] = latest[order][i] if cells[i] == "" else cells[i]
        if order:
            latest[order] = cells
    table.set_rows(table.rows)  # what was known of the columns' contents is out of date


def _keep_open_rows(table: DataTable, source: OrderBookSource, inquiry: Inquiry) -> None:
    given = {fold(word): meaning for word, meaning in source.statuses.items()}
    knows_shipped = bool(table.columns.keys() & {"shipped", "open_quantity"})
    statuses = table.names("status")
    meanings = {s: given.get(fold(s)) or status_meaning(s, knows_shipped) for s in set(statuses)}
    unknown = Counter(status for status in statuses if not meanings[status])
    if unknown:
        sentence = f"Statuses not known: {with_counts(unknown, 100)}."
        hint = 'Each is "open", or "ignore" if nothing is to be made.'
        inquiry.ask(table.name, f"{sentence} {hint}", "statuses", dict(unknown.most_common(100)))
    closed = [row for row, status in enumerate(statuses) if meanings[status] == "ignore"]
    # Where open orders say so, a blank below a closed order may be a further line of that.
    if any(status and meanings[status] == "open" for status in meanings) and (
        "name" not in {*table.columns, *table.chosen}
        and any(statuses[row + 1 : row + 2] == [""] for row in closed)
    ):
        sentence = "A row with no status may be a further line of the order above it."
        inquiry.ask_columns(table, f'{sentence} Give the header of the name, or "none".', "name")
    table.leave_out(closed, "closed, cancelled or only quoted")


def _keep_the_product(table: DataTable, source: OrderBookSource, inquiry: Inquiry) -> None:
    """Leave out the rows of other products than those that the plant names."""
    products = [product.rstrip(".") for product in table.names("product")]
    known = {fold(product): product for product in reversed(products) if product}
    wanted = {fold(product).rstrip(".") for product in source.product}
    if not wanted and len(known) > 1:
        counts = Counter(known[fold(product)] for product in products if product)
        sentence = (
            f"The orders are for {len(counts)} products, and the line makes one: "
            f"{with_counts(counts, 100)}. Under product, name it, or list those to plan as one, or "
            f'give "{_ALL_PRODUCTS}" to pool them all.'
        )
        inquiry.ask(table.name, sentence, "product", [None])
    if not wanted or _ALL_PRODUCTS in wanted or not products:
        return
    if "" in products:
        remedy = "Fill it in, or name its header under columns."
        raise table.error(products.index(""), "product", f"the product is missing. {remedy}")
    if wanted.isdisjoint(known):
        raise InputError(
            f"{table.name}: no open order is for the product {quote(source.product[0])}. "
            + suggestion(source.product[0], known.values())
        )
    others = [row for row, product in enumerate(products) if fold(product) not in wanted]
    table.leave_out(others, "being for other products")


def _read_dues(table: DataTable, start: datetime | None, has_clocks: bool) -> list[float]:
    """The due times as hours from time 0. A date with no time of day is the end of that day."""
    if table.units["due"] in PIECE_UNITS:  # as in "Delivery Date (Items)"
        table.units["due"] = ""
    parsed, order = parse_times(table, ("due", "due_time"))
    dues = []
    for row, (day, time) in enumerate(zip(*parsed.values(), strict=True)):
        if day is None:
            raise table.error(row, "due", "the due date is missing. Fill it in, or cut the row.")
        column, value = ("due", day) if time is None else ("due_time", time)
        due = join_time(table, row, column, value, None if time is None else day, order)
        if isinstance(due, datetime) and isinstance(value, Stamp):
            is_timed = value.clock is not None and (value.clock or value.zone or has_clocks)
            try:
                due = hours_after(start, due + timedelta(days=not is_timed))
            except ValueError as error:
                raise table.error(row, "due", str(error)) from None
        dues.append(due)
    return dues


def _check_fee_header(table: DataTable) -> None:
    """Refuse a fee that is a rate or a share. Any other unit in its header is a currency."""
    if "late_fee" not in table.columns:
        return
    header = table["late_fee"].header
    if re.search(r"%|/|\bper\b|percent", header.lower()):
        raise InputError(
            f"{table.name}: column {quote(header)}: a late fee is one sum for the whole order. "
            "Work that out in a column late_fee, and rename this one. For a charge by the piece "
            "and hour, use backlog under [costs]."
        )
    table.units["late_fee"] = ""


def _warn_of_doubtful_columns(table: DataTable) -> None:
    """Name the columns that may have been misread, or left unread though they matter."""
    if fold(due := table["due"].header) == "date" and "due" not in table.chosen:
        option = table.options.spell("column", 'due = "HEADER"')
        warn(
            f"{table.name}: {quote(due)} is read as the due date. If it is the date of ordering, "
            f"name the right column with {option}."
        )
    headers = (column.header for column in table.spare())
    if unread := [quote(header) for header in headers if _MAY_MATTER.search(fold(header))]:
        warn(
            f"{table.name}: columns not read: {listing(unread)}. If one holds the quantity, the "
            "pieces shipped or a late_fee, give it that name."
        )
