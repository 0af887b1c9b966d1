"""Fit the histories of a log, pool by pool, and have each fit checked."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jlqgp.production._common.notes import warn
from jlqgp.production._common.words import listing, quote

from .checks import FitChecks
from .history import History
from .kinds import hours_since_maintenance, kind_histories, sort_failures
from .log import Log
from .results import FittedKind, FittedWorkstation
from .weibull import (
    FEWEST_FOR_SHAPE,
    Interval,
    Sample,
    fit_duration,
    fit_life,
    fitted_cycle,
)

# With fewer failures than this, the interval of an MTBF spans a factor of about four or more.
_FEW_FAILURES = 10
_DAYS = 72  # hours of mean life below which dates alone cannot show the shape of a life
_MORE = "Use a longer log, or --pool like workstations."


class _Process(NamedTuple):
    """The fit of one sequence of lives and repairs.

    Attributes:
        mtbf, shape, mttr, repair_cv: the estimates.
        per_failure: the running hours per failure that they give, with maintenance as logged.
        maintenances: the maintenances per failure, likewise.
        doubt: why the estimates are not firm, or None.
    """

    mtbf: Interval
    shape: Interval
    mttr: Interval
    repair_cv: float | None
    per_failure: float | None
    maintenances: float
    doubt: str | None

    @property
    def parameters(self) -> tuple[float | None, ...]:
        """In the order of the results' fields. Each interval unpacks as value, low and high."""
        return (*self.mtbf, *self.shape, *self.mttr, self.repair_cv)

    @property
    def repair_share(self) -> float | None:
        """The hours of repair for each hour of running."""
        is_known = self.per_failure and self.mttr.value is not None
        return (self.mttr.value or 0.0) / (self.per_failure or 1.0) if is_known else None


def estimate(
    log: Log, pools: list[list[str]], modes: bool, end_given: bool
) -> dict[str, FittedWorkstation]:
    """The estimates of each workstation, with every warning about them.

    The histories in `log` lose the last life of a workstation that has left service.
    """
    histories = log.histories
    checks = FitChecks(log.records, len(log.histories))
    for name, history in histories.items():
        histories[name] = checks.without_retirement(name, history, end_given)
    fitted: dict[str, FittedWorkstation] = {}
    doubts: dict[str, list[str]] = {}
    bases: dict[str, list[str]] = {}
    for pool in pools:
        own = {name: histories[name] for name in pool}
        stations, process = _fit_pool(own)
        if modes:
            stations, basis = _with_kinds(own, stations, checks, doubts)
            bases.setdefault(basis, []).extend(pool)
        has_kinds = bool(stations[pool[0]].kinds)
        if process.doubt and not has_kinds:
            doubts.setdefault(process.doubt, []).extend(pool)
        if process.mttr.value == 0:
            doubts.setdefault("the repairs took no time. Check their ends.", []).extend(pool)
        _check(own, stations, process, checks)
        fitted |= stations
    for doubt, names in doubts.items():
        warn(f"{log.records.name}: {listing(names)}: {doubt}")
    checks.report()
    log.records.understood += [f"{listing(names)}: {basis}." for basis, names in bases.items()]
    return {name: fitted[name] for name in histories}


def _fit_process(
    lives: Sample, maintained: Bool[np.ndarray, " n"], repairs: Sample, failures: int, by_day: bool
) -> _Process:
    is_coarse = by_day and lives.hours.sum() < _DAYS * lives.completed
    mtbf, shape = fit_life(lives, with_shape=not is_coarse)
    doubt = None
    per_failure = None
    maintenances = 0.0
    if mtbf.value is None:
        cause = "no failure follows an earlier stop" if failures else "no failure"
        doubt = f"{cause}, so mtbf has only a lower bound. {_MORE}"
    elif is_coarse:
        doubt = "dates with no time of day cannot show wear in lives so short, so the shape is 1."
    elif shape.low is None and shape.high is None:
        doubt = f"too few failures, or lives too alike, to fit a shape, so it is set to 1. {_MORE}"
    elif lives.completed < _FEW_FAILURES:
        doubt = f"too few failures (under {_FEW_FAILURES}) for firm figures. {_MORE}"
    elif mtbf.value > lives.hours.max():
        doubt = "mtbf is longer than any life in the log, so it rests on the Weibull curve."
    if mtbf.value and shape.value:
        running, fails = fitted_cycle(lives, maintained, mtbf.value, shape.value)
        per_failure = running / fails
        maintenances = (1 - fails) / fails
    return _Process(mtbf, shape, *fit_duration(repairs), per_failure, maintenances, doubt)


