"""What the results share in printing and plotting themselves."""

from typing import Any

import numpy as np

from .status import Status
from .tracing import concrete_or_none


def summary(name: str, status: Any, *facts: Any) -> str:
    """`Name(fact, …)`. A fact is text, or a function that is called only on a known success."""
    if (now := concrete_or_none(status)) is None:
        outcome = "traced"
    elif now.ndim:
        outcome = f"batch of {now.size}, {np.sum(now == 0)} ok"
    else:
        outcome = "ok" if now == 0 else f"failed: {Status(int(now)).name}"
    parts = [fact for fact in facts if isinstance(fact, str)]
    if outcome == "ok":
        parts = [fact if isinstance(fact, str) else fact() for fact in facts]
    return f"{name}({', '.join([*filter(None, parts), outcome])})"


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def axes(ax: Any, xlabel: str, ylabel: str) -> Any:
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def legend(ax: Any) -> Any:
    """Add a legend unless it would hide the lines."""
    if len(ax.get_legend_handles_labels()[1]) <= 12:
        ax.legend()
    return ax


def bands(ax: Any, ts: Any, middle: Any, low: Any, high: Any) -> Any:
    """A line in a band for each state; the arrays have a row a time."""
    ax = axes(ax, "time", "state")
    order = np.argsort(ts)
    ts, middle, low, high = (np.asarray(x)[order] for x in (ts, middle, low, high))
    for i in range(middle.shape[1]):
        (line,) = ax.plot(ts, middle[:, i], label=f"x[{i}]")
        ax.fill_between(ts, low[:, i], high[:, i], color=line.get_color(), alpha=0.2, linewidth=0)
    return legend(ax)


def check_single(status: Any) -> None:
    if np.ndim(status):
        raise ValueError(
            "This result is a batch. Pick one member with jax.tree.map(lambda x: x[i], result)."
        )
