"""What all paths share, how they are split into chunks, and the outcome of them all."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jlqgp._backend.accelerator import Devices, is_accelerator
from jlqgp._backend.chunks import Budget, Footprint
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.map_batch import KernelJob
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.staging import is_staged
from jlqgp._backend.tape import RECENT
from jlqgp._common.arrays import Scalar
from jlqgp._common.derivatives import stop_gradient_if
from jlqgp._common.status import Status
from jlqgp._ode.dense import NODES
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.regimes import regimes_of

from . import watch
from .draws import PathKeys
from .events import Events
from .outcome import Failure, failure_of
from .path_loop import CHECKPOINTS, ChunkRun, PathLoop
from .step_size import Guide, fits

# The paths that run side by side on a CPU. With a power of two, the rows of an array would all
# compete for the same lines of the cache. Up to `_FEWEST_PER_CORE` are not worth splitting.
_LARGEST_CHUNK, _FEWEST_PER_CORE = 240, 256
_GROUPS = 4  # of that size in one call, for so many paths that starting each call would be felt
_VECTOR = 16  # the paths that a CPU takes at once
_PATH_NUMBERS = 12  # the numbers in a path's result, apart from its states and controls
_WORKING_COPIES = 16  # the copies of its working arrays that a running path holds
_TAPE_COPIES = 4  # Reverse mode keeps every chunk's tape only if they all fit this many times.
_TOO_ROUGH = 3  # times the tolerance, from which the paths overrule the pilot
# Where the indices of tilted paths start, and those of pairs, whose last bit tells the side.
_FIRST_TILTED, _FIRST_PAIR = np.uint32(2**31), np.uint32(3 * 2**30)


class Outcome(eqx.Module):
    """The results of some paths, on the first axis of each array."""

    values: dict[str, Array]  # those of `Paths`
    log_likelihood: Float[Array, " paths"]  # 0, with its derivative
    # With a tilt, a path's true likelihood over its tilted one is `odds * exp(exposure)`.
    odds: Float[Array, " paths"] | None
    exposure: Float[Array, " paths"] | None
    # These are the same for all paths of a chunk.
    status: Int[Array, " paths"]
    t: Float[Array, " paths"]  # of a failure; the path's "final" state is then that of the failure


class Setup(KernelJob):
    """What all paths share. Calling it runs one chunk of them.

    A chunk is given by its paths' indices, and by their starting states unless they share `x0`.
    Its paths are all the user's, or all tilted, or all in pairs.
    """

    loop: PathLoop
    guide: Guide | None  # None if the user has fixed the step
    x0: Float[Array, " m"]
    regime: Int[Array, ""]
    key: PRNGKeyArray
    clock: Clock  # whose local time the loop runs in
    refusal: Failure  # what has failed before the loop, if its status is not 0
    nudged: Bool[Array, " jumps"] | None = None  # for pairs, the jumps whose marks they nudge
    groups: int = eqx.field(static=True, default=1)  # of a chunk, which run in turn
    recompute: bool = eqx.field(static=True, default=False)  # in reverse mode, to save memory

    @in_plain_mode
    def __call__(self, starts: tuple[UInt32[Array, " paths"], Array | None]) -> Outcome:
        if self.recompute:
            return jax.checkpoint(Setup._run)(self, *starts)
        if self.groups == 1:
            return self._run(*starts)
        index, x0 = jax.tree.map(lambda x: x.reshape(self.groups, -1, *x.shape[1:]), starts)
        # Copies of the last path fill up the last chunk, and a group of nothing else takes no step.
        allowed = (
            jnp.where(index[:, 0] == jnp.roll(index[:, -1], 1), 0, self.loop.max_steps)
            .at[0]
            .set(self.loop.max_steps)
        )

        def run(group: tuple[Array, Array, Array | None]) -> Outcome:
            return eqx.tree_at(lambda s: s.loop.max_steps, self, group[0])._run(*group[1:])

        return jax.tree.map(
            lambda x: jax.lax.collapse(x, 0, 2), jax.lax.map(run, (allowed, index, x0))
        )

    def _run(self, index: UInt32[Array, " paths"], x0: Float[Array, "paths m"] | None) -> Outcome:
        x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
        loop, keys = self._choose_law(index)
        run = loop(x0.T, self.regime, keys)
        process = dataclasses.replace(loop.process, dice=keys.for_gradient(run.chunk.cursor.number))
        paths, tf = run.chunk.paths, clamp_inside(loop.grid.tf, loop.grid.t0, loop.grid.tf)
        last = paths.point.x
        is_idle = loop.max_steps != self.loop.max_steps
        if loop.tilt is not None:  # The final cost of an idle chunk may have no finite slope.
            process, last = stop_gradient_if(is_idle, (process, last))
        cost = run.totals.cost + paths.point.discounted(process.final_cost(tf, last, paths.regime))
        fixed = stop_gradient((self, run, cost))
        failure = compile_as_kernel(lambda: Setup._judged(*fixed), reverse_mode=False)

        jumps = run.totals.counts[: len(run.totals.counts) - Events(process).switches]
        final = jnp.where(failure.status == 0, paths.point.x.T, failure.x)
        values = {"cost": cost, "final": final, "jumps": jumps.T}
        values |= {} if run.totals.variate is None else {"variate": run.totals.variate.T}
        if run.saved is not None:
            cuts = np.cumsum([process.m, process.n, 1])
            x, u, regime, memory = jnp.split(jnp.moveaxis(run.saved[:-1], -1, 0), cuts, axis=-1)
            values |= {"x": x, "u": u, "regime": regime[..., 0].astype(int)}
            values |= {"memory": memory} if memory.size else {}
        status, t = (jnp.full(len(index), x) for x in (failure.status * ~is_idle, failure.t))
        log_likelihood, exposure = run.totals.log_likelihood, None
        odds = paths.odds
        if loop.tilt is not None:
            exposure = stop_gradient(log_likelihood)
            log_likelihood -= exposure
            if odds is None:
                odds = loop.tilt.count_odds(Events(process).rates(tf, last, None), jumps)
        return Outcome(values, log_likelihood, odds, exposure, status, t)

    def _choose_law(self, index: UInt32[Array, " paths"]) -> tuple[PathLoop, PathKeys]:
        """The loop and the random numbers for this chunk's kind of paths."""
        loop, tilt = self.loop, self.loop.tilt
        if self.nudged is not None:
            sides = jnp.where(index & 1 == 0, 1.0, -1.0)
            process = dataclasses.replace(loop.process, nudges=self.nudged[:, None] * sides)
            tilt = tilt and tilt.switch(tilt.has_rare)
            loop = dataclasses.replace(loop, process=process, tilt=tilt)
            index |= 1
        elif tilt is not None:
            # Under `jit` it may turn out only now that no tilted path is needed.
            tilt = tilt.switch(index[0] >= _FIRST_TILTED)
            allowed = jnp.where(tilt.is_on & ~tilt.is_needed, 0, loop.max_steps)
            loop = dataclasses.replace(loop, tilt=tilt, max_steps=allowed)
        return loop, PathKeys(self.key, index)

    def _judged(self, run: ChunkRun, cost: Float[Array, " paths"]) -> Failure:
        failure, too_long = (
            failure_of(self.loop, run, self.x0, ~jnp.isfinite(cost)),
            self._too_long(run),
        )
        # A step that is too long explains an overflow, and nothing else.
        has_own_cause = (failure.status != 0) & (failure.status != Status.OVERFLOW)
        return too_long.unless((too_long.status == 0) | has_own_cause, failure)

    def _too_long(self, run: ChunkRun) -> Failure:
        """A failure if the steps were too long for these paths."""
        loop, sums = self.loop, run.notes.watched.sums()
        is_bad = watch.instability(sums, self.guide is None)
        if self.guide is not None:
            by_bin, overall = self.guide.roughness(loop, sums)
            is_bad |= (overall > _TOO_ROUGH * watch.TOLERANCE) & (by_bin == by_bin.max())
        status = jnp.where(jnp.any(is_bad), Status.STEP_TOO_LONG.value, 0).astype(jnp.int32)
        return Failure(
            status, loop.grid.bin_edges()[jnp.argmax(is_bad)], run.chunk.paths.point.x[:, 0]
        )


