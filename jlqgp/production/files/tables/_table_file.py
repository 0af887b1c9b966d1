"""Give a table the rows below its header, less those that are not data."""

import re
from collections import defaultdict
from datetime import date
from statistics import mode
from typing import TypeGuard

from jlqgp.production._common import limits
from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._common.words import counted, fold, quote
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import stamp

from ._cells import Cell, Row, UnsavedFormula, too_large
from ._header_row import HEADER_ROWS
from ._headers import is_unit
from ._table import DataTable, row_list

_JOINABLE = ("start", "end", "start_date", "end_date", "duration", "due", "due_time")
_TOTAL = r"(?:(?:grand |sub-? ?)?totals?|sum|summe|gesamt|totaal|totale)"
_EXACT_TOTAL = re.compile(rf"(?:{_TOTAL}|average|mean|count):?")
_HINT_OF_TOTAL = re.compile("tota|sum|gesamt|average|mean|count")
_ANY_TOTAL = re.compile(rf"^{_TOTAL}\b|\b{_TOTAL}:?$")


def _check_rivals(table: DataTable) -> None:
    """Refuse two headers that fit one column equally well, and name one that came second.

    Refuse a join of columns that cannot be joined, too.
    """
    name = table.name
    for column, (best, *others) in table.found.items():
        if best.more and column not in table.layout.labels and column not in _JOINABLE:
            remedy = "Name one column, or work it out in a new one."
            raise InputError(f"{name}: the {column} cannot be joined from several. {remedy}")
        if not others:
            continue
        used, other = (quote(table.headers[found.position]) for found in (best, others[0]))
        option = table.options.spell("column", f"{column}={other}")
        if column == "duration" and "" != best.unit != others[0].unit != "":
            both = quote(f"{table.headers[best.position]}+{table.headers[others[0].position]}")
            option += f", or {both} if the two add up"
        if others[0].rank == best.rank:
            remedy = "Rename one" if fold(used) == fold(other) else f"Choose one, as in {option}"
            raise InputError(f"{name}: both {used} and {other} could be the {column}. {remedy}.")
        # A synonym won over another synonym, and the user did not choose it.
        if best.rank and column not in table.chosen:
            warn(f"{name}: {used} is read as the {column}. For {other}, give {option}.")


def add_rows(table: DataTable) -> None:
    """Give a table the rows below its header. A warning names each that is left out.

    A row of units directly below the header is not data either: it updates `table.units`.
    """
    _check_rivals(table)
    grid = table.grid
    width = len(table.headers)
    rows = grid.rows[table.top + 1 :]
    if len(rows) > (most := table.layout.most_rows) + HEADER_ROWS // 2:
        raise InputError(f"{table.name}: there are more rows than the limit of {most:,}. Cut some.")
    if len(rows) * width > limits.CELLS:  # short rows are filled up below
        raise too_large(table.name)
    skipped: dict[str, list[int]] = defaultdict(list)
    for number, cells in grid.rows[: table.top]:
        if _looks_like_data(table, cells + [""] * width):
            skipped["above the header"].append(number)
    while rows and _is_note(rows[-1][1]):
        skipped["as a note"].insert(0, rows.pop()[0])
    usual_width = mode(len(cells) for _, cells in grid.rows[table.top :])
    # A quick look at each text with no time in it spares most rows the test for a total.
    texts = {c for _, cells in rows for c in cells if type(c) is str and ":" not in c[:-1]}
    hints = {text for text in texts if _HINT_OF_TOTAL.search(text.lower())}
    kept: list[Row] = []
    for row in rows:
        number, cells = row
        if len(cells) < width:
            cells += [""] * (width - len(cells))
        if grid.is_filtered and number in grid.hidden:
            skipped["as hidden by a filter"].append(number)
        elif cells[:width] == table.headers:
            skipped["as a repeat of the header"].append(number)
        elif not hints.isdisjoint(cells) and _is_total(table, cells):
            skipped["as a total"].append(number)
        elif not kept and (units := _units(table, cells)) is not None:
            table.units |= units
        elif len(cells) > width and _overflows(cells, table.headers, usual_width):
            raise InputError(
                f"{table.name}: row {number} has more cells than the header. Give every column a "
                f"header, and put quotes round a cell that holds {quote(grid.separator)}."
            )
        else:
            kept.append(row)
    table.set_rows(kept)
    for reason, numbers in skipped.items():
        warn(
            f"{table.name}: {counted(len(numbers), 'row')} left out {reason}: {row_list(numbers)}."
        )
    hidden = [row for row, (number, _) in enumerate(table.rows) if number in grid.hidden]
    warn_of_rows(table, hidden, "row", "hidden, not by a filter, and so read")


