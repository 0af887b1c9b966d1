"""Turn the rows of a table into stops, in the way that the table's shape calls for."""

import math
import re
from contextlib import suppress
from datetime import datetime, time
from typing import cast

import numpy as np

from jlqgp.production._errors import InputError
from jlqgp.production._fitting.stops import StopRow, as_hours
from jlqgp.production.files.tables._table import DataTable
from jlqgp.production.files.tables._table_times import Time
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import hours
from jlqgp.production.files.text._words import counted, listing, quote

from ._sequence import RowSequence
from ._spare_columns import report_unread
from ._stop_reader import StopReader
from ._vocabulary import STOPS

# A person writes these for a length that is not known. A database's NULL is just an empty cell.
_NOT_KNOWN = {"-", "--", "–", "—", "n/a", "n.a.", "na"}


def stop_rows(reader: StopReader, understood: list[str]) -> tuple[list[StopRow], list[StopRow]]:
    """The stops of a table that has been read, and its other rows. Adds to `understood`."""
    table, meanings = reader.table, reader.meanings
    sequence = cast("RowSequence", reader.sequence)  # a table without times has been refused
    names = _names(reader)
    reasons = [""] * len(names) if reader.declined("reason") else reader.words.reasons()
    rows = {
        row: StopRow(row, name, meaning == "failure", start, end, duration, reason)
        for row, (name, meaning, start, end, duration, reason) in enumerate(
            zip(names, meanings, reader.starts, reader.ends, reader.durations, reasons, strict=True)
        )
        if start is not None
    }
    is_up = np.array([meaning not in STOPS for meaning in meanings], bool)
    of_states = "running" in meanings or (
        not reader.has_ends
        and bool(sequence.interval or sequence.alternates(is_up))
        and is_up.any()
    )
    for row in (row for row in range(len(names)) if row not in rows):
        if not is_up[row] or (of_states and not reader.has_ends):
            raise table.error(row, "start", "the start is missing. Fill it in.")
    stops = [r for r in rows.values() if r.workstation and meanings[r.row] in STOPS]
    others = [
        r._replace(running=meanings[r.row] == "running")
        for r in rows.values()
        if not r.workstation or meanings[r.row] not in STOPS
    ]
    if ignored := [row for row, meaning in enumerate(meanings) if meaning == "ignore"]:
        warn(f"{table.name}: {counted(len(ignored), 'row')} ignored: {table.numbered(ignored)}.")
    if reader.has_ends:
        shape = "a row for each period, running or stopped" if of_states else "a row for each stop"
        stops = _with_unreadable_lengths(reader, stops)
        _warn_of_missing_unit(reader, stops)
    elif of_states:
        with_successor = set(sequence.pairs[0].tolist())
        # The last sample of a stop that is still going on shows how long the log was kept.
        others += [stop for stop in stops if stop.row not in with_successor]
        shape, stops = _from_states(reader, sequence, stops)
    else:
        shape = "the times of stops alone, without their lengths"
        stops = [stop._replace(duration=0.0, measured=False) for stop in stops]
        _warn_of_no_ends(reader)
    if not of_states and not reader.is_event_list and _has_days_alone(stops):
        shape += ", by day"
        stops = _by_day(reader, stops, others)
    else:
        _warn_of_contradictions(table, stops)
    described = _described(reader, shape, names)
    understood += described
    # A replay has no other place to say what it has inferred.
    if reader.is_event_list and (of_states or reader.infers_events):
        warn(" ".join(described))
    return stops, others


