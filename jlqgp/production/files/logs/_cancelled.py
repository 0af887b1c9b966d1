"""Leave out the stops that a column of their own says were cancelled, or ask for that column."""

from collections import Counter

from jlqgp.production._common.words import fold, listing, quote
from jlqgp.production.files.tables._contents import DATES, NO, YES, TableColumn, with_counts
from jlqgp.production.files.tables._inquiry import Inquiry
from jlqgp.production.files.tables._table import DataTable

from ._columns import ORDER_STATES, role_of, varies
from ._vocabulary import STOPS, VOID, EventWords, Meaning, usual_meaning


def drop_cancelled(
    table: DataTable, events: EventWords, meanings: list[Meaning | None], inquiry: Inquiry
) -> None:
    """Ignore the cancelled stops. Under any other word, a stop stays what its event says."""
    unknown: Counter[str] = Counter()
    for column in table.parts("cancelled") if "cancelled" in table.columns else ():
        says_so = column.mentions(" ".join(VOID))
        for row, word in enumerate(column.words):
            key = fold(word)
            if not says_so and key in YES | NO - {""}:
                word = f"{column.header} {word}"  # so that the answer holds for this column alone
            elif column.content in DATES and key not in NO:
                word = column.header
            if meanings[row] not in STOPS or (says_so and key in NO) or not word:
                continue
            if given := events.given(word):
                meanings[row] = meanings[row] if given in STOPS else "ignore"
            elif says_so or key in VOID:
                meanings[row] = "ignore"
            elif key not in ORDER_STATES:
                unknown[word] += 1
    if unknown:
        sentence = f"These may or may not mark a cancelled stop: {with_counts(unknown, 100)}."
        hint = "Give ignore for a cancelled stop; with failure it stays what its event says."
        inquiry.ask_events(table.name, f"{sentence} {hint}", list(unknown)[:100])


def ask_for_cancelled(
    table: DataTable, events: EventWords, unread: list[TableColumn], inquiry: Inquiry
) -> None:
    """Ask if one of the `unread` columns may say that some stops never took place."""
    has_names = "workstation" in table.columns  # or else a few words may well be those
    suspects = (c for c in unread if has_names or role_of(c) or c.content != "words" or _is_flag(c))
    headers = [quote(column.header) for column in suspects if _may_cancel(column, table, events)]
    if headers and "cancelled" not in table.chosen:
        sentence = f"Some stops may be cancelled, by {listing(headers)}."
        inquiry.ask_columns(table, f"{sentence} Name that column, or give none.", "cancelled")


def _is_flag(column: TableColumn) -> bool:
    return bool(column.counts) and set(map(fold, column.counts)) <= YES | NO


def _may_cancel(column: TableColumn, table: DataTable, events: EventWords) -> bool:
    """Whether a column has a flag, a few words or some dates, which nobody has explained."""
    words = set(map(fold, column.counts))
    if words & VOID or any(events.given(word) for word in column.counts if word):
        return False  # such words are asked about, or have been answered, one by one
    if column.mentions(" ".join(VOID)):
        is_count = column.content == "numbers" and not _is_flag(column)
        return not is_count and not (words and words <= NO)
    if column.content in DATES:
        return role_of(column) is None and column.has_gaps
    strange = [word for word in words - ORDER_STATES - NO if not usual_meaning(word)]
    if not (strange and column.holds_kinds and varies(column, table)):
        return False
    if column.mentions("status state") or words & ORDER_STATES:
        return True
    is_few = len(words) < 4 and (column.content == "words" or _is_flag(column))
    return is_few and role_of(column) is None
