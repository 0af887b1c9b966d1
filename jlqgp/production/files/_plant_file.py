"""Read a plant file and check it as a whole, without JAX."""

import math
from collections import Counter
from dataclasses import dataclass
from datetime import datetime

from .._errors import InputError
from ._fields import validate
from ._schema import Inherited, PlantFile, Step
from ._text import FilePath, quote, read_toml


@dataclass(frozen=True)
class Description:
    """A checked plant with every default filled in. Times are hours from 0."""

    file: PlantFile
    start: datetime | None = None
    spells: list[tuple[float, float]] | None = None  # of working time; None is all of it

    @property
    def total_demand(self) -> float:
        steps, orders = self.file.demand, self.file.order
        ends = [*(step.start for step in steps[1:]), self.file.horizon]
        by_rate = sum(s.rate * (end - s.start) for s, end in zip(steps, ends, strict=True))
        return by_rate + sum(order.quantity for order in orders)


def load_plant(path: FilePath) -> Description:
    file = validate(PlantFile, read_toml(path), str(path))
    file.demand = file.demand or [Step.model_validate({"from": 0, "rate": 0})]
    plant = Description(file)
    d = plant.total_demand / file.horizon or min(
        sum(w.rate for w in s.workstation) for s in file.stage
    )
    for k, stage in enumerate(file.stage):
        stage.name = stage.name or f"Stage {k + 1}"
        if stage.weights.salvage is None:
            stage.weights.salvage = 10 / d
        if stage.weights.effort is None:
            stage.weights.effort = 10 * file.horizon / d
    return plant
