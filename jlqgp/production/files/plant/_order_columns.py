"""Ask about the unread columns of an order book that may change what is to be made."""

import re
from collections.abc import Iterator

from jlqgp.production._common.words import fold, listing, quote, split_words
from jlqgp.production.files.tables._contents import DATES, NO, PEOPLE, YES, TableColumn
from jlqgp.production.files.tables._headers import NO_COLUMN, bare
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._quantities import readings

from ._order_layout import ORDER_BOOK, OTHER_UNITS, PIECE_UNITS, status_meaning

# The words of an unknown header that may stand over one of these columns.
_STATUS = "status state stage zustand estado statut stato"
_UNIT = "uom unit einheit unidad unité"
_FACTOR = "per pro pack packing box case carton pallet factor"
_PRODUCT = "product item material matnr article part sku model description artikel produkt produit"
_VETOES = "cancel cancelled canceled void voided hold blocked rejected rejection deleted"
_DONE = "closed complete completed done fulfilled shipped delivered dispatched actual"
_NOTES = "note notes remark remarks comment comments"
_IDS = "no nr num number id"
# The words of a header over something that has no bearing on what is to be made.
_ASIDE = (
    f"{PEOPLE} {_NOTES} price cost value amount total currency shipping carrier payment terms paid "
    "priority address city country region warehouse plant site sales salesperson rep company po "
    "week month day days weekday weight discount tax vat rush urgent requested promised confirmed"
)
_HOLDS = {
    "shipped": "the pieces shipped",
    "open_quantity": "the pieces left to ship",
    "factor": "a factor, the pieces in each unit",
    "due": "the due date",
}
_CANCELLED = re.compile(r"cancell?ed|voided|storniert", re.IGNORECASE)


def read_marks(table: DataTable) -> None:
    """Read the columns that say whether or when, and not how many or what.

    Such a "Shipped" is left unread. In a status, any date stands for its header.
    """
    if "shipped" in table.columns and "shipped" not in table.chosen:
        column = table["shipped"]
        if _marks_rows(column) and not column.mentions("qty quantity"):
            del table.columns["shipped"]
    for part in table.parts("status") if "status" in table.columns else ():
        if part.content in DATES:
            for _, cells in table.rows:
                cells[part.position] = "" if cells[part.position] in NO else part.header
            table.set_rows(table.rows)


def ask_about_spares(table: DataTable, inquiry: Inquiry) -> None:
    """Ask for each column that an unread one may be. The table has only its open rows left."""
    spares = table.spare()
    headers: dict[str, list[str]] = {}
    uses = [(column, spare) for spare in spares for column in _list_uses(spare, table)]
    if any(column == "due" for column, _ in uses) and "due" not in table.chosen:
        uses.append(("status", table["due"]))  # dates in some rows only may be those of shipping
    for column, spare in uses:
        if not _is_settled(column, table):
            headers.setdefault(column, []).append(quote(spare.header))
    doubts = {
        column: f"{listing(own)} may hold {_HOLDS.get(column, f'the {column}')}. Name its header"
        for column, own in headers.items()
    }
    # Where headers are strange, those of these two columns may well be so too.
    is_strange = table.missing or doubts.keys() & {"status", "product", "unit"} - {*table.columns}
    if is_strange and any(c.content == "words" and _varies(c) for c in spares):
        for column in sorted({"status", "product"} - {*table.columns, *table.chosen, *doubts}):
            doubts[column] = f"Name the header of the {column} too"
    for column, doubt in doubts.items():
        other = "" if column in table.columns else ', or give "none"'
        if column == "status" and (column in table.columns or len(headers.get(column, ())) > 1):
            other += '. Join all that may close a row, as in "Status+Type"'
            other += ', and end with "+none" if no other does' * (column in table.chosen)
        inquiry.ask_columns(table, f"{doubt}{other}.", column)


def _is_settled(column: str, table: DataTable) -> bool:
    """Whether the user has spoken of a column. To name one status says nothing of a second."""
    if column in ("shipped", "open_quantity"):
        return not {"shipped", "open_quantity"}.isdisjoint([*table.chosen, *table.columns])
    if column == "status" and column in table.chosen and column in table.columns:
        known = map(bare, ["status", *ORDER_BOOK.spellings["status"]])
        return bare(table.chosen[column]) in known or fold(table.chosen[column]).endswith(NO_COLUMN)
    return column in table.chosen


