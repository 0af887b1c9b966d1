"""`fit`: from a downtime log to figures that a plant file can use."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._calendar import read_calendar
from jlqgp.production.files.tables._table import Options
from jlqgp.production.files.text._notes import collecting, warn
from jlqgp.production.files.text._source import FilePath, read_toml, recording
from jlqgp.production.files.text._words import fold, listing, quote, suggestion
from jlqgp.production.files.text._write import check_outputs, write_csv

if TYPE_CHECKING:
    from ._history import History

_FEW = 10  # failures, below which the interval of an MTBF spans a factor of four or more


@dataclass(frozen=True)
class FittedWorkstation:
    """Times are working hours. `_low` and `_high` bound a 95% interval. None is unknown."""

    failures: int
    maintenances: int
    running_hours: float
    age: float  # when the log ends
    mtbf: float | None
    mtbf_low: float | None
    mtbf_high: float | None
    weibull_shape: float | None
    weibull_shape_low: float | None
    weibull_shape_high: float | None
    mttr: float | None
    mttr_low: float | None
    mttr_high: float | None
    repair_cv: float | None
    pm_duration: float | None
    pm_cv: float | None
    pool: tuple[str, ...]  # the workstations whose stops gave these figures


@dataclass(frozen=True)
class Fit:
    """What `fit` found. `start` and `end` are the log's, as dates or hours like its own times."""

    workstations: dict[str, FittedWorkstation]
    rows: int
    start: datetime | float
    end: datetime | float
    warnings: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        start, end = (
            t.isoformat() if isinstance(t, datetime) else t for t in (self.start, self.end)
        )
        stations = {name: asdict(w) | {"pool": [*w.pool]} for name, w in self.workstations.items()}
        result = {"workstations": stations, "rows": self.rows, "start": start, "end": end}
        return result | {"warnings": list(self.warnings)}


def fit(
    log: FilePath,
    *,
    out: FilePath | None = None,
    pools: Iterable[str | Sequence[str]] = (),
    calendar: FilePath | None = None,
    start: datetime | float | str | None = None,
    end: datetime | float | str | None = None,
    events: Mapping[str, str] | None = None,
    columns: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd", "serial", "hours"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | None = None,
) -> Fit:
    """Estimate each workstation's MTBF, Weibull shape and MTTR from a downtime log.

    - `out`: a CSV file to write, which a plant file takes in with `workstations = "FILE"`.
    - `pools`: groups of like workstations to fit as one, each a list of names or patterns, or
      one text such as "Saw 1, Saw 2" or "Press*".
    - `calendar`: a plant file, so that only the working time of its `[calendar]` counts.
    - `start`: when the log began, with every workstation as good as new. Without it, the time
      before a workstation's first stop is left out, since its age is unknown.
    - `end`: when the log was closed. Without it, that is the latest time in the log.
    - `events`: what the log's own words mean: "failure", "maintenance" or "ignore".
    - `columns`, `dates`, `decimal`, `sheet`: as for `read_events`.
    """
    from ._log import load_log  # SciPy is slow to import, and `check` has no need of it

    if out is not None:
        _check_suffix(out)
    with collecting() as notes, recording() as read:
        shifts = None
        if calendar is not None:
            if "calendar" not in (document := read_toml(calendar)):
                raise InputError(f"{calendar}: there is no [calendar]. Add it, or drop --calendar.")
            shifts = read_calendar(document, calendar)
        options = Options(columns, dates, decimal, sheet)
        data = load_log(log, options, events or {}, shifts, start, end)
        check_outputs([out], read)
        fitted: dict[str, FittedWorkstation] = {}
        doubts: dict[str, list[str]] = {}
        for pool in _pools([pools] if isinstance(pools, str) else pools, list(data.histories)):
            fitted |= _fit_pool({name: data.histories[name] for name in pool}, doubts)
        for doubt, names in doubts.items():
            warn(f"{data.name}: {listing(names)}: {doubt}")
    stations = {name: fitted[name] for name in data.histories}
    if out is not None:
        _write(out, stations)
    return Fit(stations, data.rows, data.start, data.end, tuple(notes))


