"""Hold a log's stops against the time that it is taken to cover."""

from datetime import datetime
from itertools import compress

import numpy as np

from jlqgp.production._common.notes import warn, warn_of_rows
from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import Periods, working_hours

from .stops import INSTANT, NEAR, LoggedStop, StopRecords


def warn_of_shorter_tables(records: StopRecords, stops: list[LoggedStop], length: float) -> None:
    """Warn of a table of one kind of stop that was kept for less time than the whole log."""
    by_table: dict[str, list[LoggedStop]] = {}
    for stop in stops if len(records.tables) > 1 else []:
        by_table.setdefault(records.locate(stop.row)[0].name, []).append(stop)
    for name, own in by_table.items():
        kinds = {stop.source.failure for stop in own}
        # Another table of the same kind may cover the rest, as with a file for each month.
        alike = sorted(stop.start for stop in stops if stop.source.failure in kinds)
        if len(kinds) > 1 or len(own) < 5:
            continue
        missing = max(alike[0], length - alike[-1])
        if missing > max(3 * np.diff(alike).max(), length / 10):
            kind = ("maintenance", "failure")[True in kinds]
            when = ("last", "first")[missing == alike[0]]
            warn(
                f"{name}: there is no {kind} in the {when} {missing:,.0f} hours of the log. If "
                "none was recorded then, those lives are wrong: cut all tables to one period."
            )


def warn_of_closed_hours(records: StopRecords, length: float) -> None:
    """Warn if the failures suggest shift work, although no calendar was given."""
    times = [r.start for r in records.stops if r.failure and isinstance(r.start, datetime)]
    # In a plant that works round the clock, 60 failures leave a weekday or six hours of the day
    # empty only once in 1,000 logs. Fewer failures, or under four weeks, prove too little.
    if len(times) < 60 or length < 4 * 168:
        return
    seen = sorted({time.hour for time in times})
    quiet = len(seen) > 1 and np.diff([*seen, seen[0] + 24]).max() > 6
    if quiet or len({time.weekday() for time in times}) < 7:
        warn(
            f"{records.name}: no failure begins at some hours or on some days of the week. If the "
            "plant is closed then, give --calendar PLANT, or closed time counts as running time."
        )


def split_off_closed_time(
    records: StopRecords, stops: list[LoggedStop], spells: Periods
) -> tuple[list[LoggedStop], list[LoggedStop]]:
    """The stops that took working time, and those that only say that the plant was closed."""
    starts, ends = np.array([(stop.start, stop.end) for stop in stops]).T
    worked = working_hours(spells, np.minimum(ends, spells[-1, 1])) - working_hours(spells, starts)
    # A log of the night may begin and end it a little within the shifts.
    is_closed = (worked < INSTANT) | ((worked <= NEAR) & (ends - starts > 1))
    is_closed &= (starts < ends) & (ends < np.inf) & [stop.source.timed for stop in stops]
    closed = list(compress(stops, is_closed))
    if len(closed) == len(stops):
        raise InputError(f"{records.name}: no stop lies in working time. Check the calendar.")
    rows = [stop.row for stop in closed]
    warn_of_rows(records, rows, "stop", "left out, lying wholly outside working time")
    return list(compress(stops, ~is_closed)), closed


def warn_of_closed_starts(records: StopRecords, stops: list[LoggedStop], spells: Periods) -> None:
    starts = np.array([stop.start for stop in stops])
    spell = np.searchsorted(spells[:, 0], starts + INSTANT) - 1
    closed = (spell < 0) | (starts > spells[spell, 1] + INSTANT)
    closed_all_day = working_hours(spells, starts + 24) == working_hours(spells, starts)
    closed = np.where([stop.source.timed for stop in stops], closed, closed_all_day)
    rows = [stop.row for stop in compress(stops, closed) if stop.failure]
    finding = "began outside working time, and count from the next shift"
    warn_of_rows(records, rows, "failure", finding, "Check the calendar.")


def warn_of_closed_ends(records: StopRecords, stops: list[LoggedStop], spells: Periods) -> None:
    """Warn if durations run into closed time, as they do when they count working time alone."""
    timed = [s for s in stops if s.source.timed and s.source.duration and s.end < spells[-1, 1]]
    ends = np.array([stop.end for stop in timed]) - NEAR
    closed = np.searchsorted(spells.ravel(), ends) % 2 == 0
    if len(rows := [stop.row for stop in compress(timed, closed)]) > 2:
        rule = "A duration is read as elapsed time, closed hours included."
        remedy = "If these are working hours, mttr is too low: give each stop's end instead."
        warn_of_rows(records, rows, "stop", "end outside working time", f"{rule} {remedy}")