def _is_note(cells: list[Cell]) -> bool:
    """Whether a row is a lone sentence, such as "Printed on 3 March"."""
    text, *rest = (cell for cell in cells if cell != "")
    if rest or not isinstance(text, str) or stamp(text):
        return False
    return text[0] in "#*" or len(text.split()) > 2 or text[-1] in ".:"


def _looks_like_data(table: DataTable, cells: list[Cell]) -> bool:
    """Whether a row above the header fills enough columns, one with a number, to be data."""
    used = [cells[i] for i in table.columns.values() if cells[i] != ""]
    needed = min(len(table.layout.required), len(table.columns))
    return len(used) >= needed > 1 and any(str(c)[0].isdigit() for c in used)


def _is_total(table: DataTable, cells: list[Cell]) -> bool:
    """Whether a row has a label such as "Total", and beside it nothing but numbers."""
    label = next((cell for cell in cells if _is_words(cell)), "")
    exact = bool(_EXACT_TOTAL.fullmatch(label.lower()))
    if not (exact or _ANY_TOTAL.search(label.lower())):
        return False
    rest = [cells[i] for i in table.columns.values() if cells[i] != label]
    if any(_is_words(c) or isinstance(c, date) or ((s := stamp(c)) and s.days) for c in rest):
        return False
    # A name may merely contain the word, as "Total station" does. Such a row counts as a total only
    # if it lacks a label or is nearly empty.
    names = [cells[table.columns[c]] for c in table.layout.labels[:2] if c in table.columns]
    return exact or "" in names or rest.count("") >= len(rest) - 1


def _is_words(cell: Cell) -> TypeGuard[str]:
    """Whether a cell holds words, and not just a number with a unit such as "90 min"."""
    return (
        isinstance(cell, str)
        and not isinstance(cell, UnsavedFormula)
        and re.search(r"[^\W\d]{2}", cell) is not None
        and (not re.fullmatch(r"[\d.,: ]+[a-z/ ]{,7}", cell))
    )


def _units(table: DataTable, cells: list[Cell]) -> dict[str, str] | None:
    """The units by column if the row is a row of units, or else None."""
    words = {column: fold(str(cells[i])).strip("()[] -") for column, i in table.columns.items()}
    units = {c: unit for c, unit in words.items() if unit and c not in table.layout.labels}
    # With no column of names, or of numbers, to go by, any other cell must show a row to be data.
    by_kind = {column in table.layout.labels for column in table.columns}
    if len(by_kind) < 2 and not any(map(is_unit, units.values())) and re.search(r"\d", str(cells)):
        return None
    has_name = any(words.get(column) for column in table.layout.labels)
    if re.search(r"\d", "".join(words.values())) or (
        has_name and not any(map(is_unit, units.values()))
    ):
        return None
    return units


def _overflows(cells: list[Cell], header: list[Cell], usual_width: int) -> bool:
    """Whether a row of text was split once too often, as at an unquoted decimal comma."""
    last_header = max(i for i, cell in enumerate(header) if cell != "")
    shifted = len(cells) > usual_width and any(
        str(cell)[:1].isdigit() for cell in cells[last_header:]
    )
    return shifted or any(cells[last_header + 1 :])
