"""Simulate a problem under a policy."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from ._arrays import as_array, is_staged, known
from ._checks import check_count, check_key, check_shape, check_values
from ._chunks import (
    MEMORY,
    Progress,
    check_budget,
    even_chunk,
    map_batch,
    refuse_beyond,
)
from ._coefficients import Scalar, breaks_in, in_order
from ._dense import NODES
from ._devices import as_devices, workers
from ._ensemble import Ensemble, Lookup, Runner
from ._explain import explained
from ._paths import Paths
from ._policy import Feedback, as_feedback
from ._process import Process, Regime
from ._quasi import QuasiPolicy
from ._regimes import AnyProblem, Regimes, as_regime, frozen_at, members, sizes_of
from ._status import Status, nan_unless_ok
from ._timeline import inside, resolution
from ._trajectory import times_within, within
from ._walk import Course, longest_steps

# The most paths that run side by side, and the fewest that are worth a core of their own.
_CHUNK, _FEWEST = 1024, 256
_PATH_NUMBERS = 12  # in a result, beside its states and controls
_WORKING_COPIES = 16
_MESSAGES = {
    Status.INVALID_INPUT: "At t = {t} a rate or the control is not a number, or x0, regime, ts or "
    "bounds is out of range. Check that the policy was solved over the whole horizon, and that "
    "a subdomain is a row of states.",
    Status.OVERFLOW: "A path overflowed or became NaN just after t = {t}. If the system is stable "
    "there, raise steps; otherwise check the policy and the functions of the state.",
    Status.MAX_STEPS: "A path needs more than max_steps steps, and reached t = {t}: the closed "
    "loop is fast against the horizon, or jumps are very frequent. Raise max_steps, or use "
    "jlqgp.moments.",
    Status.POLICY_FAILED: "The QuasiPolicy could not solve its problem for a state at t = {t}. "
    'Raise its max_steps or give it solver="stiff"; policy(t, x) at such a state tells the cause.',
}


def simulate(
    problem: AnyProblem,
    policy: Any,
    x0: Any,
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    ts: Any = None,
    bounds: tuple[Any, Any] | None = None,
    regime: Any = 0,
    steps: int = 100,
    max_steps: int = 100_000,
    throw: bool = True,
    memory: float = MEMORY,
    devices: Sequence[Any] | None = None,
    progress: Progress | None = None,
) -> Paths:
    """Draw paths of the true dynamics, whose coefficients see the live state.

    Args:
        problem: a `Problem` or `Regimes`. Its cost is the one that is charged.
        policy: a `Solution`, `SteadyState` or `QuasiPolicy`, or a function `(t, x) -> u`; for
            `Regimes`, `(t, x, regime) -> u`.
        x0: the state at t0, or one for each path.
        key: path i depends on this and on i alone.
        ts: times at which to save the state, the control and the regime.
        bounds: `(lower, upper)` for the control: numbers, vectors or None.
        regime: the regime at t0.
        steps: the least number of steps. Jumps, breaks and a fast closed loop add more.
        max_steps: a path that needs more steps is a failure.
        throw: whether a failure raises. If not, `ok` and `status` tell, and values are NaN.
        memory: bytes for the result and the work on it. A result that needs more is refused.
        devices, progress: as in `map_batch`.
    """
    check_budget(memory, progress)
    check_key(key)
    paths = check_count(paths, "paths")
    limits = np.array([check_count(steps, "steps"), check_count(max_steps, "max_steps")])
    x0 = as_array(x0, "x0")
    if x0.ndim == 2:
        check_shape(x0, "x0", (paths, x0.shape[1]), "one state, or a row for each path")
        check_values(x0, "x0")
    frozen, first = frozen_at(problem, x0[0] if x0.ndim == 2 else x0, "x0")
    m, n = sizes_of(frozen)
    if isinstance(policy, QuasiPolicy):
        _check_quasi(policy, problem, first, n)
    else:
        policy = as_feedback(policy, problem, m, n)
    ts = None if ts is None else times_within(ts, problem.t0, problem.tf)
    x0, regime, bounds = x0.reshape(-1, m), as_regime(problem, regime), _as_bounds(bounds, n)
    job = _prepare(Process(problem, n), policy, x0[0], regime, key, ts, bounds, limits)
    devices, staged = as_devices(devices), is_staged((job, x0))
    chunk = _chunk(job, paths, memory, workers(devices, staged))
    job = dataclasses.replace(job, recompute=staged and chunk < paths)
    starts = np.arange(paths, dtype=np.uint32), x0 if len(x0) > 1 else None
    ensemble = map_batch(job, starts, chunk=chunk, memory=None, devices=devices, progress=progress)
    values, log_likelihood, status, t, x = _finish(job, ensemble, x0)
    if throw:
        status = explained(status, problem, t, _MESSAGES, x)
    return Paths(_masked(status, values), log_likelihood, ts, status)


def _check_quasi(policy: QuasiPolicy, problem: AnyProblem, x0: Array, n: int) -> None:
    own = policy.problem
    controls = sizes_of(frozen_at(own, x0, "x0")[0])[1]
    if controls != n or (isinstance(own, Regimes) and len(own.problems) != len(members(problem))):
        raise ValueError(
            f"The policy's problem has {controls} controls and {len(members(own))} regimes, but "
            f"the simulated one has {n} and {len(members(problem))}. Give both the same sizes."
        )


def _as_bounds(bounds: Any, n: int) -> tuple[Array, Array] | None:
    if bounds is None:
        return None
    if not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}.")
    lower, upper = (
        as_array(default if side is None else side, "bounds")
        for side, default in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for side in (lower, upper):
        check_shape(side, "bounds", (n,) if side.ndim else (), "one number, or one a control")
    if (sides := known((lower, upper))) is not None and not np.all(sides[0] <= sides[1]):
        raise ValueError(f"bounds must have lower ≤ upper, got {sides[0]} and {sides[1]}.")
    return lower, upper


@jax.jit
def _masked(status: Array, values: dict[str, Array]) -> dict[str, Array]:
    return {k: v if k == "regime" else nan_unless_ok(status, v) for k, v in values.items()}


class _Job(eqx.Module):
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


def _chunk(job: _Job, paths: int, memory: float, workers: int) -> int:
    runner, itemsize = job.runner, job.x0.dtype.itemsize
    saved = runner.times * (len(job.x0) + runner.process.n + 1)
    each = (saved + len(job.x0) + _PATH_NUMBERS) * itemsize
    remedy = "Store fewer ts or take fewer paths" if saved else "Take fewer paths"
    refuse_beyond(memory, paths * each, f"{paths:,} paths", remedy)
    working = (_WORKING_COPIES * job.numbers + 2 * saved) * itemsize
    most = min(max(int(min(memory - paths * each, 2**62) // (workers * working)), 1), _CHUNK)
    return even_chunk(paths, most, min(workers, math.ceil(paths / _FEWEST)))


@eqx.filter_jit
def _prepare(
    process: Process,
    policy: Any,
    x0: Float[Array, " m"],
    regime: Regime,
    key: PRNGKeyArray,
    ts: Float[Array, " times"] | None,
    bounds: tuple[Array, Array] | None,
    limits: Any,
) -> _Job:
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
    return _Job(runner, x0, regime, key, legal, jnp.asarray(solved), numbers)


@eqx.filter_jit
def _finish(
    job: _Job, ensemble: Ensemble, x0: Float[Array, "starts m"]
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
