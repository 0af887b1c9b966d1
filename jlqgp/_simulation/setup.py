"""A simulation as a job in chunks: what the paths share, and what became of them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jlqgp._backend.map_batch import even_chunk, refuse_beyond
from jlqgp._common.status import Status
from jlqgp._ode.breaks import inside, resolution
from jlqgp._ode.dense import NODES
from jlqgp._ode.driver import within
from jlqgp._problem.coefficients import Scalar, breaks_in, in_order
from jlqgp._problem.regimes import Regimes, members
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy

from .path_loop import Ensemble, Lookup, Runner
from .process import Process, Regime
from .step import Course, longest_steps

# The most paths that run side by side, and the fewest that are worth a core of their own.
_CHUNK, _FEWEST = 1024, 256
_PATH_NUMBERS = 12  # in a result, beside its states and controls
_WORKING_COPIES = 16


class Job(eqx.Module):
    """Runs a chunk of paths, given by their numbers and, unless they share `x0`, their starts."""

    runner: Runner
    x0: Float[Array, " m"]
    regime: Regime
    key: PRNGKeyArray
    legal: Bool[Array, ""]
    solved: Bool[Array, ""]
    numbers: int = eqx.field(static=True)  # that a path holds at a time
    recompute: bool = eqx.field(static=True, default=False)  # the chunk, in reverse mode

    def __call__(self, starts: tuple[Array, Array | None]) -> Ensemble:
        def run(index: Array, x0: Array | None) -> Ensemble:
            keys = jax.vmap(jax.random.fold_in, (None, 0))(self.key, index)
            x0 = jnp.broadcast_to(self.x0, (len(index), len(self.x0))) if x0 is None else x0
            return self.runner(x0, self.regime, keys)

        return (jax.checkpoint(run) if self.recompute else run)(*starts)


def chunk_size(job: Job, paths: int, memory: float, workers: int) -> int:
    runner, itemsize = job.runner, job.x0.dtype.itemsize
    saved = runner.times * (len(job.x0) + runner.process.n + 1)
    each = (saved + len(job.x0) + _PATH_NUMBERS) * itemsize
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    refuse_beyond(memory, paths * each, f"{paths:,} paths", remedy)
    working = (_WORKING_COPIES * job.numbers + 2 * saved) * itemsize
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
) -> Job:
    problem = process.problem
    t0, tf = problem.t0, problem.tf
    legal = (tf > t0) & in_order(problem) & (regime >= 0) & jnp.all(jnp.isfinite(x0))
    legal &= True if ts is None else jnp.all(within(ts, t0, tf))
    legal &= True if bounds is None else jnp.all(bounds[0] <= bounds[1])
    regime, solved, pilot, reviews = jnp.maximum(regime, 0), True, policy, jnp.zeros(0)
    breaks = breaks_in((problem, policy))
    numbers = len(x0) ** 2 * len(members(problem))
    if isinstance(policy, Feedback):
        legal &= policy.covers(t0, tf)
    else:
        legal &= jnp.all(within(jnp.stack([t0, tf]), policy.problem.t0, policy.problem.tf))
        if policy.states is None:
            reviews = policy.review
            pilot = Feedback(stop_gradient(policy)._solve(stop_gradient(x0), t0), False)
            numbers *= policy._max_steps * len(NODES)
        else:
            solutions = jax.vmap(policy._solve, (0, None))(policy.states, t0)
            solved = jnp.all(solutions.ok)
            policy = pilot = Lookup(policy, solutions)
            numbers *= len(solutions.status)

    longest = _longest(*stop_gradient((process, pilot, x0)), limits[0])
    course = _course(t0, tf, breaks, reviews, ts, longest)
    # Refuse at once what cannot finish.
    allowed = jnp.where(legal & solved & (course.steps_needed() <= 1.01 * limits[1]), limits[1], 0)
    runner = Runner(process, course, policy, bounds, allowed, 0 if ts is None else len(ts))
    return Job(runner, x0, regime, key, legal, jnp.asarray(solved), numbers)


@eqx.filter_jit
def finish(
    job: Job, ensemble: Ensemble, x0: Float[Array, "starts m"]
) -> tuple[dict[str, Array], Array, Array, Scalar, Array]:
    runner, process = job.runner, job.runner.process
    problem, legal = process.problem, job.legal & jnp.all(jnp.isfinite(x0))
    t0, tf = problem.t0, problem.tf
    walkers = ensemble.walkers
    final = jax.vmap(process.final_cost, (None, 0, 0))(
        inside(tf, t0, tf), walkers.x, walkers.regime
    )
    switches = len(problem.problems) if isinstance(problem, Regimes) else 0
    jumps = walkers.events[:, : walkers.events.shape[1] - switches].astype(final.dtype)
    values = {"cost": walkers.cost + final, "final": walkers.x, "jumps": jumps, **ensemble.saved}
    status, t, x = _diagnose(*stop_gradient((runner, ensemble, values["cost"])))
    status = jnp.where(job.solved, status, Status.POLICY_FAILED)
    status = jnp.where(legal, status, Status.INVALID_INPUT).astype(jnp.int32)
    return values, walkers.log_likelihood, status, t, x


def _longest(process: Process, control: Any, x0: Array, steps: Array) -> Array:
    def jacobian(t: Scalar, regime: Regime) -> Array:
        return jax.jacfwd(lambda x: process.flow(t, x, control(t, x, regime), regime)[0])(x0)

    problem = process.problem
    regimes = jnp.arange(len(members(problem)))
    every = jax.vmap(jacobian, (None, 0))
    return longest_steps(lambda t: every(t, regimes), problem.t0, problem.tf, steps)


def _course(
    t0: Scalar, tf: Scalar, breaks: Array, reviews: Array, ts: Array | None, longest: Array
) -> Course:
    ts = jnp.zeros(0) if ts is None else ts
    ends = jnp.concatenate([breaks, reviews, ts, tf[None]])
    ends = jnp.where(ends >= tf, tf, jnp.where(ends <= t0, t0, ends))
    order = jnp.argsort(ends)
    ends = ends[order]
    # A leg of no length has no noise or jumps to stretch, so stops that coincide move together.
    apart = jnp.diff(ends, prepend=-jnp.inf) > 4 * resolution(t0, tf)
    leader = jax.lax.cummax(jnp.where(apart | (ends >= tf), jnp.arange(len(ends)), 0))
    slots = order - len(breaks) - len(reviews)
    is_review = (order >= len(breaks)) & (slots < 0)
    slots = jnp.where(slots >= 0, slots, len(ts))
    return Course(jnp.append(t0, ends[leader]), slots, is_review, longest)


def _diagnose(runner: Runner, ensemble: Ensemble, cost: Array) -> tuple[Array, Scalar, Array]:
    """The status, and the time and state of the first path that failed."""
    walkers, process = ensemble.walkers, runner.process
    broken = walkers.failed | ~jnp.isfinite(cost)
    unfinished = walkers.leg < len(runner.course.slots)
    i = jnp.argmax(2 * broken + unfinished)
    t, x = runner.course.time(walkers.leg[i], walkers.share[i]), walkers.x[i]
    regime = walkers.regime[i]
    terms = (
        process.rates(t, x, regime),
        process.flow(t, x, jnp.zeros(process.n), regime),
        process.diffusion(t, x, regime),
        process.final_cost(t, x, regime),
        () if isinstance(runner.policy, QuasiPolicy) else runner.policy(t, x, regime),
    )
    undefined = jnp.any(jnp.array([jnp.any(jnp.isnan(a)) for a in jax.tree.leaves(terms)]))
    moderate = jnp.max(jnp.abs(x)) < jnp.finfo(x.dtype).max ** 0.25
    causes = {
        Status.POLICY_FAILED: ensemble.solve_status[i] != 0,
        Status.INVALID_INPUT: broken[i] & undefined & moderate,
        Status.OVERFLOW: broken[i],
        Status.MAX_STEPS: unfinished[i],
    }
    return jnp.select(list(causes.values()), [int(cause) for cause in causes], 0), t, x
