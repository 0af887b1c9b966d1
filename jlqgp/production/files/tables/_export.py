"""Write schedules, shift plans and metrics as CSV tables for a spreadsheet."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jlqgp.production._common.when import date_at
from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._write import write_csv

if TYPE_CHECKING:
    from jlqgp.production._commands.shifts import PlannedShift
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._simulator.step_log import Stretch
    from jlqgp.production._statistics.estimates import Metrics


def write_schedule(path: FilePath, plant: "Plant", schedule: Sequence["Stretch"]) -> None:
    """Write a row for each stage at each change of rates."""
    dated = plant.start is not None
    rows = []
    for stretch in schedule:
        moment = [date_at(stretch.time, plant.start)] if plant.start else []
        values = plant.stages.names, stretch.rates, stretch.constrained, stretch.stock
        rows += [[stretch.time, *moment, *row] for row in zip(*values, strict=True)]
    write_csv(path, ["time", *["date"] * dated, "stage", "rate", "utilisation", "stock"], rows)


def write_shifts(path: FilePath, plant: "Plant", shifts: Sequence["PlannedShift"]) -> None:
    """Write, for each shift, a row for each stage and below it one for each of its workstations.

    No value stands in two rows, so that the sum of a column is right.
    """

    def moment(hours: float) -> str | float:
        return (
            f"{date_at(hours, plant.start):%Y-%m-%d %H:%M:%S}" if plant.start else round(hours, 6)
        )

    stations = plant.workstations
    rows = []
    for shift in shifts:
        times = moment(shift.start), moment(shift.end)
        for k, stage in enumerate(plant.stages.names):
            run = [None if t is None else moment(t) for t in (shift.start_at[k], shift.done_at[k])]
            counts = [round(values[k], 6) for values in (shift.pieces, shift.stock)]
            quota = shift.quota and shift.quota[k]
            rows.append([*times, stage, None, *run, quota, *counts, None, None])
            for name in (
                n for n, at in zip(stations.names, stations.stage, strict=True) if at == k
            ):
                maintenance = "; ".join(str(moment(t)) for t in shift.maintenance.get(name, []))
                hours = round(shift.running_hours[name], 6)
                rows.append([*times, stage, name, *[None] * 5, hours, maintenance])
    headers = "start end stage workstation start_at done_at quota pieces stock running_hours"
    write_csv(path, [*headers.split(), "maintenance"], rows)


def write_metrics(path: FilePath, results: Mapping[str, "Metrics"], heading: str) -> None:
    """Write a row for each metric of each policy or plant. `heading` names the first column."""
    rows: list[list[object]] = []
    for name, metrics in results.items():
        for metric in ("cost", "tracking", "shortfall", "output", "failures"):
            estimate = getattr(metrics, metric)
            rows.append([name, metric, None, estimate.mean, estimate.se, None, None])
        chances = [("miss_probability", None, metrics.miss_probability)]
        chances += [("late_probability", order, late) for order, late in metrics.orders.items()]
        rows += [[name, *what, p.mean, None, p.low, p.high] for *what, p in chances]
        for level, pieces in metrics.output_quantiles.items():
            rows.append([name, f"output_quantile_{level}", None, pieces, None, None, None])
        for part, estimate in metrics.cost_parts.items():
            rows.append([name, f"cost_{part}", None, estimate.mean, estimate.se, None, None])
    write_csv(path, [heading, "figure", "order", "value", "se", "low", "high"], rows)
