"""The shift sheet: what each stage makes in each shift, on the path on which nothing fails."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from jlqgp.production._model.known import demand_since, shift_periods
from jlqgp.production._model.plant import MAINTENANCE
from jlqgp.production._simulator.loop import Loop, Step
from jlqgp.production.policies._shift_sheet import Sheet


@dataclasses.dataclass(frozen=True)
class PlannedShift:
    """One shift of a plan, if nothing fails. Lists have a value for each stage.

    Attributes:
        start, end: its times. A shift that is under way counts from the plan's start.
        pieces: the pieces that each stage starts in it. Under `QuotaPolicy` they are whole.
        stock: the pieces after each stage at its end, once the orders due by then have left.
        start_at: when each stage starts, or None if it makes nothing.
        quota: under `QuotaPolicy`, the quantity that each stage is told to make; otherwise None. It
            exceeds `pieces` where a stop keeps the stage from making it all.
        running_hours: for each workstation, its hours of work, counted at its top rate.
        maintenance: the preventive maintenance that begins in it: for each workstation that has
            any, the times.
    """

    start: float
    end: float
    pieces: list[float]
    stock: list[float]
    start_at: list[float | None]
    quota: list[int] | None
    running_hours: dict[str, float]
    maintenance: dict[str, list[float]]


def shifts(loop: Loop, blocks: Sequence[Step]) -> list[PlannedShift]:
    """Cut the first path of these steps into the plant's shifts."""
    line, begin = loop.line, float(loop.start.time)
    plant, names = line.plant, line.workstations.names
    # The demand and the end of a segment may be the same for all paths, but every array here has
    # one path on its last axis.
    steps = jax.tree.map(lambda *parts: np.concatenate(parts)[..., 0], *blocks)
    floor, periods = steps.floor, shift_periods(plant, begin)
    per_start, per_stock = np.asarray(line.finished_per_start), np.asarray(line.finished_per_stock)

    def so_far(rates: Float[np.ndarray, "steps n"]) -> Float[np.ndarray, "shifts 2 n"]:
        """The integral of each rate up to the start and to the end of each shift."""
        times = np.append(floor.time, float(loop.end))
        totals = np.cumsum(np.pad(rates * steps.hours[:, None], ((1, 0), (0, 0))), axis=0)
        return np.stack([np.interp(periods, times, column) for column in totals.T], axis=-1)

    made = so_far(steps.rates)
    taken = np.column_stack([made[:, 1, 1:], demand_since(plant, begin, periods[:, 1])])
    noise = 100 * float(line.tolerance)
    stock = _without(noise, floor.stock[0] + made[:, 1] - taken) / per_stock
    pieces = _without(noise, made[:, 1] - made[:, 0]) / per_start
    utilisation = steps.rates / np.where(floor.capacity > 0, floor.capacity, np.inf)
    top_rate = np.asarray(line.workstations.rate)[:, 0]
    worked = so_far(utilisation[:, line.workstations.stage] * _available(loop, steps) / top_rate)
    in_pm = floor.status == MAINTENANCE
    pm_begins = in_pm & ~np.vstack([np.asarray(loop.start.status) == MAINTENANCE, in_pm[:-1]])

    result, sheet = [], floor.memory if isinstance(floor.memory, Sheet) else None
    for i, (start, end) in enumerate(periods.tolist()):
        # The steps that take some of the shift's time.
        first = np.searchsorted(floor.time, start, side="right") - 1
        inside = np.arange(first, np.searchsorted(floor.time, end))
        runs = (steps.rates[inside] > 0) & (steps.hours[inside, None] > 1e-9 * end)
        start_at, quota = np.maximum(floor.time[inside[runs.argmax(axis=0)]], start), None
        has_work = pieces[i] > 0
        if sheet is not None:
            quota = np.rint(sheet.left[first] / per_start).astype(int)
            start_at, has_work = np.where(quota > 0, sheet.start[first], start_at), has_work | quota
        maintenance: dict[str, list[float]] = {}
        begun = np.arange(*np.searchsorted(floor.time, [start, end]))
        for step, j in zip(*np.nonzero(pm_begins[begun]), strict=True):
            maintenance.setdefault(names[j], []).append(float(floor.time[begun[step]]))
        result.append(
            PlannedShift(
                start=start,
                end=end,
                pieces=(pieces[i] if sheet is None else np.rint(pieces[i]).astype(int)).tolist(),
                stock=stock[i].tolist(),
                start_at=[
                    t if works else None
                    for t, works in zip(start_at.tolist(), has_work, strict=True)
                ],
                quota=None if quota is None else quota.tolist(),
                running_hours=dict(zip(names, (worked[i, 1] - worked[i, 0]).tolist(), strict=True)),
                maintenance=maintenance,
            )
        )
    return result


def _available(loop: Loop, steps: Step) -> Float[np.ndarray, "steps W"]:
    """Each workstation's top rate at each step. The steps take the place of the paths."""
    segment = jax.tree.map(np.transpose, steps.floor.segment)
    return np.asarray(loop.line.available(steps.floor.status.T, segment)).T


def _without(noise: float, values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) > noise, values, 0.0)
