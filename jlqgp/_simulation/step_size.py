"""Choosing the steps: first from the linearised closed loop, then from a pilot run."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jlqgp._backend.devices import first_of, with_axis
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar
from jlqgp._common.status import Status
from jlqgp._problem.horizon import time_resolution
from jlqgp._problem.regimes import regimes_of
from jlqgp._problem.snapshots import has_functions

from . import watch
from .columns import States
from .controller import Controller
from .draws import PathKeys
from .flow import Flow, Point, Reading
from .grid import Bins, Ramp, TimeGrid
from .outcome import Failure, failure_of
from .path_loop import Group, PathLoop
from .process import Process

PILOT_PATHS = 64
_STEP_TIMES_RATE = 0.1  # a step is at most this part of the closed loop's fastest time constant
_MOST_HALVINGS = 4  # of a bin's step after one pilot run, whose z may be that of a blow-up

# The pilot's steps are this much longer than those that it judges. A periodic input whose frequency
# is a multiple of one grid's, and so looks constant on it, then shows on the other.
_STRETCH = 5**0.5 - 1
_MOST_AT_FIRST = 128  # steps in a bin for the first pilot, since the loop may be fast at x0 alone
_FAST_START = 5  # times too long, from which the first steps are shortened
# Those steps as a part of the time so far, since a filter's rate falls as a few over that time.
_GROWTH = 1 / 24


class UnevenSteps(eqx.Module):
    """Fixed steps that are shorter in some bins. `optimize` passes them to `simulate` as `dt`."""

    longest: Scalar
    excess: Bins  # how many times shorter each bin's steps must be, at least

    def on(self, grid: TimeGrid) -> TimeGrid:
        return grid.with_limits(_halved(grid, self.excess))


class Guide(eqx.Module):
    """What is known before the paths run, and helps to judge their steps."""

    typical: Float[Array, " rows"]  # the size of each watched slope, at x0
    has_jumps: Bool[Array, ""]  # whether the pilot found a slope to be discontinuous

    def roughness(self, loop: PathLoop, sums: watch.Sums) -> tuple[Bins, Scalar]:
        sums = dataclasses.replace(sums, jumps=sums.jumps + self.has_jumps)
        memory, grid = loop.controller.memory, loop.grid
        states = loop.process.m + (0 if memory is None else len(memory))
        return watch.roughness(sums, self.typical, states, grid.tf - grid.t0)


def linearised(
    process: Process, controller: Controller, grid: TimeGrid, x0: Float[Array, " m"]
) -> tuple[Bins, Guide]:
    """Steps that are short against the fastest rate of the closed loop at x0, without its bounds.

    They are halvings of the grid's, and depend on no random number. So neighbouring problems
    seldom differ in their steps, and then share their noise.
    """
    controller = dataclasses.replace(controller, bounds=None)
    times = jnp.minimum(grid.bin_edges(), grid.tf - time_resolution(grid.t0, grid.tf))
    first = Point(x0, controller.memory, jnp.ones(1) if process.has_discount else None)
    start = jnp.concatenate(jax.tree.leaves(first))
    held = None if grid.hold is None else jnp.zeros((process.n, 1))

    def slopes(y: Array, now: Reading, regime: Array) -> tuple[Array, Array]:
        """The drift and then each multiplicative noise, and all the slopes that are watched."""
        point, flow = first.with_rows(y[:, None]), Flow(process, controller, regime[None], held)
        rows = jnp.concatenate(watch.rows_of(flow(now, now.t, point)))[:, 0]
        noises = (
            process.multiplicative_noise(j, now.t, point.x, flow.control(now, point), flow.regime)
            for j in range(process.multiplicative_noises)
        )
        padded = (jnp.pad(size[:, 0], (0, len(y) - len(x0))) for size in noises)
        return jnp.stack([rows[: len(y)], *padded]), rows

    in_every_regime = jax.vmap(jax.jacfwd(slopes, has_aux=True), (None, None, 0))
    F, rows = jax.vmap(in_every_regime, (None, 0, None))(
        start,
        Reading(times, jax.vmap(controller.gains_at)(times), None),
        jnp.arange(len(regimes_of(process.problem))),
    )
    rate = spectral_radius(F[:, :, 0]).max(axis=1)
    if process.multiplicative_noises:  # Their squares are the rates at which they spread the paths.
        rate = jnp.maximum(rate, spectral_radius(jnp.sum(F[:, :, 1:] ** 2, axis=2)).max(axis=1))
    if grid.ramp is not None:  # which sees to a fast start
        rate = rate.at[0].set(jnp.where(grid.ramp.is_used, rate[1], rate[0]))
    excess = jnp.maximum(rate[1:], rate[:-1]) * grid.longest / _STEP_TIMES_RATE
    # The geometric mean is not swayed by the few times at which gains soar.
    logs = jnp.log(jnp.nan_to_num(jnp.abs(rows), posinf=0).max(axis=1))
    typical = jnp.exp(jnp.mean(logs[:32], axis=0, where=jnp.isfinite(logs[:32])))
    return _halved(grid, excess), Guide(jnp.nan_to_num(typical), jnp.array(False))


def find_ramp(
    process: Process, controller: Controller, x0: Float[Array, " m"], regime: Array, longest: Scalar
) -> Ramp | None:
    """Shorter first steps for a policy with memory, if that starts too fast for the `longest`."""
    if controller.memory is None:
        return None
    t0, u = process.problem.t0, jnp.zeros((process.n, 1))

    def drift(memory: Float[Array, " k"]) -> Float[Array, " k"]:
        given = x0[:, None], memory[:, None], u, regime[None]
        return jnp.ravel(controller.memory_drift(controller.gains_at(t0), t0, *given))  # pyright: ignore

    excess = spectral_radius(jax.jacfwd(drift)(controller.memory)) * longest / _STEP_TIMES_RATE
    return Ramp(jnp.where(excess > _FAST_START, 1 / excess, 1), _GROWTH / longest)


def spectral_radius(F: Float[Array, "*batch m m"]) -> Float[Array, "*batch"]:
    """The limit of ‖Fᵏ‖^(1/k), which depends on no units. Repeated squaring reaches k = 64."""

    def square(k: Counter, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        F, log_rate = carry
        norm = jnp.sqrt(jnp.sum(F**2, axis=(-2, -1)))
        F = F / jnp.where(norm > 0, norm, 1)[..., None, None]  # which prevents overflow
        return matmul(F, F), log_rate + jnp.log(norm) / 2.0**k

    _, log_rate = jax.lax.fori_loop(0, 7, square, (F, jnp.zeros(F.shape[:-2])))
    return jnp.nan_to_num(jnp.exp(log_rate), posinf=0)


def _halved(grid: TimeGrid, excess: Bins) -> Bins:
    """The grid's limits, halved until each is shorter by at least its `excess`."""
    longest = grid.longest / 2 ** jnp.ceil(jnp.log2(jnp.maximum(excess, 1)))
    # No step may stride far into a stretch that needs shorter ones.
    edges = grid.bin_edges()
    distance = jnp.maximum(edges[None, :-1] - edges[1:, None], 0)
    ahead = np.triu(np.ones(distance.shape, bool))
    allowed = jnp.min(jnp.where(ahead, longest + distance / 4, jnp.inf), axis=1)
    # Round down to a halving again. The 1e-3 keeps rounding from adding one.
    return grid.longest / 2 ** jnp.ceil(jnp.log2(grid.longest / allowed) - 1e-3)


