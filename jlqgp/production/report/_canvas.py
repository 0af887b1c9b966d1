"""What all plots share: colours, the time axis, and rendering from Matplotlib to inline SVG."""

import io
import math
import re
import textwrap
import warnings
from collections.abc import Callable
from datetime import UTC
from typing import Literal, NamedTuple

import numpy as np
from markupsafe import Markup
from matplotlib import dates, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jlqgp.production._common.when import when
from jlqgp.production._model.plant import Plant

# Blue and vermilion, from Okabe and Ito's set for colour-blind readers, differ in lightness too.
COLOURS = {
    "ink": "#1c2430",
    "muted": "#586170",
    "rule": "#dde1e7",
    "closed": "#f0f1f4",
    "blue": "#0072b2",
    "mid": "#9cc8e4",
    "pale": "#d8e9f4",
    "red": "#d55e00",
}
_WIDE, _NARROW = 9.4, 3.9  # inches
_MOST_CLOSURES = 60  # more closed periods than this are not shaded
_STYLE = {
    "svg.fonttype": "none",  # text stays text, in any script that the browser knows
    "text.parse_math": False,
    "font.size": 9.5,
    "text.color": COLOURS["ink"],
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.labelcolor": COLOURS["muted"],
    "axes.edgecolor": COLOURS["rule"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.spines.left": False,
    "axes.grid": True,
    "axes.grid.axis": "y",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": COLOURS["rule"],
    "grid.linewidth": 0.6,
    "xtick.color": COLOURS["rule"],
    "xtick.labelcolor": COLOURS["muted"],
    "ytick.labelcolor": COLOURS["muted"],
    "ytick.left": False,
    "lines.linewidth": 1.6,
}


class Picture(NamedTuple):
    """One plot as SVG, laid out for a page and for a phone so that its text is legible on both."""

    wide: Markup
    narrow: Markup


def picture(name: str, draw: Callable[[Figure, bool], object]) -> Picture:
    """Render a plot in both layouts. `draw(figure, narrow)` sets the height and draws.

    `name` must be unique on the page, because the SVG's ids are derived from it.
    """

    def svg(narrow: bool) -> Markup:
        settings = _STYLE | {"svg.hashsalt": f"{name} {narrow}"}
        with style.context(["default", settings]), warnings.catch_warnings():
            # The browser draws the text, so glyphs that Matplotlib's font lacks do not matter.
            warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure = Figure((_NARROW if narrow else _WIDE, 3), layout="constrained")
            draw(figure, narrow)
            text = io.StringIO()
            # Without metadata such as the date, the same result gives the same page.
            blank = dict.fromkeys(["Creator", "Date", "Format", "Type"])
            figure.savefig(text, format="svg", metadata=blank, transparent=True)
        found = text.getvalue()
        # Matplotlib numbers its groups alike in every plot, and an id must be unique.
        return Markup(re.sub(r'<g id="[^"]*"', "<g", found[found.index("<svg") :]))

    return Picture(svg(False), svg(True))


def label(name: str, inches: float, weight: Literal["normal", "bold"] = "normal") -> str:
    """Wrap a name to at most two lines of `inches`, and shorten it with "…" if it does not fit."""
    font = FontProperties(size=10, weight=weight)

    def fits(line: str) -> bool:
        return text_to_path.get_text_width_height_descent(line, font, False)[0] <= 72 * inches

    lines = [name]
    for width in range(min(len(name), 60), 1, -1):
        lines = textwrap.wrap(name, width)
        lines = lines if len(lines) <= 2 else [name[:width], name[width : 2 * width - 1] + "…"]
        if all(map(fits, lines)):
            break
    return "\n".join(lines)


def count_axis(axes: Axes, unit: str, ticks: int = 7) -> None:
    """Label the vertical axis with `unit`, and give it round ticks."""
    axes.set_ylabel(unit)
    axes.yaxis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 2.5, 5, 10]))
    axes.yaxis.set_major_formatter(FuncFormatter(_number))


class PlotSpan(NamedTuple):
    """The span of hours that a plot's horizontal axis shows, as dates if the plant has them."""

    plant: Plant
    begin: float
    end: float

    def at(self, hours: float | np.ndarray) -> np.ndarray:
        """The axis coordinate of a time: the hours themselves, or Matplotlib's date number."""
        start = self.plant.start
        if start is None:
            return np.asarray(hours)
        return dates.date2num(start) + np.asarray(hours) / 24

    def closures(self) -> list[tuple[float, float]]:
        """The spans outside working time, unless they are too many to draw."""
        calendar = self.plant.calendar
        if calendar is None:
            return []
        spans = [np.append(0, calendar.closes), np.append(calendar.opens, self.end)]
        found = [(a, b) for a, b in np.clip(spans, self.begin, self.end).T.tolist() if a < b]
        return found if len(found) <= _MOST_CLOSURES else []

    def frame(self, axes: Axes, ticks: int, titled: bool = True) -> None:
        """Shade the closed periods and set the time axis. Call this after drawing the data."""
        if closed := self.closures():
            spans = [(self.at(a).item(), (self.at(b) - self.at(a)).item()) for a, b in closed]
            whole = axes.get_xaxis_transform()
            limits = axes.get_ylim()
            axes.broken_barh(spans, (0, 1), transform=whole, facecolor=COLOURS["closed"], zorder=0)
            axes.set_ylim(limits)
        axes.set_xlim(self.at(self.begin).item(), self.at(self.end).item())
        axis, days = axes.xaxis, (self.end - self.begin) / 24
        if self.plant.start is None:
            axis.set_major_locator(MaxNLocator(ticks, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(_number))
            unit = "hours from the start"
        else:
            # Naming UTC for naive dates keeps the user's Matplotlib time zone out of them.
            zone = self.plant.start.tzinfo or UTC
            locator = dates.AutoDateLocator(zone, minticks=2, maxticks=ticks + 1)
            if 2 <= days <= 70:  # in even steps, across a month's end too
                locator = dates.DayLocator(interval=math.ceil(days / (ticks + 1)), tz=zone)
            day = "%a\n%d" if days <= 14 else "%d\n%b"
            # Formats for ticks that are years, months, days, hours, minutes and seconds apart.
            # `zero` holds those for a tick at which the next larger unit begins.
            formats = ["%Y", "%b\n%Y", day, "%H:%M", "%H:%M", "%H:%M:%S"]
            zero = [*formats[:3], day, day, formats[-1]]
            axis.set_major_locator(locator)
            axis.set_major_formatter(
                dates.ConciseDateFormatter(locator, zone, formats, None, zero, show_offset=False)
            )
            first_day = when(self.begin, self.plant.start).rpartition(" ")[0]
            unit = f"{'time' if days < 2 else 'days' if days <= 70 else 'date,'} from {first_day}"
        if titled:
            axes.set_xlabel(unit)


def _number(value: float, _: object) -> str:
    return f"{value + 0:,.10g}".replace("-", "−")  # adding 0 turns -0.0 into 0.0
