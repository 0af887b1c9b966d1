"""The stops that a table's rows stand for, where a row is not simply one stop with its times."""

from collections.abc import Sequence
from datetime import datetime, time

import numpy as np

from jlqgp.production._common.notes import NumberedRows, warn, warn_of_rows
from jlqgp.production._common.words import counted

from .sequence import RowSequence
from .stops import StopRow, Time


def are_states(sequence: RowSequence, meanings: Sequence[str]) -> bool:
    """Whether the rows tell of the time between stops too."""
    if "running" in meanings:
        return True
    is_up = np.array([meaning == "ignore" for meaning in meanings], bool)
    is_possible = not sequence.has_ends and is_up.any()
    return bool(is_possible and (sequence.interval or sequence.alternates(is_up)))


def complete_ends(
    table: NumberedRows,
    sequence: RowSequence,
    meanings: Sequence[str],
    stops: list[StopRow],
    others: list[StopRow],
) -> tuple[str, list[StopRow]]:
    """The shape and the stops of a table with no column of ends. Adds to `others`."""
    if are_states(sequence, meanings):
        with_successor = set(sequence.pairs[0].tolist())
        # The last sample of a stop that is still going on shows how long the log was kept.
        others += [stop for stop in stops if stop.row not in with_successor]
        return _join_states(table, sequence, meanings, stops)
    warn(
        f"{table.name}: there is no end or duration, so the length of these stops is unknown, "
        "and counts as running time in mtbf."
    )
    stops = [stop._replace(duration=0.0, measured=False) for stop in stops]
    return "the times of stops alone, without their lengths", stops


def _join_states(
    table: NumberedRows, sequence: RowSequence, meanings: Sequence[str], stops: list[StopRow]
) -> tuple[str, list[StopRow]]:
    """The shape and the stops of a table in which each row holds until the workstation's next."""
    following = dict(zip(*sequence.pairs.tolist(), strict=True))
    repeats = {after for row, after in following.items() if meanings[row] == meanings[after]}
    found = []
    glimpsed = 0
    for stop in (stop for stop in stops if stop.row not in repeats):
        after = following.get(stop.row)
        glimpsed += after not in repeats
        while after in repeats:
            after = following.get(after)
        found.append(stop._replace(end=None if after is None else sequence.starts[after]))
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


def has_days_alone(stops: list[StopRow]) -> bool:
    """Whether no stop has a time of day."""

    def is_day(moment: Time) -> bool:
        return isinstance(moment, datetime) and moment.time() == time()

    return bool(stops) and all(is_day(s.start) and is_day(s.end or s.start) for s in stops)


def take_by_day(
    table: NumberedRows,
    lengths: Sequence[float | None],
    stops: list[StopRow],
    others: list[StopRow],
) -> list[StopRow]:
    """The stops of a table with no times of day. Rows that lost no time move to `others`.

    `lengths` are the durations that the stops state beside an end.
    """
    found = []
    idle = []
    for stop, length in zip(stops, lengths, strict=True):
        if length is not None and length >= 0:  # that says more than the day on which it ended
            stop = stop._replace(end=None, duration=length)
        is_idle = stop.measured and stop.duration == 0
        (idle if is_idle else found).append(stop._replace(timed=stop.end is not None))
    warn(
        f"{table.name}: no start has a time of day, so the figures are good only to a day, and a "
        "stop that has a row on each of two days counts twice."
    )
    rows = [stop.row for stop in idle]
    warn_of_rows(table, rows, "row", "with no time lost, taken to be no stop")
    others += idle
    return found
