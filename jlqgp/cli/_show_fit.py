"""What `fit` prints."""

from datetime import datetime
from typing import TYPE_CHECKING

from ._output import number, print_table, say

if TYPE_CHECKING:
    from jlqgp.production.files import Fit


def show_fit(fit: "Fit") -> None:
    for sentence in fit.understood:
        say(sentence)
    say()
    start, end = (
        f"{time:%Y-%m-%d %H:%M}" if isinstance(time, datetime) else f"hour {number(time)}"
        for time in (fit.start, fit.end)
    )
    rows = []
    for name, w in fit.workstations.items():
        shares = (w.availability_logged, w.availability_fitted)
        # The workstation comes first, with all its failures together, and then each kind.
        for kind, own in [(None, w), *w.kinds.items()]:
            rows.append(
                [
                    f"  {kind}" if kind else name + " (pooled)" * (len(w.pool) > 1),
                    own.failures,
                    "" if kind else w.maintenances,
                    _interval(own.mtbf, own.mtbf_low, own.mtbf_high),
                    _interval(own.weibull_shape, own.weibull_shape_low, own.weibull_shape_high),
                    _interval(own.mttr, own.mttr_low, own.mttr_high),
                    *("" if kind else share and f"{share:.1%}" for share in shares),
                ]
            )
    title = f"The log from {start} to {end}, in hours, with 95% intervals"
    headers = ["workstation", "failures", "PMs", "mtbf", "weibull_shape", "mttr"]
    print_table(title, [*headers, "availability\nas logged", "as fitted"], rows)


def _interval(value: float | None, low: float | None, high: float | None) -> str | None:
    """An estimate with its interval, as in "80 (62-110)", or a lower bound alone, as in "> 20"."""
    if value is None:
        return f"> {number(low, 3)}" if low else None
    if low is None and high is None:
        return number(value, 3)
    ends = ("?" if end is None else number(end, 3) for end in (low, high))
    return f"{number(value, 3)} ({'-'.join(ends)})"
