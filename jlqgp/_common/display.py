"""What the results share in printing and plotting themselves."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Array, Int

from .status import Status
from .tracing import concrete_or_none

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LEGEND_ENTRIES = 12


def summary(name: str, status: Int[Array, "..."], *details: str | Callable[[], str]) -> str:
    """The text `Name(detail, …, outcome)` that a result prints as.

    A detail that reads the result's values is given as a function. It is called only for a single
    result that is known to have succeeded. Empty details are left out.
    """
    if (known := concrete_or_none(status)) is None:
        outcome = "traced"
    elif known.ndim:
        outcome = f"batch of {known.size}, {np.sum(known == 0)} ok"
    else:
        outcome = "ok" if known == 0 else f"failed: {Status(int(known)).name}"
    parts = [detail for detail in details if isinstance(detail, str)]
    if outcome == "ok":
        parts = [detail if isinstance(detail, str) else detail() for detail in details]
    return f"{name}({', '.join([*filter(None, parts), outcome])})"


def counted(number: int, noun: str) -> str:
    """The number with its noun, as in "1 step" or "2 steps"."""
    return f"{number} {noun}{'' if number == 1 else 's'}"


def labelled_axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    """Label the given axes, or those of a new plot. Matplotlib is imported only when needed."""
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots()
    ax.set(xlabel=xlabel, ylabel=ylabel)
    return ax


def add_legend(ax: Axes) -> Axes:
    """Add a legend unless it would hide the lines."""
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_LEGEND_ENTRIES:
        ax.legend()
    return ax


def plot_bands(
    ax: Axes | None, ts: Array | np.ndarray, middle: np.ndarray, low: np.ndarray, high: np.ndarray
) -> Axes:
    """Draw a line within a band for each state. The arrays have a row for each time."""
    ax = labelled_axes(ax, "time", "state")
    order = np.argsort(ts)
    ts, middle, low, high = (np.asarray(x)[order] for x in (ts, middle, low, high))
    for i in range(middle.shape[1]):
        (line,) = ax.plot(ts, middle[:, i], label=f"x[{i}]")
        ax.fill_between(ts, low[:, i], high[:, i], color=line.get_color(), alpha=0.2, linewidth=0)
    return add_legend(ax)


def check_single(status: Int[Array, "..."]) -> None:
    """Raise if the result with this status is a batch of results."""
    if np.ndim(status):
        raise ValueError(
            "This result is a batch. Pick one member with jax.tree.map(lambda x: x[i], result)."
        )