def _fit_pool(histories: dict[str, History]) -> tuple[dict[str, FittedWorkstation], _Process]:
    """Fit the pooled histories as one."""
    pooled = histories.values()
    failures = {name: history.failures for name, history in histories.items()}
    process = _fit_process(
        Sample.joined([h.lives for h in pooled]),
        np.concatenate([h.maintained for h in pooled]),
        Sample.joined([h.repairs for h in pooled]),
        sum(failures.values()),
        any(h.by_day for h in pooled),
    )
    pm, pm_cv = fit_duration(Sample.joined([h.maintenance for h in pooled]))
    availability = None
    if (repairing := process.repair_share) is not None and process.per_failure:
        maintaining = process.maintenances * (pm.value or 0.0) / process.per_failure
        availability = 1 / (1 + repairing + maintaining)
    stations = {
        name: FittedWorkstation(
            failures[name],
            len(h.stops) - failures[name],
            h.running_hours,
            h.age,
            *(*process.parameters, pm.value, pm_cv),  # pyright: ignore
            pool=tuple(histories),
            availability_logged=_logged_availability(h),
            availability_fitted=availability,
        )
        for name, h in histories.items()
    }
    return stations, process


def _logged_availability(history: History) -> float | None:
    if history.failures and not len(history.repairs.rows):
        return None
    total = history.running_hours + history.repairs.hours.sum()
    total += history.maintenance.hours.sum()
    return float(history.running_hours / total) if history.running_hours else None


def _with_kinds(
    histories: dict[str, History],
    stations: dict[str, FittedWorkstation],
    checks: FitChecks,
    doubts: dict[str, list[str]],
) -> tuple[dict[str, FittedWorkstation], str]:
    """The pool's estimates with those of each kind of failure, and in words how they were told."""
    if (sorting := sort_failures(histories.values())) is None:
        return stations, "the failures show no kinds, by reason or by length"
    each = {name: kind_histories(history, sorting) for name, history in histories.items()}
    by_day = any(history.by_day for history in histories.values())
    processes = {}
    for kind in sorting.names:
        pooled = [own[kind] for own in each.values()]
        label = f"{listing(each)} ({quote(kind)})"
        lives = Sample.joined([h.lives for h in pooled])
        maintained = np.concatenate([h.maintained for h in pooled])
        unaged = Sample.joined([h.unaged for h in pooled])
        # At a constant failure rate the age does not matter, so all running time counts.
        if (lives.completed + unaged.completed) < FEWEST_FOR_SHAPE:
            lives = Sample.joined([lives, unaged])
            maintained = np.r_[maintained, np.zeros(len(unaged.rows), bool)]
        repairs = Sample.joined([h.repairs for h in pooled])
        failures = sum(h.failures for h in pooled)
        processes[kind] = fit = _fit_process(lives, maintained, repairs, failures, by_day)
        if fit.doubt:
            doubts.setdefault(fit.doubt, []).append(label)
        if fit.per_failure and fit.mtbf.value:
            checks.mean(label, lives, fit.per_failure, fit.mtbf.value)
        checks.long_stop(label, "repair", repairs)
        if sorting.basis == "by reason":
            checks.mixture(label, repairs, "To part them by length, give --column reason=none.")
    shares = [process.repair_share for process in processes.values()]
    running = sum(history.running_hours for history in histories.values())
    maintaining = sum(h.maintenance.hours.sum() for h in histories.values()) / (running or 1)
    availability = (
        None if None in shares else float(1 / (1 + sum(filter(None, shares)) + maintaining))
    )
    stations = {
        name: replace(
            station,
            age=hours_since_maintenance(histories[name]),
            availability_fitted=availability,
            kinds={
                kind: FittedKind(h.failures, h.age, *processes[kind].parameters)
                for kind, h in each[name].items()
            },
        )
        for name, station in stations.items()
    }
    return stations, f"kinds of failure {sorting.basis}"


def _check(
    histories: dict[str, History],
    stations: dict[str, FittedWorkstation],
    process: _Process,
    checks: FitChecks,
) -> None:
    """Hold a pool's fit against its histories. Kinds of failure have had their own checks."""
    names = listing(histories)
    pooled = histories.values()
    has_kinds = any(station.kinds for station in stations.values())
    mtbf = process.mtbf.value
    shape = process.shape.value
    for name, history in histories.items():
        checks.long_life(name, history)
        checks.short_lives(name, history.lives)
        checks.long_stop(name, "maintenance", history.maintenance)
        if not has_kinds:
            checks.long_stop(name, "repair", history.repairs)
        checks.availability(name, stations[name].availability_logged, len(history.stops))
        if mtbf and shape:
            checks.drift(name, history.lives, mtbf, shape)
    if not has_kinds:
        repairs = Sample.joined([history.repairs for history in pooled])
        checks.mixture(names, repairs, "Give --modes to fit them apart.")
        if process.per_failure and mtbf:
            lives = Sample.joined([history.lives for history in pooled])
            checks.mean(names, lives, process.per_failure, mtbf)
