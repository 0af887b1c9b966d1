"""Turn the rows of a table into stops, in the way that the table's shape calls for."""

from contextlib import suppress
from datetime import datetime
from typing import cast

from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._common.words import counted, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.sequence import RowSequence
from jlqgp.production._fitting.shapes import are_states, complete_ends, has_days_alone, take_by_day
from jlqgp.production._fitting.stops import StopRow, as_hours
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._quantities import hours

from ._stop_reader import StopReader
from ._vocabulary import STOPS

# A person writes these for a length that is not known. A database's NULL is just an empty cell.
_NOT_KNOWN = {"-", "--", "–", "—", "n/a", "n.a.", "na"}


def stop_rows(reader: StopReader, understood: list[str]) -> tuple[list[StopRow], list[StopRow]]:
    """The stops of a table that has been read, and its other rows. Adds to `understood`."""
    table = reader.table
    meanings = reader.meanings
    sequence = cast("RowSequence", reader.sequence)  # a table without times has been refused
    of_states = are_states(sequence, meanings)
    stops: list[StopRow] = []
    others: list[StopRow] = []
    times = zip(sequence.starts, sequence.ends, sequence.durations, strict=True)
    rows = zip(_names(reader), meanings, times, reader.words.reasons(), strict=True)
    for row, (name, meaning, (start, end, duration), reason) in enumerate(rows):
        if start is None:
            if name and (meaning in STOPS or (of_states and not reader.has_ends)):
                raise table.error(row, "start", "the start is missing. Fill it in.")
        elif name and meaning in STOPS:
            stops.append(StopRow(row, name, meaning == "failure", start, end, duration, reason))
        else:
            others.append(
                StopRow(row, name, False, start, end, duration, running=meaning == "running")
            )
    ignored = [row for row, meaning in enumerate(meanings) if meaning == "ignore"]
    warn_of_rows(table, ignored, "row", "ignored")
    if reader.has_ends:
        shape = "a row for each period, running or stopped" if of_states else "a row for each stop"
        stops = _mark_unknown_lengths(reader, stops)
    else:
        shape, stops = complete_ends(table, sequence, meanings, stops, others)
    if not of_states and not reader.is_event_list and has_days_alone(stops):
        shape += ", by day"
        stops = take_by_day(table, _read_stated_lengths(table, stops), stops, others)
    else:
        _warn_of_contradictions(table, stops)
    described = _describe(reader, shape)
    understood += described
    # A replay has no other place to say what it has inferred.
    if reader.is_event_list and (of_states or reader.infers_events):
        warn(" ".join(described))
    return stops, others


def _describe(reader: StopReader, shape: str) -> list[str]:
    table = reader.table
    headers = {c: " + ".join(part.header for part in table.parts(c)) for c in table.columns}
    read = (f"{column} from {quote(header)}" for column, header in headers.items())
    lines = [f"{table.name} has {shape}: {', '.join(read)}."]
    if "workstation" not in table.columns:
        lines.append(f"It names no workstation, so all rows are of {quote(reader.name)} (--name).")
    lines.append(reader.words.describe(reader.meanings))
    if unread := [quote(column.header) for column in table.spare() if column.header]:
        lines.append(f"Not read: {listing(unread, 40)}.")
    return lines


def _names(reader: StopReader) -> list[str]:
    """Each row's workstation, or "" for a stop that is left out for having none."""
    table = reader.table
    names = [name or reader.name or "" for name in reader.names]
    if reader.name and all(reader.names) and "workstation" in table.columns and names:
        warn(f"{table.name}: --name is not used, since every row names its workstation.")
    blank = [row for row, name in enumerate(names) if not name and reader.meanings[row] in STOPS]
    # Many blanks are a habit and no slip: merged cells, or a name on each group's first row alone.
    if blank and (reader.is_event_list or len(blank) > max(len(names) / 3, 1)):
        count = f", in {counted(len(blank), 'row')} in all" if len(blank) > 1 else ""
        message = f"the workstation is missing{count}. Fill it in, or give --name NAME."
        raise table.error(blank[0], "workstation", message)
    warn_of_rows(table, blank, "row", "left out, having no workstation")
    return names


def _mark_unknown_lengths(reader: StopReader, stops: list[StopRow]) -> list[StopRow]:
    """Mark the stops whose length reads "n/a" or the like. They are not still going on."""
    table = reader.table
    unknown = {}
    for stop in (stop for stop in stops if stop.end is None and stop.duration is None):
        for column in table.columns.keys() & {"end", "duration"}:
            if str(cell := table.rows[stop.row][1][table.columns[column]]).lower() in _NOT_KNOWN:
                unknown[stop.row] = column, cell
    if not unknown:
        return stops
    row, (column, cell) = min(unknown.items())
    fault = f"{quote(cell)} cannot be read as the {column}"
    if reader.is_event_list:
        remedy = "Fill it in, or leave it empty for a stop that is still going on."
        raise table.error(row, column, f"{fault}. {remedy}")
    warn(
        f"{table.place(row, column)}: {fault}, so the length of {counted(len(unknown), 'stop')} is "
        f"unknown, as is the next life: {table.numbered(list(unknown))}."
    )
    return [stop._replace(measured=stop.row not in unknown) for stop in stops]


def _read_stated_lengths(table: DataTable, stops: list[StopRow]) -> list[float | None]:
    """The duration that each stop has beside its end. Being spare, it need not be readable."""
    cells = table.cells("duration")
    lengths: list[float | None] = [None] * len(stops)
    for i, stop in enumerate(stops):
        if (cell := cells[stop.row]) is not None and type(stop.end) is type(stop.start):
            with suppress(InputError):
                lengths[i] = table.quantity(stop.row, "duration", cell, hours)
    return lengths


def _warn_of_contradictions(table: DataTable, stops: list[StopRow]) -> None:
    """Warn of rows whose duration differs from end less start by more than 0.1 hours."""
    if stops and isinstance(stops[0].start, datetime) and not table.units.get("duration"):
        return  # beside dates, a duration with no unit may be in any
    rows = [
        stop.row
        for stop, stated in zip(stops, _read_stated_lengths(table, stops), strict=True)
        if stated is not None and abs(as_hours(stop.end) - as_hours(stop.start) - stated) > 0.1
    ]
    finding = "whose duration in hours is not from start to end; the end is used"
    warn_of_rows(table, rows, "stop", finding, "For the durations, give --column end=none.")
