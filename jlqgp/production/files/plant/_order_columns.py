"""Ask about the unread columns of an order book that may change what is to be made."""

from jlqgp.production._common.words import fold, quote
from jlqgp.production.files.tables._contents import PEOPLE, TableColumn
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable

from ._order_layout import ORDER_BOOK, OTHER_UNITS, PIECE_UNITS, status_meaning

# The words of an unknown header that may stand over one of these columns.
_STATUS = "status state stage zustand estado statut stato"
_UNIT = "uom unit einheit unidad unité"
_PRODUCT = "product item material matnr article part sku model description artikel produkt produit"
_VETOES = "cancel cancelled canceled void voided hold blocked rejected rejection deleted"
_DONE = "closed complete completed done fulfilled shipped delivered dispatched"
_NOTES = "note notes remark remarks comment comments"
# The words of a header over something that has no bearing on what is to be made.
_ASIDE = (
    f"{PEOPLE} {_NOTES} price cost value amount total currency ship shipping carrier payment terms "
    "priority address city country region warehouse plant site sales salesperson rep company po "
    "week month day weekday"
)
_NO = {"", "-", "0", "n", "no", "false"}
_YES = {"1", "x", "y", "yes", "true"}


def release_shipped_marks(table: DataTable) -> None:
    """Leave a column such as "Shipped" unread if it says whether or when, and not how many."""
    if "shipped" in table.columns and "shipped" not in table.chosen:
        column = table["shipped"]
        if _marks_rows(column) and not column.mentions("qty quantity"):
            del table.columns["shipped"]


def ask_about_spares(table: DataTable, inquiry: Inquiry) -> None:
    """Ask for each column that an unread one may be. The table has only its open rows left."""
    spares = table.spare()
    doubts = {
        column: f"Column {quote(spare.header)} is not known. Name the header of the {column}"
        for spare in spares
        if (column := _may_be(spare, table)) and column not in table.chosen
    }
    # Where headers are strange, those of these two columns may well be so too.
    is_strange = table.missing or doubts.keys() - table.columns.keys()
    if is_strange and any(c.content == "words" and _varies(c) for c in spares):
        for column in sorted({"status", "product"} - {*table.columns, *table.chosen, *doubts}):
            doubts[column] = f"Name the header of the {column} too"
    for column, doubt in doubts.items():
        # To give none for a status that is being read would bring its cancelled rows back.
        other = 'two joined, as in "Status+Type"' if column in table.columns else '"none"'
        inquiry.ask_columns(table, f"{doubt}, or give {other}.", column)


def _may_be(spare: TableColumn, table: DataTable) -> str | None:
    """The column that an unread one must not be passed over as, if there is one."""
    found = table.columns
    words = {fold(word) for word in set(spare.words)}
    meanings = {status_meaning(word, False) for word in spare.counts}
    is_words = spare.content == "words"
    is_status = spare.header.lower() in ORDER_BOOK.spellings["status"] or (
        "status" not in found and spare.mentions(_STATUS) and not spare.mentions(_ASIDE)
    )
    if (
        (spare.mentions(_VETOES) and words - _NO)
        or (spare.mentions(_DONE) and _marks_rows(spare) and "open_quantity" not in found)
        or ("ignore" in meanings and not spare.mentions(_NOTES))
        or (is_status and None in meanings)
    ):
        return "status"
    if spare.mentions(_DONE) and spare.content == "numbers" and words - _NO:
        return None if found.keys() & {"shipped", "open_quantity"} else "shipped"
    is_unit = is_words and spare.mentions(_UNIT) and words - PIECE_UNITS
    if "unit" not in found and (is_unit or words & OTHER_UNITS):
        return "unit"
    is_named = spare.mentions(_PRODUCT) and spare.content in ("words", "numbers")
    recurs = is_words and spare.holds_kinds and meanings != {"open"} and not words <= _NO | _YES
    return "product" if "product" not in found and (is_named or recurs) and _varies(spare) else None


def _marks_rows(column: TableColumn) -> bool:
    """Whether a column holds dates, or yes and no with some yes."""
    said = {fold(word) for word in set(column.words)} - _NO
    return column.content in ("dates", "dates with times") or bool(said and said <= _YES)


def _varies(column: TableColumn) -> bool:
    """Whether a column has several values, which are not those of customers, prices or the like."""
    return not column.mentions(_ASIDE) and len(set(column.words) - {""}) > 1
