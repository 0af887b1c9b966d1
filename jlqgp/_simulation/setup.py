"""Before and after the loop: what all paths share, the size of a chunk, and the outcome."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jlqgp._backend.capture import Pure
from jlqgp._backend.map_batch import even_chunk, refuse_beyond
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.keys import as_threefry
from jlqgp._common.status import Status
from jlqgp._ode.dense import NODES
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in, in_order
from jlqgp._problem.horizon import clamp_inside, in_horizon, resolves_pulses, time_resolution
from jlqgp._problem.regimes import Regimes, regimes_of
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy

from .path_loop import PathChunk, PathLoop, SubdomainTable
from .process import Process, Regime
from .step import Control, TimeGrid, longest_steps

# The most paths that run side by side, and the fewest that are worth a core of their own.
_LARGEST_CHUNK, _FEWEST_PER_CORE = 1024, 256
_PATH_NUMBERS = 12  # the numbers in a path's result, apart from its states and controls
_WORKING_COPIES = 16  # the copies of its working arrays that a running path holds


class Setup(Pure):
    """What all paths share. Calling it runs one chunk of them.

    A chunk is given by its paths' indices, and by their starting states unless they share `x0`.
    """

    loop: PathLoop
    x0: Float[Array, " m"]
    regime: Regime
    key: PRNGKeyArray
    clock: Clock  # whose local time the loop runs in
    refusal: Int[Array, ""]  # the status of what has failed before the loop, or 0
    working_size: int = eqx.field(static=True)  # the numbers in one path's working arrays
    recompute: bool = eqx.field(static=True, default=False)  # in reverse mode, to save memory

    @in_plain_mode
    def __call__(self, starts: tuple[Array, Array | None]) -> PathChunk:
        def run(index: Array, x0: Array | None) -> PathChunk:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, index)
            x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
            return self.loop(x0, self.regime, keys)

        return (jax.checkpoint(run) if self.recompute else run)(*starts)


def chunk_size(setup: Setup, paths: int, memory: float, worker_count: int) -> int:
    """How many paths to run side by side. Raise if the result would exceed `memory`."""
    loop, itemsize = setup.loop, setup.x0.dtype.itemsize
    saved = loop.save_count * (len(setup.x0) + loop.process.n + 1)
    result_bytes = (saved + len(setup.x0) + _PATH_NUMBERS) * itemsize
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    refuse_beyond(memory, paths * result_bytes, f"{paths:,} paths", remedy)
    working_bytes = (_WORKING_COPIES * setup.working_size + 2 * saved) * itemsize
    most = min(
        max(int(min(memory - paths * result_bytes, 2**62) // (worker_count * working_bytes)), 1),
        _LARGEST_CHUNK,
    )
    return even_chunk(paths, most, min(worker_count, math.ceil(paths / _FEWEST_PER_CORE)))


@eqx.filter_jit
@in_plain_mode
def prepare(
    process: Process,
    policy: Feedback | QuasiPolicy,
    x0: Float[Array, " m"],
    regime: Regime,
    key: PRNGKeyArray,
    ts: Float[Array, " times"] | None,
    bounds: tuple[Array, Array] | None,
    limits: Int[Array, " 2"] | np.ndarray,
) -> Setup:
    """Check the traced arguments, lay out the time grid, and solve what all paths can share.

    `limits` holds `simulate`'s `steps` and `max_steps`, as an array so that new values do not
    recompile.
    """
    problem = process.problem
    t0, tf = problem.t0, problem.tf
    is_valid = (tf > t0) & in_order(problem) & (regime >= 0) & jnp.all(jnp.isfinite(x0))
    is_valid &= True if ts is None else jnp.all(in_horizon(ts, t0, tf))
    is_valid &= True if bounds is None else jnp.all(bounds[0] <= bounds[1])
    if isinstance(policy, Feedback):
        is_valid &= policy.covers(t0, tf)
    else:
        is_valid &= jnp.all(in_horizon(jnp.stack([t0, tf]), policy.problem.t0, policy.problem.tf))

    # From here on, all times are local.
    clock = Clock(t0, tf)
    if isinstance(policy, Feedback):
        policy = policy.on_clock(clock, breaks_in(problem))
    else:
        policy = policy._on_clock(clock)
    problem, ts = clock.local(problem), None if ts is None else ts - clock.t0
    process, t0, tf = Process(problem, process.n), problem.t0, problem.tf
    regime, solved, reviews = jnp.maximum(regime, 0), True, jnp.zeros(0)
    path_policy: Feedback | SubdomainTable | QuasiPolicy = policy
    breaks = breaks_in((problem, policy))
    working_size = len(x0) ** 2 * len(regimes_of(problem))
    # The pilot is the feedback whose closed loop sets the step sizes.
    if isinstance(policy, Feedback):
        pilot = policy
    elif policy.states is None:
        reviews = policy.review
        pilot = Feedback(stop_gradient(policy)._solve(stop_gradient(x0), t0))
        working_size *= policy._max_steps * len(NODES)
    else:
        solutions = jax.vmap(policy._solve, (0, None))(policy.states, t0)
        solved = jnp.all(solutions.ok)
        path_policy = pilot = SubdomainTable(policy, solutions)
        working_size *= len(solutions.status)

    longest = _step_limits(*stop_gradient((process, pilot, x0)), limits[0])
    grid = _time_grid(t0, tf, breaks, reviews, ts, longest)
    # A simulation that cannot finish is allowed no steps, so that it fails at once.
    refusal = jnp.where(solved, Status.OK.value, Status.POLICY_FAILED.value)
    refusal = jnp.where(resolves_pulses(problem, tf), refusal, Status.IMPRECISE.value)
    refusal = jnp.where(is_valid, refusal, Status.INVALID_INPUT.value)
    has_room = grid.steps_needed() <= 1.01 * limits[1].astype(t0.dtype)
    allowed = jnp.where((refusal == 0) & has_room, limits[1], 0)
    loop = PathLoop(process, grid, path_policy, bounds, allowed, 0 if ts is None else len(ts))
    return Setup(loop, x0, regime, as_threefry(key), clock, refusal, working_size)


@eqx.filter_jit
@in_plain_mode
def finish(
    setup: Setup, chunk: PathChunk, x0: Float[Array, "starts m"]
) -> tuple[dict[str, Array], Array, Array, Scalar, Array]:
    """The values of `Paths`, their log-likelihoods, the status, and a failure's time and state."""
    loop, process = setup.loop, setup.loop.process
    problem = process.problem
    t0, tf = problem.t0, problem.tf
    states = chunk.states
    final = jax.vmap(process.final_cost, (None, 0, 0))(
        clamp_inside(tf, t0, tf), states.x, states.regime
    )
    switches = len(problem.problems) if isinstance(problem, Regimes) else 0
    jumps = states.events[:, : states.events.shape[1] - switches].astype(final.dtype)
    values = {"cost": states.cost + final, "final": states.x, "jumps": jumps, **chunk.saved}
    status, t, x = _diagnose(*stop_gradient((loop, chunk, values["cost"])))
    status = jnp.where(setup.refusal == 0, status, setup.refusal)
    status = jnp.where(jnp.all(jnp.isfinite(x0)), status, Status.INVALID_INPUT.value)
    t = setup.clock.absolute(t, setup.clock.t0 + breaks_in(problem))
    return values, states.log_likelihood, status.astype(jnp.int32), t, x


