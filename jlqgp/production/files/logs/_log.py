"""A downtime log: its span, and each workstation's stops in working hours."""

import gc
import math
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._calendar import CalendarFile, working_hours
from jlqgp.production.files.tables._stop_table import LOG, Record, backwards, records
from jlqgp.production.files.tables._table import Options, Table
from jlqgp.production.files.tables._table_file import read_table
from jlqgp.production.files.tables._table_times import Time
from jlqgp.production.files.text import _limits
from jlqgp.production.files.text._dates import HOUR, lone_date, stamp
from jlqgp.production.files.text._notes import warn
from jlqgp.production.files.text._quantities import hours
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._words import counted, fold, listing, quote

from ._history import INSTANT, History, Stop, history

_LONGEST = 1e6  # hours that a log may span


class Log(NamedTuple):
    name: str
    rows: int
    start: Time
    end: Time
    histories: dict[str, History]


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows hold no cycles, yet searching them for some would take half the time, and ever more."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


@_collector_paused()
def load_log(
    path: FilePath,
    options: Options,
    events: Mapping[str, str],
    calendar: CalendarFile | None,
    start: Time | str | None,
    end: Time | str | None,
) -> Log:
    table = read_table(path, LOG, options)
    rows = records(table, lambda _: None, events)
    if not rows:
        raise InputError(f"{table.name}: the log has no stops. Export a longer period.")
    first, last = _bound("--start", start, rows[0].start), _bound("--end", end, rows[0].start)
    origin, elapsed = _clock(table, rows, first, calendar)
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
        name: history(own, length, first is not None, remarks)
        for name, own in _by_workstation(table, rows, stops).items()
    }
    for remark, concerned in remarks.items():
        count = counted(len(concerned), "stop")
        warn(f"{table.name}: {count} {remark}: {table.numbered(concerned)}.")
    return Log(table.name, len(rows), origin, finish, histories)


def _bound(option: str, value: Time | str | None, like: Time) -> Time | None:
    """The start or end of the log as the user gave it, in the kind of time that the log has."""
    if value is None:
        return None
    try:
        if isinstance(like, datetime):
            bound = lone_date(value, end_of_day=option == "--end")
            return bound.replace(tzinfo=like.tzinfo and (bound.tzinfo or like.tzinfo))
        if (found := stamp(value)) and found.days:
            raise ValueError("the log's times are hours. Give this in hours too.")
        return hours(value)
    except ValueError as error:
        raise InputError(f"{option}: {error}") from None


def _clock(
    table: Table, rows: list[Record], first: Time | None, calendar: CalendarFile | None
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


def _stops(table: Table, rows: list[Record], elapsed: Callable[[Time], float]) -> list[Stop]:
    stops = []
    for record in rows:
        start = elapsed(record.start)
        end = start + (math.inf if record.duration is None else record.duration)
        if record.end is not None and (end := elapsed(record.end)) < start:
            raise backwards(table, record)
        stops.append(Stop(start, end, record.failure, record.row))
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


def _warn_of_closed_hours(table: Table, rows: list[Record], length: float) -> None:
    times = [r.start for r in rows if r.failure and isinstance(r.start, datetime)]
    # Round the clock, 60 failures leave a weekday or six hours of the day empty once in 1,000 logs.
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
    table: Table, stops: list[Stop], calendar: CalendarFile, origin: Time, length: float
) -> float:
    """Take the closed hours out of the stops' times, and give the working hours of the log."""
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


def _by_workstation(table: Table, rows: list[Record], stops: list[Stop]) -> dict[str, list[Stop]]:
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
    found: dict[str, list[Stop]] = {names[0]: [] for names in spellings.values()}
    for record, stop in zip(rows, stops, strict=True):
        found[usual[record.workstation]].append(stop)
    return found