def number_tilted(count: int) -> UInt32[np.ndarray, " count"]:
    """The indices of so many tilted paths."""
    return _FIRST_TILTED + np.arange(count, dtype=np.uint32)


def number_pairs(count: int) -> UInt32[np.ndarray, " 2*count"]:
    """The indices of the paths in so many antithetic pairs."""
    return _FIRST_PAIR + np.arange(2 * count, dtype=np.uint32)


@eqx.filter_jit
@in_plain_mode
def refined(setup: Setup, t: Scalar) -> tuple[Setup, Bool[Array, ""]]:
    """The setup with shorter steps after a failure at t, and whether `max_steps` allows them.

    Rare paths may turn rough at any time, so the longest steps are shortened wherever they are.
    """
    grid = setup.loop.grid
    is_near = jnp.abs(jnp.arange(len(grid.longest)) - grid.bin_of(t - setup.clock.t0)) <= 1
    grid = grid.with_limits(jnp.minimum(grid.longest / (1 + is_near), grid.longest.max() / 2))
    return eqx.tree_at(lambda s: s.loop.grid, setup, grid), fits(grid, setup.loop.max_steps)


def make_budget(setup: Setup, paths: int, memory: float, devices: Devices) -> Budget:
    """The memory for these paths. Raise if their result would exceed it."""
    loop = setup.loop
    m = len(setup.x0)
    saved = loop.save_count * (m + loop.process.n + 1)
    result = saved + m + _PATH_NUMBERS + (loop.variate.count if loop.variate else 0)
    working = _WORKING_COPIES * m**2 * len(regimes_of(loop.process.problem)) + 2 * saved
    states = m if setup.x0.dtype == jnp.float64 else 2 * m  # with what rounding took from them
    taped = (CHECKPOINTS + RECENT) * (states + _PATH_NUMBERS)
    if (policy := loop.solved_by_path) is not None:
        working *= policy._max_steps * len(NODES)
        taped += 4 * working
    working += _WORKING_COPIES * _PATH_NUMBERS
    numbers = result, working, taped, _TAPE_COPIES * taped
    footprint = Footprint(*(count * setup.x0.dtype.itemsize for count in numbers))
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    return Budget(paths, footprint, memory, devices, f"{paths:,} paths", remedy)


