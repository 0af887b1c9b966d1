"""The readers that return arrays. They import JAX only when they are called."""

import csv
from typing import TYPE_CHECKING

from ._plant_file import load_plant
from ._text import FilePath

if TYPE_CHECKING:
    from .._plant import Plant, Stops


def read_plant(path: FilePath) -> "Plant":
    """Read a plant file."""
    description = load_plant(path)
    from ._arrays import to_plant

    return to_plant(description)


def read_events(
    path: FilePath, plant: "Plant", *, columns=None, dates=None, decimal=None, sheet=None
) -> "Stops":
    """Read a list of recorded stops."""
    from .._plant import Stops
    from ._arrays import floats, integers

    with open(path) as file:
        rows = sorted(csv.DictReader(file), key=lambda row: float(row["time"]))
    return Stops(
        floats(float(row["time"]) for row in rows),
        integers(plant.workstations.names.index(row["workstation"]) for row in rows),
        integers({"failure": 1, "maintenance": 2}[row["event"]] for row in rows),
        floats(float(row["duration"]) for row in rows),
    )
