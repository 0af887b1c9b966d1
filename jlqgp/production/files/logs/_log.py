"""Read a downtime log: its span, and each workstation's history in working hours."""

import gc
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import working_hours
from jlqgp.production.files.plant._calendar import CalendarSection
from jlqgp.production.files.tables._stop_table import (
    LOG,
    StopRow,
    ends_before_start_error,
    read_stop_rows,
)
from jlqgp.production.files.tables._table import DataTable, ReadOptions
from jlqgp.production.files.tables._table_file import read_table
from jlqgp.production.files.tables._table_times import Time
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._dates import HOUR, single_date, stamp
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import hours
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import counted, fold, listing, quote

from ._history import INSTANT, History, LoggedStop, build_history

_LONGEST = 1e6  # hours that a log may span


class Log(NamedTuple):
    """A log as read: its name for messages, its count of stops, its span and its histories."""

    name: str
    rows: int
    start: Time
    end: Time
    histories: dict[str, History]


@contextmanager
def _garbage_collection_paused() -> Iterator[None]:
    """Pause the cyclic garbage collector.

    The rows hold no reference cycles, but searching them for cycles would take half of the reading
    time, and a larger share the longer the log is.
    """
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_garbage_collection_paused()
def load_log(
    path: FilePath,
    options: ReadOptions,
    events: Mapping[str, str],
    calendar: CalendarSection | None,
    start: Time | str | None,
    end: Time | str | None,
) -> Log:
    """Read a log. The arguments are those of `fit`."""
    table = read_table(path, LOG, options)
    # With no plant to compare them with, numbers that could be serial dates need `--dates`.
    rows = read_stop_rows(table, lambda _: None, events)
    if not rows:
        raise InputError(f"{table.name}: the log has no stops. Export a longer period.")
    first, last = (
        _parse_bound("--start", start, rows[0].start),
        _parse_bound("--end", end, rows[0].start),
    )
    origin, elapsed = _origin_and_elapsed(table, rows, first, calendar)
    stops = _stops(table, rows, elapsed)
    latest = max(stops, key=lambda stop: stop.end if stop.end < math.inf else stop.start)
    length = latest.end if latest.end < math.inf else latest.start
    if (earliest := min(stops, key=lambda stop: stop.start)).start < 0:
        raise table.error(earliest.row, "start", "this is before --start. Give an earlier one.")
    if last is not None and elapsed(last) < length:
        raise table.error(latest.row, None, "this stop goes past --end. Give a later one.")
    length = length if last is None else elapsed(last)
    if length > _LONGEST:
        raise InputError(
            f"{table.name}: the log spans {length:,.0f} hours, more than the limit of "
            f"{_LONGEST:,.0f}. Check the times in {table.numbered([earliest.row, latest.row])}."
        )
    finish = origin + length * HOUR if isinstance(origin, datetime) else origin + length
    if calendar is None:
        _warn_of_closed_hours(table, rows, length)
    else:
        length = _keep_working_time(table, stops, calendar, origin, length)
    remarks: dict[str, list[int]] = {}
    histories = {
        name: build_history(own, length, first is not None, remarks)
        for name, own in _by_workstation(table, rows, stops).items()
    }
    for remark, concerned in remarks.items():
        count = counted(len(concerned), "stop")
        warn(f"{table.name}: {count} {remark}: {table.numbered(concerned)}.")
    return Log(table.name, len(rows), origin, finish, histories)


