"""Sort the failures of some workstations into kinds, and cut each kind's lives from their stops."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from jlqgp.production._common import limits
from jlqgp.production._common.words import fold

from .history import History
from .mixture import parting
from .stops import INSTANT, LoggedStop
from .weibull import Sample

_FEWEST = 3  # failures that a reason needs to be a kind of its own
_OTHER = "other"


class Sorting(NamedTuple):
    """The kinds' names, the kind of any failure, and in words how that is decided."""

    names: list[str]
    kind_of: Callable[[LoggedStop], str]
    basis: str


class KindHistory(NamedTuple):
    """What a log tells of one kind of failure of one workstation.

    Attributes:
        lives: from a renewal of this kind to its next failure, in running hours.
        maintained: which of those ended in maintenance.
        unaged: the running times that began at an unknown age. They serve only a constant rate.
        repairs: its repair times.
        failures: their count.
        age: the running time since its last renewal, or since the first stop if it had none.
    """

    lives: Sample
    maintained: np.ndarray
    unaged: Sample
    repairs: Sample
    failures: int
    age: float


def sort_failures(histories: Iterable[History]) -> Sorting | None:
    """Kinds by reason, or else short and long. None if the failures seem to be of one kind."""
    failures = [stop for history in histories for stop in history.stops if stop.failure]
    if sorting := _by_reason(failures):
        return sorting
    lengths = [s.end - s.start for s in failures if s.source.measured and s.end < math.inf]
    if (cut := parting(np.array(lengths))) is None:
        return None
    # A stop that has no end is likelier to be a long one.
    return Sorting(
        ["short", "long"],
        lambda stop: "short" if stop.end - stop.start <= cut else "long",
        f"by length, parted at {60 * cut:,.3g} min" if cut < 2 else f"by length, at {cut:,.3g} h",
    )


def _by_reason(failures: list[LoggedStop]) -> Sorting | None:
    """A kind for each common reason, and one for the rest."""
    spellings = Counter(stop.source.reason for stop in failures)
    usual: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for reason, count in spellings.most_common():
        counts[usual.setdefault(fold(reason), reason)] += count
    common = [r for r, n in counts.most_common() if n >= _FEWEST and fold(r) not in ("", _OTHER)]
    common = common[: limits.FAILURE_KINDS - 1]
    kinds = {r: usual[fold(r)] if usual[fold(r)] in common else _OTHER for r in spellings}
    names = common + [_OTHER] * (_OTHER in kinds.values())
    if len(names) < 2:
        return None
    return Sorting(names, lambda stop: kinds[stop.source.reason], "by reason")


def kind_histories(history: History, sorting: Sorting) -> dict[str, KindHistory]:
    kinds = [sorting.kind_of(stop) if stop.failure else None for stop in history.stops]
    return {name: _kind_history(history, kinds, name) for name in sorting.names}


def hours_since_maintenance(history: History) -> float:
    """The age of a workstation whose failures are all of some kind, and so do not renew it."""
    kinds = [_OTHER if stop.failure else None for stop in history.stops]
    return _kind_history(history, kinds, "a kind that never fails").age


def _kind_history(history: History, kinds: list[str | None], name: str) -> KindHistory:
    """One kind's history. `kinds` has that of each stop, with None for maintenance."""
    # Running times from a known age are under True, and the others under False.
    times: dict[bool, list[tuple[float, bool, int]]] = {True: [], False: []}
    maintained = []

    def close(hours: float, is_aged: bool, cause: str | None, row: int) -> None:
        if hours > INSTANT:
            times[is_aged].append((hours, cause == name, row))
            maintained.extend([cause is None] * is_aged)

    age = 0.0
    is_aged = history.starts_new
    last_end = 0.0 if history.starts_new else math.inf
    for stop, kind in zip(history.stops, kinds, strict=True):
        age += max(stop.start - last_end, 0)
        last_end = stop.end
        # After a stop of unknown length, nobody knows how long the workstation has run. The last
        # stop is the exception, since it has not run at all.
        is_lost = stop.end == math.inf and stop is not history.stops[-1]
        if kind in (name, None) or is_lost:
            close(age, is_aged, kind, stop.row)
            age = 0.0
            is_aged = not is_lost
    age += history.age * history.in_service
    close(age, is_aged, "the log's end", history.stops[-1].row if history.stops else -1)
    rows = [stop.row for stop, kind in zip(history.stops, kinds, strict=True) if kind == name]
    repairs = history.repairs.select(np.isin(history.repairs.rows, rows))
    lives = Sample.of(times[True])
    unaged = Sample.of(times[False])
    return KindHistory(lives, np.array(maintained, bool), unaged, repairs, len(rows), age)
