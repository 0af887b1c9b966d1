"""What all paths share, and the work before and after their loop."""

import dataclasses
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jlqgp._backend.capture import Captured, Pure
from jlqgp._backend.kernels import compile_as_kernel
from jlqgp._backend.map_batch import even_chunk, refuse_beyond
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.tape import RECENT
from jlqgp._common.arrays import Scalar
from jlqgp._common.keys import as_threefry
from jlqgp._common.status import Status
from jlqgp._ode.dense import NODES
from jlqgp._problem.clock import Clock, OnLocalTime
from jlqgp._problem.coefficients import breaks_in, in_order
from jlqgp._problem.horizon import clamp_inside, in_horizon, resolves_pulses
from jlqgp._problem.regimes import regimes_of
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy

from . import watch
from .controller import Controller, Subdomains
from .draws import PathKeys
from .events import Events
from .flow import MIDPOINT, RALSTON
from .grid import TimeGrid
from .outcome import Failure, failure_of
from .path_loop import CHECKPOINTS, PathLoop, Run
from .process import Process
from .step_size import PILOT_PATHS, Guide, fits, linearised, piloted
from .tables import GainTable, gain_table, value_table

# The most paths that run side by side, and the fewest that are worth a core of their own.
_LARGEST_CHUNK, _FEWEST_PER_CORE = 256, 256
_PATH_NUMBERS = 12  # the numbers in a path's result, apart from its states and controls
_WORKING_COPIES = 16  # the copies of its working arrays that a running path holds
_TOO_ROUGH = 3  # times the tolerance, from which the paths overrule the pilot


class WithMemory(NamedTuple):
    """A `DynamicPolicy` whose functions have been captured."""

    functions: dict[str, Captured]
    memory: Float[Array, " k"]


Policy = Feedback | QuasiPolicy | WithMemory


class Request(eqx.Module):
    """The checked arguments of `simulate`."""

    process: Process
    policy: Policy
    x0: Float[Array, "starts m"]  # one row, or a sample of the rows
    regime: Int[Array, ""]
    key: PRNGKeyArray
    ts: Float[Array, " times"] | None
    bounds: tuple[Array, Array] | None
    dt: Scalar | None
    hold: Scalar | None
    variate: Feedback | None  # which holds a `Solution` or a `SteadyState`
    # `steps` and `max_steps`, as an array so that new values do not recompile.
    limits: Int[Array | np.ndarray, " 2"]


class Outcome(eqx.Module):
    """The results of some paths, on the first axis of each array."""

    values: dict[str, Array]  # those of `Paths`
    log_likelihood: Float[Array, " paths"]
    # These are the same for all paths of a chunk.
    status: Int[Array, " paths"]
    t: Float[Array, " paths"]  # of a failure; the path's "final" state is then that of the failure


class Setup(Pure):
    """What all paths share. Calling it runs one chunk of them.

    A chunk is given by its paths' indices, and by their starting states unless they share `x0`.
    """

    loop: PathLoop
    guide: Guide | None  # None if the user has fixed the step
    x0: Float[Array, " m"]
    regime: Int[Array, ""]
    key: PRNGKeyArray
    clock: Clock  # whose local time the loop runs in
    refusal: Failure  # what has failed before the loop, if its status is not 0
    recompute: bool = eqx.field(static=True, default=False)  # in reverse mode, to save memory

    @in_plain_mode
    def __call__(self, starts: tuple[UInt32[Array, " paths"], Array | None]) -> Outcome:
        if self.recompute:
            return jax.checkpoint(Setup._run)(self, *starts)
        return self._run(*starts)

    def _run(self, index: UInt32[Array, " paths"], x0: Float[Array, "paths m"] | None) -> Outcome:
        x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
        loop, process = self.loop, self.loop.process
        run = loop(x0.T, self.regime, PathKeys(self.key, index))
        paths, tf = run.chunk.paths, clamp_inside(loop.grid.tf, loop.grid.t0, loop.grid.tf)
        cost = run.totals.cost + process.final_cost(tf, paths.point.x, paths.regime)
        fixed = stop_gradient((self, run, cost))
        failure = compile_as_kernel(lambda: Setup._judged(*fixed), reverse_mode=False)

        jumps = run.totals.counts[: len(run.totals.counts) - Events(process).switches]
        final = jnp.where(failure.status == 0, paths.point.x.T, failure.x)
        values = {"cost": cost, "final": final, "jumps": jumps.T}
        values |= {} if run.totals.variate is None else {"variate": run.totals.variate}
        if run.saved is not None:
            cuts = np.cumsum([process.m, process.n, 1])
            x, u, regime, memory = jnp.split(jnp.moveaxis(run.saved[:-1], -1, 0), cuts, axis=-1)
            values |= {"x": x, "u": u, "regime": regime[..., 0].astype(int)}
            values |= {"memory": memory} if memory.size else {}
        status, t = (jnp.full(len(index), x) for x in (failure.status, failure.t))
        return Outcome(values, run.totals.log_likelihood, status, t)

    def _judged(self, run: Run, cost: Float[Array, " paths"]) -> Failure:
        failure, too_long = failure_of(self.loop, run, ~jnp.isfinite(cost)), self._too_long(run)
        # A step that is too long explains an overflow, and nothing else.
        has_own_cause = (failure.status != 0) & (failure.status != Status.OVERFLOW)
        return too_long.unless((too_long.status == 0) | has_own_cause, failure)

    def _too_long(self, run: Run) -> Failure:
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