def _step_limits(process: Process, control: Control, x0: Array, steps: Array) -> Array:
    """The longest steps along the horizon, from the closed loop linearised at x0."""

    def jacobian(t: Scalar, regime: Regime) -> Array:
        return jax.jacfwd(lambda x: process.flow(t, x, control(t, x, regime), regime)[0])(x0)

    problem = process.problem
    regimes = jnp.arange(len(regimes_of(problem)))
    every = jax.vmap(jacobian, (None, 0))
    return longest_steps(lambda t: every(t, regimes), problem.t0, problem.tf, steps)


def _time_grid(
    t0: Scalar, tf: Scalar, breaks: Array, reviews: Array, ts: Array | None, longest: Array
) -> TimeGrid:
    """Cut the horizon into intervals at the breaks, the reviews and the saved times."""
    ts = jnp.zeros(0) if ts is None else ts
    ends = jnp.concatenate([breaks, reviews, ts, tf[None]])
    ends = jnp.where(ends >= tf, tf, jnp.where(ends <= t0, t0, ends))
    order = jnp.argsort(ends)
    ends = ends[order]
    # An interval of no length has no noise or jumps to stretch. So edges that coincide all take the
    # value, and with it the derivative, of the first of them.
    apart = jnp.diff(ends, prepend=-jnp.inf) > 4 * time_resolution(t0, tf)
    first_of_group = jax.lax.cummax(jnp.where(apart | (ends >= tf), jnp.arange(len(ends)), 0))
    # An edge's place in the list above tells whether it is a break, a review or a saved time.
    slots = order - len(breaks) - len(reviews)
    is_review = (order >= len(breaks)) & (slots < 0)
    slots = jnp.where(slots >= 0, slots, len(ts))
    return TimeGrid(jnp.append(t0, ends[first_of_group]), slots, is_review, longest)


def _diagnose(loop: PathLoop, chunk: PathChunk, cost: Array) -> tuple[Array, Scalar, Array]:
    """The status, and the time and state of the first path that failed."""
    states, process = chunk.states, loop.process
    broken = states.failed | ~jnp.isfinite(cost)
    unfinished = states.interval < len(loop.grid.slots)
    # A broken path is reported before one that only ran out of steps.
    i = jnp.argmax(2 * broken + unfinished)
    t, x = loop.grid.time(states.interval[i], states.fraction[i]), states.x[i]
    regime = states.regime[i]
    terms = (
        process.rates(t, x, regime),
        process.flow(t, x, jnp.zeros(process.n), regime),
        process.diffusion(t, x, regime),
        process.final_cost(t, x, regime),
        () if isinstance(loop.policy, QuasiPolicy) else loop.policy(t, x, regime),
    )
    undefined = jnp.any(jnp.array([jnp.any(jnp.isnan(a)) for a in jax.tree.leaves(terms)]))
    # NaN at a state of moderate size is the fault of a coefficient or the policy, and no overflow.
    moderate = jnp.max(jnp.abs(x)) < jnp.finfo(x.dtype).max ** 0.25
    causes = {
        Status.POLICY_FAILED: chunk.solve_status[i] != 0,
        Status.INVALID_INPUT: broken[i] & undefined & moderate,
        Status.OVERFLOW: broken[i],
        Status.MAX_STEPS: unfinished[i],
    }
    return jnp.select(list(causes.values()), [int(cause) for cause in causes], 0), t, x
