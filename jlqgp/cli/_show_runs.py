"""What `simulate`, `tune`, `replay` and `compare` print."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jlqgp.production._common.when import deadline, when
from jlqgp.production._documents import Document
from jlqgp.production.report import _tables
from jlqgp.production.report._words import amount, percent, policy_in_words

from ._output import print_table, say

if TYPE_CHECKING:
    from jlqgp.production import Comparison, LineState, Plant, Replay, Tuned
    from jlqgp.production._statistics.estimates import Metrics

_TRACKING = "the weighted gap between output and demand"


def show_metrics(plant: "Plant", name: str, metrics: "Metrics", start: "LineState | None") -> None:
    """Print a policy's metrics, and each order's risk."""
    show_expectations(f"the policy {policy_in_words(name)}", metrics)
    show_orders(plant, metrics, _describe_gone(plant, start))
    show_cost_parts(metrics)


def _describe_gone(plant: "Plant", start: "LineState | None") -> dict[str, str]:
    return {} if start is None else _tables.describe_gone(plant, float(start.time), start.shipped)


def show_expectations(subject: str, metrics: "Metrics", distance: bool = True) -> None:
    low, median, high = map(amount, metrics.output_quantiles.values())
    rows = [
        ["Cost", metrics.cost],
        ["Chance of missing demand", metrics.miss_probability],
        ["Shortfall at the horizon, pieces", metrics.shortfall],
        ["Output, pieces", metrics.output],
        ["Output at the 5, 50 and 95% quantiles", f"{low} / {median} / {high}"],
        ["Failures", metrics.failures],
        *[[_TRACKING.capitalize(), metrics.tracking]] * distance,
    ]
    title = f"What to expect of {subject}, from {metrics.paths:,} simulated runs"
    print_table(title, ["", "mean ± standard error, or 95% interval"], rows)


def show_orders(
    plant: "Plant",
    metrics: "Metrics",
    gone: Mapping[str, str],
    shipping: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Print each order's risk or why it is `gone`, and its `shipping` cells if there are any."""
    demand = plant.demand
    rows = []
    more = [] if shipping is None else ["likely to ship", "95% sure by", "pieces short if late"]
    orders = zip(metrics.orders.items(), demand.due.tolist(), demand.quantity.tolist(), strict=True)
    for (name, late), due, size in orders:
        cells = [late, *(shipping or {}).get(name, [])]
        if name in gone:
            cells = [gone[name], *[None] * len(more)]
        rows.append([name, _tables.due_time(plant, due), amount(size), *cells])
    if rows:
        print_table("Orders", ["order", "due", "pieces", "chance of being late", *more], rows)


def show_cost_parts(metrics: "Metrics") -> None:
    parts = _tables.cost_parts(metrics).items()
    if rows := [[meaning, part, percent(share)] for meaning, (part, share) in parts]:
        note = _tables.bills_note(metrics)
        print_table("Where the money goes", ["paid for", "cost", "share"], rows, note)


def show_tuned(plant: "Plant", tuned: "Tuned") -> None:
    rows = [["before", tuned.before], ["after", tuned.after], ["saving", tuned.saving]]
    title = f"Tuned {policy_in_words(tuned.policy.name)}, and tested on {tuned.paths:,} fresh runs"
    measure = "cost" if tuned.objective == "cost" else _TRACKING
    print_table(title, ["", f"{measure} ± standard error"], rows)
    stages = plant.stages.names
    weights: Document = tuned.policy.weights()
    if "knots" in weights:
        far = [row[-1] for row in weights["stock"]]  # each stage's profile over the time to go
        weights = {"target surplus, far from the horizon": far}
    if weights:
        rows = [
            [stage, *(amount(w[k]) for w in weights.values())] for k, stage in enumerate(stages)
        ]
        print_table("Weights", ["stage", *weights], rows)
    if tuned.wear is not None:
        now = dict(
            zip(plant.workstations.names, plant.workstations.pm_interval.tolist(), strict=True)
        )
        rows = [
            [name, amount(now[name]), amount(hours) if math.isfinite(hours) else "no PM"]
            for name, hours in tuned.pm_interval.items()
        ]
        print_table("PM intervals, in hours of age", ["workstation", "plant file", "tuned"], rows)
        say(f"Both figures charge for the wear added by the horizon: {tuned.wear} after tuning.")


