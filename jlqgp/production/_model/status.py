"""Check what is reported of the floor against the plant, and fill in what is not reported.

In each function, `path` names the report in messages.
"""

import math
import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Protocol

from jlqgp.production._common.limits import ROUNDING
from jlqgp.production._common.notes import warn
from jlqgp.production._common.when import both_ways
from jlqgp.production._common.words import NameIndex, fold, listing, quote
from jlqgp.production._errors import InputError

from .known import hours_worked
from .plant import Plant

_GIVE_THE_REST = "give the rest as the order's quantity, and count only the stock that is there."


class StationReport(Protocol):
    """What is known of one workstation. None is what is not said."""

    name: str
    age: float | None
    since: float | None
    until: float | None
    failure: str | None
    failure_ages: dict[str, float]

    @property
    def status(self) -> str: ...


def check_times(reports: Sequence[StationReport], time: float, plant: Plant, path: object) -> None:
    """Refuse a time outside the plan, and a stop that is not under way at that time."""
    horizon = float(plant.horizon)
    if not 0 <= time < horizon:
        raise InputError(
            f"{path}: time: {both_ways(time, plant.start)} is outside the plan. Give a time from "
            f"{both_ways(0, plant.start)} to before {both_ways(horizon, plant.start)}."
        )
    for report in reports:
        if message := _stop_times_error(report, time, plant.start):
            raise InputError(f"{path}: workstation {quote(report.name)}: {message}")


def _stop_times_error(entry: StationReport, time: float, start: datetime | None) -> str | None:
    """What is wrong with an entry's `since` and `until`, or None."""
    since, until = (math.nan if t is None else t for t in (entry.since, entry.until))
    if entry.status == "up" and not (math.isnan(since) and math.isnan(until)):
        return (
            'since and until are for a stop. Add status = "failed" or "maintenance", or drop them.'
        )
    if since > time + ROUNDING or math.isinf(since):
        return (
            f"since, {both_ways(since, start)}, is not by {both_ways(time, start)}. "
            "Give when the stop began."
        )
    if until < time - ROUNDING:
        return (
            f"until, {both_ways(until, start)}, is before the time of this status, "
            f"{both_ways(time, start)}. Give when the stop will end, not how long it lasts."
        )
    return None


def complete_stock(
    given: Mapping[str, float], time: float, plant: Plant, path: object
) -> list[float]:
    """The stock after each stage, checked against 0 and the buffer."""
    names = plant.stages.names
    buffer = plant.stages.buffer
    rooms = [math.inf] * len(names) if buffer is None else buffer.tolist()
    stock = dict(zip(names, plant.stages.stock.tolist(), strict=True)) if time == 0 else {}
    stock |= given
    for name, room in zip(names, rooms, strict=True):
        place = f"{path}: stock, stage {quote(name)}"
        if name not in stock:
            raise InputError(f"{place}: it is missing. Add {quote(name)} = PIECES under [stock].")
        if stock[name] < -ROUNDING and name != names[-1]:
            raise InputError(
                f"{place}: {stock[name]:g} is negative, which only the last stage's can be. "
                "Give 0 or more."
            )
        if stock[name] > room * (1 + ROUNDING) + ROUNDING:
            raise InputError(
                f"{place}: {stock[name]:g} does not fit the buffer of {room:g}. "
                "Correct it, or raise buffer in the plant file."
            )
    return [stock[name] for name in names]


def complete_ages(
    reports: Sequence[StationReport], time: float, plant: Plant, path: object
) -> list[float]:
    """Each workstation's age: as given, or else its initial age plus the working time so far."""
    stations = plant.workstations
    initial_ages = stations.age.tolist()
    max_lives = stations.max_life.tolist()
    intervals = stations.pm_interval.tolist()
    shapes = (
        [1] * len(reports) if stations.weibull_shape is None else stations.weibull_shape.tolist()
    )
    ages = []
    assumed = []
    for i, report in enumerate(reports):
        worked = hours_worked(plant, i, time)
        age = initial_ages[i] + worked if report.age is None else report.age
        age_matters = math.isfinite(min(max_lives[i], intervals[i])) or shapes[i] != 1
        if report.age is None and _is_being_renewed(plant, i, report.status):
            age = min(age, max_lives[i])  # any will do
        elif age > max_lives[i] or (age == max_lives[i] and report.status == "up"):
            message = "the age is missing" if report.age is None else f"age {age:g} is too high"
            raise InputError(
                f"{path}: workstation {quote(report.name)}: {message}. Give its working hours "
                f"since the last repair or maintenance, below max_life {max_lives[i]:g}."
            )
        elif report.age is None and age_matters and worked > 0:
            assumed.append(f"{report.name} ({age:g} h)")
        ages.append(age)
    if assumed:
        warn(
            f"{path}: no age is given for {listing(assumed)}. Each is taken to have run without a "
            "stop since time 0. Add age if it has not."
        )
    return ages


