"""The rows of each workstation in order of time, and what that order shows of a log's shape."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Int

from .stops import NEAR, Time, as_hours, name_key

_FEWEST = 6  # with fewer rows that follow another, a pattern may be chance


@dataclass
class RowSequence:
    """Each row of a table beside the next one of its workstation. It is worked out when needed.

    A row that has an end has no duration. `has_ends` says that the table has a column for either.
    """

    names: Sequence[str]
    starts: Sequence[Time | None]
    ends: Sequence[Time | None]
    durations: Sequence[float | None]
    has_ends: bool

    @cached_property
    def _begins(self) -> np.ndarray:
        return np.array([as_hours(start) for start in self.starts])

    @cached_property
    def pairs(self) -> Int[np.ndarray, "2 pairs"]:
        """Each row that has a successor, and that successor."""
        rows = np.flatnonzero(~np.isnan(self._begins))
        if len(rows) and self._begins[rows[0]] > self._begins[rows[-1]]:
            rows = rows[::-1]  # the newest comes first, also among rows of the same minute
        keys = {name: name_key(name) for name in set(self.names)}
        codes = {key: code for code, key in enumerate(sorted(set(keys.values())))}
        station = np.array([codes[keys[name]] for name in self.names], int)
        rows = rows[np.lexsort((self._begins[rows], station[rows]))]
        return np.array([rows[:-1], rows[1:]])[:, station[rows[:-1]] == station[rows[1:]]]

    @cached_property
    def steps(self) -> np.ndarray:
        """For each pair, the hours from one start to the next."""
        return self._begins[self.pairs[1]] - self._begins[self.pairs[0]]

    @cached_property
    def lengths(self) -> np.ndarray:
        """For each pair, how long the first row lasts."""
        if not self.has_ends:
            return self.steps
        to_end = np.array([as_hours(end) for end in self.ends]) - self._begins
        stated = np.array([hours or 0.0 for hours in self.durations])
        return np.where(np.isnan(to_end), stated, to_end)[self.pairs[0]]

    @cached_property
    def coverage(self) -> float:
        """The share of the time that the rows account for."""
        total = self.steps.sum()
        return float(np.clip(self.lengths, 0, self.steps).sum() / total) if total else 0.0

    @property
    def is_unbroken(self) -> bool:
        """Whether rows with ends follow on each other, as they do if running has rows too."""
        if not self.has_ends or len(self.steps) < _FEWEST:
            return False
        touching = np.mean(np.abs(self.steps - self.lengths) <= NEAR)
        return bool(touching > 0.95 or (touching > 0.6 and self.coverage > 0.4))

    @cached_property
    def interval(self) -> float | None:
        """The hours between rows, if they have no ends and come at a steady pace as samples do."""
        if self.has_ends or len(self.steps) < _FEWEST:
            return None
        usual = float(np.median(self.steps))
        return usual if np.mean(np.abs(self.steps - usual) < 0.2 * usual) > 0.8 else None

    def alternates(self, is_up: Bool[np.ndarray, " rows"]) -> bool:
        """Whether these rows come between the others, as the returns to work of a log do."""
        first, second = is_up[self.pairs]
        if first.all() or not first.any():
            return False
        return bool(second[~first].mean() > 0.75 and second[first].mean() < 0.25)

    @property
    def fills_the_day(self) -> bool:
        """Whether long rows follow closely on each other or recur daily, as batches do.

        Jams follow closely too, but are short. So do the pieces of cut stops, but those cover
        little time.
        """
        is_dated = any(isinstance(start, datetime) for start in self.starts[:10])
        if not (self.has_ends and is_dated) or len(self.steps) < _FEWEST:
            return False
        usual = np.quantile(self.lengths, 0.25)
        is_close = np.quantile(abs(self.steps - self.lengths), 0.4) < usual / 2
        is_daily = np.mean(abs(self.steps - 24) < 1) > 0.6 and usual > 5
        return bool(usual >= 1 / 3 and (is_close or is_daily) and self.coverage > 0.15)

    @property
    def overruns(self) -> bool:
        """Whether many rows last into the next, as they do if minutes are read as hours."""
        return len(self.steps) >= _FEWEST and bool(np.mean(self.lengths > self.steps + NEAR) > 0.3)


def find_parallel_tables(
    names: Sequence[set[str | None]], starts: Sequence[Sequence[Time | None]]
) -> Iterator[int]:
    """The tables whose middle row lies within the span of another of the same workstations."""
    spans = [sorted(as_hours(t) for t in own if t is not None) or [0.0] for own in starts]
    for i, span in enumerate(spans):
        others = (spans[j] for j in range(len(spans)) if j != i and names[i] & names[j])
        if any(other[0] <= span[len(span) // 2] <= other[-1] for other in others):
            yield i