def _list_uses(spare: TableColumn, table: DataTable) -> Iterator[str]:
    """The columns that an unread one must not be passed over as."""
    found = table.columns
    ordered = next((table[c] for c in ("quantity", "open_quantity") if c in found), None)
    if "name" in found and bare(table["name"].header) == "name":  # which may be the customer's
        ids = map(bare, [*_IDS.split(), *ORDER_BOOK.spellings["name"]])
        yield from ["name"] * (bare(spare.header) in ids)
    if "due" in found and spare.content in DATES and table["due"].has_gaps > spare.has_gaps:
        yield "due"
    if _may_close(spare, table):
        yield "status"
        return
    is_id = set(split_words(spare.header)[-1:]) & {"code", *_PRODUCT.split(), *_IDS.split()}
    if spare.content == "numbers" and ordered and not is_id:
        if spare.mentions(_FACTOR) and not spare.mentions(_ASIDE):
            yield from ["factor"] * found.keys().isdisjoint(["factor", "stock_quantity"])
        elif _may_be_part(spare, ordered):
            yield from ["shipped", "open_quantity"]
    if spare.content in ("words", "numbers"):
        words = set(map(fold, spare.counts))
        is_named = spare.mentions(_PRODUCT)
        if "unit" not in found and spare.content == "words" and words - PIECE_UNITS - NO - YES:
            is_beside = ordered and spare.position == ordered.position + 1
            are_codes = is_beside and max(map(len, words)) < 4 and not is_named
            is_hinted = (are_codes or words & PIECE_UNITS - {""}) and not spare.mentions(_ASIDE)
            is_stated = spare.mentions(_UNIT) and not spare.mentions("price cost")
            if is_stated or words & OTHER_UNITS or is_hinted:
                yield "unit"
        is_other = words & (PIECE_UNITS | OTHER_UNITS) - {""} or words <= NO | YES
        is_open = all(status_meaning(word, False) == "open" for word in words)
        recurs = spare.content == "words" and spare.holds_kinds and not (is_other or is_open)
        if "product" not in found and (is_named or recurs) and _varies(spare):
            yield "product"


def _may_close(spare: TableColumn, table: DataTable) -> bool:
    """Whether a column may say that some rows are no demand: by a word, a yes, or a date."""
    if spare.mentions(_VETOES):
        return any(fold(word) not in NO for word in spare.words)
    if _marks_rows(spare):
        if spare.mentions(f"{_DONE} ship") and "open_quantity" in table.columns:
            return False
        is_of_some = spare.has_gaps if spare.content in DATES else len(spare.counts) > 1
        if spare.mentions(_DONE) or (is_of_some and not spare.mentions(f"{_ASIDE} line")):
            return True
    meanings = {status_meaning(word, False) for word in spare.counts}
    is_status = spare.header.lower() in ORDER_BOOK.spellings["status"] or (
        spare.mentions(_STATUS)
        and not spare.mentions(f"{_ASIDE} ship")
        and ("status" not in table.columns or "status" in table.chosen)
    )
    return (
        (is_status and None in meanings)
        or ("ignore" in meanings and not spare.mentions(_NOTES))
        or (spare.content == "words" and bool(_CANCELLED.search(" ".join(set(spare.words)))))
    )


def _may_be_part(spare: TableColumn, ordered: TableColumn) -> bool:
    """Whether a column has whole numbers up to the quantity, as one of pieces gone or left has."""
    if spare.mentions(_DONE) and not spare.mentions("price cost value amount"):
        return any(word not in NO for word in spare.words)
    if spare.mentions(f"{_ASIDE} line") and not spare.mentions("qty quantity open"):
        return False
    rows = zip(spare.words, ordered.words, strict=True)
    pairs = list(dict.fromkeys(row for row in rows if row[0] not in NO and row[1]))[:1000]
    fits = (
        # A few more pieces may be sent than were ordered.
        any(x.is_integer() and x <= 1.2 * most for x in readings(own).values())
        for own, whole in pairs
        for most in [max(readings(whole).values(), default=0)]
    )
    return spare.words != ordered.words and sum(fits) > 0.8 * len(pairs)


def _marks_rows(column: TableColumn) -> bool:
    """Whether a column holds dates, or yes and no with some yes."""
    said = set(map(fold, column.counts)) - NO
    return column.content in DATES or bool(said and said <= YES)


def _varies(column: TableColumn) -> bool:
    """Whether a column has several values, which are not those of customers, prices or the like."""
    return not column.mentions(f"{_ASIDE} ship") and len(set(column.words) - {""}) > 1
