"""Simulate a problem under a policy."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from jlqgp._backend.accelerator import Device
from jlqgp._backend.cholesky import semidefinite_factor
from jlqgp._backend.chunks import MEMORY, check_budget
from jlqgp._backend.devices import as_devices
from jlqgp._backend.matmul import matmul
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, as_array, symmetric
from jlqgp._common.checks import check_count
from jlqgp._common.keys import as_threefry, check_key
from jlqgp._common.progress import Progress
from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.found_breaks import TOO_MANY_JUMPS, add_found_breaks
from jlqgp._problem.horizon import times_within
from jlqgp._problem.problem import as_covariance
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    as_regime,
    count_regimes,
    frozen_at,
    normalise,
    regimes_of,
    sizes_of,
)
from jlqgp._problem.samples import as_duration
from jlqgp._problem.timed_law import TimedLaw
from jlqgp._solvers.feedback import Feedback, PolicyInput, as_feedback, check_design
from jlqgp._solvers.quasi import QuasiPolicy
from jlqgp._solvers.solution import Solution
from jlqgp._solvers.steady.result import SteadyState

from .bounds import BoundsInput, as_bounds
from .controller import ColumnLaw, HoldsLaw
from .draws import PathKeys
from .dynamic_policy import DynamicPolicy
from .outcome import CROSSED_BOUNDS, MESSAGES, TOO_ROUGH, UNSTABLE
from .paths import Paths
from .prepare import Policy, Request, WithMemory, find_policy_breaks, prepare
from .process import Process
from .rare_events import find_tilt
from .sampling import Runner, gather_companions
from .setup import refined
from .small_variances import find_small_variances, refuse_second_derivatives
from .standard_error import may_have_heavy_tail
from .step_size import PILOT_PATHS, UnevenSteps


def simulate(
    problem: AnyProblem,
    policy: PolicyInput | QuasiPolicy | DynamicPolicy,
    x0: ArrayInput,
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    covariance: ArrayInput | None = None,
    ts: ArrayInput | None = None,
    bounds: BoundsInput | None = None,
    regime: int | Array | np.integer = 0,
    dt: ArrayLike | None = None,
    hold: ArrayLike | None = None,
    control_variate: Solution | SteadyState | None = None,
    slope_width: ArrayInput | None = None,
    steps: int = 100,
    max_steps: int = 100_000,
    throw: bool = True,
    memory: float = MEMORY,
    devices: Sequence[Device] | None = None,
    progress: Progress | bool | None = None,
) -> Paths:
    """Draw random paths of a problem's true dynamics under any policy.

    State-dependent coefficients are evaluated at each path's current state. The call works under
    `jit`, `vmap` and `grad` (reverse mode), and `Paths` tells how to get the right gradient of a
    mean.

    Args:
        problem: the `Problem` or `Regimes` to simulate. Its cost is the one that is charged.
        policy: a `Solution` that was solved without `ts`, a `SteadyState`, an `OutputFeedback`, a
            `QuasiPolicy`, a `DynamicPolicy`, the result of `optimize`, or a function `(t, x) -> u`,
            which for `Regimes` is `(t, x, regime) -> u`. It may come from another problem of the
            same size.
        x0: the state at `t0`, of shape (m,), or a row for each path.
        key: a JAX random key. The random numbers of path i depend on the key and on i alone.
        paths: how many paths to draw.
        covariance: the covariance of a Gaussian scatter of the starts about x0, of shape (m, m).
        ts: the times at which to save the state, the control and the regime. By default only each
            path's cost, final state and counts of jumps are kept.
        bounds: `(lower, upper)`, to which the control is clipped. Each is a number, a vector of
            shape (n,), a function of `(t, x)` or any coefficient that returns one, or None for no
            bound. One function may also return the pair. For `Regimes`, a function may take
            `(t, x, regime)`.
        regime: the index of the regime at `t0`.
        dt: a fixed step, which is shortened only to end on breaks, saved times and samples. It is
            faster, and makes the cost smooth in the parameters, but only an unstable step is then
            reported. By default the steps are refined until a pilot run finds them short enough,
            and are watched on every path.
        hold: read the policy every `hold` units of time from `t0`, and keep the control constant in
            between, as a digital controller does. By default it is that of a `Solution` that was
            solved with one.
        control_variate: a `Solution` or a `SteadyState`, usually the policy itself. Its value
            function takes most of the noise out of `expected_cost` and its gradient, and adds no
            bias.
        slope_width: a distance, or one for each state. Gradients count a step in a function of the
            state by themselves. With this, they take the slopes of the coefficients and bounds as
            differences across that distance on either side. No value changes.
        steps: the least number of steps over the horizon, unless `dt` is given.
        max_steps: a path that needs more steps than this, and 32 for each break, is a failure.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; the values
            of all paths are then NaN.
        memory: the bytes allowed for the result, and on a CPU for the work on it too. A result that
            needs more is refused before any path is drawn.
        devices: the JAX devices to share the paths among. The default is all of this process, but
            under `jit`, `vmap` or a mesh it is to stay where the inputs are.
        progress: True for a bar on a terminal, or a function `progress(done, total)` that is called
            after each chunk of paths. Under `jit`, `vmap` and `grad` there are no reports.

    Returns:
        `Paths`, with the `expected_cost` and its `standard_error`; each path's `cost`, `final`
        state and `jumps`; and with `ts` also `x`, `u` and `regime`.

    Raises:
        ValueError: an argument or a coefficient is invalid, the policy does not fit the problem, or
            the result would exceed `memory`.
        RuntimeError: a path overflows or runs out of steps, `dt` is unstable, or a `QuasiPolicy`
            cannot solve.
        TypeError: a derivative would be wrong, as it is for a step in a noise, or for a second
            derivative across a kink. The message shows what to write.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> solution = jlqgp.solve(problem)
        >>> paths = jlqgp.simulate(problem, solution, 1.0, key=jax.random.key(0), paths=4000)
        >>> round(paths.expected_cost.item(), 1)  # an estimate of solution.value(0.0, 1.0)
        0.6
    """
    check_budget(memory, progress)
    check_key(key)
    paths = check_count(paths, "paths")
    limits = np.array([check_count(steps, "steps"), check_count(max_steps, "max_steps")])
    x0 = as_array(x0, "x0")
    if x0.ndim == 2:
        check_shape(
            x0,
            "x0",
            (paths, x0.shape[1]),
            f"one state, or set paths={len(x0)} to draw a path from each row",
        )
        check_values(x0, "x0")
    problem = normalise(problem)
    frozen, first = frozen_at(problem, x0[0] if x0.ndim == 2 else x0, "x0")
    m, n = sizes_of(frozen)
    problem = normalise(problem, m)
    given, x0 = x0, x0.reshape(-1, m)
    widths = _as_widths(slope_width, m)
    limited = as_bounds(bounds, n, problem.t0, first, count_regimes(problem))
    checked = _as_policy(
        policy, problem, first if len(x0) == 1 else x0.mean(0), n, hold is not None
    )
    hold = checked.hold if hold is None and isinstance(checked, Feedback) else hold
    checked = find_policy_breaks(checked, problem, hold is not None)
    covariance = None if covariance is None else as_covariance(covariance, m)
    problem, limited = add_found_breaks((problem, limited), problem.t0, problem.tf)
    first_regime = as_regime(problem, regime)
    tilt = find_tilt(problem, given, regime, paths)
    if variances := find_small_variances(problem, given, covariance):
        problem, covariance = variances.hold_small(problem)
    if covariance is not None:
        x0 = jnp.asarray(_scattered(x0, covariance, key, np.arange(paths, dtype=np.uint32)))
    request = Request(
        Process(problem, m, n, widths),
        checked,
        # The pilot starts from rows that are spread over those given.
        x0 if len(x0) == 1 else x0[np.arange(PILOT_PATHS) * len(x0) // PILOT_PATHS],
        first_regime,
        key,
        None if ts is None else times_within(ts, problem.t0, problem.tf),
        limited and dataclasses.replace(limited, widths=widths),
        dt if isinstance(dt, UnevenSteps) else as_duration(dt, "dt"),
        as_duration(hold, "hold"),
        _as_variate(control_variate, problem, m),
        tilt,
        limits,
    )
    setup = prepare(request)
    devices = as_devices(devices, setup)
    runner = Runner(memory, devices, progress)
    while True:
        outcome, failure = runner.draw_paths(setup, x0, paths)
        # The paths may meet what the pilot did not. Where the status can be read, they run again.
        if dt is not None or concrete_or_none(failure.status) != Status.STEP_TOO_LONG:
            break
        setup, is_allowed = refined(setup, failure.t)
        if not concrete_or_none(is_allowed):
            break
    status, messages = failure.status, MESSAGES | (TOO_ROUGH if dt is None else UNSTABLE)
    if varying_in(request.bounds):
        messages[Status.INVALID_INPUT] += f"{CROSSED_BOUNDS} Or a bound {TOO_MANY_JUMPS}"
    if any(isinstance(c, TimedLaw) for c in varying_in(checked)):
        messages[Status.INVALID_INPUT] += f" Or the policy {TOO_MANY_JUMPS}"
    if throw:
        status = raise_with_cause(status, problem, failure.t, messages, failure.x)
    values, companions = gather_companions(setup, outcome, status, paths)
    if variances:
        companions = runner.add_pairs(companions, variances, setup, x0, values, throw)
        values = refuse_second_derivatives(values, variances, throw)
    return Paths(values, companions, request.ts, status, throw, may_have_heavy_tail(problem))


def _as_policy(
    policy: PolicyInput | QuasiPolicy | DynamicPolicy,
    problem: AnyProblem,
    x0: Array,
    n: int,
    has_samples: bool,
) -> Policy:
    if isinstance(policy, HoldsLaw):
        policy = policy._law_for(problem, len(x0), n)
    if isinstance(policy, ColumnLaw):
        return policy
    if isinstance(policy, QuasiPolicy):
        _check_quasi(policy, problem, x0, n)
        return policy._fixed(len(x0))
    if not isinstance(policy, DynamicPolicy):
        return as_feedback(policy, problem, x0, n)
    if policy.update is not None and not has_samples:
        raise ValueError(
            "The policy has an update, which runs at each sample. Pass hold=, the time between "
            "samples."
        )
    return WithMemory(policy._captured(len(x0), n, isinstance(problem, Regimes)), policy.memory)


@jax.jit
@in_plain_mode
def _scattered(x0: Array, covariance: Array, key: PRNGKeyArray, index: Array) -> Array:
    """A Gaussian start for each path, from a stream of keys that the paths do not use."""
    keys = PathKeys(as_threefry(key), index, stream=2).for_update(jnp.zeros((), int))
    normals = jax.vmap(lambda key: jax.random.normal(key, x0.shape[1:], x0.dtype))(keys)
    return x0 + matmul(normals, semidefinite_factor(symmetric(covariance)).T)


def _as_widths(value: ArrayInput | None, m: int) -> Array | None:
    if value is None:
        return None
    widths = as_array(value, "slope_width")
    known = concrete_or_none(widths)
    if widths.shape not in ((), (m,)) or not (
        known is None or np.all((known > 0) & (known < np.inf))
    ):
        raise ValueError(
            f"slope_width must be one positive distance, or one for each of the {m} states, got "
            f"{value!r:.60}."
        )
    return jnp.broadcast_to(widths, (m,))


def _as_variate(source: object, problem: AnyProblem, m: int) -> Feedback | None:
    if source is None:
        return None
    if not isinstance(source, Solution | SteadyState):
        raise ValueError(
            f"control_variate must be a Solution or a SteadyState, got {type(source).__name__}. "
            "Pass jlqgp.solve(problem), with state=x0 if coefficients depend on the state."
        )
    check_design(source, problem, m, "control_variate")
    return Feedback(source._in_steps() if isinstance(source, Solution) else source)


def _check_quasi(policy: QuasiPolicy, problem: AnyProblem, x0: Array, n: int) -> None:
    """Raise unless the policy's problem has the sizes of the simulated one."""
    own = policy.problem
    controls = sizes_of(frozen_at(own, x0, "x0")[0])[1]
    if controls != n or (
        isinstance(own, Regimes) and count_regimes(own) != len(regimes_of(problem))
    ):
        raise ValueError(
            f"The policy's problem has {controls} controls and {len(regimes_of(own))} regimes, but "
            f"the simulated one has {n} and {len(regimes_of(problem))}. Give both the same sizes."
        )
