"""The work before the paths run: what they can all share, and their grid of steps."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jlqgp._backend.capture import Captured
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.keys import as_threefry
from jlqgp._common.status import Status
from jlqgp._problem.clock import Clock, OnLocalTime
from jlqgp._problem.coefficients import breaks_in, in_order
from jlqgp._problem.horizon import in_horizon, resolves_pulses
from jlqgp._problem.regimes import AnyProblem
from jlqgp._problem.timed_law import TimedLaw, find_law_breaks, localise_law
from jlqgp._solvers.feedback import Feedback
from jlqgp._solvers.quasi import QuasiPolicy
from jlqgp._solvers.solution import Solution
from jlqgp._solvers.steady.result import SteadyState

from .bounds import Bounds
from .controller import ColumnLaw, Controller, Subdomains
from .events import Events
from .flow import MIDPOINT, RALSTON
from .grid import TimeGrid
from .outcome import Failure
from .path_loop import PathLoop
from .process import Process
from .rare_events import Tilt
from .setup import Setup
from .step_size import PILOT_PATHS, Guide, UnevenSteps, find_ramp, fits, linearised, piloted
from .tables import FilterTable, SolutionGains, gain_table, value_table
from .variate import VariateTable

# The steps that each break adds to `max_steps`. A noisy table turns its slope round at every point.
_STEPS_PER_BREAK = 32


class WithMemory(NamedTuple):
    """A `DynamicPolicy` whose functions have been captured."""

    functions: Mapping[str, Captured | TimedLaw]
    memory: Float[Array, " k"]


Policy = Feedback | QuasiPolicy | WithMemory | ColumnLaw


class Request(eqx.Module):
    """The checked arguments of `simulate`."""

    process: Process
    policy: Policy
    x0: Float[Array, "starts m"]  # one row, or a sample of the rows
    regime: Int[Array, ""]
    key: PRNGKeyArray
    ts: Float[Array, " times"] | None
    bounds: Bounds | None
    dt: Scalar | UnevenSteps | None
    hold: Scalar | None
    variate: Feedback | None  # which holds a `Solution` or a `SteadyState`
    tilt: Tilt | None
    # `steps` and `max_steps`, as an array so that new values do not recompile.
    limits: Int[Array | np.ndarray, " 2"]


@eqx.filter_jit
@in_plain_mode
def prepare(request: Request) -> Setup:
    """Check the traced arguments, solve what all paths can share, and lay out the time grid."""
    problem, (steps, max_steps) = request.process.problem, request.limits
    is_valid, clock, breaks = _is_valid(request), Clock(problem.t0, problem.tf), breaks_in(problem)
    # From here on, all times are local.
    process = dataclasses.replace(request.process, problem=clock.local(problem)).with_switch_table()
    t0, tf, x0, regime = (
        process.problem.t0,
        process.problem.tf,
        request.x0,
        jnp.maximum(request.regime, 0),
    )
    policy, bounds = _on_clock(request.policy, clock, breaks), clock.local(request.bounds)
    controller, solved = _controller(policy, bounds, t0)
    by_path = policy if isinstance(policy, QuasiPolicy) and policy.states is None else None
    variate = None
    if request.variate is not None:
        source, limits = stop_gradient((request.variate.on_clock(clock, breaks).law, bounds))
        assert isinstance(source, Solution | SteadyState)
        variate = VariateTable(*value_table(source), limits and gain_table(source), limits)
    ts = None if request.ts is None else request.ts - clock.t0
    dt = request.dt.longest if isinstance(request.dt, UnevenSteps) else request.dt
    longest = (tf - t0) / steps if dt is None else dt
    reviews = jnp.zeros(0) if by_path is None else by_path.review
    edges = breaks_in((process.problem, policy, bounds))
    ramp = find_ramp(*stop_gradient((process, controller, x0[0], regime, longest)))
    grid = TimeGrid((t0, tf), edges, reviews, ts, request.hold, longest, ramp)
    # An integer that overflows leaves the limit as it was.
    max_steps = jnp.maximum(max_steps, max_steps + _STEPS_PER_BREAK * len(edges))
    if isinstance(request.dt, UnevenSteps):
        grid = request.dt.on(grid)

    is_resolved = resolves_pulses((process.problem, policy), tf)
    # A simulation that cannot finish is allowed no steps, so that it fails at once.
    status = jnp.where(solved, Status.OK.value, Status.POLICY_FAILED.value)
    status = jnp.where(is_resolved, status, Status.IMPRECISE.value)
    if ramp is not None:
        status = jnp.where(ramp.is_resolved(tf - t0, longest), status, Status.IMPRECISE.value)
    status = jnp.where(is_valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    rule, allowed = (
        RALSTON if request.dt is None else MIDPOINT,
        jnp.where(status == 0, max_steps, 0),
    )
    saves = 0 if ts is None else len(ts)
    tilt = request.tilt and request.tilt.with_table(process.switch_table)
    loop = PathLoop(
        process,
        grid,
        controller,
        by_path,
        variate,
        tilt,
        allowed,
        rule,
        saves,
        Events(process).columns,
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
    positive = jax.tree.leaves((request.dt, request.hold, request.process.widths))
    checks = [tf > t0, in_order((problem, policy)), request.regime >= 0, jnp.isfinite(request.x0)]
    checks += [] if request.ts is None else [in_horizon(request.ts, t0, tf)]
    checks += [] if request.bounds is None else [request.bounds.is_valid()]
    checks += [(x > 0) & jnp.isfinite(x) for x in positive]
    checks += [x.covers(t0, tf) for x in (policy, request.variate) if isinstance(x, Feedback)]
    if isinstance(policy, QuasiPolicy):
        checks.append(in_horizon(jnp.stack([t0, tf]), policy.problem.t0, policy.problem.tf))
    return jnp.all(jnp.concatenate([jnp.ravel(check) for check in checks]))


def find_policy_breaks(policy: Policy, problem: AnyProblem, is_held: bool) -> Policy:
    """The policy with the breaks of each function that is read between the samples."""
    if not isinstance(policy, WithMemory):
        is_read = isinstance(policy, Feedback) and not is_held
        return policy.with_found_breaks(problem) if is_read else policy  # pyright: ignore
    sampled = ("update", "control") if is_held else ("update",)
    functions = {
        name: f if name in sampled else find_law_breaks(f, problem)  # pyright: ignore
        for name, f in policy.functions.items()
    }
    return policy._replace(functions=functions)


def _on_clock(policy: Policy, clock: Clock, breaks: Float[Array, " breaks"]) -> Policy:
    if isinstance(policy, ColumnLaw):
        return policy.on_clock(clock)
    if isinstance(policy, WithMemory):
        functions = {name: localise_law(f, clock, breaks) for name, f in policy.functions.items()}
        return policy._replace(functions=functions)
    return (
        policy.on_clock(clock, breaks) if isinstance(policy, Feedback) else policy._on_clock(clock)
    )


def _controller(
    policy: Policy, bounds: Bounds | None, t0: Scalar
) -> tuple[Controller, Array | bool]:
    """The policy in the loop's form, and whether all that it needs could be solved."""
    if isinstance(policy, WithMemory):
        return Controller(None, dict(policy.functions), policy.memory, bounds), True
    if isinstance(policy, ColumnLaw):
        return Controller(None, {"control": policy}, None, bounds), True
    if isinstance(policy, Feedback):
        if policy.has_filter:
            return Controller(FilterTable(policy), {}, policy.estimate, bounds), True
        if isinstance(policy.law, OnLocalTime | Captured | TimedLaw):
            return Controller(None, {"control": policy.law}, None, bounds), True
        assert isinstance(policy.law, Solution | SteadyState)
        return Controller(gain_table(policy.law), {}, None, bounds), True
    if policy.states is None:  # Each path has gains of its own.
        return Controller(None, {}, None, bounds), True
    solutions = jax.vmap(policy._solve, (0, None))(policy.states, t0)
    gains = Subdomains(policy, jax.vmap(SolutionGains)(solutions))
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
    return piloted(loop, limits, guide, jnp.resize(x0, (PILOT_PATHS, x0.shape[1])).T, regime, key)
