"""A downtime log's span, and each workstation's history in working hours."""

import math
import re
from datetime import datetime
from typing import NamedTuple

import numpy as np

from jlqgp.production._common import limits
from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._common.words import listing, quote
from jlqgp.production._common.zones import HOUR, later
from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import Periods, merged, working_hours

from .coverage import (
    split_off_closed_time,
    warn_of_closed_ends,
    warn_of_closed_hours,
    warn_of_closed_starts,
    warn_of_shorter_tables,
)
from .cuts import join_pieces, warn_of_overnight_pieces
from .history import History, build_history, place_within_days
from .log_clock import LogClock, WorkCalendar, check_times_alike, parse_bound
from .stops import NEAR, LoggedStop, StopRecords, Time, name_key
from .strays import set_strays_aside

_LONGEST = 1e6  # hours that a log may span


class Log(NamedTuple):
    """A log as read: its rows, its span, and each workstation's history."""

    records: StopRecords
    start: Time
    end: Time
    histories: dict[str, History]


def build_log(
    records: StopRecords,
    calendar: WorkCalendar | None,
    start: Time | str | None,
    end: Time | str | None,
) -> Log:
    """Put the stops in working hours, and take each workstation's history from them.

    The other arguments are those of `fit`.
    """
    if not records.stops:
        raise InputError(f"{records.name}: the log has no stops. Export a longer period.")
    check_times_alike(records, calendar)
    first = parse_bound("--start", start, records.stops[0].start, calendar)
    last = parse_bound("--end", end, records.stops[0].start, calendar)
    set_strays_aside(records, first is not None, last is not None)
    clock = LogClock(records.stops + records.others, first, calendar)
    stops = [LoggedStop.place(row, clock.elapsed) for row in records.stops]
    others = [LoggedStop.place(row, clock.elapsed) for row in records.others]
    length = _length(records, stops, others, None if last is None else clock.elapsed(last))
    finish = clock.after(length)
    warn_of_shorter_tables(records, stops, length)
    day_ends = {stop.row: stop.start + 24 for stop in stops if not stop.source.timed}
    if calendar is None:
        warn_of_closed_hours(records, length)
    else:
        spells = _spells(records, calendar, clock.origin, length + 24 * bool(day_ends))
        stops, closed = split_off_closed_time(records, stops, spells)
        others += closed
        warn_of_closed_starts(records, stops, spells)
        warn_of_closed_ends(records, stops, spells)
        _keep_working_time(stops + others, spells, day_ends)
        length = float(working_hours(spells, length))
    stations = _by_workstation(records, stops, others)
    _warn_of_unlogged_time(records, stations, others, calendar is not None)
    if day_ends:
        for own in stations.values():
            place_within_days(own, day_ends)
        length = max(length, *map(_last_time, stops))
    join_pieces(records, list(stations.values()))
    if calendar is None:
        warn_of_overnight_pieces(records, list(stations.values()))
    remarks: dict[str, list[int]] = {}
    histories = {
        # One that never stopped has run for at least as long as it was logged.
        name: build_history(own, length, first is not None or not own, remarks)
        for name, own in stations.items()
    }
    for row in others:
        history = histories.get(name := row.source.workstation)
        if history and row.source.running and _last_time(row) > length - history.age / 10:
            histories[name] = history._replace(seen_running=True)
    for remark, concerned in remarks.items():
        warn_of_rows(records, concerned, "stop", remark)
    return Log(records, clock.written, finish, histories)


def _last_time(stop: LoggedStop) -> float:
    return stop.end if stop.end < math.inf else stop.start


def _length(
    records: StopRecords, stops: list[LoggedStop], others: list[LoggedStop], given: float | None
) -> float:
    """The hours that the log spans. Refuses stops that end too soon, or lie outside the span."""
    if backwards := next((stop for stop in stops if stop.end < stop.start), None):
        raise records.ends_before_start_error(backwards.source)
    earliest = min(stops, key=lambda stop: stop.start)
    latest = max(stops, key=_last_time)
    if earliest.start < 0:
        raise records.error(earliest.row, "start", "this is before --start. Give an earlier one.")
    if given is not None and given < _last_time(latest):
        raise records.error(latest.row, None, "this stop goes past --end. Give a later one.")
    latest = max([latest, *others], key=_last_time)
    if (length := _last_time(latest) if given is None else given) > _LONGEST:
        earliest = min([earliest, *others], key=lambda stop: stop.start)
        raise InputError(
            f"{records.name}: the log spans {length:,.0f} hours, more than the limit of "
            f"{_LONGEST:,.0f}. Check the times in {records.numbered([earliest.row, latest.row])}."
        )
    return length


