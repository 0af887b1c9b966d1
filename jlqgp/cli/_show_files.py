"""What `check` and `fit` print."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from jlqgp.production._documents import Document
from jlqgp.production.files.text._when import when

from ._output import print_table, say

if TYPE_CHECKING:
    from jlqgp.production.files import Check, Fit

# A column that shows only this value is left out.
_DEFAULTS = {
    "stock": 0,
    "yield": 1,
    "noise": 0,
    "age": 0,
    "weibull_shape": 1,
    "aging": "time",
    "pm_timing": "fixed",
    "pm_capacity": 0,
    "age_after_repair": 0,
    "age_after_pm": 0,
    "repair_cv": 1,
    "pm_cv": 1,
}
# The fields that are shown as percentages.
_SHARES = ("load", "availability", "yield", "pm_capacity", "age_after_repair", "age_after_pm")
_MOST_SPELLS = 14  # intervals of working time to list


def show_check(plant: "Check") -> None:
    at = partial(when, start=plant.start)
    bottleneck = next(stage for stage in plant.stages if stage["name"] == plant.bottleneck)
    span = f" from {at(0)} to {at(plant.horizon)}" if plant.start else ""
    work = f", {plant.working_hours:,g} of them worked" * (plant.working_hours < plant.horizon)
    say(f"Horizon:    {_number(plant.horizon)} hours{span}{work}")
    say(f"Demand:     {_number(plant.total_demand)} pieces")
    say(f"Bottleneck: {plant.bottleneck}, at {bottleneck['load']:.0%} of its expected capacity")
    say(f"Crews:      {plant.crews or 'one for every stop'}")
    say(f"Costs:      {', '.join(f'{k} {_number(cost)}' for k, cost in plant.costs.items())}")
    say(f"Planning:   review {plant.review:g} h, buffer_clear_time {plant.buffer_clear_time:g} h")
    say("Times are in hours and rates in pieces an hour. Columns of defaults are left out.\n")
    stages = [stage | {"stage": stage["name"]} for stage in plant.stages]
    stations = [
        {**station, "workstation": station["name"], "stage": stage["name"]}
        for stage in plant.stages
        for station in stage["workstations"]
    ]
    _show_fields("Stages", stages, "stage", "capacity expected_capacity load")
    _show_fields("Stock after each stage", stages, "stage", "holding_cost stock buffer yield noise")
    _show_fields("Workstations", stations, "workstation", "stage rate age availability aging")
    failures = "mtbf weibull_shape max_life mttr repair_cv age_after_repair"
    _show_fields("Failures", stations, "workstation", failures)
    maintenance = "pm_interval pm_duration pm_timing pm_capacity pm_cv age_after_pm"
    _show_fields("Maintenance", stations, "workstation", maintenance)
    if any(step["rate"] for step in plant.demand):
        steps = [[at(step["from"]), _number(step["rate"])] for step in plant.demand]
        print_table("Demand", ["from", "rate"], steps)
    if plant.orders:
        orders = [[o["name"], at(o["due"]), _number(o["quantity"])] for o in plant.orders]
        print_table("Orders", ["order", "due", "quantity"], orders)
    if plant.working_hours < plant.horizon:
        spells = [[at(a), at(b), _number(b - a)] for a, b in plant.working_time[:_MOST_SPELLS]]
        rest = len(plant.working_time) - len(spells)
        title = f"Working time ({rest:,} more spells are in --json)" if rest else "Working time"
        print_table(title, ["from", "to", "hours"], spells)
    weights = [stage["weights"] | {"stage": stage["name"]} for stage in plant.stages]
    _show_fields("Weights", weights, "stage", "salvage effort shortfall surplus")


def _show_fields(title: str, entries: Sequence[Document], first: str, fields: str) -> None:
    """Print a row for each entry, with the column `first` and those of `fields` that are in use."""
    used = [
        field
        for field in fields.split()
        if any(entry[field] not in (None, _DEFAULTS.get(field)) for entry in entries)
    ]
    if used:
        rows = [
            [entry[first], *(_cell(field, entry[field]) for field in used)] for entry in entries
        ]
        print_table(title, [first, *used], rows)


def _cell(field: str, value: float | str | None) -> str | None:
    if value is None or isinstance(value, str):
        return value
    return f"{100 * value:.4g}%" if field in _SHARES else _number(value)


def _number(value: float, digits: int = 6) -> str:
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value:,.{digits}g}"


def show_fit(fit: "Fit") -> None:
    start, end = (
        f"{time:%Y-%m-%d %H:%M}" if isinstance(time, datetime) else f"hour {_number(time)}"
        for time in (fit.start, fit.end)
    )
    rows = [
        [
            name + " (pooled)" * (len(w.pool) > 1),
            w.failures,
            w.maintenances,
            _interval(w.mtbf, w.mtbf_low, w.mtbf_high),
            _interval(w.weibull_shape, w.weibull_shape_low, w.weibull_shape_high),
            _interval(w.mttr, w.mttr_low, w.mttr_high),
        ]
        for name, w in fit.workstations.items()
    ]
    title = f"The log from {start} to {end}, in hours, with 95% intervals"
    print_table(title, ["workstation", "failures", "PMs", "mtbf", "weibull_shape", "mttr"], rows)


def _interval(value: float | None, low: float | None, high: float | None) -> str | None:
    """An estimate with its interval, as in "80 (62-110)", or a lower bound alone, as in "> 20"."""
    if value is None:
        return f"> {_number(low, 3)}" if low else None
    if low is None and high is None:
        return _number(value, 3)
    ends = ("?" if end is None else _number(end, 3) for end in (low, high))
    return f"{_number(value, 3)} ({'-'.join(ends)})"
