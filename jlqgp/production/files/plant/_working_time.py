"""When the plant and each workstation can work: shifts, extra shifts and planned stops."""

from datetime import datetime

import numpy as np
from jaxtyping import Float

from jlqgp.production._common.notes import warn
from jlqgp.production._common.when import both_ways
from jlqgp.production._common.words import NameIndex, listing, quote
from jlqgp.production._errors import InputError
from jlqgp.production._model.periods import Periods, hours_available, merged, regular_handovers
from jlqgp.production.files.text._dates import WEEKDAYS
from jlqgp.production.files.text._source import FilePath

from ._calendar import CalendarSection, ExtraShiftSection
from ._schema import PlantFile


def working_spells(calendar: CalendarSection, horizon: float, path: FilePath) -> Periods | None:
    """The intervals of working time, or None if the plant never closes."""
    spells = calendar.spells(calendar.start, horizon)
    if not len(spells):
        raise InputError(
            f"{path}: calendar: there is no working time before the horizon. "
            "Check start, shifts and closed."
        )
    closed = frozenset().union(*(closure.days for closure in calendar.closed))
    for number, shift in enumerate(calendar.shifts, 1):
        if len(shift.days) < len(WEEKDAYS) and shift.days & closed:
            days = listing(WEEKDAYS[day].title() for day in sorted(shift.days & closed))
            warn(
                f"{path}: calendar: shift {number} never runs on {days}, which closed names too. "
                "Take the day out of one of them, or add a [[calendar.extra]] for a single date."
            )
    return None if spells.tolist() == [[0, horizon]] else spells


def handovers(calendar: CalendarSection, file: PlantFile) -> Float[np.ndarray, " handovers"] | None:
    """When a shift begins while the plant is at work already, or None if it names no shifts."""
    if "shifts" not in calendar.model_fields_set:
        # Written out, they let the quota policy run where JAX traces the horizon.
        return regular_handovers(file.horizon) if file.run == "on-off" else None
    shifts = calendar.shift_times(calendar.start, file.horizon)
    return np.setdiff1d(shifts[:, 0], merged(shifts)[:, 0])


def complete_extra_shifts(
    calendar: CalendarSection, horizon: float, path: FilePath
) -> list[ExtraShiftSection]:
    """The extra shifts, cut to the plan. A warning names each that adds no working time."""
    kept = []
    usual = calendar.model_copy(update={"extra": []}).spells(calendar.start, horizon)
    for number, shift in enumerate(calendar.extra, 1):
        place = f"{path}: calendar, extra {number}"
        opens = max(shift.opens, 0.0)
        closes = min(shift.closes, horizon)
        if closes <= opens:
            warn(f"{place}: {_outside(horizon, calendar.start)}")
            continue
        if shift.closes > horizon:
            warn(f"{place}: its hours past the horizon are left out, though its whole cost counts.")
        if hours_available(np.array([[opens, closes]]), opens, usual) < 1e-9:
            warn(f"{place}: the plant works then anyway, so this adds only its cost.")
        kept.append(shift.model_copy(update={"opens": opens, "closes": closes}))
    return kept


def complete_stops(file: PlantFile, path: FilePath, start: datetime | None) -> None:
    """Check the planned stops, spell their workstations as the plant does, and sort them."""
    stations = NameIndex(w.name for stage in file.stage for w in stage.workstation)
    kept = []
    for number, stop in enumerate(file.stop, 1):
        place = f"{path}: stop {quote(stop.name) if stop.name else number}"
        absent = f"{place}, workstation: the plant has no workstation"
        stop.workstation = [stations.names[stations.find(n, absent)] for n in stop.workstation]
        if stop.ends <= stop.begins:
            raise InputError(
                f"{place}: it ends at {both_ways(stop.ends, start)}, which is not after it starts, "
                f"at {both_ways(stop.begins, start)}. Correct from or to."
            )
        if stop.ends <= 0 or stop.begins >= file.horizon:
            warn(f"{place}: {_outside(file.horizon, start)}")
            continue
        stop.begins = max(stop.begins, 0.0)
        kept.append(stop)
    file.stop = sorted(kept, key=lambda stop: stop.begins)


def _outside(horizon: float, start: datetime | None) -> str:
    span = f"{both_ways(0, start)} to {both_ways(horizon, start)}"
    return f"it is left out, being outside the plan, which runs from {span}."
