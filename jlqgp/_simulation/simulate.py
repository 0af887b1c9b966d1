"""Simulate a problem under a policy."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jlqgp._backend.devices import Device, as_devices, worker_count
from jlqgp._backend.map_batch import MEMORY, Progress, check_budget, map_batch
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import ArrayInput, as_array
from jlqgp._common.checks import check_count
from jlqgp._common.keys import check_key
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.horizon import times_within
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    as_regime,
    fixed,
    frozen_at,
    regimes_of,
    sizes_of,
)
from jlqgp._solvers.feedback import PolicyInput, as_feedback
from jlqgp._solvers.quasi import QuasiPolicy

from .paths import Paths
from .process import Process
from .setup import chunk_size, finish, prepare

Bounds = tuple[ArrayInput | None, ArrayInput | None]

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
    policy: PolicyInput | QuasiPolicy,
    x0: ArrayInput,
    *,
    key: PRNGKeyArray,
    paths: int = 1000,
    ts: ArrayInput | None = None,
    bounds: Bounds | None = None,
    regime: int | Array | np.integer = 0,
    steps: int = 100,
    max_steps: int = 100_000,
    throw: bool = True,
    memory: float = MEMORY,
    devices: Sequence[Device] | None = None,
    progress: Progress | None = None,
) -> Paths:
    """Draw random paths of a problem's true dynamics under any policy.

    State-dependent coefficients are evaluated at each path's current state. The call works under
    `jit`, `vmap` and `grad` (reverse mode), and `Paths` tells how to get the right gradient of a
    mean.

    Args:
        problem: the `Problem` or `Regimes` to simulate. Its cost is the one that is charged.
        policy: a `Solution` that was solved without `ts`, a `SteadyState`, a `QuasiPolicy`, or a
            function `(t, x) -> u`, which for `Regimes` is `(t, x, regime) -> u`. It may come from
            another problem of the same size.
        x0: the state at `t0`, of shape (m,), or a row for each path.
        key: a JAX random key. The random numbers of path i depend on the key and on i alone.
        paths: how many paths to draw.
        ts: the times at which to save the state, the control and the regime. By default only each
            path's cost, final state and counts of jumps are kept.
        bounds: `(lower, upper)`, to which the control is clipped. Each is a number, a vector of
            shape (n,), or None for no bound.
        regime: the index of the regime at `t0`.
        steps: the least number of steps over the horizon. Jumps, breaks and a fast closed loop add
            more. For a strongly nonlinear model, double it and compare.
        max_steps: a path that needs more steps than this is a failure.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; the values
            of all paths are then NaN.
        memory: the bytes allowed for the result and the work on it. A result that needs more is
            refused before any path is drawn.
        devices: the JAX devices to share the paths among. The default is all of this process, but
            under `jit`, `vmap` or a mesh it is to stay where the inputs are.
        progress: `progress(done, total)` is called after each chunk of paths, except under `jit`,
            `vmap` and `grad`.

    Returns:
        `Paths`, with each path's `cost`, `final` state and `jumps`, and with `ts` also `x`, `u` and
        `regime`.

    Raises:
        ValueError: an argument or a coefficient is invalid, the policy does not fit the problem, or
            the result would exceed `memory`.
        RuntimeError: a path overflows or runs out of steps, or a `QuasiPolicy` cannot solve.

    Example:
        >>> import jax
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> solution = jlqgp.solve(problem)
        >>> paths = jlqgp.simulate(problem, solution, 1.0, key=jax.random.key(0), paths=4000)
        >>> round(paths.cost.mean().item(), 1)  # an estimate of solution.value(0.0, 1.0)
        0.6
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
    problem = fixed(problem, m)
    if isinstance(policy, QuasiPolicy):
        _check_quasi(policy, problem, first, n)
        feedback = policy._fixed(m)
    else:
        feedback = as_feedback(policy, problem, m, n)
    ts = None if ts is None else times_within(ts, problem.t0, problem.tf)
    x0, regime, bounds = x0.reshape(-1, m), as_regime(problem, regime), _as_bounds(bounds, n)
    setup = prepare(Process(problem, n), feedback, x0[0], regime, key, ts, bounds, limits)
    devices, staged = as_devices(devices, setup), is_staged()
    chunk = chunk_size(setup, paths, memory, worker_count(devices, staged))
    setup = dataclasses.replace(setup, recompute=staged and chunk < paths)
    starts = np.arange(paths, dtype=np.uint32), x0 if len(x0) > 1 else None
    finished = map_batch(
        setup, starts, chunk=chunk, memory=None, devices=devices, progress=progress
    )
    values, log_likelihood, status, t, x = finish(setup, finished, x0)
    if throw:
        status = raise_with_cause(status, problem, t, _MESSAGES, x)
    return Paths(_masked(status, values), log_likelihood, ts, status)


def _check_quasi(policy: QuasiPolicy, problem: AnyProblem, x0: Array, n: int) -> None:
    """Raise unless the policy's problem has the sizes of the simulated one."""
    own = policy.problem
    controls = sizes_of(frozen_at(own, x0, "x0")[0])[1]
    if controls != n or (
        isinstance(own, Regimes) and len(own.problems) != len(regimes_of(problem))
    ):
        raise ValueError(
            f"The policy's problem has {controls} controls and {len(regimes_of(own))} regimes, but "
            f"the simulated one has {n} and {len(regimes_of(problem))}. Give both the same sizes."
        )


def _as_bounds(bounds: Bounds | None, n: int) -> tuple[Array, Array] | None:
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
    if (sides := concrete_or_none((lower, upper))) is not None and not np.all(sides[0] <= sides[1]):
        raise ValueError(f"bounds must have lower ≤ upper, got {sides[0]} and {sides[1]}.")
    return lower, upper


@jax.jit
def _masked(status: Array, values: dict[str, Array]) -> dict[str, Array]:
    return {k: v if k == "regime" else nan_unless_ok(status, v) for k, v in values.items()}
