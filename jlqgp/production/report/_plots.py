"""The report's plots. Their legends are in the HTML, where they can wrap."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jlqgp.production._model.plant import FAILED, MAINTENANCE, PLANNED_STOP, Plant
from jlqgp.production._simulator.step_log import Stretch

from ._bands import StockCurves, StopSpan
from ._canvas import COLOURS, Picture, PlotSpan, count_axis, label, picture

_INK, _BLUE, _RED = COLOURS["ink"], COLOURS["blue"], COLOURS["red"]
_DASHED = {"color": _INK, "linewidth": 1.1, "linestyle": (0, (4, 2))}
_STOP_BARS = (PLANNED_STOP, COLOURS["muted"], 0.2), (MAINTENANCE, _BLUE, 0.4), (FAILED, _RED, 0.75)
_MOST_UTILISATION = 150  # percent; a policy may ask for any multiple of the capacity


def output(name: str, plant: Plant, curves: StockCurves, stock: np.ndarray) -> Picture:
    """Supply against demand, and their difference. `stock` is one path, or five quantiles."""
    span = PlotSpan(plant, curves.times[0], curves.times[-1])
    x = span.at(curves.times)

    def draw(figure: Figure, narrow: bool) -> None:
        figure.set_figheight(5.2 if narrow else 3.1)
        total, ahead = figure.subplots(*((2, 1) if narrow else (1, 2)))
        panels = (
            (total, "Output and demand so far", curves.demand),
            (ahead, "Ahead of demand (+) or behind (−)", 0 * curves.demand),
        )
        for axes, title, demand in panels:
            rows = stock + demand
            # Five quantiles make an outer and an inner band round the median. One path makes none.
            for i, colour in enumerate(["pale", "mid"][: len(rows) // 2]):
                axes.fill_between(x, rows[i], rows[-1 - i], color=COLOURS[colour], linewidth=0)
            axes.plot(x, rows[len(rows) // 2], color=_BLUE)
            axes.plot(x, demand, **_DASHED)
            axes.set_title(title)
            _at_least_a_piece(axes)
            count_axis(axes, "pieces")
            span.frame(axes, 6)

    return picture(name, draw)


def stocks(plant: Plant, curves: StockCurves) -> Picture:
    """The stock after each stage on one path."""
    span = PlotSpan(plant, curves.times[0], curves.times[-1])
    x = span.at(curves.times)

    def draw(figure: Figure, narrow: bool) -> None:
        for axes, stock in zip(_stage_panels(figure, narrow, span), curves.stock, strict=True):
            axes.fill_between(x, stock, color=COLOURS["pale"], linewidth=0)
            axes.plot(x, stock, color=_BLUE)
            _at_least_a_piece(axes)
            count_axis(axes, "pieces", 4)

    return picture("stocks", draw)


def utilisation(plant: Plant, steps: Sequence[Stretch], end: float) -> Picture:
    """Each stage's utilisation in a replay: as the policy asked (dashed), and as it ran."""
    span = PlotSpan(plant, steps[0].time, end)
    edges = span.at(np.array([*(step.time for step in steps), end]))
    asked = np.clip([step.regular for step in steps], -0.5, _MOST_UTILISATION / 100).T
    run = np.array([step.constrained for step in steps]).T

    def draw(figure: Figure, narrow: bool) -> None:
        for k, axes in enumerate(_stage_panels(figure, narrow, span)):
            axes.stairs(100 * run[k], edges, fill=True, color=COLOURS["pale"], linewidth=0)
            axes.stairs(100 * run[k], edges, baseline=None, color=_BLUE, linewidth=1.6)
            axes.stairs(100 * asked[k], edges, baseline=None, **_DASHED)
            axes.set_ylim(top=max(110, 105 * asked[k].max()))
            count_axis(axes, "% of capacity", 4)

    return picture("utilisation", draw)


def timeline(span: PlotSpan, stops_by_title: Mapping[str, Sequence[StopSpan]]) -> Picture:
    """A row for each workstation, in one panel for each list of stops."""
    names = span.plant.workstations.names

    def draw(figure: Figure, narrow: bool) -> None:
        labels = [label(name, 2 if narrow else 2.4) for name in names]
        row = 0.34 if any("\n" in text for text in labels) else 0.21
        figure.set_figheight((row * len(names) + 1) * (len(stops_by_title) if narrow else 1))
        shape = (len(stops_by_title), 1) if narrow else (1, len(stops_by_title))
        panels = figure.subplots(*shape, squeeze=False, sharey=True).ravel()
        for axes, (title, stops) in zip(panels, stops_by_title.items(), strict=True):
            # The kinds of stop differ in height as well as in colour.
            for status, colour, height in _STOP_BARS:
                shown = [s for s in stops if s.status == status and s.begin < span.end]
                rows, _, begins, ends = np.reshape(shown, (-1, 4)).T
                # A minimum width keeps short stops visible.
                lengths = np.maximum(ends - begins, (span.end - span.begin) / 250)
                left = span.at(begins)
                axes.barh(rows, span.at(begins + lengths) - left, height, left, color=colour)
            axes.set_yticks(range(len(names)), labels, color=_INK)
            axes.set_ylim(len(names) - 0.4, -0.6)
            axes.set_title(title)
            long_names = narrow and max(map(len, labels)) > 12
            span.frame(axes, 3 if long_names else 10 if shape == (1, 1) and not narrow else 6)

    return picture("timeline", draw)


def tuning(losses: Mapping[str, Sequence[float]], unit: str) -> Picture:
    """The loss at each step of tuning with its moving average, in a panel for each policy."""

    def draw(figure: Figure, narrow: bool) -> None:
        figure.set_figheight(2.1 * (len(losses) if narrow else 1))
        shape = (len(losses), 1) if narrow else (1, len(losses))
        panels = figure.subplots(*shape, squeeze=False).ravel()
        for axes, (name, values) in zip(panels, losses.items(), strict=True):
            steps, window = np.arange(1, len(values) + 1), np.ones(min(len(values), 15))
            # Near the ends the window covers fewer values.
            counts = np.convolve(np.ones(len(values)), window, "same")
            axes.plot(steps, values, color=COLOURS["mid"], linewidth=0.8)
            axes.plot(steps, np.convolve(values, window, "same") / counts, color=_BLUE)
            axes.set(title=name, xlabel="steps of tuning", xlim=(0, len(values)))
            count_axis(axes, unit)

    return picture("tuning", draw)


def _stage_panels(figure: Figure, narrow: bool, span: PlotSpan) -> Iterator[Axes]:
    """Yield a panel for each stage. Each gets its time axis after the caller has drawn in it."""
    names = span.plant.stages.names
    columns = 1 if narrow else 2 if len(names) == 4 else min(len(names), 3)
    rows = math.ceil(len(names) / columns)
    figure.set_figheight(0.3 + rows * (1.45 if narrow else 1.7 if rows > 1 else 2.1))
    for k, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, k + 1)
        axes.set_title(label(name, figure.get_figwidth() / columns - 1, "bold"))
        yield axes
        span.frame(
            axes,
            4 if columns == 3 and not span.plant.start else 6,
            titled=k + columns >= len(names),
        )


def _at_least_a_piece(axes: Axes) -> None:
    """Make the vertical axis span at least one piece, so that rounding error looks flat."""
    low, high = axes.get_ylim()
    if high - low < 1:
        axes.set_ylim(low, low + 1)
