"""Read the rows of a table of stops. Downtime logs and event lists are both such tables."""

import math
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import timedelta
from typing import NamedTuple

from jlqgp.production._errors import InputError
from jlqgp.production.files.text._dates import HOUR
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import hours
from jlqgp.production.files.text._words import counted, fold, quote

from ._headers import WORKSTATION_HEADERS, TableLayout
from ._table import DataTable
from ._table_times import Time, is_open, read_times

_START = ["start time", "start datetime", "start date time", "started", "begin", "from"]
_END = ["end time", "end datetime", "end date time", "ended", "finish", "finished", "to", "until"]
_SPELLINGS = {
    "workstation": WORKSTATION_HEADERS,
    "end": _END,
    "duration": ["downtime", "down time", "hours", "minutes", "length"],
    "event": ["event type", "stop type", "work type", "type", "kind"],
    "start_date": ["date"],
    "end_date": ["finish date"],
}
_ENDS = ("end", "duration", "end_date")
# A downtime log calls its first time "start", and needs no event column. An event list calls it
# "time".
LOG = TableLayout(
    {"start": [*_START, "time", "timestamp"], **_SPELLINGS},
    [["workstation"], ["start", "start_date"], _ENDS],
    ["workstation", "event"],
)
EVENT_LIST = TableLayout(
    {"time": ["start", *_START, "timestamp"], **_SPELLINGS},
    [["workstation"], ["time", "start_date"], ["event"], ["duration", "end", "end_date"]],
    ["workstation", "event"],
)

FAILURE_WORDS = (
    *("failure", "failed", "fail", "breakdown", "broken", "down", "fault", "repair", "cm"),
    *("corrective", "unplanned", "unscheduled", "emergency"),
)
MAINTENANCE_WORDS = (
    *("maintenance", "pm", "preventive", "preventative", "planned", "scheduled", "service"),
    "overhaul",
)


class StopRow(NamedTuple):
    """One row. With neither an end nor a duration, the stop is still going on.

    `row` is the index in the table's data rows, and `duration` is in hours. It is None if the row
    has an end.
    """

    row: int
    workstation: str
    failure: bool
    start: Time
    end: Time | None
    duration: float | None


def _kind_of(word: str) -> str | None:
    """The kind that a keyword such as "Corrective maintenance" means, or None."""
    words = set(re.findall(r"\w+", fold(word))) - {"stop", "downtime", "work", "order", "machine"}
    if words and words <= {*FAILURE_WORDS, "maintenance"} and words != {"maintenance"}:
        return "failure"
    return "maintenance" if words and words <= {*MAINTENANCE_WORDS} else None


def read_stop_rows(
    table: DataTable,
    are_serials: Callable[[list[float]], bool | None],
    events: Mapping[str, str] | None = None,
) -> list[StopRow]:
    """Read every stop. Rows whose event is to be ignored are removed from `table`.

    `are_serials` is as in `read_times`. `events` maps the table's own words to "failure",
    "maintenance" or "ignore". It is None for a command that has no `--event` option.
    """
    start = "start" if "start" in table.layout.spellings else "time"
    # A date column with no time column beside it holds the whole time.
    for column, day in [(start, "start_date"), ("end", "end_date")]:
        if column not in table.columns and day in table.columns:
            table.columns[column], table.units[column] = table.columns.pop(day), ""
    kinds = _kinds(table, events)
    if ignored := [row for row, kind in enumerate(kinds) if kind == "ignore"]:
        warn(f"{table.name}: {counted(len(ignored), 'row')} ignored: {table.numbered(ignored)}.")
        table.rows = [row for row, kind in zip(table.rows, kinds, strict=True) if kind != "ignore"]
        kinds = [kind for kind in kinds if kind != "ignore"]
    starts, ends = read_times(table, start, are_serials)
    names, found = table.names("workstation"), []
    for row, (name, cell) in enumerate(zip(names, table.cells("duration"), strict=True)):
        begin, duration = starts[row], None
        if not name or begin is None:
            column = start if name else "workstation"
            raise table.error(row, column, f"the {column} is missing. Fill it in.")
        if ends[row] is None and cell is not None and not is_open(cell):
            duration = table.quantity(row, "duration", cell, hours)
            if duration < 0:
                raise table.error(row, "duration", f"{quote(cell)} is negative. Correct it.")
        found.append(StopRow(row, name, kinds[row] == "failure", begin, ends[row], duration))
    _warn_of_contradictions(table, found)
    return found


def _warn_of_contradictions(table: DataTable, found: list[StopRow]) -> None:
    """Warn of rows whose duration differs from end less start by more than 0.1 hours."""
    rows = []
    for record, cell in zip(found, table.cells("duration"), strict=True):
        if cell is None or record.end is None:
            continue
        with suppress(InputError, TypeError):  # a duration that is not used need not be readable
            span = record.end - record.start  # pyright: ignore
            length = span / HOUR if isinstance(span, timedelta) else span
            stated = table.quantity(record.row, "duration", cell, hours)
            rows += [] if math.isclose(length, stated, abs_tol=0.1) else [record.row]
    if rows:
        warn(
            f"{table.name}: {counted(len(rows), 'stop')} whose duration in hours is not from start "
            f"to end; the end is used: {table.numbered(rows)}."
        )


def ends_before_start_error(table: DataTable, record: StopRow) -> InputError:
    return table.error(
        record.row,
        "end",
        f"the stop ends at {record.end}, before it starts at {record.start}. Correct one of them.",
    )


def _kinds(table: DataTable, events: Mapping[str, str] | None) -> list[str]:
    """For each row, "failure", "maintenance" or "ignore"."""
    given = {fold(word): fold(kind) for word, kind in (events or {}).items()}
    for word, kind in given.items():
        if kind not in ("failure", "maintenance", "ignore"):
            raise InputError(f"--event {word}={kind}: give failure, maintenance or ignore.")
    if "event" not in table.columns:
        _warn_of_unread_maintenance(table)
        return ["failure"] * len(table.rows)
    words = table.names("event")
    meaning = {word: given.get(fold(word)) or _kind_of(word) for word in dict.fromkeys(words)}
    for word, kind in meaning.items():
        if kind is None:
            fault = f"{quote(word)} is not a known event" if word else "the event is missing"
            option = f', or give --event "{word}=failure" (or =maintenance, or =ignore)'
            remedy = f"Write failure or maintenance{'' if events is None else option}."
            raise table.error(words.index(word), "event", f"{fault}. {remedy}")
    return [meaning[word] or "" for word in words]


def _warn_of_unread_maintenance(table: DataTable) -> None:
    """With no event column, warn if an unused column seems to be one."""
    for i, header in enumerate(table.headers):
        words = {cell for _, cells in table.rows[:5000] if isinstance(cell := cells[i], str)}
        if i not in table.columns.values() and "maintenance" in map(_kind_of, words):
            warn(
                f"{table.name}: every stop counts as a failure, though column {quote(header)} "
                f"speaks of maintenance. To use it, give --column event={quote(header)}."
            )
