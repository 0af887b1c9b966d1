"""When a line that runs flat out, and so never stops by itself, has made enough."""

import dataclasses
import itertools
import math

import numpy as np

from jlqgp.production._model.known import demand_since, list_stage_figures
from jlqgp.production._model.loads import pieces_to_start
from jlqgp.production._model.plant import LineState, Plant
from jlqgp.production._simulator.step_log import Stretch

_ROUNDING = 1e-6  # of a piece


@dataclasses.dataclass(frozen=True)
class Enough:
    """Where to stop one stage.

    Attributes:
        pieces: the whole pieces that it must start for all demand and any `end_stock`.
        at: from when it would start more than that, if nothing fails; None if it never would.
    """

    pieces: int
    at: float | None


def find_enough(plant: Plant, start: LineState, schedule: list[Stretch]) -> dict[str, Enough]:
    """Where to stop each stage, by name. It is empty if the schedule makes no more than that."""
    found = {
        name: Enough(pieces, _find_time(schedule, k, pieces))
        for k, (name, pieces) in enumerate(
            zip(plant.stages.names, _count_pieces(plant, start), strict=True)
        )
    }
    return found if any(own.at is not None for own in found.values()) else {}


def _count_pieces(plant: Plant, start: LineState) -> list[int]:
    """Each stage is rounded up before the one that feeds it is worked out."""
    stock, end_stock, share = list_stage_figures(plant, start)
    taken = demand_since(plant, start, np.array([float(plant.horizon)])).item()
    counts = []
    for k in reversed(range(len(stock))):
        (needed,) = pieces_to_start(taken, [stock[k]], [end_stock[k]], [share[k]])
        taken = math.ceil(needed - _ROUNDING)
        counts.insert(0, taken)
    return counts


def _find_time(schedule: list[Stretch], stage: int, pieces: float) -> float | None:
    """When a stage begins to start more than these pieces, or None if it never does."""
    for stretch, following in itertools.pairwise(schedule):
        rate = stretch.rates[stage]
        made = rate * (following.time - stretch.time)
        if made > pieces + _ROUNDING:
            return stretch.time + max(pieces, 0) / rate
        pieces -= made
    return None