def plan_chunks(
    setup: Setup, budget: Budget, devices: Devices, reverse_mode: bool
) -> tuple[Setup, int]:
    """The setup, and the paths to run in one call."""
    paths = budget.count
    if is_accelerator(devices[0]):  # which has no cache to fit, and is idle unless it is full
        chunk, recompute = budget.chunks(reverse_mode)
        return dataclasses.replace(setup, recompute=recompute), chunk
    grouped = _GROUPS * _LARGEST_CHUNK
    room = budget.most(reverse_mode)
    if not is_staged() and room >= grouped and paths > 2 * budget.workers * grouped:
        return dataclasses.replace(setup, groups=_GROUPS), grouped
    most = min(room, _LARGEST_CHUNK if paths > _FEWEST_PER_CORE else paths)
    chunk, recompute = budget.chunks(reverse_mode, most, _FEWEST_PER_CORE)
    if chunk < paths:
        chunk = min(chunk + -chunk % _VECTOR, most)
    return dataclasses.replace(setup, recompute=recompute), chunk


@eqx.filter_jit
@in_plain_mode
def finish(setup: Setup, outcome: Outcome, x0: Float[Array, "starts m"]) -> Failure:
    """The failure of all paths together, at the problem's own time."""
    setup, outcome = stop_gradient((setup, outcome))
    # Steps that are too long come last, since shorter ones cannot mend another failure.
    i = jnp.argmax((outcome.status != 0) * (2 - (outcome.status == Status.STEP_TOO_LONG)))
    failure = Failure(outcome.status[i], outcome.t[i], outcome.values["final"][i])
    failure = setup.refusal.unless(setup.refusal.status == 0, failure)
    status = jnp.where(jnp.all(jnp.isfinite(x0)), failure.status, Status.INVALID_INPUT.value)
    t = setup.clock.absolute(failure.t, setup.clock.t0 + breaks_in(setup.loop.process.problem))
    return Failure(status.astype(jnp.int32), t, failure.x)