def _parse_bound(option: str, value: Time | str | None, like: Time) -> Time | None:
    """Parse `--start` or `--end` into the same kind of time as `like`: a date or hours."""
    if value is None:
        return None
    try:
        if isinstance(like, datetime):
            bound = single_date(value, end_of_day=option == "--end")
            # The bound has a time zone exactly if the log has one: its own, or else the log's.
            return bound.replace(tzinfo=like.tzinfo and (bound.tzinfo or like.tzinfo))
        if (found := stamp(value)) and found.days:
            raise ValueError("the log's times are hours. Give this in hours too.")
        return hours(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _origin_and_elapsed(
    table: DataTable, rows: list[StopRow], first: Time | None, calendar: CalendarSection | None
) -> tuple[Time, Callable[[Time], float]]:
    """When the log begins, and the function that gives the hours since then."""

    def kind(time: Time) -> str:
        if not isinstance(time, datetime):
            return "a number of hours"
        return "a date with a time zone" if time.tzinfo else "a date with no time zone"

    expected = kind(rows[0].start)
    for record in rows:
        for column, time in [("start", record.start), ("end", record.end)]:
            if time is not None and kind(time) != expected:
                message = f"this is {kind(time)}, but the first stop has {expected}."
                raise table.error(record.row, column, f"{message} Write all times alike.")

    def since(time: Time, origin: Time) -> float:
        if not (isinstance(time, datetime) and isinstance(origin, datetime)):
            return time - origin  # pyright: ignore
        if calendar is not None and time.tzinfo:  # shifts follow the clock on the wall
            time, origin = time.replace(tzinfo=UTC), origin.replace(tzinfo=UTC)
        return (time - origin) / HOUR

    origin = min(record.start for record in rows) if first is None else first
    return origin, lambda time: since(time, origin)


def _stops(
    table: DataTable, rows: list[StopRow], elapsed: Callable[[Time], float]
) -> list[LoggedStop]:
    """The stops in hours from the log's start. Warns of missing units and times of day."""
    stops = []
    for record in rows:
        start = elapsed(record.start)
        end = start + (math.inf if record.duration is None else record.duration)
        if record.end is not None and (end := elapsed(record.end)) < start:
            raise ends_before_start_error(table, record)
        stops.append(LoggedStop(start, end, record.failure, record.row))
    cells = table.cells("duration")
    bare = [r.row for r in rows if r.duration and re.fullmatch(r"[\d., ]+", str(cells[r.row]))]
    if bare and isinstance(rows[0].start, datetime) and not table.units["duration"]:
        header = table.headers[table.columns["duration"]]
        warn(
            f"{table.place(bare[0], 'duration')}: durations with no unit are read as hours. "
            f'For minutes, give --column duration="{header} (min)".'
        )
    if all(isinstance(r.start, datetime) and r.start.time() == datetime.min.time() for r in rows):
        warn(f"{table.name}: no start has a time of day, so the figures are good only to a day.")
    return stops


def _warn_of_closed_hours(table: DataTable, rows: list[StopRow], length: float) -> None:
    """Warn if the failures suggest shift work, although no calendar was given."""
    times = [r.start for r in rows if r.failure and isinstance(r.start, datetime)]
    # In a plant that works round the clock, 60 failures leave a weekday or six hours of the day
    # empty only once in 1,000 logs. Fewer failures, or under four weeks, prove too little.
    if len(times) < 60 or length < 4 * 168:
        return
    seen = sorted({time.hour for time in times})
    quiet = len(seen) > 1 and np.diff([*seen, seen[0] + 24]).max() > 6
    if quiet or len({time.weekday() for time in times}) < 7:
        warn(
            f"{table.name}: no failure begins at some hours or on some days of the week. If the "
            "plant is closed then, give --calendar PLANT, or closed time counts as running time."
        )


def _keep_working_time(
    table: DataTable,
    stops: list[LoggedStop],
    calendar: CalendarSection,
    origin: Time,
    length: float,
) -> float:
    """Convert the stops' times to working hours in place, and return the log's working hours."""
    if not isinstance(origin, datetime):  # hours from the calendar's start, or from a midnight
        if abs(origin) > _LONGEST:
            raise InputError(f"{table.name}: hour {origin:g} is far from the calendar. Use dates.")
        origin = (calendar.start or datetime(2001, 1, 1)) + origin * HOUR
    if not len(spells := calendar.spells(origin, length)):
        raise InputError(f"{table.name}: the calendar has no working time in the log. Check it.")
    times = np.array([(stop.start, stop.end) for stop in stops])
    spell = np.searchsorted(spells[:, 0], times[:, 0] + INSTANT) - 1
    closed = (spell < 0) | (times[:, 0] > spells[spell, 1] + INSTANT)
    if rows := [stop.row for stop, out in zip(stops, closed, strict=True) if out and stop.failure]:
        warn(
            f"{table.name}: {counted(len(rows), 'failure')} began outside working time, and count "
            f"from the next shift: {table.numbered(rows)}. Check the calendar."
        )
    worked = np.where(np.isinf(times), math.inf, working_hours(spells, times))
    for stop, (start, end) in zip(stops, worked.tolist(), strict=True):
        stop.start, stop.end = start, end
    return float(working_hours(spells, length))


def _by_workstation(
    table: DataTable, rows: list[StopRow], stops: list[LoggedStop]
) -> dict[str, list[LoggedStop]]:
    """Group the stops by workstation. Names that differ only in letter case are one."""
    spellings: dict[str, list[str]] = {}
    for name in sorted({record.workstation for record in rows}):
        spellings.setdefault(fold(name), []).append(name)
    if len(spellings) > _limits.LOG_WORKSTATIONS:
        raise InputError(
            f"{table.name}: {len(spellings):,} workstations are more than the limit of "
            f"{_limits.LOG_WORKSTATIONS:,}. Check the column that names them, or split the log."
        )
    if alike := [" and ".join(map(quote, names)) for names in spellings.values() if len(names) > 1]:
        warn(f"{table.name}: names that differ only in case are taken as one: {listing(alike, 3)}.")
    usual = {name: names[0] for names in spellings.values() for name in names}
    found: dict[str, list[LoggedStop]] = {names[0]: [] for names in spellings.values()}
    for record, stop in zip(rows, stops, strict=True):
        found[usual[record.workstation]].append(stop)
    return found