def _is_being_renewed(plant: Plant, workstation: int, status: str) -> bool:
    """Whether its stop resets its age to 0. The repair of a further kind leaves that as it is."""
    has_kinds = plant.failure_kinds is not None and workstation in plant.failure_kinds.workstation
    if status == "up" or (status == "failed" and has_kinds):
        return False
    stations = plant.workstations
    kept = stations.age_after_repair if status == "failed" else stations.age_after_pm
    return kept is None or not kept.tolist()[workstation]


def complete_kinds(
    reports: Sequence[StationReport], ages: Sequence[float], time: float, plant: Plant, path: object
) -> tuple[list[int], list[float]]:
    """`LineState.failure` and `LineState.failure_ages`. `ages` are the workstations' own."""
    kinds = plant.failure_kinds
    owners = kinds.workstation if kinds else ()
    failed = [-1] * len(reports)
    kind_ages = kinds.age.tolist() if kinds else []
    for j, report in enumerate(reports):
        place = f"{path}: workstation {quote(report.name)}"
        rows = [i for i, owner in enumerate(owners) if owner == j]
        if kinds is None or not rows:
            if report.failure or report.failure_ages:
                raise InputError(
                    f"{place}: the plant file gives it no failure list. Drop the kind."
                )
            continue
        own = NameIndex(kinds.names[i] for i in rows)
        for i in rows:
            # With no age of its own, a kind has not failed since time 0, or since the last PM.
            kind_ages[i] = (
                kind_ages[i] + hours_worked(plant, j, time) if report.age is None else ages[j]
            )
        for name, age in report.failure_ages.items():
            kind_ages[rows[own.find(name, f"{place}, failure_ages: it has no kind of failure")]] = (
                age
            )
        if report.failure is not None:
            if report.status != "failed":
                raise InputError(
                    f'{place}: failure is for a stop. Add status = "failed", or drop it.'
                )
            failed[j] = rows[
                own.find(report.failure, f"{place}, failure: it has no kind of failure")
            ]
        elif report.status == "failed" and len(rows) > 1 and not _fails_by_itself(plant, j):
            longest = kinds.names[max(rows, key=kinds.mttr.tolist().__getitem__)]
            warn(
                f"{place}: its failure is taken to be {quote(longest)}, which takes longest to "
                f"repair. If it is another of {listing(own.names)}, add failure = NAME."
            )
    return failed, kind_ages


def _fails_by_itself(plant: Plant, workstation: int) -> bool:
    stations = plant.workstations
    return math.isfinite(min(stations.mtbf[workstation], stations.max_life[workstation]))


def check_shipped(
    given: Sequence[str] | None, finished: float, time: float, plant: Plant, path: object
) -> tuple[str, ...] | None:
    """The value of `LineState.shipped`. `finished` is the stock after the last stage."""
    orders = NameIndex(plant.demand.order_names)
    dues = zip(orders.names, plant.demand.due.tolist(), strict=True)
    fallen_due = [name for name, due in dues if due <= time and time > 0]
    if given is None:
        if fallen_due:
            _warn_of_assumption(fallen_due, finished, path)
        return None
    lines: dict[str, list[str]] = {}
    for name in orders.names:
        lines.setdefault(fold(name.rpartition("/")[0]), []).append(name)
    whole = set(map(fold, orders.names))
    for name in (name for name in given if fold(name) in lines and fold(name) not in whole):
        raise InputError(
            f"{path}: shipped: the order {quote(name)} has the lines "
            f"{listing(map(quote, lines[fold(name)]))}. List each one that has left."
        )
    absent = f"{path}: shipped: the plant has no order"
    hint = "If it has left the order book, take it off this list too."
    shipped = dict.fromkeys(orders.names[orders.find(name, absent, hint)] for name in given)
    owed = [name for name in fallen_due if name not in shipped]
    # The order book numbers the rows that repeat an order's name.
    if repeats := [name for name in owed if re.sub(r" \(\d+\)$", "", name) in shipped]:
        warn(
            f"{path}: shipped names only the first row of an order, so {listing(repeats)} is taken "
            "to be owed still. Add to shipped each row that has left, under its numbered name."
        )
    if finished <= -1 and owed:
        warn(
            f"{path}: all of {listing(owed)} is taken to be owed, on top of the {-finished:,g} "
            "pieces of negative finished stock. If those are an order's rest, "
            f"{_GIVE_THE_REST}"
        )
    ahead = zip(orders.names, plant.demand.due.tolist(), strict=True)
    if finished <= -1 and (early := [n for n, due in ahead if due > time and n in shipped]):
        warn(
            f"{path}: the {-finished:,g} pieces of negative finished stock are owed at once, ahead "
            f"of every order. If they are the rest of {listing(early)}, which is not yet due, take "
            f"that off shipped, {_GIVE_THE_REST}"
        )
    return tuple(shipped)


def _warn_of_assumption(names: list[str], finished: float, path: object) -> None:
    verb = "is" if len(names) == 1 else "are"
    stock = f", so the {finished:,g} finished pieces count as free" if finished >= 1 else ""
    warn(
        f"{path}: {listing(names)} fell due by then, and {verb} taken to have shipped{stock}. To "
        f"say what has left, add a line such as shipped = [{quote(names[0], 200)}] at the top, or "
        "shipped = [] if nothing has."
    )