def _spells(records: StopRecords, calendar: WorkCalendar, origin: Time, length: float) -> Periods:
    """The working time of the log, in hours from its start."""
    if not isinstance(origin, datetime):  # hours from the calendar's start, or from a midnight
        if abs(origin) > _LONGEST:
            message = f"hour {origin:g} is far from the calendar. Use dates."
            raise InputError(f"{records.name}: {message}")
        origin = later(calendar.start or datetime(2001, 1, 1), origin * HOUR)
    if not len(spells := calendar.spells(origin, length)):
        raise InputError(f"{records.name}: the calendar has no working time in the log. Check it.")
    return spells


def _keep_working_time(
    stops: list[LoggedStop], spells: Periods, day_ends: dict[int, float]
) -> None:
    """Convert the stops' times, and the ends of their days, to working hours in place."""
    times = np.array([(stop.start, stop.end) for stop in stops])
    worked = np.where(np.isinf(times), math.inf, working_hours(spells, times))
    for stop, (start, end) in zip(stops, worked.tolist(), strict=True):
        # Minutes that were lost on some day are working minutes already.
        end = end if stop.source.timed else start + (stop.end - stop.start)
        stop.start = start
        stop.end = end
    ends = working_hours(spells, np.array(list(day_ends.values())))
    day_ends.update(zip(list(day_ends), ends.tolist(), strict=True))


def _by_workstation(
    records: StopRecords, stops: list[LoggedStop], others: list[LoggedStop]
) -> dict[str, list[LoggedStop]]:
    """Group the stops by workstation. Names that differ only in case or a last dot are one."""
    names = {stop.source.workstation for stop in stops}
    names |= {row.source.workstation for row in others if row.source.running}
    spellings: dict[str, list[str]] = {}
    for name in sorted(names - {""}):
        spellings.setdefault(name_key(name), []).append(name)
    remedy = "Check the column that names them, or split the log."
    limits.check_count(
        len(spellings), limits.LOG_WORKSTATIONS, "workstations", records.name, remedy
    )
    if alike := [" and ".join(map(quote, names)) for names in spellings.values() if len(names) > 1]:
        message = "names that differ only in case or closing punctuation are taken as one"
        warn(f"{records.name}: {message}: {listing(alike, 3)}.")
    _warn_of_similar_names(records, [names[0] for names in spellings.values()])
    usual = {name: names[0] for names in spellings.values() for name in names}
    found: dict[str, list[LoggedStop]] = {names[0]: [] for names in spellings.values()}
    for stop in stops:
        found[usual[stop.source.workstation]].append(stop)
    return found


def _warn_of_similar_names(records: StopRecords, names: list[str]) -> None:
    """Warn of names such as "Saw 1" and "Saw-01", which may well be one workstation."""
    similar: dict[str, list[str]] = {}
    for name in names:
        # Marks between digits matter, as in 1.12 and 11.2. Markup from a web page does not.
        parts = re.findall(r"[^\W\d_]|\d+", re.sub(r"</?\w+>|&\w+;", "", name_key(name)))
        similar.setdefault(" ".join(part.lstrip("0") for part in parts), []).append(name)
    if alike := [" and ".join(map(quote, own)) for own in similar.values() if len(own) > 1]:
        warn(
            f"{records.name}: names that look alike are taken as different workstations: "
            f"{listing(alike, 3)}. If they are one, spell them alike."
        )


def _warn_of_unlogged_time(
    records: StopRecords,
    stations: dict[str, list[LoggedStop]],
    others: list[LoggedStop],
    has_calendar: bool,
) -> None:
    """In a log that has rows for running, warn of much time that no row accounts for."""
    periods: dict[str, list[LoggedStop]] = {}
    for row in (row for row in others if row.end < math.inf):
        periods.setdefault(row.source.workstation, []).append(row)
    patchy = []
    covered = 0.0
    spanned = 0.0
    for name, own in periods.items():
        if name in stations and any(row.source.running for row in own):
            # The margin closes the gap from 23:59 to 00:00.
            spans = merged(
                np.array([(r.start, _last_time(r) + NEAR) for r in own + stations[name]])
            )
            if (logged := np.diff(spans).sum()) < 0.9 * (span := spans[-1, 1] - spans[0, 0]):
                patchy.append(name)
                covered = covered + logged
                spanned = spanned + span
    if patchy:
        remedy = "check the calendar" if has_calendar else "give --calendar PLANT"
        warn(
            f"{records.name}: {listing(patchy)}: the rows account for only {covered / spanned:.0%} "
            f"of the time, and the rest counts as running. If the plant was closed then, {remedy}."
        )
