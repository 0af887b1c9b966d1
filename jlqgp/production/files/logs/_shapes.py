"""Turn the rows of a table into stops, in the way that the table's shape calls for."""

import math
from contextlib import suppress
from datetime import datetime, time
from typing import cast

import numpy as np

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import counted, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production._fitting.stops import StopRow, Time, as_hours
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.text._quantities import hours

from ._sequence import RowSequence
from ._stop_reader import StopReader
from ._vocabulary import STOPS

# A person writes these for a length that is not known. A database's NULL is just an empty cell.
_NOT_KNOWN = {"-", "--", "–", "—", "n/a", "n.a.", "na"}


def stop_rows(reader: StopReader, understood: list[str]) -> tuple[list[StopRow], list[StopRow]]:
    """The stops of a table that has been read, and its other rows. Adds to `understood`."""
    table = reader.table
    meanings = reader.meanings
    sequence = cast("RowSequence", reader.sequence)  # a table without times has been refused
    is_up = np.array([meaning not in STOPS for meaning in meanings], bool)
    of_states = "running" in meanings or (
        not reader.has_ends and is_up.any() and (sequence.interval or sequence.alternates(is_up))
    )
    stops: list[StopRow] = []
    others: list[StopRow] = []
    times = zip(reader.starts, reader.ends, reader.durations, strict=True)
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
    if ignored := [row for row, meaning in enumerate(meanings) if meaning == "ignore"]:
        warn(f"{table.name}: {counted(len(ignored), 'row')} ignored: {table.numbered(ignored)}.")
    if reader.has_ends:
        shape = "a row for each period, running or stopped" if of_states else "a row for each stop"
        stops = _with_unreadable_lengths(reader, stops)
    elif of_states:
        with_successor = set(sequence.pairs[0].tolist())
        # The last sample of a stop that is still going on shows how long the log was kept.
        others += [stop for stop in stops if stop.row not in with_successor]
        shape, stops = _from_states(reader, sequence, stops)
    else:
        shape = "the times of stops alone, without their lengths"
        stops = [stop._replace(duration=0.0, measured=False) for stop in stops]
        warn(
            f"{table.name}: there is no end or duration, so the length of these stops is unknown, "
            "and counts as running time in mtbf."
        )
    if not of_states and not reader.is_event_list and _has_days_alone(stops):
        shape += ", by day"
        stops = _by_day(reader, stops, others)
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
    read = (
        f"{column} from {quote(' + '.join(map(str, headers)))}"
        for column, position in table.columns.items()
        if (headers := [table.headers[i] for i in (position, *table.joined.get(column, ()))])
    )
    lines = [f"{table.name} has {shape}: {', '.join(read)}."]
    if "workstation" not in table.columns:
        lines.append(f"It names no workstation, so all rows are of {quote(reader.name)} (--name).")
    lines.append(reader.words.describe(reader.meanings))
    if unread := [quote(column.header) for column in reader.columns.spare() if column.header]:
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
    if blank:
        count = counted(len(blank), "row")
        rows = table.numbered(blank)
        warn(f"{table.name}: {count} left out, having no workstation: {rows}.")
    return names


def _with_unreadable_lengths(reader: StopReader, stops: list[StopRow]) -> list[StopRow]:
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


def _from_states(
    reader: StopReader, sequence: RowSequence, stops: list[StopRow]
) -> tuple[str, list[StopRow]]:
    """The shape and the stops of a table in which each row holds until the workstation's next."""
    table = reader.table
    meanings = reader.meanings
    following = dict(zip(*sequence.pairs.tolist(), strict=True))
    repeats = {after for row, after in following.items() if meanings[row] == meanings[after]}
    found = []
    glimpsed = 0
    for stop in (stop for stop in stops if stop.row not in repeats):
        after = following.get(stop.row)
        glimpsed += after not in repeats
        while after in repeats:
            after = following.get(after)
        found.append(stop._replace(end=None if after is None else reader.starts[after]))
    if not (interval := sequence.interval) or len(repeats) < len(following) / 2:
        return "a row for each change of state", found
    every = f"{60 * interval:.3g} min" if interval < 1 else f"{interval:.3g} h"
    # Where stops that one sample catches are common, so are those that none does.
    if glimpsed > len(found) / 10:
        warn(
            f"{table.name}: {glimpsed:,} of {counted(len(found), 'stop')} show in one sample only, "
            f"so others will have fallen between samples, which are {every} apart. Then mtbf and "
            "mttr are both too high. Use a log of changes, or closer samples."
        )
    if holes := sequence.pairs[0][sequence.steps > 10 * interval].tolist():
        warn(
            f"{table.name}: the samples break off after {table.numbered(holes)}, and the last "
            "state is taken to hold until they go on. If the plant was closed, give --calendar."
        )
    return f"a sample of the state every {every}", found


def _has_days_alone(stops: list[StopRow]) -> bool:
    def is_day(moment: Time) -> bool:
        return isinstance(moment, datetime) and moment.time() == time()

    return bool(stops) and all(is_day(s.start) and is_day(s.end or s.start) for s in stops)


def _by_day(reader: StopReader, stops: list[StopRow], others: list[StopRow]) -> list[StopRow]:
    """The stops of a table with no times of day. Rows that lost no time move to `others`."""
    table = reader.table
    found = []
    idle = []
    cells = table.cells("duration")
    for stop in stops:
        if stop.end is not None and (cell := cells[stop.row]) is not None:
            with suppress(InputError):  # a duration says more than the day on which it ended
                length = table.quantity(stop.row, "duration", cell, hours)
                stop = stop._replace(end=None, duration=length) if length >= 0 else stop
        is_idle = stop.measured and stop.duration == 0
        (idle if is_idle else found).append(stop._replace(timed=stop.end is not None))
    warn(
        f"{table.name}: no start has a time of day, so the figures are good only to a day, and a "
        "stop that has a row on each of two days counts twice."
    )
    if idle:
        count = counted(len(idle), "row")
        rows = table.numbered([stop.row for stop in idle])
        warn(f"{table.name}: {count} with no time lost, taken to be no stop: {rows}.")
    others += idle
    return found


def _warn_of_contradictions(table: DataTable, stops: list[StopRow]) -> None:
    """Warn of rows whose duration differs from end less start by more than 0.1 hours."""
    rows = []
    cells = table.cells("duration")
    # Beside dates, a duration with no unit may be in any.
    is_comparable = table.units.get("duration") or not any(
        isinstance(s.start, datetime) for s in stops[:1]
    )
    for stop in stops if is_comparable else ():
        if (cell := cells[stop.row]) is None or type(stop.end) is not type(stop.start):
            continue
        with suppress(InputError):  # a duration that is not used need not be readable
            stated = table.quantity(stop.row, "duration", cell, hours)
            length = as_hours(stop.end) - as_hours(stop.start)
            rows += [] if math.isclose(length, stated, abs_tol=0.1) else [stop.row]
    if rows:
        warn(
            f"{table.name}: {counted(len(rows), 'stop')} whose duration in hours is not from start "
            f"to end; the end is used: {table.numbered(rows)}. For the durations, give "
            "--column end=none."
        )
