"""The shift sheet: what each stage makes in each shift, on the path on which nothing fails."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._model.known import demand_since, shift_periods
from jlqgp.production._model.line import Line, ShopFloor
from jlqgp.production._model.periods import Periods
from jlqgp.production._model.plant import MAINTENANCE, LineState, Plant
from jlqgp.production._simulator.loop import Loop, Step
from jlqgp.production.policies._shift_sheet import Sheet

ByShift = Float[np.ndarray, "shifts K"]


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
            exceeds `pieces` where a stop keeps the stage from making it all. If a repair brings a
            new sheet within the shift, it is what was made by then plus the new quantity.
        running_hours: for each workstation, its hours of work, counted at its top rate.
        maintenance: the preventive maintenance that begins in it: for each workstation that has
            any, the times.
        opening: the pieces after each stage at its start.
        scrap: the `pieces` that do not come out good.
        taken: the pieces that the next stage takes, or for the last stage those that are due to
            ship. So `opening` + `pieces` − `scrap` − `taken` is `stock`.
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
    opening: list[float]
    scrap: list[float]
    taken: list[float]


class _Balance(NamedTuple):
    """The fields of `PlannedShift` with these names, with a row for each shift."""

    opening: ByShift
    pieces: ByShift
    scrap: ByShift
    taken: ByShift
    stock: ByShift


def shifts(plant: Plant, now: LineState, loop: Loop, blocks: Sequence[Step]) -> list[PlannedShift]:
    """Cut the first path of these steps into the plant's shifts."""
    line, begin = loop.line, float(loop.start.time)
    names = plant.workstations.names
    # The demand and the end of a segment may be the same for all paths, but every array here has
    # one path on its last axis.
    steps = jax.tree.map(lambda *parts: np.concatenate(parts)[..., 0], *blocks)
    floor, periods = steps.floor, shift_periods(plant, begin)
    per_start = np.asarray(line.finished_per_start)
    sheet = floor.memory if isinstance(floor.memory, Sheet) else None

    def so_far(rates: Float[np.ndarray, "steps n"]) -> Float[np.ndarray, "shifts 2 n"]:
        """The integral of each rate up to the start and to the end of each shift."""
        times = np.append(floor.time, float(loop.end))
        totals = np.cumsum(np.pad(rates * steps.hours[:, None], ((1, 0), (0, 0))), axis=0)
        return np.stack([np.interp(periods, times, column) for column in totals.T], axis=-1)

    noise = 100 * float(line.tolerance)
    started = so_far(steps.rates) / per_start
    balance = _balance(plant, now, periods, started, noise, whole=sheet is not None)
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
    result = []
    for i, (start, end) in enumerate(periods.tolist()):
        first, inside = firsts[i], slice(firsts[i], begun[i, 1])
        begins = floor.time[inside]
        spans = np.clip([begins, begins + steps.hours[inside]], start, end)
        start_at, done_at = _first_and_last(spans, steps.rates[inside] > 0)
        quota = None
        if sheet is not None:
            # The last sheet of the shift has the last word on what is still to be made.
            last = max(inside.stop - 1, first)
            made = steps.hours[first:last] @ steps.rates[first:last]
            quota = np.rint((made + sheet.left[last]) / per_start).astype(int)
            quota = np.maximum(quota, balance.pieces[i])
            # The start is that on the sheet under which the stage first works.
            works = (steps.rates[inside] > 0) & (steps.hours[inside, None] > 0)
            under = np.where(works.any(axis=0), first + works.argmax(axis=0), last)
            told = sheet.start[under, np.arange(len(under))]
            # A start inside a known stop of the whole stage means the end of that stop.
            free = _first_and_last(spans, can_run[inside] & (spans[1, :, None] > told))
            start_at = np.where(quota > 0, np.fmax(free[0], told), start_at)
        maintenance: dict[str, list[float]] = {}
        for step, j in zip(*np.nonzero(pm_begins[slice(*begun[i])]), strict=True):
            maintenance.setdefault(names[j], []).append(float(floor.time[begun[i, 0] + step]))
        result.append(
            PlannedShift(
                start=start,
                end=end,
                start_at=_times(start_at),
                done_at=_times(done_at),
                quota=None if quota is None else quota.tolist(),
                running_hours=dict(zip(names, (worked[i, 1] - worked[i, 0]).tolist(), strict=True)),
                maintenance=maintenance,
                **{name: values[i].tolist() for name, values in balance._asdict().items()},
            )
        )
    return result


def _balance(
    plant: Plant,
    now: LineState,
    periods: Periods,
    started: Float[np.ndarray, "shifts 2 K"],
    noise: float,
    whole: bool,
) -> _Balance:
    """Each shift's stocks and flows, from the pieces `started` by its start and by its end.

    The stocks are worked out from the pieces as they are shown, so that every sheet adds up.
    """
    stock = np.asarray(now.stock)
    share = plant.stages.good_share
    share = np.ones_like(stock) if share is None else np.asarray(share)
    if whole:
        # The totals are rounded, and not each shift, so that the errors do not add up.
        started = np.floor(started + 0.5 + noise)
        for k in range(1, len(stock)):
            supply = stock[k - 1] + share[k - 1] * started[..., k - 1]
            started[..., k] = np.minimum(started[..., k], np.floor(np.maximum(supply, 0) + noise))
    due = demand_since(plant, now, periods.ravel()).reshape(-1, 2, 1)
    # A shift that is under way opens with the stock that was counted, and ships any overdue order.
    due[periods == float(now.time)] = 0
    gone = np.concatenate([started[..., 1:], due], axis=-1)
    stocks = _without(noise, stock + share * started - gone)
    pieces = _without(noise, started[:, 1] - started[:, 0])
    return _Balance(
        opening=stocks[:, 0],
        pieces=pieces.astype(int) if whole else pieces,
        scrap=(1 - share) * pieces,
        taken=_without(noise, gone[:, 1] - gone[:, 0]),
        stock=stocks[:, 1],
    )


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
