"""What `check` prints."""

from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import TYPE_CHECKING

from jlqgp.production._common.when import deadline, when
from jlqgp.production._common.words import listing, quote
from jlqgp.production._documents import Document
from jlqgp.production.report._words import load

from ._output import number, print_table, say

if TYPE_CHECKING:
    from jlqgp.production.files import Check

# A column that shows only this value is left out.
_DEFAULTS = {
    "stock": 0,
    "end_stock": 0,
    "crew": True,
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
    by = partial(deadline, start=plant.start)
    bottleneck = next(stage for stage in plant.stages if stage["name"] == plant.bottleneck)
    span = f" from {at(0)} to {by(plant.horizon)}" if plant.start else ""
    work = f", {plant.working_hours:,g} of them worked" * (plant.working_hours < plant.horizon)
    say(f"Horizon:    {number(plant.horizon)} hours{span}{work}")
    say(f"Demand:     {number(plant.total_demand)} pieces")
    say(f"Bottleneck: {plant.bottleneck}, at {load(bottleneck['load'])} of its expected capacity")
    say(f"Crews:      {plant.crews or 'one for every stop'}")
    say(f"Costs:      {', '.join(f'{k} {number(cost)}' for k, cost in plant.costs.items())}")
    say(f"Planning:   review {plant.review:g} h, buffer_clear_time {plant.buffer_clear_time:g} h")
    if plant.run == "on-off":
        say("Run:        each workstation at its full rate, or not at all")
    if plant.unread_columns:
        say(f"Not read:   {listing(map(quote, plant.unread_columns), 40)}, of the order book")
    say("Times are in hours and rates in pieces an hour. Columns of defaults are left out.\n")
    stages = [stage | {"stage": stage["name"]} for stage in plant.stages]
    stations = [
        {**station, "workstation": station["name"], "stage": stage["name"]}
        for stage in plant.stages
        for station in stage["workstations"]
    ]
    _show_fields(
        "Stages, in pieces started an hour", stages, "stage", "capacity expected_capacity load"
    )
    _show_fields(
        "Stock after each stage", stages, "stage", "holding_cost stock end_stock buffer yield noise"
    )
    _show_fields("Workstations", stations, "workstation", "stage rate age availability aging")
    failures = "mtbf weibull_shape max_life mttr repair_cv age_after_repair crew"
    _show_fields("Failures", stations, "workstation", failures)
    kinds = [
        kind | {"failure": f"{station['name']}: {kind['name']}"}
        for station in stations
        for kind in station["failure"]
    ]
    fields = "mtbf weibull_shape mttr repair_cv age crew cost"
    _show_fields("Kinds of failure", kinds, "failure", fields)
    maintenance = "pm_interval pm_duration pm_timing pm_capacity pm_cv age_after_pm"
    _show_fields("Maintenance", stations, "workstation", maintenance)
    if any(step["rate"] for step in plant.demand):
        steps = [[at(step["from"]), number(step["rate"])] for step in plant.demand]
        print_table("Demand", ["from", "rate"], steps)
    _show_orders("Orders, as they are served", plant.orders, plant.start)
    _show_orders("Orders left out, being past the horizon", plant.later_orders, plant.start)
    if plant.working_hours < plant.horizon:
        spells = [[at(a), by(b), number(b - a)] for a, b in plant.working_time[:_MOST_SPELLS]]
        rest = len(plant.working_time) - len(spells)
        title = f"Working time ({rest:,} more spells are in --json)" if rest else "Working time"
        print_table(title, ["from", "to", "hours"], spells)
    if rows := [[at(x["from"]), by(x["to"]), number(x["cost"])] for x in plant.extra_shifts]:
        print_table("Extra shifts", ["from", "to", "cost"], rows)
    if rows := [
        [", ".join(s["workstation"]), at(s["from"]), by(s["to"]), s["name"]] for s in plant.stops
    ]:
        print_table("Planned stops", ["workstation", "from", "to", ""], rows)
    weights = [stage["weights"] | {"stage": stage["name"]} for stage in plant.stages]
    _show_fields(
        "Weights of the paper policy, the published rule",
        weights,
        "stage",
        "salvage effort shortfall surplus",
    )


def _show_orders(title: str, orders: Sequence[Document], start: datetime | None) -> None:
    fields = ["quantity", *["late_fee"] * any(order["late_fee"] for order in orders)]
    rows = [
        [
            order["name"],
            deadline(order["due"], start) if order["due"] else "overdue",
            *(number(order[field]) for field in fields),
        ]
        for order in orders
    ]
    if rows:
        print_table(title, ["order", "due", *fields], rows)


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
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str):
        return value
    return f"{100 * value:.4g}%" if field in _SHARES else number(value)
