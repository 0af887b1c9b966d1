"""The part of a status file that gives the kind of a failure, and the age of each kind."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import fold, listing, quote, suggestion
from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.text._source import FilePath

from ._status_schema import WorkstationEntry

if TYPE_CHECKING:
    from jlqgp.production._model.plant import LineState, Plant


class KindsNow(NamedTuple):
    """The values of `LineState.failure` and `LineState.failure_ages`."""

    failed: list[int]
    ages: list[float]


def read_kinds(
    entries: Sequence[WorkstationEntry],
    ages: Sequence[float],
    time: float,
    plant: "Plant",
    path: FilePath,
) -> KindsNow:
    """Read the entries of a plant that has further kinds. `ages` are the workstations' own."""
    from jlqgp.production._model.known import hours_worked

    kinds = plant.failure_kinds
    assert kinds is not None
    now = KindsNow([-1] * len(entries), kinds.age.tolist())
    for j, entry in enumerate(entries):
        place = f"{path}: workstation {quote(entry.name)}"
        rows = {kinds.names[i]: i for i, owner in enumerate(kinds.workstation) if owner == j}
        for i in rows.values():
            # With no age of its own, a kind has not failed since time 0, or since the last PM.
            now.ages[i] = (
                now.ages[i] + hours_worked(plant, j, time) if entry.age is None else ages[j]
            )
        for name, age in entry.failure_ages.items():
            now.ages[_row(name, rows, f"{place}, failure_ages")] = age
        if entry.failure is not None:
            if entry.status != "failed":
                raise InputError(
                    f'{place}: failure is for a stop. Add status = "failed", or drop it.'
                )
            now.failed[j] = _row(entry.failure, rows, f"{place}, failure")
        elif entry.status == "failed" and len(rows) > 1 and not _fails_by_itself(plant, j):
            longest = max(rows, key=lambda name: float(kinds.mttr[rows[name]]))
            warn(
                f"{place}: its failure is taken to be {quote(longest)}, which takes longest to "
                f"repair. If it is another of {listing(rows)}, add failure = NAME."
            )
    return now


def add_kinds(entries: list[Document], plant: "Plant", state: "LineState") -> None:
    """Add the kinds of a state to the entries of its workstations, for writing."""
    if (kinds := plant.failure_kinds) is None:
        return
    for j, row in enumerate([] if state.failure is None else state.failure.tolist()):
        if row >= 0 and entries[j]["status"] == "failed":
            entries[j]["failure"] = kinds.names[row]
    for i, age in enumerate([] if state.failure_ages is None else state.failure_ages.tolist()):
        entries[kinds.workstation[i]].setdefault("failure_ages", {})[kinds.names[i]] = age


def _row(name: str, rows: dict[str, int], place: str) -> int:
    for known, row in rows.items():
        if fold(known) == fold(name):
            return row
    remedy = suggestion(name, rows) if rows else "The plant file gives it no failure list."
    raise InputError(f"{place}: it has no kind of failure {quote(name)}. {remedy}")


def _fails_by_itself(plant: "Plant", workstation: int) -> bool:
    stations = plant.workstations
    return math.isfinite(min(stations.mtbf[workstation], stations.max_life[workstation]))
