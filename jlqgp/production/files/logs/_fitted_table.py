"""Write the estimates of `fit` as a workstation table, which a plant file takes in."""

from collections.abc import Mapping

from jlqgp.production._common.words import listing
from jlqgp.production._fitting.history import History
from jlqgp.production._fitting.results import FittedKind, FittedWorkstation
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._write import write_csv

_FIELDS = ["mtbf", "weibull_shape", "mttr", "pm_duration", "repair_cv", "pm_cv", "age"]
_MOST_VARIATION = 10  # that a plant file accepts


def write_estimates(
    path: FilePath, stations: Mapping[str, FittedWorkstation], histories: Mapping[str, History]
) -> None:
    """Write a row for each workstation, and below it one for each of its kinds of failure.

    A missing `mtbf` is replaced by its lower bound, and a missing `mttr` by the mean of the others.
    The column `note` says so.
    """
    repairs = [w.mttr for w in stations.values() if w.mttr]
    mean_mttr = sum(repairs) / len(repairs) if repairs else None
    labels = ["name", "failure"] if any(w.kinds for w in stations.values()) else ["name"]
    rows = []
    for name, w in stations.items():
        # The kinds of a workstation stand in for its own life, which would count them twice.
        own, notes = (
            ({}, []) if w.kinds else _describe_failures(w, mean_mttr, "the other workstations")
        )
        own |= {"pm_duration": w.pm_duration, "pm_cv": w.pm_cv, "age": w.age}
        if w.kinds and not w.maintenances:
            own["age"] = None  # the log does not reach back to its last maintenance
        notes += [f"pooled: {listing(w.pool)}"] if len(w.pool) > 1 else []
        entries = [("", own, notes)]
        for kind, fitted in w.kinds.items():
            values, notes = _describe_failures(fitted, w.mttr or mean_mttr, "the other kinds")
            entries.append((kind, values | {"age": fitted.age}, notes))
        for kind, values, notes in entries:
            if not histories[name].in_service:
                values["age"] = None
                notes = [*notes, "it seems to have left service"]
            cells = (_round(field, values.get(field)) for field in _FIELDS)
            rows.append([*[name, kind][: len(labels)], *cells, "; ".join(notes)])
    write_csv(path, [*labels, *_FIELDS, "note"], rows)


def _describe_failures(
    fitted: FittedWorkstation | FittedKind, mean_mttr: float | None, whose: str
) -> tuple[dict[str, float | None], list[str]]:
    """The values that say how something fails and is repaired, and the notes on them."""
    mtbf = fitted.mtbf or fitted.mtbf_low or None
    notes = ["mtbf is a lower bound"] if mtbf and not fitted.mtbf else []
    if not fitted.mttr:
        notes.append(f"mttr is the mean of {whose}" if mean_mttr else "mttr is unknown")
    values = {"mtbf": mtbf, "weibull_shape": fitted.weibull_shape}
    return values | {"mttr": fitted.mttr or mean_mttr, "repair_cv": fitted.repair_cv}, notes


def _round(field: str, value: float | None) -> float | None:
    if value is None:
        return None
    return float(f"{min(value, _MOST_VARIATION) if field.endswith('_cv') else value:.6g}")
