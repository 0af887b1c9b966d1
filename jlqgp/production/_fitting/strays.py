"""Find the times that lie far outside a log's others, as one with a mistyped year does."""

from collections import Counter

import numpy as np
from jaxtyping import Bool, Float

from jlqgp.production._common.notes import warn_of_rows

from .stops import StopRecords, StopRow, as_hours

_FEWEST = 10  # rows that it takes to tell where the others lie
_YEAR = 300 * 24  # hours; a slip of a year, less some weeks for the life before it


def set_strays_aside(records: StopRecords, keep_early: bool, keep_late: bool) -> None:
    """Leave out the rows that lie far before or after all others, and name them in a warning.

    One such row would lengthen a life of every workstation. `keep_early` and `keep_late` say that
    the user has given the log's start or end, and so vouches for them.
    """
    rows = records.stops + records.others
    if len(rows) < _FEWEST:
        return
    starts = np.array([as_hours(row.start) for row in rows])
    early, late = _beyond_a_gap(starts, is_sure=True)
    # In a log of most of a year, a mistyped year leaves a gap that is only suspect. It is sure if
    # the row is out of order too.
    misplaced = _a_year_out_of_order(records.stops, starts)
    maybe_early, maybe_late = _beyond_a_gap(starts, is_sure=False)
    is_misplaced = np.isin([row.row for row in rows], list(misplaced)) if misplaced else False
    early = early | (maybe_early & is_misplaced)
    late = late | (maybe_late & is_misplaced)
    outside = early | late
    # A workstation whose rows lie mostly out there may just have been logged for longer.
    inside = Counter(rows[i].workstation for i in np.flatnonzero(~outside)) if outside.any() else {}
    far = Counter(rows[i].workstation for i in np.flatnonzero(outside))
    dropped = {
        rows[i].row
        for i in np.flatnonzero((early & (not keep_early)) | (late & (not keep_late)))
        if inside.get(rows[i].workstation, 0) >= 3 * far[rows[i].workstation]
    }
    remedy = "Check the year. If it is right, give --start or --end to take it in."
    warn_of_rows(records, dropped, "row", "left out, with a time far outside all others", remedy)
    suspect = {rows[i].row for i in np.flatnonzero(outside | maybe_early | maybe_late)}
    kept = (suspect | misplaced) - dropped
    finding = "with a time far from those of the rows around it"
    warn_of_rows(records, kept, "row", finding, "It is used as it stands, so check the year.")
    endless = _a_year_too_long(rows, starts, starts[~outside].max(), keep_late) - dropped
    finding = "of about a year or more, far longer than the log bears out, so taken to be"
    warn_of_rows(records, endless, "row", f"{finding} of unknown length", "Check the year.")
    if dropped or endless:
        for own in (records.stops, records.others):
            own[:] = [
                row._replace(end=None, duration=None, measured=False) if row.row in endless else row
                for row in own
                if row.row not in dropped
            ]


def _beyond_a_gap(
    starts: Float[np.ndarray, " rows"], is_sure: bool
) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The few rows before, and the few after, a gap that dwarfs those between the others.

    Unless it `is_sure`, a smaller gap will do, provided that the log spans about a year or more.
    """
    times = np.sort(starts)
    few = min(len(starts) // _FEWEST, 20)
    gaps = np.diff(times)
    usual = gaps[few:-few]
    vast = max(5 * usual.max(), 30 * usual.mean(), min(usual.sum() / 2, _YEAR / 2), 24)
    if not is_sure and gaps.sum() > _YEAR:
        vast = max(3 * usual.max(), 12 * usual.mean(), _YEAR / 20)
    breaks = np.flatnonzero(gaps > vast)
    first = times[breaks[breaks < few].max(initial=-1) + 1]
    last = times[breaks[breaks >= few].min(initial=len(gaps))]
    return starts < first, starts > last


def _a_year_out_of_order(stops: list[StopRow], starts: Float[np.ndarray, " rows"]) -> set[int]:
    """In a file that is sorted by time, the rows that lie a year from both of their neighbours."""
    steps = np.diff(starts[: len(stops)])
    if len(steps) < _FEWEST or max(np.mean(steps >= 0), np.mean(steps <= 0)) < 0.85:
        return set()
    there = steps[:-1]
    back = steps[1:]
    jumps = (np.minimum(abs(there), abs(back)) > _YEAR) & (abs(there + back) < _YEAR / 5)
    return {
        stops[i + 1].row
        for i in np.flatnonzero(jumps)
        if stops[i].workstation == stops[i + 2].workstation or np.sum(abs(steps) > _YEAR) < 7
    }


def _a_year_too_long(
    rows: list[StopRow], starts: Float[np.ndarray, " rows"], last: float, keep_late: bool
) -> set[int]:
    """The rows that last a year or so, and run over later ones or far past all the others."""
    ends = np.array([as_hours(row.end) for row in rows])
    ends = np.where(np.isnan(ends), starts + [row.duration or 0 for row in rows], ends)
    lengths = ends - starts
    suspects = np.flatnonzero(lengths > max(_YEAR, 20 * np.quantile(lengths, 0.85)))
    names = np.array([row.workstation for row in rows] if len(suspects) else [])
    return {
        rows[i].row
        for i in suspects[:100]
        if (ends[i] > last + _YEAR / 2 and not keep_late)
        or np.sum((names == names[i]) & (starts > starts[i]) & (starts < ends[i])) >= 5
    }
