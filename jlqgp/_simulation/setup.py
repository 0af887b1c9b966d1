"""What all paths share, how they are split into chunks, and the outcome of them all."""

import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jlqgp._backend.accelerator import Devices, is_accelerator
from jlqgp._backend.chunks import Budget, Footprint
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.loops import map_unless_one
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
from jlqgp._problem.regimes import groups_of

from . import watch
from .draws import PathKeys
from .events import Events
from .outcome import Failure, failure_of
from .path_loop import CHECKPOINTS, ChunkRun, Group, PathLoop
from .step_size import Guide, fits

# The paths that run side by side on a CPU: the most whose states take so few bytes that a few such
# arrays fit its first cache. With a power of two, their rows would all compete for the same lines.
_WIDTHS, _STATE_BYTES = (240, 176, 112), 11 * 2**10
_FEWEST_PER_CORE = 256  # paths, up to which they are not worth splitting
_PER_CALL = 960  # paths, in several chunks, for so many paths that starting each call would be felt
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
    """What all paths share. Calling it runs `chunks` chunks of them in turn.

    The paths are given by their indices, and by their starting states unless they share `x0`.
    Those of a chunk are all the user's, or all tilted, or all in pairs.
    """

    loop: PathLoop
    guide: Guide | None  # None if the user has fixed the step
    x0: Float[Array, " m"]
    regime: Int[Array, ""]
    key: PRNGKeyArray
    clock: Clock  # whose local time the loop runs in
    refusal: Failure  # what has failed before the loop, if its status is not 0
    nudged: Bool[Array, " jumps"] | None = None  # for pairs, the jumps whose marks they nudge
    recompute: bool = eqx.field(static=True, default=False)  # in reverse mode, to save memory

    @in_plain_mode
    def __call__(self, starts: tuple[UInt32[Array, " paths"], Array | None]) -> Outcome:
        return (jax.checkpoint(Setup._run) if self.recompute else Setup._run)(self, *starts)

    def _run(self, index: UInt32[Array, " paths"], x0: Float[Array, "paths m"] | None) -> Outcome:
        x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
        groups = self._form_groups(index.reshape(self.chunks, -1))
        runs = self.loop(x0.reshape(self.chunks, -1, len(self.x0)).mT, self.regime, groups)
        outcome = map_unless_one(lambda own: self._conclude(*own), (runs, groups))
        return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), outcome)

    def _conclude(self, run: ChunkRun, group: Group) -> Outcome:
        """The outcome of one chunk, with its final costs."""
        loop, keys, is_idle = self.loop, group.keys, group.is_idle
        process = dataclasses.replace(loop.process, dice=keys.for_gradient(run.chunk.cursor.number))
        paths, tf = run.chunk.paths, clamp_inside(loop.grid.tf, loop.grid.t0, loop.grid.tf)
        last = paths.point.x
        if self.chunks > 1 or loop.tilt is not None:
            # The final cost of an idle chunk may have no finite slope.
            process, last = stop_gradient_if(is_idle, (process, last))
        cost = run.totals.cost + paths.point.discounted(process.final_cost(tf, last, paths.regime))
        fixed = stop_gradient((self, run, cost))
        failure = compile_as_kernel(lambda: Setup._judged(*fixed), reverse_mode=False)

        jumps = run.totals.counts
        final = jnp.where(failure.status == 0, paths.point.x.T, failure.x)
        values = {"cost": cost, "final": final, "jumps": jumps.T}
        values |= {} if run.totals.variate is None else {"variate": run.totals.variate.T}
        if run.saved is not None:
            cuts = np.cumsum([process.m, process.n, 1])
            x, u, regime, memory = jnp.split(jnp.moveaxis(run.saved[:-1], -1, 0), cuts, axis=-1)
            values |= {"x": x, "u": u, "regime": regime[..., 0].astype(int)}
            values |= {"memory": memory} if memory.size else {}
        status, t = (jnp.full(len(cost), x) for x in (failure.status * ~is_idle, failure.t))
        log_likelihood, exposure = run.totals.log_likelihood, None
        odds = paths.odds
        if loop.tilt is not None:
            exposure = stop_gradient(log_likelihood)
            log_likelihood -= exposure
            if odds is None:
                odds = loop.tilt.count_odds(Events(process).rates(tf, last, None), jumps)
        return Outcome(values, log_likelihood, odds, exposure, status, t)

    def _form_groups(self, index: UInt32[Array, "chunks paths"]) -> Group:
        """The law and the random numbers of each chunk, by its kind of paths."""
        tilt, first = self.loop.tilt, index[:, 0]
        # Copies of the last path fill up the last call, and a chunk of nothing else takes no step.
        is_idle = jnp.append(False, first[1:] == index[:-1, -1])
        is_tilted, nudges = jnp.zeros_like(is_idle), None
        if self.nudged is not None:
            nudges = self.nudged[:, None] * jnp.where(index[:, None] & 1 == 0, 1.0, -1.0)
            is_tilted |= tilt is not None and tilt.has_rare
            index |= 1
        elif tilt is not None:
            is_tilted = first >= _FIRST_TILTED
            # Under `jit` it may turn out only now that no tilted path is needed.
            is_idle |= is_tilted & ~tilt.is_needed
        return Group(PathKeys(self.key, index), is_tilted, is_idle, nudges)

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
    columns = loop.channel_count
    result = saved + m + columns + _PATH_NUMBERS + (loop.variate.count if loop.variate else 0)
    working = (
        _WORKING_COPIES * m**2 * len(groups_of(loop.process.problem)) + 2 * saved + 4 * columns
    )
    states = m if setup.x0.dtype == jnp.float64 else 2 * m  # with what rounding took from them
    taped = (CHECKPOINTS + RECENT) * (states + _PATH_NUMBERS)
    if (policy := loop.solved_by_path) is not None:
        working *= policy._max_steps * len(NODES)
        taped += 4 * working
    working += _WORKING_COPIES * _PATH_NUMBERS
    numbers = result, working, taped, _TAPE_COPIES * (taped + saved)
    footprint = Footprint(*(count * setup.x0.dtype.itemsize for count in numbers))
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    return Budget(paths, footprint, memory, devices, f"{paths:,} paths", remedy)


def plan_chunks(
    setup: Setup, budget: Budget, devices: Devices, parts: Sequence[int], reverse_mode: bool
) -> tuple[Setup, int]:
    """The setup, and the paths in a chunk. `parts` counts the paths that may not share one."""
    paths = budget.count
    room = budget.most(reverse_mode)
    fitting = (w for w in _WIDTHS if w * setup.x0.size * setup.x0.dtype.itemsize <= _STATE_BYTES)
    width = next(fitting, _WIDTHS[-1])
    if is_accelerator(devices[0]):  # which has no cache to fit, and is idle unless it is full
        chunk, recompute = budget.chunks(reverse_mode)
    elif not is_staged() and room >= _PER_CALL and paths > 2 * budget.workers * _PER_CALL:
        return dataclasses.replace(setup, chunks=_PER_CALL // width), width
    else:
        most = min(room, width if paths > _FEWEST_PER_CORE else paths)
        chunk, recompute = budget.chunks(reverse_mode, most, _FEWEST_PER_CORE)
        if chunk < paths:
            chunk = min(chunk + -chunk % _VECTOR, most)
    if is_staged() and reverse_mode and not recompute:  # A device's chunks then share one tape.
        count = sum(math.ceil(part / chunk) for part in parts)
        return dataclasses.replace(setup, chunks=math.ceil(count / len(devices))), chunk
    return dataclasses.replace(setup, recompute=True) if recompute else setup, chunk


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