@eqx.filter_jit
@in_plain_mode
def prepare(request: Request) -> Setup:
    """Check the traced arguments, solve what all paths can share, and lay out the time grid."""
    problem, (steps, max_steps) = request.process.problem, request.limits
    is_valid, clock, breaks = _is_valid(request), Clock(problem.t0, problem.tf), breaks_in(problem)
    # From here on, all times are local.
    process = dataclasses.replace(request.process, problem=clock.local(problem))
    t0, tf, x0, regime = (
        process.problem.t0,
        process.problem.tf,
        request.x0,
        jnp.maximum(request.regime, 0),
    )
    policy = _on_clock(request.policy, clock, breaks)
    controller, solved = _controller(policy, request.bounds, t0)
    by_path = policy if isinstance(policy, QuasiPolicy) and policy.states is None else None
    variate = request.variate and value_table(
        stop_gradient(request.variate.on_clock(clock, breaks).law)
    )
    ts = None if request.ts is None else request.ts - clock.t0
    longest = (tf - t0) / steps if request.dt is None else request.dt
    reviews = jnp.zeros(0) if by_path is None else by_path.review
    grid = TimeGrid(
        (t0, tf), breaks_in((process.problem, policy)), reviews, ts, request.hold, longest
    )

    # A simulation that cannot finish is allowed no steps, so that it fails at once.
    status = jnp.where(solved, Status.OK.value, Status.POLICY_FAILED.value)
    status = jnp.where(resolves_pulses(process.problem, tf), status, Status.IMPRECISE.value)
    status = jnp.where(is_valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    rule, allowed = (
        RALSTON if request.dt is None else MIDPOINT,
        jnp.where(status == 0, max_steps, 0),
    )
    loop = PathLoop(
        process, grid, controller, by_path, variate, allowed, rule, 0 if ts is None else len(ts)
    )
    key, guide = as_threefry(request.key), None
    refusal = Failure(status, *stop_gradient((t0, x0[0])))
    too_many = dataclasses.replace(refusal, status=jnp.int32(Status.MAX_STEPS))
    if request.dt is None:
        limits, guide, too_many = _chosen_steps(*stop_gradient((loop, x0)), regime, key, too_many)
        grid = grid.with_limits(limits)
    refusal = refusal.unless((status == 0) & ~fits(grid, max_steps), too_many)
    loop = dataclasses.replace(
        loop, grid=grid, max_steps=jnp.where(refusal.status == 0, max_steps, 0)
    )
    return Setup(loop, guide, x0[0], regime, key, clock, refusal)


def _is_valid(request: Request) -> Bool[Array, ""]:
    problem, policy = request.process.problem, request.policy
    t0, tf = problem.t0, problem.tf
    checks = [tf > t0, in_order(problem), request.regime >= 0, jnp.isfinite(request.x0)]
    checks += [] if request.ts is None else [in_horizon(request.ts, t0, tf)]
    checks += [] if request.bounds is None else [request.bounds[0] <= request.bounds[1]]
    checks += [(x > 0) & jnp.isfinite(x) for x in (request.dt, request.hold) if x is not None]
    checks += [x.covers(t0, tf) for x in (policy, request.variate) if isinstance(x, Feedback)]
    if isinstance(policy, QuasiPolicy):
        checks.append(in_horizon(jnp.stack([t0, tf]), policy.problem.t0, policy.problem.tf))
    return jnp.all(jnp.concatenate([jnp.ravel(check) for check in checks]))


def _on_clock(policy: Policy, clock: Clock, breaks: Float[Array, " breaks"]) -> Policy:
    if isinstance(policy, WithMemory):
        functions = {name: OnLocalTime(f, clock, breaks) for name, f in policy.functions.items()}
        return policy._replace(functions=functions)
    return (
        policy.on_clock(clock, breaks) if isinstance(policy, Feedback) else policy._on_clock(clock)
    )


def _controller(
    policy: Policy, bounds: tuple[Array, Array] | None, t0: Scalar
) -> tuple[Controller, Array | bool]:
    """The policy in the loop's form, and whether all that it needs could be solved."""
    if isinstance(policy, WithMemory):
        return Controller(None, dict(policy.functions), policy.memory, bounds), True
    if isinstance(policy, Feedback):
        if isinstance(policy.law, OnLocalTime | Captured):
            return Controller(None, {"control": policy.law}, None, bounds), True
        return Controller(gain_table(policy.law), {}, None, bounds), True
    if policy.states is None:  # Each path has gains of its own.
        return Controller(None, {}, None, bounds), True
    solutions = jax.vmap(policy._solve, (0, None))(policy.states, t0)
    gains = Subdomains(policy, jax.vmap(GainTable)(solutions))
    return Controller(gains, {}, None, bounds), jnp.all(solutions.ok)


def _chosen_steps(
    loop: PathLoop,
    x0: Float[Array, "starts m"],
    regime: Array,
    key: PRNGKeyArray,
    too_many: Failure,
) -> tuple[Array, Guide, Failure]:
    """The limits on steps, and the failure to report if they ask for too many."""
    if (policy := loop.solved_by_path) is not None:
        # A pilot would compile the solver a second time, so the paths alone are watched.
        frozen = gain_table(policy._solve(x0[0], loop.grid.t0))
        controller = dataclasses.replace(loop.controller, gains=frozen)
        return *linearised(loop.process, controller, loop.grid, x0[0]), too_many
    limits, guide = linearised(loop.process, loop.controller, loop.grid, x0[0])
    loop = dataclasses.replace(loop, grid=loop.grid.with_limits(limits))
    return piloted(loop, guide, jnp.resize(x0, (PILOT_PATHS, x0.shape[1])).T, regime, key)


@eqx.filter_jit
@in_plain_mode
def refined(setup: Setup) -> tuple[Setup, Bool[Array, ""]]:
    """The setup with every step halved, and whether `max_steps` allows that."""
    grid = setup.loop.grid.with_limits(setup.loop.grid.longest / 2)
    return eqx.tree_at(lambda s: s.loop.grid, setup, grid), fits(grid, setup.loop.max_steps)


def chunked(
    setup: Setup, paths: int, memory: float, workers: int, staged: bool
) -> tuple[Setup, int]:
    """The setup, and how many paths to run side by side. Raise if the result would exceed `memory`."""
    loop, itemsize, m = setup.loop, setup.x0.dtype.itemsize, len(setup.x0)
    saved = loop.save_count * (m + loop.process.n + 1)
    result_bytes = (saved + m + _PATH_NUMBERS) * itemsize
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    refuse_beyond(memory, paths * result_bytes, f"{paths:,} paths", remedy)
    regimes = len(regimes_of(loop.process.problem))
    carried, working = m + _PATH_NUMBERS, _WORKING_COPIES * m**2 * regimes + 2 * saved
    if (policy := loop.solved_by_path) is not None:
        working *= policy._max_steps * len(NODES) * (1 + 4 * staged)
    tape_bytes = staged * (CHECKPOINTS + RECENT) * carried * itemsize
    room = min(memory - paths * result_bytes, 2**62) // (
        workers * (working * itemsize + tape_bytes)
    )
    most = min(max(int(room), 1), _LARGEST_CHUNK)
    chunk = even_chunk(paths, most, min(workers, math.ceil(paths / _FEWEST_PER_CORE)))
    # Reverse mode keeps every chunk's tape if they all fit in a small part of the memory.
    recompute = chunk < paths and paths * tape_bytes > memory / 4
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
