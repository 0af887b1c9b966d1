"""Ask about the unread columns of an order book that may change what is to be made."""

from jlqgp.production._common.words import fold, quote
from jlqgp.production.files.tables._contents import PEOPLE, TableColumn, TableColumns
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable

from ._order_layout import OTHER_UNITS, status_meaning

# The words of an unknown header that may stand over one of these columns.
_SIGNS = {
    "status": "status state stage zustand estado statut stato",
    "unit": "uom unit einheit unidad unité",
    "product": "product item material article part sku model description artikel produkt produit",
}
_VETOES = "cancel cancelled canceled void voided hold blocked rejected rejection deleted"


def ask_about_spares(table: DataTable, inquiry: Inquiry) -> None:
    """Ask for the status, the unit and the product, where an unread column may hold one."""
    spares = TableColumns(table).spare("words", "numbers")
    doubts = {
        column: f"Column {quote(spare.header)} is not known. Name the header of the {column}"
        for spare in spares
        if (column := _may_be(spare)) and column not in table.chosen
    }
    # Where headers are strange, those of these two columns may well be so too.
    if (doubts or table.missing) and any(c.content == "words" and _varies(c) for c in spares):
        for column in sorted({"status", "product"} - {*table.columns, *table.chosen, *doubts}):
            doubts[column] = f"Name the header of the {column} too"
    for column, doubt in doubts.items():
        inquiry.ask_columns(table, f'{doubt}, or give "none".', column)


def _may_be(spare: TableColumn) -> str | None:
    """The column that an unread one must not be passed over as, if there is one."""
    found = spare.table.columns
    words = {fold(word) for word in spare.counts}
    if spare.mentions(_VETOES) and words - {"", "0", "n", "no", "false"}:
        return "status"
    if spare.content != "words" and not spare.holds_kinds:
        return None
    if "status" not in found and any(status_meaning(word, True) == "ignore" for word in words):
        return None if spare.mentions("note notes remark remarks comment comments") else "status"
    if "unit" not in found and words & OTHER_UNITS:
        return "unit"
    signs = (column for column, signs in _SIGNS.items() if spare.mentions(signs))
    return next((column for column in signs if column not in found and _varies(spare)), None)


def _varies(column: TableColumn) -> bool:
    """Whether a column has several values, which are not those of customers or prices."""
    is_aside = column.mentions(f"{PEOPLE} price cost ship")
    return not is_aside and len(set(column.words) - {""}) > 1
