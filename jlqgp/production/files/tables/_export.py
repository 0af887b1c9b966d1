"""Schedules and figures as tables for a spreadsheet."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jlqgp.production.files.text._source import FilePath
from jlqgp.production.files.text._when import date_at
from jlqgp.production.files.text._write import write_csv

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant
    from jlqgp.production._simulator.step_log import Stretch
    from jlqgp.production._statistics.estimates import Metrics


def write_schedule(path: FilePath, plant: "Plant", schedule: Sequence["Stretch"]) -> None:
    """A row for each stage at each change of rates."""
    dated = plant.start is not None
    rows = []
    for stretch in schedule:
        moment = [date_at(stretch.time, plant.start)] if plant.start else []
        values = plant.stages.names, stretch.rates, stretch.constrained, stretch.stock
        rows += [[stretch.time, *moment, *row] for row in zip(*values, strict=True)]
    write_csv(path, ["time", *["date"] * dated, "stage", "rate", "utilisation", "stock"], rows)


def write_figures(path: FilePath, figures: Mapping[str, "Metrics"], heading: str) -> None:
    """A row for each figure of each policy or plant."""
    rows: list[list[object]] = []
    for name, own in figures.items():
        for figure in ("cost", "tracking", "shortfall", "output", "failures"):
            estimate = getattr(own, figure)
            rows.append([name, figure, None, estimate.mean, estimate.se, None, None])
        chances = [("miss_probability", None, own.miss_probability)]
        chances += [("late_probability", order, late) for order, late in own.orders.items()]
        rows += [[name, *what, p.mean, None, p.low, p.high] for *what, p in chances]
        for level, pieces in own.output_quantiles.items():
            rows.append([name, f"output_quantile_{level}", None, pieces, None, None, None])
    write_csv(path, [heading, "figure", "order", "value", "se", "low", "high"], rows)
