"""A simulation as work in chunks: what the paths share, and what became of them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jlqgp._backend.map_batch import even_chunk, refuse_beyond
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status
from jlqgp._ode.dense import NODES
from jlqgp._problem.coefficients import breaks_in, in_order
from jlqgp._problem.horizon import clamp_inside, in_horizon, time_resolution
from jlqgp._problem.regimes import Regimes, regimes_of
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy

from .path_loop import PathChunk, PathLoop, SubdomainTable
from .process import Process, Regime
from .step import TimeGrid, longest_steps

# The most paths that run side by side, and the fewest that are worth a core of their own.
_CHUNK, _FEWEST = 1024, 256
_PATH_NUMBERS = 12  # in a result, beside its states and controls
_WORKING_COPIES = 16


class Setup(eqx.Module):
    """Runs a chunk of paths, given by their numbers and, unless they share `x0`, their starts."""

    loop: PathLoop
    x0: Float[Array, " m"]
    regime: Regime
    key: PRNGKeyArray
    legal: Bool[Array, ""]
    solved: Bool[Array, ""]
    numbers: int = eqx.field(static=True)  # that a path holds at a time
    recompute: bool = eqx.field(static=True, default=False)  # the chunk, in reverse mode

    def __call__(self, starts: tuple[Array, Array | None]) -> PathChunk:
        def run(index: Array, x0: Array | None) -> PathChunk:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, index)
            x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
            return self.loop(x0, self.regime, keys)

        return (jax.checkpoint(run) if self.recompute else run)(*starts)


def chunk_size(setup: Setup, paths: int, memory: float, workers: int) -> int:
    loop, itemsize = setup.loop, setup.x0.dtype.itemsize
    saved = loop.times * (len(setup.x0) + loop.process.n + 1)
    each = (saved + len(setup.x0) + _PATH_NUMBERS) * itemsize
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    refuse_beyond(memory, paths * each, f"{paths:,} paths", remedy)
    working = (_WORKING_COPIES * setup.numbers + 2 * saved) * itemsize
    most = min(max(int(min(memory - paths * each, 2**62) // (workers * working)), 1), _CHUNK)
    return even_chunk(paths, most, min(workers, math.ceil(paths / _FEWEST)))


@eqx.filter_jit
def prepare(
    process: Process,
    policy: Any,
    x0: Float[Array, " m"],
    regime: Regime,
    key: PRNGKeyArray,
    ts: Float[Array, " times"] | None,
    bounds: tuple[Array, Array] | None,
    limits: Any,
) -> Setup:
    problem = process.problem
    t0, tf = problem.t0, problem.tf
    legal = (tf > t0) & in_order(problem) & (regime >= 0) & jnp.all(jnp.isfinite(x0))
    legal &= True if ts is None else jnp.all(in_horizon(ts, t0, tf))
    legal &= True if bounds is None else jnp.all(bounds[0] <= bounds[1])
    regime, solved, pilot, reviews = jnp.maximum(regime, 0), True, policy, jnp.zeros(0)
    breaks = breaks_in((problem, policy))
    numbers = len(x0) ** 2 * len(regimes_of(problem))
    if isinstance(policy, Feedback):
        legal &= policy.covers(t0, tf)
    else:
        legal &= jnp.all(in_horizon(jnp.stack([t0, tf]), policy.problem.t0, policy.problem.tf))
        if policy.states is None:
            reviews = policy.review
            pilot = Feedback(stop_gradient(policy)._solve(stop_gradient(x0), t0), False)
            numbers *= policy._max_steps * len(NODES)
        else:
            solutions = jax.vmap(policy._solve, (0, None))(policy.states, t0)
            solved = jnp.all(solutions.ok)
            policy = pilot = SubdomainTable(policy, solutions)
            numbers *= len(solutions.status)

    longest = _longest(*stop_gradient((process, pilot, x0)), limits[0])
    grid = _course(t0, tf, breaks, reviews, ts, longest)
    # Refuse at once what cannot finish.
    allowed = jnp.where(legal & solved & (grid.steps_needed() <= 1.01 * limits[1]), limits[1], 0)
    loop = PathLoop(process, grid, policy, bounds, allowed, 0 if ts is None else len(ts))
    return Setup(loop, x0, regime, key, legal, jnp.asarray(solved), numbers)


@eqx.filter_jit
def finish(
    setup: Setup, chunk_state: PathChunk, x0: Float[Array, "starts m"]
) -> tuple[dict[str, Array], Array, Array, Scalar, Array]:
    loop, process = setup.loop, setup.loop.process
    problem, legal = process.problem, setup.legal & jnp.all(jnp.isfinite(x0))
    t0, tf = problem.t0, problem.tf
    states = chunk_state.states
    final = jax.vmap(process.final_cost, (None, 0, 0))(
        clamp_inside(tf, t0, tf), states.x, states.regime
    )
    switches = len(problem.problems) if isinstance(problem, Regimes) else 0
    jumps = states.events[:, : states.events.shape[1] - switches].astype(final.dtype)
    values = {"cost": states.cost + final, "final": states.x, "jumps": jumps, **chunk_state.saved}
    status, t, x = _diagnose(*stop_gradient((loop, chunk_state, values["cost"])))
    status = jnp.where(setup.solved, status, Status.POLICY_FAILED)
    status = jnp.where(legal, status, Status.INVALID_INPUT).astype(jnp.int32)
    return values, states.log_likelihood, status, t, x


def _longest(process: Process, control: Any, x0: Array, steps: Array) -> Array:
    def jacobian(t: Scalar, regime: Regime) -> Array:
        return jax.jacfwd(lambda x: process.flow(t, x, control(t, x, regime), regime)[0])(x0)

    problem = process.problem
    regimes = jnp.arange(len(regimes_of(problem)))
    every = jax.vmap(jacobian, (None, 0))
    return longest_steps(lambda t: every(t, regimes), problem.t0, problem.tf, steps)


def _course(
    t0: Scalar, tf: Scalar, breaks: Array, reviews: Array, ts: Array | None, longest: Array
) -> TimeGrid:
    ts = jnp.zeros(0) if ts is None else ts
    ends = jnp.concatenate([breaks, reviews, ts, tf[None]])
    ends = jnp.where(ends >= tf, tf, jnp.where(ends <= t0, t0, ends))
    order = jnp.argsort(ends)
    ends = ends[order]
    # A leg of no length has no noise or jumps to stretch, so stops that coincide move together.
    apart = jnp.diff(ends, prepend=-jnp.inf) > 4 * time_resolution(t0, tf)
    leader = jax.lax.cummax(jnp.where(apart | (ends >= tf), jnp.arange(len(ends)), 0))
    slots = order - len(breaks) - len(reviews)
    is_review = (order >= len(breaks)) & (slots < 0)
    slots = jnp.where(slots >= 0, slots, len(ts))
    return TimeGrid(jnp.append(t0, ends[leader]), slots, is_review, longest)


def _diagnose(loop: PathLoop, chunk_state: PathChunk, cost: Array) -> tuple[Array, Scalar, Array]:
    """The status, and the time and state of the first path that failed."""
    states, process = chunk_state.states, loop.process
    broken = states.failed | ~jnp.isfinite(cost)
    unfinished = states.leg < len(loop.grid.slots)
    i = jnp.argmax(2 * broken + unfinished)
    t, x = loop.grid.time(states.leg[i], states.share[i]), states.x[i]
    regime = states.regime[i]
    terms = (
        process.rates(t, x, regime),
        process.flow(t, x, jnp.zeros(process.n), regime),
        process.diffusion(t, x, regime),
        process.final_cost(t, x, regime),
        () if isinstance(loop.policy, QuasiPolicy) else loop.policy(t, x, regime),
    )
    undefined = jnp.any(jnp.array([jnp.any(jnp.isnan(a)) for a in jax.tree.leaves(terms)]))
    moderate = jnp.max(jnp.abs(x)) < jnp.finfo(x.dtype).max ** 0.25
    causes = {
        Status.POLICY_FAILED: chunk_state.solve_status[i] != 0,
        Status.INVALID_INPUT: broken[i] & undefined & moderate,
        Status.OVERFLOW: broken[i],
        Status.MAX_STEPS: unfinished[i],
    }
    return jnp.select(list(causes.values()), [int(cause) for cause in causes], 0), t, x
