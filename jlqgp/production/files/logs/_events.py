"""Match the workstations of an event list to those of a plant."""

import re
from collections.abc import Sequence

from jlqgp.production._common.words import NameIndex, quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.stops import StopRecords
from jlqgp.production.files.tables._table import DataTable


def find_workstations(table: StopRecords[DataTable], names: Sequence[str]) -> list[int]:
    """The index of each stop's workstation among the plant's `names`."""
    index = NameIndex(names)
    by_value: dict[object, list[str]] = {}  # the names that are numbers, under their value
    for name in names:
        if name.replace(".", "", 1).isdecimal():
            by_value.setdefault(float(name), []).append(name)
    cells = [
        None if own.joined.get("workstation") else cell
        for own in table.tables
        for cell in own.cells("workstation")
    ]
    indices = []
    for stop in table.stops:
        # A spreadsheet turns the name 1.10 or 007 into a number, and only the plant can say which.
        cell = cells[stop.row]
        is_number = type(cell) in (int, float) or re.fullmatch(r"\d\.\d+E[-+]\d\d", str(cell))
        same = by_value.get(float(str(cell)), []) if is_number else []
        if len(same) > 1:
            message = f"the number {cell} could be {' or '.join(map(quote, same))}."
            raise table.error(stop.row, "workstation", f"{message} Format the column as text.")
        try:
            indices.append(
                index.find(same[0] if same else stop.workstation, "the plant has no workstation")
            )
        except InputError as error:
            raise table.error(stop.row, "workstation", str(error)) from None
    return indices
