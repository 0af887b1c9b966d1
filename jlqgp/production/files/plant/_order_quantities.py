"""The pieces that each row of an order book still calls for, whichever unit it was sold in."""

import math
from collections import Counter
from collections.abc import Mapping

from jlqgp.production._common.words import fold, quote
from jlqgp.production.files.tables._cells import FormattedNumber
from jlqgp.production.files.tables._contents import with_counts
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import CURRENCY, DataTable
from jlqgp.production.files.text._quantities import number

from ._order_layout import PIECE_UNITS
from ._schema import OrderBookSource


class _UnitSizes:
    """The pieces in one of each unit. A unit that is not known is counted, to be asked about."""

    def __init__(self, given: Mapping[str, float]) -> None:
        self.given = {fold(unit): size for unit, size in given.items()}
        self.unknown: Counter[str] = Counter()

    def look_up(self, unit: str) -> float:
        if fold(unit) not in self.given and fold(unit).rstrip(".") not in PIECE_UNITS:
            self.unknown[unit] += 1
        return self.given.get(fold(unit), 1.0)


def count_pieces(table: DataTable, source: OrderBookSource, inquiry: Inquiry) -> list[float]:
    """The pieces still to ship: the open quantity, or else that ordered less that shipped."""
    sizes = _UnitSizes(source.units)
    is_open = "open_quantity" in table.columns and (
        "open_quantity" in table.chosen or "quantity" not in table.chosen
    )
    column = "open_quantity" if is_open else "quantity"
    amounts = _read_in_stated_unit(table, column, sizes)
    shipped = [None] * len(amounts) if is_open else _read_in_stated_unit(table, "shipped", sizes)
    units = table.names("unit")
    stock_units = table.names("stock_unit")
    factors = _read_factors(table)
    pieces = []
    for row, amount in enumerate(amounts):
        if amount is None:
            raise table.error(row, column, "the quantity is missing. Fill it in, or cut the row.")
        left = max(amount - (shipped[row] or 0.0), 0.0)
        if left and (factor := factors[row]) and fold(units[row]) not in sizes.given:
            left *= factor * sizes.look_up(stock_units[row])
        elif left:
            left *= sizes.look_up(units[row])
        pieces.append(left)
    if sizes.unknown:
        sentence = f"Units that are not pieces: {with_counts(sizes.unknown, 100)}."
        asked = dict(sizes.unknown.most_common(100))
        inquiry.ask(table.name, f"{sentence} Give the pieces in one of each.", "units", asked)
    return pieces


def _read_in_stated_unit(table: DataTable, column: str, sizes: _UnitSizes) -> list[float | None]:
    """A column's amounts, times the unit that its header or a cell's format states."""
    header_unit = table.units.get(column, "")
    table.units[column] = ""
    stated = (getattr(cell, "unit", "") or header_unit for cell in table.cells(column))
    rows = zip(read_amounts(table, column), stated, table.names("unit"), strict=True)
    # A unit that the row's own column repeats counts once.
    return [x * sizes.look_up(unit) if x and unit != fold(own) else x for x, unit, own in rows]


def _read_factors(table: DataTable) -> list[float | None]:
    """For each row, the units of stock in one unit of sale, where the book tells."""
    has_both = {"stock_quantity", "stock_unit", "unit"} <= table.columns.keys()
    if "factor" in table.columns or not has_both:
        return read_amounts(table, "factor")
    amounts = zip(
        read_amounts(table, "stock_quantity"), read_amounts(table, "quantity"), strict=True
    )
    # In one and the same unit, a quantity of stock may well be that on hand.
    rows = zip(amounts, table.names("unit"), table.names("stock_unit"), strict=True)
    return [
        stock / sold if stock and sold and fold(unit) != fold(stock_unit) else None
        for (stock, sold), unit, stock_unit in rows
    ]


def read_amounts(table: DataTable, column: str) -> list[float | None]:
    """A column of numbers from 0 on, with None for an empty cell."""
    amounts = []
    for row, cell in enumerate(table.cells(column)):
        if column == "late_fee" and isinstance(cell, str):
            cell = CURRENCY.sub("", cell).strip() or cell
        elif column != "late_fee" and isinstance(cell, FormattedNumber):
            cell = float(cell)
        amount = None if cell is None else table.quantity(row, column, cell, number)
        if amount is not None and not 0 <= amount < math.inf:
            raise table.error(
                row, column, f"{quote(cell)} is out of range. Give 0 or more, or cut the row."
            )
        amounts.append(amount)
    return amounts
