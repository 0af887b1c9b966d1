"""The readers that return arrays. They import JAX only once the file has passed its checks."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Literal

from jlqgp.production._fitting.events import place_events
from jlqgp.production.files.logs._events import find_workstations
from jlqgp.production.files.logs._records import read_records
from jlqgp.production.files.plant._plant_file import load_plant
from jlqgp.production.files.tables._stop_table import EVENT_LIST
from jlqgp.production.files.tables._table import ReadOptions
from jlqgp.production.files.text._source import FilePath

if TYPE_CHECKING:
    from jlqgp.production._model.plant import Plant, Stops


def read_plant(path: FilePath) -> "Plant":
    """Read a plant file, with any tables of workstations that it names.

    The arrays have JAX's default precision, so enable `jax_enable_x64` first to get float64. Input
    that is accepted but doubtful gives a `UserWarning`.

    Args:
        path: the plant file, in TOML. `init` writes a commented example, and docs/files.md lists
            the fields. The paths of its tables are relative to its folder.

    Returns:
        The `Plant`, with times in hours from time 0 and rates in pieces an hour.

    Raises:
        InputError: the file, or a table that it names, cannot be read or is not a valid plant. The
            message names the place and the remedy.

    Example:
        >>> from jlqgp import production
        >>> plant = production.read_plant(production.init("tandem").plant)
        >>> plant.stages.names, plant.workstations.rate.tolist()
        (('Stage 1', 'Stage 2'), [40.0, 30.0])
    """
    description = load_plant(path)
    from ._arrays import to_plant

    return to_plant(description)


def read_events(
    path: FilePath | Sequence[FilePath],
    plant: "Plant",
    *,
    events: Mapping[str, str] | None = None,
    name: str | None = None,
    columns: Mapping[str, str] | None = None,
    dates: Literal["dmy", "mdy", "ymd", "serial", "hours"] | None = None,
    decimal: Literal["point", "comma"] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> "Stops":
    """Read an event list: the recorded stops that `replay` follows.

    A stop with no end lasts past the horizon, with a `UserWarning`. A list with dates may cover
    more than the plan: stops outside it are left out with a warning, and one that is under way at
    time 0 counts from then.

    Args:
        path: a CSV table or a workbook with the columns `time`, `workstation`, `event` (failure or
            maintenance), and `duration` or `end`. Times are hours from time 0, or dates if the
            plant has a start date. It may have any shape of a downtime log that tells how long
            the stops took, and several files are read as one.
        plant: the line that the stops belong to.
        events: what the table's own words mean, as in `fit`.
        name: the workstation of the rows that name none.
        columns: the headers of columns that are not recognised by themselves, as in `{"time":
            "Began"}`. A unit may be added: `{"duration": "Lost (min)"}`.
        dates: the order of day, month and year in a date such as 03/04/2026, or whether bare
            numbers are a spreadsheet's "serial" dates or "hours". Needed only if the table leaves
            it open.
        decimal: the decimal mark, if the table leaves a number such as 1,234 ambiguous.
        sheet: the sheet to read, if several in a workbook hold such a table.
        encoding: that of a text file, such as "cp1251", if it is not UTF-8, UTF-16 or Windows-1252.

    Returns:
        The stops in order of time, as the arrays `time`, `workstation` (an index into the plant's
        workstations), `status` (1 for a failure, 2 for maintenance) and `duration` in hours.

    Raises:
        InputError: the table cannot be read or is ambiguous, names a workstation that the plant
            lacks, has a time in hours outside the plan, or has stops of one workstation that
            overlap.

    Example:
        >>> from jlqgp import production
        >>> plant_file, events_file = production.init("paper").files
        >>> stops = production.read_events(events_file, production.read_plant(plant_file))
        >>> stops.time.tolist(), stops.duration.tolist()
        ([15.0, 30.0, 72.0], [7.0, 2.5, 2.0])
    """
    names = plant.workstations.names
    horizon = float(plant.horizon)
    # Bare numbers are dates if the plant has dates and, as hours, all are past the horizon.
    last_hour = horizon if plant.start else math.inf
    options = ReadOptions(columns, dates, decimal, sheet, encoding, last_hour=last_hour)
    records = read_records(path, EVENT_LIST, options, events, name)
    stops = place_events(records, find_workstations(records, names), names, horizon, plant.start)
    from ._arrays import to_stops

    return to_stops(stops)