def show_replay(plant: "Plant", replay: "Replay") -> None:
    stages, begin, end = plant.stages.names, replay.steps[0].time, float(replay.state.time)
    if replay.late_orders:
        say(f"Late: {', '.join(replay.late_orders)}.")
    elif any(begin <= due <= end for due in plant.demand.due.tolist()):
        say("No order is late.")
    say(f"Output {amount(replay.output)} pieces, cost {amount(replay.cost)}.")
    say(f"The policy is {policy_in_words(replay.policy.name)}.\n")
    ends = zip(stages, replay.final_surplus, replay.relative_error_percent, strict=True)
    rows = [
        [stage, f"{round(s, 5) + 0:,.5f}", f"{round(e, 4) + 0:.4f}%" if math.isfinite(e) else None]
        for stage, s, e in ends
    ]
    headers = ["stage", "output less demand", "share of demand"]
    print_table(f"At {deadline(end, plant.start)}", headers, rows)
    headers = [f"{stage}\n{kind}" for stage in stages for kind in ("asked", "run")]
    rows = [
        [
            when(step.time, plant.start),
            *(f"{x:.5f}" for x in _interleaved(step.regular, step.constrained)),
        ]
        for step in replay.steps
    ]
    title = "Utilisation: what the policy asked for, and what capacity and the buffers allowed"
    print_table(title, ["from", *headers], rows)


def show_comparison(
    plants: Mapping[str, "Plant"],
    starts: Mapping[str, "LineState"],
    comparison: "Comparison",
    tuned: bool,
) -> None:
    """`tuned` says whether each plant has a policy of its own, and not one from a file."""
    headers, figures = (
        ["plant", "cost", "output", "shortfall", "chance of a miss"],
        comparison.figures,
    )
    rows = [
        [name, f.cost, f.output, f.shortfall, f.miss_probability] for name, f in figures.items()
    ]
    base, metrics = next(iter(figures.items()))
    title = f"Each plant, on {metrics.paths:,} runs with the same failures"
    if starts:
        title += f", from {when(comparison.begins[base], plants[base].start)}"
    rules = dict.fromkeys(policy_in_words(policy.name) for policy in comparison.policies.values())
    given = "" if tuned else " All run the one file. A policy tuned for a what-if may do better."
    print_table(title, headers, rows, f"The policy is {' or '.join(rules)}.{given}")
    rows = []
    for name, difference in comparison.differences.items():
        cost, miss = difference["cost"], difference["miss_probability"]
        verdict = "cheaper" if cost.mean < 0 else "dearer"
        # A difference counts if it exceeds two standard errors.
        verdict = verdict if abs(cost.mean) > 2 * cost.se else "no clear difference"
        points = f"{round(100 * miss.mean, 2) + 0:+.2f} ± {100 * miss.se:.2f} points"
        rows.append([name, cost, difference["output"], difference["shortfall"], points, verdict])
    print_table(f"Each what-if minus {base}", [*headers, ""], rows)
    risks = []
    for name, plant in plants.items():
        gone = _describe_gone(plant, starts.get(name))
        risks.append({order: gone.get(order, late) for order, late in figures[name].orders.items()})
    orders = dict.fromkeys(order for own in risks for order in own)
    if rows := [[order, *(own.get(order) for own in risks)] for order in orders]:
        print_table("The chance that each order is late", ["order", *figures], rows)
    parts = [_tables.cost_parts(f) for f in figures.values()]
    meanings = dict.fromkeys(meaning for own in parts for meaning in own)
    if rows := [[m, *(own[m][0] if m in own else 0 for own in parts)] for m in meanings]:
        print_table("Where the money goes", ["paid for", *figures], rows)


def _interleaved(*columns: Sequence[float]) -> list[float]:
    return [value for row in zip(*columns, strict=True) for value in row]
