"""`fit`: estimate failure and repair parameters from a downtime log."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from jlqgp.production._documents import Document
from jlqgp.production._errors import InputError
from jlqgp.production.files.plant._calendar import read_calendar
from jlqgp.production.files.tables._table import ReadOptions
from jlqgp.production.files.text._notes import collect_warnings, warn
from jlqgp.production.files.text._source import FilePath, read_toml, record_reads
from jlqgp.production.files.text._words import fold, listing, quote, suggestion
from jlqgp.production.files.text._write import check_outputs, write_csv

if TYPE_CHECKING:
    from ._history import History

# With fewer failures than this, the interval of an MTBF spans a factor of about four or more.
_FEW_FAILURES = 10


@dataclass(frozen=True)
class FittedWorkstation:
    """The parameters that `fit` estimated for one workstation.

    Times are in working hours. A value that the log cannot give is None.

    Attributes:
        failures, maintenances: the counts of its own stops of each kind, after merging overlaps.
        running_hours: the total length of its own known lives.
        age: the time since its last stop ended, at the end of the log.
        mtbf: the mean life from new, without preventive maintenance. None if no known life ends in
            a failure.
        mtbf_low, mtbf_high: the 95% confidence interval of `mtbf`. If that is None, `mtbf_low` is a
            one-sided 95% bound at a constant failure rate.
        weibull_shape: the shape of the life's distribution. Above 1 the workstation wears out. It
            is set to 1, with no interval, if the failures are too few or the lives too alike.
        weibull_shape_low, weibull_shape_high: the 95% confidence interval of the shape.
        mttr: the mean time to repair.
        mttr_low, mttr_high: the 95% confidence interval of `mttr`.
        repair_cv: the coefficient of variation of repair times.
        pm_duration, pm_cv: the mean and the coefficient of variation of maintenance times.
        pool: the workstations whose stops gave the estimates, this one included.
    """

    failures: int
    maintenances: int
    running_hours: float
    age: float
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
    pool: tuple[str, ...]


@dataclass(frozen=True)
class Fit:
    """The result of `fit`.

    Attributes:
        workstations: the estimates under each workstation's name. Each has `mtbf`, `weibull_shape`
            and `mttr`, with 95% intervals such as `mtbf_low` and `mtbf_high`; `help()` on one lists
            the rest.
        rows: the number of stops that were read, before merging overlaps.
        start, end: the span of the log, as dates or as hours, like the log's own times.
        warnings: the text of each warning that was issued.
    """

    workstations: dict[str, FittedWorkstation]
    rows: int
    start: datetime | float
    end: datetime | float
    warnings: tuple[str, ...]

    def to_dict(self) -> Document:
        """The result as the JSON object that `jlqgp fit --json` prints."""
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

    A life runs from the end of one stop to the start of the next, and is censored if it ends in
    maintenance or with the log. The lives get a Weibull distribution by maximum likelihood. Every
    stop is assumed to leave the workstation as good as new. Doubtful rows and estimates that rest
    on little data give a `UserWarning`.

    Args:
        log: a CSV, TSV or xlsx table with a row for each stop. It needs the columns `workstation`,
            `start`, and `end` or `duration`. An `event` column tells failures from maintenance;
            without one, every stop is a failure.
        out: a CSV file to write the estimates to. A plant file uses them with `workstations =
            "FILE"`.
        pools: groups of similar workstations, each fitted as one so that it has more data. A group
            is a list of names or wildcard patterns, or one string such as "Saw 1, Saw 2" or
            "Press*".
        calendar: a plant file, of which only `[calendar]` is read. Time outside its shifts is then
            not counted. Give it unless the plant works round the clock.
        start: when the log began, with every workstation as good as new: a date or hours, like the
            log's times. By default the time before a workstation's first stop is left out, since
            its age is unknown.
        end: when the log was closed. A date alone means the end of that day. By default it is the
            latest time in the log.
        events: what the log's own words mean, as in `{"Jam": "failure"}`. The meanings are
            "failure", "maintenance" and "ignore".
        columns: the headers of columns that are not recognised by themselves, as in
            `{"workstation": "Asset ID"}`.
        dates: the order of day, month and year in a date such as 03/04/2026, or whether bare
            numbers are a spreadsheet's "serial" dates or "hours". Needed only if the log leaves it
            open.
        decimal: the decimal mark, if the log leaves a number such as 1,234 ambiguous.
        sheet: the sheet to read, if several in a workbook hold such a table.

    Returns:
        A `Fit`, whose `workstations` holds the estimates and their 95% confidence intervals.

    Raises:
        InputError: the log or the calendar cannot be read or is ambiguous, a stop lies outside
            `start` and `end`, a pool matches no workstation or overlaps another, or `out` cannot be
            written or is one of the inputs.

    Example:
        >>> from jlqgp import production
        >>> plant_file, log_file, _ = production.init("five-stage").files
        >>> result = production.fit(log_file, calendar=plant_file, pools=["Booth*"])
        >>> booth = result.workstations["Booth 1"]
        >>> booth.pool
        ('Booth 1', 'Booth 2')
        >>> bool(booth.mtbf_low < 120 < booth.mtbf_high)  # the log was drawn with an MTBF of 120
        True
    """
    from ._log import load_log  # SciPy is slow to import, and `check` has no need of it

    if out is not None:
        _check_suffix(out)
    with collect_warnings() as notes, record_reads() as read:
        shifts = None
        if calendar is not None:
            if "calendar" not in (document := read_toml(calendar)):
                raise InputError(f"{calendar}: there is no [calendar]. Add it, or drop --calendar.")
            shifts = read_calendar(document, calendar)
        options = ReadOptions(columns, dates, decimal, sheet)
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
    """Refuse a name that suggests another format, above all that of the plant file itself."""
    if Path(out).suffix.lower() in (".toml", ".xlsx", ".xls", ".json", ".tsv"):
        raise InputError(
            f"{out}: the figures are written as a CSV table. Name the file "
            f"{Path(out).stem}.csv, and give it as workstations in the plant."
        )