def _check_suffix(out: FilePath) -> None:
    if Path(out).suffix.lower() in (".toml", ".xlsx", ".xls", ".json", ".tsv"):
        raise InputError(
            f"{out}: the figures are written as a CSV table. Name the file "
            f"{Path(out).stem}.csv, and give it as workstations in the plant."
        )


def _pools(groups: Iterable[str | Sequence[str]], names: list[str]) -> list[list[str]]:
    """Every workstation in one pool, which is its own unless a group names it."""
    known, pools, pooled = {fold(name): name for name in names}, [], set()
    for group in groups:
        if isinstance(group, str):
            group = [group] if fold(group) in known else group.split(",")
        members = set()
        for pattern in map(fold, group):
            matches = [name for key, name in known.items() if fnmatchcase(key, pattern)]
            if not (matches := [known[pattern]] if pattern in known else matches):
                remedy = suggestion(pattern, names)
                raise InputError(f"--pool: the log has no workstation {quote(pattern)}. {remedy}")
            members.update(matches)
        if twice := sorted(members & pooled):
            raise InputError(f"--pool: {quote(twice[0])} is in two pools. Keep it in one.")
        pooled |= members
        pools += [[name for name in names if name in members]] if members else []
    return pools + [[name] for name in names if name not in pooled]


def _fit_pool(
    histories: dict[str, "History"], doubts: dict[str, list[str]]
) -> dict[str, FittedWorkstation]:
    from jlqgp.production._statistics.weibull import Sample, fit_duration, fit_life

    lives = Sample.joined([history.lives for history in histories.values()])
    mtbf, shape = fit_life(lives)
    mttr, repair_cv = fit_duration(Sample.joined([h.repairs for h in histories.values()]))
    pm, pm_cv = fit_duration(Sample.joined([h.maintenance for h in histories.values()]))
    more = "Use a longer log, or --pool like workstations."
    doubt = None
    if mtbf.value is None and any(history.failures for history in histories.values()):
        doubt = f"no failure follows an earlier stop, so mtbf has only a lower bound. {more}"
    elif mtbf.value is None:
        doubt = f"no failure, so mtbf has only a lower bound. {more}"
    elif shape.low is None and shape.high is None:
        doubt = f"too few failures, or lives too alike, to fit a shape, so it is set to 1. {more}"
    elif lives.completed < _FEW:
        doubt = f"too few failures (under {_FEW}) for firm figures. {more}"
    elif mtbf.value > lives.hours.max():
        doubt = "mtbf is longer than any life in the log, so it rests on the Weibull curve."
    if doubt:
        doubts.setdefault(doubt, []).extend(histories)
    if mttr.value == 0:
        doubts.setdefault("the repairs took no time. Check their ends.", []).extend(histories)
    figures = (*mtbf, *shape, *mttr, repair_cv, pm.value, pm_cv)
    return {
        name: FittedWorkstation(
            h.failures,
            h.maintenances,
            float(h.lives.hours.sum()),
            h.age,
            *figures,
            pool=tuple(histories),
        )
        for name, h in histories.items()
    }


def _write(path: FilePath, stations: dict[str, FittedWorkstation]) -> None:
    """A workstation table. Where the log gave no figure, a cautious one stands in, with a note."""
    repairs = [w.mttr for w in stations.values() if w.mttr]
    usual = sum(repairs) / len(repairs) if repairs else None
    rows = []
    for name, w in stations.items():
        mtbf = w.mtbf or w.mtbf_low or None
        notes = [
            "mtbf is a lower bound" if mtbf and not w.mtbf else "",
            "mttr is the mean of the other workstations" if usual and not w.mttr else "",
            f"pooled: {listing(w.pool)}" if len(w.pool) > 1 else "",
        ]
        spreads = (cv and min(cv, 10) for cv in (w.repair_cv, w.pm_cv))
        figures = [mtbf, w.weibull_shape, w.mttr or usual, w.pm_duration, *spreads, w.age]
        rounded = (None if x is None else float(f"{x:.6g}") for x in figures)
        rows.append([name, *rounded, "; ".join(filter(None, notes))])
    fields = ["mtbf", "weibull_shape", "mttr", "pm_duration", "repair_cv", "pm_cv", "age"]
    write_csv(path, ["name", *fields, "note"], rows)
