"""Paths step by step, for replays and schedules."""

import dataclasses
from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, UInt32

from jlqgp._backend.jit_options import quick_jit
from jlqgp.production._errors import InputError

from .loop import Loop, LoopState, Step
from .simulate import UNFINISHED

_BLOCK = 64


@quick_jit
def _begin(loop: Loop, path: UInt32[Array, " P"]) -> LoopState:
    return loop.begin(path, each_order=True)


@quick_jit
def _block(loop: Loop, now: LoopState, path: UInt32[Array, " P"]) -> tuple[LoopState, Step, Array]:
    now, steps = jax.lax.scan(lambda now, _: loop.step(now, path), now, length=_BLOCK)
    return now, steps, loop.running(now)


def trace(loop: Loop, paths: int = 1) -> Iterator[tuple[Step, LoopState]]:
    """Blocks of steps as NumPy arrays, with the steps on a new first axis, and the state after."""
    path = jnp.arange(paths, dtype=jnp.uint32)
    now, running = _begin(loop, path), True
    while running:
        now, steps, running = _block(loop, now, path)
        steps = jax.tree.map(np.asarray, steps)
        if np.isnan(steps.decision.regular).any() or (not running and loop.unfinished(now).any()):
            raise InputError(UNFINISHED)
        yield steps, now


@dataclasses.dataclass(frozen=True)
class Stretch:
    """Rates that hold from `time` until the next change. Lists have one value a stage."""

    time: float
    rates: list[float]  # pieces started an hour
    constrained: list[float]  # those rates as shares of the capacity that is available
    regular: list[float]  # the utilisations that the policy asked for, before any constraint
    stock: list[float]  # pieces after each stage at `time`
    status: list[int]  # of each workstation: 0 up, 1 failed, 2 in maintenance
    working: bool


def stretches(loop: Loop, blocks: Iterable[Step]) -> Iterator[Stretch]:
    """The first path's plans, and the changes of rate between them."""
    line = loop.line
    per_start, per_stock = np.asarray(line.finished_per_start), np.asarray(line.finished_per_stock)
    planned, last, regular = False, None, None
    for steps in blocks:
        floor = steps.floor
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
                regular=(regular / divisor + 0.0).tolist(),
                stock=(floor.stock[i, :, 0] / per_stock).tolist(),
                status=floor.status[i, :, 0].tolist(),
                working=floor.segment.working is None or bool(floor.segment.working[i, 0]),
            )
