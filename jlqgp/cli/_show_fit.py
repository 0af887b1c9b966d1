"""What `fit` prints."""

from datetime import datetime
from typing import TYPE_CHECKING

from ._output import number, print_table

if TYPE_CHECKING:
    from jlqgp.production.files import Fit


def show_fit(fit: "Fit") -> None:
    start, end = (
        f"{time:%Y-%m-%d %H:%M}" if isinstance(time, datetime) else f"hour {number(time)}"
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
        return f"> {number(low, 3)}" if low else None
    if low is None and high is None:
        return number(value, 3)
    ends = ("?" if end is None else number(end, 3) for end in (low, high))
    return f"{number(value, 3)} ({'-'.join(ends)})"