def _pools(groups: Iterable[str | Sequence[str]], names: list[str]) -> list[list[str]]:
    """Partition the names into pools. A workstation that no group matches is a pool by itself."""
    known, pools, pooled = {fold(name): name for name in names}, [], set()
    for group in groups:
        if isinstance(group, str):
            group = [group] if fold(group) in known else group.split(",")
        members = set()
        for pattern in map(fold, group):
            matches = [name for key, name in known.items() if fnmatchcase(key, pattern)]
            # An exact name wins over a pattern, since a name may contain * or [.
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
    """Fit the pooled histories as one. Their names go into `doubts` under any warning's text."""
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
    elif lives.completed < _FEW_FAILURES:
        doubt = f"too few failures (under {_FEW_FAILURES}) for firm figures. {more}"
    elif mtbf.value > lives.hours.max():
        doubt = "mtbf is longer than any life in the log, so it rests on the Weibull curve."
    if doubt:
        doubts.setdefault(doubt, []).extend(histories)
    if mttr.value == 0:
        doubts.setdefault("the repairs took no time. Check their ends.", []).extend(histories)
    # In the order of FittedWorkstation's fields. Each interval unpacks as value, low and high.
    parameters = (*mtbf, *shape, *mttr, repair_cv, pm.value, pm_cv)
    return {
        name: FittedWorkstation(
            h.failures,
            h.maintenances,
            float(h.lives.hours.sum()),
            h.age,
            *parameters,
            pool=tuple(histories),
        )
        for name, h in histories.items()
    }


def _write(path: FilePath, stations: dict[str, FittedWorkstation]) -> None:
    """Write the estimates as a workstation table.

    A missing `mtbf` is replaced by its lower bound, and a missing `mttr` by the mean of the others.
    The column `note` says so.
    """
    repairs = [w.mttr for w in stations.values() if w.mttr]
    mean_mttr = sum(repairs) / len(repairs) if repairs else None
    rows = []
    for name, w in stations.items():
        mtbf = w.mtbf or w.mtbf_low or None
        notes = [
            "mtbf is a lower bound" if mtbf and not w.mtbf else "",
            "mttr is the mean of the other workstations" if mean_mttr and not w.mttr else "",
            f"pooled: {listing(w.pool)}" if len(w.pool) > 1 else "",
        ]
        # A plant file accepts a coefficient of variation of at most 10.
        variations = (cv and min(cv, 10) for cv in (w.repair_cv, w.pm_cv))
        parameters = [mtbf, w.weibull_shape, w.mttr or mean_mttr, w.pm_duration, *variations, w.age]
        rounded = (None if x is None else float(f"{x:.6g}") for x in parameters)
        rows.append([name, *rounded, "; ".join(filter(None, notes))])
    fields = ["mtbf", "weibull_shape", "mttr", "pm_duration", "repair_cv", "pm_cv", "age"]
    write_csv(path, ["name", *fields, "note"], rows)
