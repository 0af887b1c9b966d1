"""Read an event list, and match its workstations to those of a plant."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime

from jlqgp.production._common.words import NameIndex, quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.events import Event, place_events
from jlqgp.production._fitting.stops import StopRecords
from jlqgp.production.files.tables._stop_table import EVENT_LIST
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.text._source import FilePath

from ._records import read_records


def load_events(
    paths: FilePath | Sequence[FilePath],
    names: Sequence[str],
    horizon: float,
    start: datetime | None,
    options: ReadOptions,
    words: Mapping[str, str] | None = None,
    name: str | None = None,
) -> list[Event]:
    """The stops of a plant with these workstations, in order of time."""
    # Bare numbers are dates if the plant has dates and, as hours, all are past the horizon.
    options = replace(options, last_hour=horizon if start else math.inf)
    table = read_records(paths, EVENT_LIST, options, words, name)
    return place_events(table, _workstation_indices(table, names), names, horizon, start)


def _workstation_indices(table: StopRecords[DataTable], names: Sequence[str]) -> list[int]:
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