def _described(reader: StopReader, shape: str, names: list[str]) -> list[str]:
    table, meanings = reader.table, reader.meanings
    read = (
        f"{column} from {quote(' + '.join(map(str, headers)))}"
        for column, position in table.columns.items()
        if (headers := [table.headers[i] for i in (position, *table.joined.get(column, ()))])
    )
    lines = [f"{table.name} has {shape}: {', '.join(read)}."]
    if "workstation" not in table.columns:
        lines.append(f"It names no workstation, so all rows are of {quote(reader.name)} (--name).")
    if "event" in table.columns:
        lines.append(reader.words.describe(meanings))
    elif kinds := sorted({"failures" if m == "failure" else m for m in meanings}):
        lines.append(f"It has no event column, so its rows count as {' or '.join(kinds)}.")
    if unread := report_unread(table, reader.spares, names, meanings):
        lines.append(f"Not read: {listing(map(quote, unread), 40)}.")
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
        count, rows = counted(len(blank), "row"), table.numbered(blank)
        warn(f"{table.name}: {count} left out, having no workstation: {rows}.")
    return names


def _with_unreadable_lengths(reader: StopReader, stops: list[StopRow]) -> list[StopRow]:
    """Mark the stops whose length reads "n/a" or the like. They are not still going on."""
    table, unknown = reader.table, {}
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
    table, meanings = reader.table, reader.meanings
    following = dict(zip(*sequence.pairs.tolist(), strict=True))
    repeats = {after for row, after in following.items() if meanings[row] == meanings[after]}
    found, glimpsed = [], 0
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
    table, found, idle = reader.table, [], []
    cells = table.cells("duration")
    for stop in stops:
        if stop.end is not None and (cell := cells[stop.row]) is not None:
            with suppress(InputError):  # a duration says more than the day on which it ended
                length = table.quantity(stop.row, "duration", cell, hours)
                stop = stop._replace(end=None, duration=length) if length >= 0 else stop
        is_idle = stop.measured and stop.duration == 0
        (idle if is_idle else found).append(stop._replace(timed=stop.end is not None))
    clocks = [spare.header for spare in reader.spares.left("clocks", "moments")]
    remedy = ""
    if clocks:
        day, clock = quote(table.header("start")), quote(clocks[0])
        remedy = f" If {clock} has the time, give --column start_date={day} --column start={clock}."
    warn(
        f"{table.name}: no start has a time of day, so the figures are good only to a day, and a "
        f"stop that has a row on each of two days counts twice.{remedy}"
    )
    if idle:
        count, rows = counted(len(idle), "row"), table.numbered([stop.row for stop in idle])
        warn(f"{table.name}: {count} with no time lost, taken to be no stop: {rows}.")
    others += idle
    return found


def _warn_of_no_ends(reader: StopReader) -> None:
    numbers = [spare.header for spare in reader.spares.left("numbers") if spare.role != "aside"]
    option = f'--column duration="{numbers[0]} (min)"' if numbers else ""
    remedy = f" If {quote(numbers[0])} is a length, give {option} or the like." if numbers else ""
    warn(
        f"{reader.table.name}: there is no end or duration, so the length of these stops is "
        f"unknown, and counts as running time in mtbf.{remedy}"
    )


def _warn_of_missing_unit(reader: StopReader, stops: list[StopRow]) -> None:
    """Warn of bare numbers as durations beside dates, since most logs count minutes."""
    table = reader.table
    if "duration" not in table.columns or table.units["duration"] or reader.is_event_list:
        return
    cells = table.cells("duration")
    dated = (s.row for s in stops if isinstance(s.start, datetime) and (s.duration or s.end))
    ends = {stop.row for stop in stops if stop.end is not None}
    bare = (row for row in dated if row not in ends and re.fullmatch(r"[\d., ]+", str(cells[row])))
    if (row := next(bare, None)) is not None:
        warn(
            f"{table.place(row, 'duration')}: durations with no unit are read as hours. "
            f'For minutes, give --column duration="{table.header("duration")} (min)".'
        )


def _warn_of_contradictions(table: DataTable, stops: list[StopRow]) -> None:
    """Warn of rows whose duration differs from end less start by more than 0.1 hours."""
    rows, cells = [], table.cells("duration")
    for stop in stops:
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
