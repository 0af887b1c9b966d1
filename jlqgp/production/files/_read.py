"""The readers that return arrays. They import JAX only once the file has passed its checks."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from jlqgp.production.files.logs._events import load_events
from jlqgp.production.files.plant._plant_file import load_plant
from jlqgp.production.files.tables._table import Options
from jlqgp.production.files.text._source import FilePath

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant, Stops


def read_plant(path: FilePath) -> "Plant":
    """Read a plant file, with any tables of workstations that it names."""
    description = load_plant(path)
    from ._arrays import to_plant

    return to_plant(description)


def read_events(
    path: FilePath,
    plant: "Plant",
    *,
    columns: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd", "serial", "hours"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | None = None,
) -> "Stops":
    """Read a table of recorded stops: time, workstation, event, and duration or end.

    `columns` gives the header of a column that has another name, as in {"time": "Began"}. `dates`
    and `decimal` settle values such as 03/04/2026 and 1,234. `sheet` picks one of a workbook.
    """
    names, options = plant.workstations.names, Options(columns, dates, decimal, sheet)
    events = load_events(path, names, float(plant.horizon), plant.start, options)
    from ._arrays import to_stops

    return to_stops(events)
