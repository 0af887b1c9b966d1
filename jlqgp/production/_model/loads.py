"""How much of each stage's capacity the demand takes, in NumPy, for `check` and `plan` alike."""

import math
from collections.abc import Sequence


def pieces_to_start(
    demand: float, stock: Sequence[float], end_stock: Sequence[float], good_share: Sequence[float]
) -> list[float]:
    """The pieces that each stage must start, to meet `demand` and to leave its `end_stock`."""
    pieces = []
    # Work upstream: a stage must start what the next one needs, less its own stock, plus its scrap.
    for has, keeps, share in reversed(list(zip(stock, end_stock, good_share, strict=True))):
        demand = max(demand + keeps - has, 0) / share
        pieces.insert(0, demand)
    return pieces


def load(needed: float, possible: float) -> float:
    """The pieces `needed` as a share of those `possible`; inf if there is no time left for them."""
    return needed / possible if possible > 0 else math.inf if needed > 0 else 0.0


def tightest(loads: Sequence[float], capacities: Sequence[float]) -> int:
    """The bottleneck: the stage with the highest load, and of those that with least capacity."""
    return max(range(len(loads)), key=lambda k: (loads[k], -capacities[k]))
