"""The headers and the words that are known in an order book."""

import re

from jlqgp.production._common import limits
from jlqgp.production._common.words import split_words
from jlqgp.production.files.tables._headers import TableLayout, spellings
from jlqgp.production.files.text._quantities import PIECES

ORDER_BOOK = TableLayout(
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
            "qty shipped to date, quantity shipped to date, delivered"
        ),
        "late_fee": spellings("late penalty, late charge, penalty, fee"),
        "status": spellings("order status, line status, order state"),
        "unit": spellings("uom, um, unit of measure, sales unit, sales uom, order unit"),
        "factor": spellings("conversion factor, uom conversion factor, qty per unit of measure"),
        "stock_quantity": spellings("stock qty, base quantity, base qty, quantity base"),
        "stock_unit": spellings("stock uom, base unit, base uom, base unit of measure"),
        "product": spellings(
            "product code, product no, product number, product id, material, material number, "
            "part, part no, part number, sku, article, item number, item no, item code, "
            "product name, item name, item"
        ),
    },
    [["due"], ["quantity", "open_quantity"]],
    ["name", "line", "status", "product", "unit", "stock_unit"],
    limits.ORDER_BOOK_ROWS,
)
PIECE_UNITS = {*PIECES, *spellings("each, st, stk, stück, pce, nos, unit(s), pc(s), piece(s)")}
OTHER_UNITS = set(
    spellings("box, boxes, case, carton, pallet, pack, roll, dozen, kg, lb, mtr, metre, meter")
)

# The statuses of a row for which nothing is to be made, and of one for which all of it is.
_NO_DEMAND = re.compile(
    r"(fully )?(closed|completed?|shipped|delivered|fulfilled|invoiced)|done"
    r"|quote|quotation|[ie]nquiry"
    r"|(cancell?ed|rejected|void(ed)?|deleted)( by .*)?"
)
_DEMAND = re.compile(
    r"|open|new|active|firm|confirmed|approved|released|in (progress|process|production)|overdue"
    r"|back ?order(ed)?|to deliver( and bill)?|sales? order"
)
_PARTLY = re.compile(r"partial|part(ial)?ly (shipped|delivered)")


def status_meaning(status: str, knows_shipped: bool) -> str | None:
    """Whether a status is known to mean "open" or "ignore".

    An order that is partly shipped is open only if the book says how much of it is left.
    """
    words = " ".join(split_words(status))
    if _NO_DEMAND.fullmatch(words):
        return "ignore"
    is_open = _DEMAND.fullmatch(words) and (words or not status)
    return "open" if is_open or (knows_shipped and _PARTLY.fullmatch(words)) else None
