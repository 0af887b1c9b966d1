"""The orders of a plant: those typed in its file, and those of the order book that it names."""

from collections import Counter
from datetime import datetime
from operator import attrgetter

from jlqgp.production._common import limits
from jlqgp.production._common.notes import warn
from jlqgp.production._common.when import both_ways, deadline
from jlqgp.production._common.words import counted, fold, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath

from ._fields import refuse_duplicates
from ._order_book import read_order_book
from ._schema import OrderSection, PlantFile


def complete_orders(
    file: PlantFile, path: FilePath, start: datetime | None
) -> tuple[list[OrderSection], list[str]]:
    """Check and name the orders, add those of the order book, and sort them by due time.

    Orders that are due together stay in the order in which they are listed, the typed ones first.
    Returns the book's orders that are left out, being past the horizon, and its unread headers.
    """
    for number, order in enumerate(file.order, 1):
        place = f"{path}: order {quote(order.name) if order.name else number}"
        _check_typed(order, place, file, start)
        order.name = order.name or f"Order {number}"
    refuse_duplicates("order", (order.name for order in file.order), path)
    later = []
    unread = []
    if file.orders is not None:
        place, unread, book = read_order_book(file.orders, path, start)
        _name_apart(book, file.order, place)
        later = sorted((order for order in book if order.due > file.horizon), key=attrgetter("due"))
        overdue = [order for order in book if order.due <= 0]
        file.order += [order for order in book if order.due <= file.horizon]
        limits.check_count(len(file.order), limits.ORDERS, "orders up to the horizon", place)
        if later:
            listed = listing(f"{order.name} ({deadline(order.due, start)})" for order in later)
            warn(
                f"{place}: {counted(len(later), 'order')} left out, being due after the horizon, "
                f"{deadline(file.horizon, start)}: {listed}."
            )
        if overdue:
            listed = listing(order.name for order in overdue)
            warn(f"{place}: {counted(len(overdue), 'order')} overdue, and due at once: {listed}.")
    # Sorting first puts the longest overdue at the front.
    file.order.sort(key=attrgetter("due"))
    for order in file.order:
        order.due = max(order.due, 0.0)
    return later, unread


def _check_typed(order: OrderSection, place: str, file: PlantFile, start: datetime | None) -> None:
    """Refuse a typed order outside the plan. Unlike one in an export, it is likely to be a slip."""
    if order.due <= 0:
        raise InputError(
            f"{place}, due: {both_ways(order.due, start)} is not after the start. Enter an overdue "
            'order as negative stock on the last stage, or in an order book: orders = "FILE".'
        )
    if order.due > file.horizon:
        raise InputError(
            f"{place}, due: {both_ways(order.due, start)} is past the horizon, "
            f"{both_ways(file.horizon, start)}. Lengthen the horizon, or remove the order."
        )


def _name_apart(book: list[OrderSection], typed: list[OrderSection], place: str) -> None:
    """Number the repeats of a name. An export has a row for each line of an order."""
    taken = {fold(order.name) for order in typed}
    repeats = Counter()
    for order in book:
        name = order.name
        while fold(order.name) in taken:
            repeats[name] += 1
            order.name = f"{name} ({repeats[name] + 1})"
        taken.add(fold(order.name))
    if repeats:
        warn(
            f"{place}: the orders {listing(repeats)} are there more than once. Each row counts, "
            "and the repeats are numbered."
        )
