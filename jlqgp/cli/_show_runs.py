"""What `simulate`, `tune`, `replay` and `compare` print."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from jlqgp.production._documents import Document
from jlqgp.production.files.text._when import when
from jlqgp.production.report._words import amount

from ._output import print_table, say

if TYPE_CHECKING:
    from jlqgp.production import Comparison, Plant, Replay, Tuned
    from jlqgp.production._statistics.estimates import Metrics

_PAST = "fell due before the start"


def show_metrics(plant: "Plant", name: str, metrics: "Metrics", begin: float) -> None:
    """Print a policy's metrics, and each order's risk. `begin` is when the paths start."""
    low, median, high = map(amount, metrics.output_quantiles.values())
    rows = [
        ["Cost", metrics.cost],
        ["Chance of missing demand", metrics.miss_probability],
        ["Shortfall at the horizon, pieces", metrics.shortfall],
        ["Output, pieces", metrics.output],
        ["Output at the 5, 50 and 95% quantiles", f"{low} / {median} / {high}"],
        ["Failures", metrics.failures],
        ["Tracking", metrics.tracking],
    ]
    title = f"What to expect of {name}, from {metrics.paths:,} fresh paths"
    print_table(title, ["", "mean ± standard error, or 95% interval"], rows)
    demand = plant.demand
    orders = zip(metrics.orders.items(), demand.due.tolist(), demand.quantity.tolist(), strict=True)
    if metrics.orders:
        rows = [
            [name, when(due, plant.start), amount(size), late if due > begin else _PAST]
            for (name, late), due, size in orders
        ]
        print_table("Orders", ["order", "due", "pieces", "chance of being late"], rows)


def show_tuned(plant: "Plant", tuned: "Tuned") -> None:
    rows = [["before", tuned.before], ["after", tuned.after], ["saving", tuned.saving]]
    title = f"Tuned {tuned.policy.name}, on {tuned.paths:,} fresh paths"
    print_table(title, ["", f"{tuned.objective} ± standard error"], rows)
    stages = plant.stages.names
    weights: Document = tuned.policy.weights()
    if tuned.policy.name == "target":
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
    stages = plant.stages.names
    headers = [f"{stage}\n{kind}" for stage in stages for kind in ("regular", "constrained")]
    rows = [
        [
            when(step.time, plant.start),
            *(f"{x:.5f}" for x in _interleaved(step.regular, step.constrained)),
        ]
        for step in replay.steps
    ]
    print_table(f"Utilisation under {replay.policy.name}", ["from", *headers], rows)
    ends = zip(stages, replay.final_surplus, replay.relative_error_percent, strict=True)
    rows = [[stage, f"{s:,.5f}", f"{e:.4f}%" if math.isfinite(e) else None] for stage, s, e in ends]
    title = f"At {when(float(replay.state.time), plant.start)}"
    print_table(title, ["stage", "surplus", "share of demand"], rows)
    say(f"Output {amount(replay.output)} pieces, cost {amount(replay.cost)}.")
    if replay.late_orders:
        say(f"Late: {', '.join(replay.late_orders)}.")


def show_comparison(comparison: "Comparison") -> None:
    headers = ["plant", "cost", "output", "shortfall", "chance of a miss"]
    rows = [
        [name, f.cost, f.output, f.shortfall, f.miss_probability]
        for name, f in comparison.figures.items()
    ]
    base, metrics = next(iter(comparison.figures.items()))
    print_table(f"Each plant under its own plan, on {metrics.paths:,} common paths", headers, rows)
    rows = []
    for name, difference in comparison.differences.items():
        cost, miss = difference["cost"], difference["miss_probability"]
        verdict = "cheaper" if cost.mean < 0 else "dearer"
        # A difference counts if it exceeds two standard errors.
        verdict = verdict if abs(cost.mean) > 2 * cost.se else "no clear difference"
        points = f"{100 * miss.mean:+.2f} ± {100 * miss.se:.2f} points"
        rows.append([name, cost, difference["output"], difference["shortfall"], points, verdict])
    print_table(f"Less {base}", [*headers, ""], rows)


def _interleaved(*columns: Sequence[float]) -> list[float]:
    return [value for row in zip(*columns, strict=True) for value in row]