def fits(grid: TimeGrid, max_steps: Int[Array, ""]) -> Bool[Array, ""]:
    """Whether the grid's steps are few enough to be worth starting on."""
    return grid.steps_needed() <= 1.01 * max_steps.astype(grid.edges.dtype)


class _Piloting(NamedTuple):
    longest: Bins
    guide: Guide
    failure: Failure
    laws_done: Int[Array, ""]  # The steps must suit the true law, and then any tilted one.


def piloted(
    loop: PathLoop,
    limits: Bins,
    guide: Guide,
    x0: States,
    regime: Int[Array, ""],
    key: PRNGKeyArray,
) -> tuple[Bins, Guide, Failure]:
    """Run a few paths, and halve the steps where those find them too long, until none is.

    The pilot's paths are its own, so the steps do not depend on how many the user asked for. If the
    steps come to be too many, the failure tells why. The `limits` are those of `linearised`.
    """
    keys = PathKeys(key, jnp.arange(PILOT_PATHS, dtype=jnp.uint32), stream=1)
    controller = loop.controller
    scans = has_functions((loop.process, controller.bounds)) or bool(controller.functions)
    scans |= controller.has_corners
    loop = dataclasses.replace(loop, variate=None, save_count=0, scans=scans)

    def refine(old: _Piloting) -> _Piloting:
        longest, guide = old.longest, old.guide
        trial = dataclasses.replace(loop, grid=loop.grid.with_limits(_STRETCH * longest))
        group = Group(keys, is_tilted=old.laws_done > 0, is_idle=jnp.array(False))
        run = first_of(trial(x0[None], regime, with_axis(group)))
        sums = run.notes.watched.sums()
        guide = Guide(guide.typical, guide.has_jumps | (sums.jumps.sum() > 0))
        excess = guide.roughness(trial, sums)[0] / (_STRETCH * watch.TOLERANCE)
        if run.notes.scan is not None:
            excess = jnp.maximum(excess, run.notes.scan.find_excess() / _STRETCH)
        excess = jnp.where(sums.unstable > 0, jnp.maximum(excess, 4), excess)
        excess = jnp.minimum(excess, 2**_MOST_HALVINGS)
        # A bin in which no step starts follows the one before it. That includes those that a failed
        # run did not reach.
        excess = excess[jax.lax.cummax(jnp.where(sums.time > 0, jnp.arange(len(excess)), 0))]
        failure = failure_of(trial, run, x0)
        worst = trial.grid.bin_edges()[jnp.argmax(excess / longest)]
        too_rough = Failure(jnp.int32(Status.STEP_TOO_LONG), worst, failure.x)
        failure = jax.tree.map(
            lambda a, b: jnp.where(failure.status == 0, a, b), too_rough, failure
        )
        longest = _halved(loop.grid.with_limits(longest), excess)
        return _Piloting(longest, guide, failure, old.laws_done + ~jnp.any(excess > 1))

    def goes_on(now: _Piloting) -> Array:
        laws = 1 if loop.tilt is None else 1 + loop.tilt.has_rare
        return (now.laws_done < laws) & fits(loop.grid.with_limits(now.longest), loop.max_steps)

    too_many = Failure(jnp.int32(Status.MAX_STEPS), loop.grid.t0, x0[:, 0])
    first = _halved(
        loop.grid,
        loop.grid.longest / jnp.maximum(limits, jnp.diff(loop.grid.bin_edges()) / _MOST_AT_FIRST),
    )
    longest, guide, failure, _ = jax.lax.while_loop(
        goes_on, refine, _Piloting(first, guide, too_many, jnp.int32(0))
    )
    # A loop that is too fast at x0 already explains why the pilot overflowed.
    return (
        longest,
        guide,
        too_many.unless(fits(loop.grid.with_limits(limits), loop.max_steps), failure),
    )
