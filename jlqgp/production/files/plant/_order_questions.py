"""Ask all that is in doubt about an order book at once, with a blank for each answer."""

import json
from collections import Counter

from jlqgp.production._common.questions import UNANSWERED
from jlqgp.production._common.words import fold, quote
from jlqgp.production._errors import InputError
from jlqgp.production.files.tables._contents import (
    PEOPLE,
    TableColumn,
    TableColumns,
    describe_columns,
    with_counts,
)
from jlqgp.production.files.tables._table import DataTable

from ._order_layout import OTHER_UNITS, status_meaning
from ._schema import OrderBookSource

# The words of an unknown header that may stand over one of these columns.
_SIGNS = {
    "status": "status state stage zustand estado statut stato",
    "unit": "uom unit einheit unidad unité",
    "product": "product item material article part sku model description artikel produkt produit",
}
_VETOES = "cancel cancelled canceled void voided hold blocked rejected rejection deleted"


class OrderQuestions:
    """The doubts about one book, and the entry of the plant file that would settle them."""

    def __init__(self, table: DataTable, source: OrderBookSource) -> None:
        self._table = table
        self._entry = source.model_dump(exclude_defaults=True)
        self._doubts: list[str] = []
        self._describes = False

    def ask_words(self, option: str, sentence: str, counts: Counter[str]) -> None:
        """Ask for the meaning of some words, if there are any."""
        if counts:
            self._doubts.append(sentence.format(with_counts(counts, 100)))
            blanks = {word: UNANSWERED for word, _ in counts.most_common(100)}
            self._entry[option] = self._entry.get(option, {}) | blanks

    def ask_product(self, counts: Counter[str]) -> None:
        self._doubts.append(
            f"The orders are for {len(counts)} products, and the line makes one: "
            f"{with_counts(counts, 100)}. Under product, name it, or list those to plan as one, or "
            'give "*" to pool them all.'
        )
        self._entry["product"] = UNANSWERED

    def ask_columns(self) -> None:
        """Ask for the columns that are missing, and about the unread ones that may matter."""
        table = self._table
        doubts = {column: f"There is {table.say_missing(column)}." for column in table.missing}
        spares = TableColumns(table).spare("words", "numbers")
        for spare in spares:
            if (column := self._may_be(spare)) and column not in table.chosen:
                doubts[column] = (
                    f"Column {quote(spare.header)} is not known. Name the header of the {column}, "
                    'or give "none".'
                )
        # Where headers are strange, those of these two columns may well be so too.
        if doubts and any(spare.content == "words" and _varies(spare) for spare in spares):
            for column in sorted({"status", "product"} - {*table.columns, *table.chosen, *doubts}):
                doubts[column] = f'Name the header of the {column} too, or give "none".'
        if doubts:
            self._doubts += doubts.values()
            self._entry["columns"] = self._entry.get("columns", {}) | dict.fromkeys(
                doubts, UNANSWERED
            )
            self._describes = True

    def _may_be(self, spare: TableColumn) -> str | None:
        """The column that an unread one must not be passed over as, if there is one."""
        found = self._table.columns
        words = {fold(word) for word in spare.counts}
        if spare.mentions(_VETOES) and words - {"", "0", "n", "no", "false"}:
            return "status"
        if spare.content != "words" and not spare.holds_kinds:
            return None
        if "status" not in found and any(status_meaning(word, True) == "ignore" for word in words):
            return (
                None if spare.mentions("note notes remark remarks comment comments") else "status"
            )
        if "unit" not in found and words & OTHER_UNITS:
            return "unit"
        signs = (column for column, signs in _SIGNS.items() if spare.mentions(signs))
        return next((column for column in signs if column not in found and _varies(spare)), None)

    def settle(self) -> None:
        """Raise one error with every doubt, if there is any."""
        if self._doubts:
            described = [describe_columns(self._table)] if self._describes else []
            raise InputError(
                f"{self._table.name}: {' '.join(self._doubts + described)} Fill in each "
                f"{UNANSWERED}, and write in the plant file: orders = {_spell_inline(self._entry)}"
            )


def _varies(column: TableColumn) -> bool:
    """Whether a column has several values, which are not those of customers or prices."""
    is_aside = column.mentions(f"{PEOPLE} price cost ship")
    return not is_aside and len(set(column.words) - {""}) > 1


def _spell_inline(value: object) -> str:
    """A value as TOML, on one line."""
    if not isinstance(value, dict):
        return json.dumps(value, ensure_ascii=False)
    keys = (key if key.isascii() and key.isidentifier() else _spell_inline(key) for key in value)
    pairs = zip(keys, map(_spell_inline, value.values()), strict=True)
    return f"{{ {', '.join(f'{key} = {text}' for key, text in pairs)} }}"
