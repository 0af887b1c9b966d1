"""What `check` prints."""

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from jlqgp.production._documents import Document
from jlqgp.production.files.text._when import when

from ._output import number, print_table, say

if TYPE_CHECKING:
    from jlqgp.production.files import Check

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
    say(f"Horizon:    {number(plant.horizon)} hours{span}{work}")
    say(f"Demand:     {number(plant.total_demand)} pieces")
    say(f"Bottleneck: {plant.bottleneck}, at {bottleneck['load']:.0%} of its expected capacity")
    say(f"Crews:      {plant.crews or 'one for every stop'}")
    say(f"Costs:      {', '.join(f'{k} {number(cost)}' for k, cost in plant.costs.items())}")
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
        steps = [[at(step["from"]), number(step["rate"])] for step in plant.demand]
        print_table("Demand", ["from", "rate"], steps)
    if plant.orders:
        orders = [[o["name"], at(o["due"]), number(o["quantity"])] for o in plant.orders]
        print_table("Orders", ["order", "due", "quantity"], orders)
    if plant.working_hours < plant.horizon:
        spells = [[at(a), at(b), number(b - a)] for a, b in plant.working_time[:_MOST_SPELLS]]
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
    return f"{100 * value:.4g}%" if field in _SHARES else number(value)
