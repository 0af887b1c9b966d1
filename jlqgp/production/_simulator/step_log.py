"""Paths step by step, for replays and schedules."""

import dataclasses
from collections.abc import Iterable, Iterator

import jax
import numpy as np
from jaxtyping import Array, Int, UInt32

from jlqgp._backend.outer_jit import quick_jit
from jlqgp.production._errors import InputError
from jlqgp.production._model.plant import PLANNED_STOP, UP

from .loop import Loop, LoopState, Step
from .simulate import UNFINISHED

_BLOCK = 64  # steps in one compiled call


@quick_jit
def _begin(loop: Loop, path: UInt32[Array, " P"]) -> LoopState:
    return loop.begin(path, each_order=True)


@quick_jit
def _block(
    loop: Loop, now: LoopState, path: UInt32[Array, " P"]
) -> tuple[LoopState, Step, Array, Array]:
    """The state after a block, its steps, whether the loop goes on, and if a path is left."""
    now, steps = jax.lax.scan(lambda now, _: loop.step(now, path), now, length=_BLOCK)
    return now, steps, loop.running(now), loop.unfinished(now).any()


def trace(loop: Loop, paths: int = 1) -> Iterator[tuple[Step, LoopState]]:
    """Run the first `paths` paths to the end, and yield every step, a block at a time.

    Each item is the block's steps, as NumPy arrays with the steps on a new first axis, and the
    state after them.
    """
    path = jax.device_put(np.arange(paths, dtype=np.uint32))
    now, running = _begin(loop, path), True
    while running:
        now, steps, running, unfinished = _block(loop, now, path)
        steps = jax.tree.map(np.asarray, steps)
        if np.isnan(steps.decision.regular).any() or (unfinished and not running):
            raise InputError(UNFINISHED)
        yield steps, now


@dataclasses.dataclass(frozen=True)
class Stretch:
    """A period of a schedule or a replay in which no rate changes. It lasts until the next one.

    Attributes:
        time: the hour at which it begins.
        rates: the pieces that each stage starts an hour.
        constrained: each stage's utilisation, which is its rate as a share of the capacity that is
            available.
        regular: the utilisation that the policy asked of each stage, before any limit. It can be
            below 0 or above 1.
        stock: the pieces after each stage at `time`.
        status: for each workstation, 0 if it is up, 1 if it has failed, 2 if it is in preventive
            maintenance, and 3 if it would be up but for a planned stop.
        working: whether this is working time.
    """

    time: float
    rates: list[float]
    constrained: list[float]
    regular: list[float]
    stock: list[float]
    status: list[int]
    working: bool


def shown_status(steps: Step) -> Int[np.ndarray, "steps W P"]:
    """Each workstation's status at each step, with planned stops told apart."""
    status, planned = np.asarray(steps.floor.status), steps.floor.segment.planned
    return status if planned is None else np.where(planned & (status == UP), PLANNED_STOP, status)


def stretches(loop: Loop, blocks: Iterable[Step]) -> Iterator[Stretch]:
    """The first path as stretches: a new one at each plan, and wherever a rate changes."""
    line = loop.line
    per_start, per_stock = np.asarray(line.finished_per_start), np.asarray(line.finished_per_stock)
    planned, last, regular = False, None, None
    for steps in blocks:
        floor, status = steps.floor, shown_status(steps)
        for i, hours in enumerate(steps.hours[:, 0]):
            planned |= steps.planned[i, 0]
            if steps.planned[i, 0] or regular is None:
                regular = steps.decision.regular[i, :, 0]
            rates, capacity = steps.rates[i, :, 0], floor.capacity[i, :, 0]
            # Events that coincide take a step each. Only the last of them sets any rate.
            if hours <= 0 or not (planned or last is None or np.any(rates != last)):
                continue
            planned, last, divisor = False, rates, np.where(capacity > 0, capacity, np.inf)
            yield Stretch(
                time=float(floor.time[i, 0]),
                rates=(rates / per_start).tolist(),
                constrained=(rates / divisor).tolist(),
                regular=(regular / divisor + 0.0).tolist(),  # adding 0.0 turns −0.0 into 0.0
                stock=(floor.stock[i, :, 0] / per_stock).tolist(),
                status=status[i, :, 0].tolist(),
                working=floor.segment.working is None or bool(floor.segment.working[i, 0]),
            )
