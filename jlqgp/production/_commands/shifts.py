"""The shift sheet: what each stage makes in each shift, on the path on which nothing fails."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._model.known import demand_since, shift_periods
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.plant import MAINTENANCE, Plant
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
        done_at: when it has made its last piece, or None. A stage that has to wait for pieces or
            for room takes longer than its workstations' running hours.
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
    done_at: list[float | None]
    quota: list[int] | None
    running_hours: dict[str, float]
    maintenance: dict[str, list[float]]


def shifts(plant: Plant, loop: Loop, blocks: Sequence[Step]) -> list[PlannedShift]:
    """Cut the first path of these steps into the plant's shifts."""
    line, begin = loop.line, float(loop.start.time)
    names = plant.workstations.names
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
    available, known_capacity = _top_rates(loop, blocks)
    worked = so_far(utilisation[:, line.workstations.stage] * available / top_rate)
    in_pm = floor.status == MAINTENANCE
    pm_begins = in_pm & ~np.vstack([np.asarray(loop.start.status) == MAINTENANCE, in_pm[:-1]])

    # The shift's sheet is the one in force at the last step that begins by its start.
    firsts = np.searchsorted(floor.time, periods[:, 0], side="right") - 1
    begun = np.searchsorted(floor.time, periods)
    can_run = known_capacity[floor.segment.index] > 0
    result, sheet = [], floor.memory if isinstance(floor.memory, Sheet) else None
    for i, (start, end) in enumerate(periods.tolist()):
        first, inside = firsts[i], slice(firsts[i], begun[i, 1])
        begins = floor.time[inside]
        spans = np.clip([begins, begins + steps.hours[inside]], start, end)
        start_at, done_at = _first_and_last(spans, steps.rates[inside] > 0)
        quota = None
        if sheet is not None:
            quota = np.rint(sheet.left[first] / per_start).astype(int)
            # A start inside a known stop of the whole stage means the end of that stop.
            free = _first_and_last(
                spans, can_run[inside] & (spans[1, :, None] > sheet.start[first])
            )
            start_at = np.where(quota > 0, np.fmax(free[0], sheet.start[first]), start_at)
        maintenance: dict[str, list[float]] = {}
        for step, j in zip(*np.nonzero(pm_begins[slice(*begun[i])]), strict=True):
            maintenance.setdefault(names[j], []).append(float(floor.time[begun[i, 0] + step]))
        result.append(
            PlannedShift(
                start=start,
                end=end,
                pieces=(pieces[i] if sheet is None else np.rint(pieces[i]).astype(int)).tolist(),
                stock=stock[i].tolist(),
                start_at=_times(start_at),
                done_at=_times(done_at),
                quota=None if quota is None else quota.tolist(),
                running_hours=dict(zip(names, (worked[i, 1] - worked[i, 0]).tolist(), strict=True)),
                maintenance=maintenance,
            )
        )
    return result


def _first_and_last(
    spans: Float[np.ndarray, "2 steps"], marked: Bool[np.ndarray, "steps K"]
) -> tuple[np.ndarray, np.ndarray]:
    """For each stage, when its first marked step begins and its last ends; NaN if it has none."""
    marked = marked & (spans[1] - spans[0] > 1e-9 * spans[1])[:, None]
    begins, ends = np.where(marked, spans[..., None], np.nan)
    return np.fmin.reduce(begins), np.fmax.reduce(ends)


def _times(times: Float[np.ndarray, " K"]) -> list[float | None]:
    return [None if np.isnan(time) else time for time in times.tolist()]


def _top_rates(
    loop: Loop, blocks: Sequence[Step]
) -> tuple[Float[np.ndarray, "steps W"], Float[np.ndarray, "segments K"]]:
    """Each workstation's top rate at each step, and each stage's known capacity in each segment."""
    # Block by block, so that a path of any length runs the same compiled code.
    available, known = zip(*(_in_block(loop.line, steps.floor) for steps in blocks), strict=True)
    return np.concatenate(available)[..., 0], np.asarray(known[0])


@quick_jit
def _in_block(line: Line, floor: ShopFloor) -> tuple[Array, Array]:
    return jax.vmap(line.available)(floor.status, floor.segment), line.known_capacity()


def _without(noise: float, values: np.ndarray) -> np.ndarray:
    return np.where(np.abs(values) > noise, values, 0.0)
