"""Simulate a problem under a policy."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jlqgp._backend.devices import as_devices, workers
from jlqgp._backend.map_batch import MEMORY, Progress, check_budget, map_batch
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import as_array
from jlqgp._common.checks import check_count, check_key
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.horizon import times_within
from jlqgp._problem.regimes import AnyProblem, Regimes, as_regime, frozen_at, regimes_of, sizes_of
from jlqgp._solvers.feedback import as_feedback
from jlqgp._solvers.quasi import QuasiPolicy

from .paths import Paths
from .process import Process
from .setup import chunk_size, finish, prepare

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
    setup = prepare(Process(problem, n), policy, x0[0], regime, key, ts, bounds, limits)
    devices, staged = as_devices(devices), is_staged()
    chunk = chunk_size(setup, paths, memory, workers(devices, staged))
    setup = dataclasses.replace(setup, recompute=staged and chunk < paths)
    starts = np.arange(paths, dtype=np.uint32), x0 if len(x0) > 1 else None
    chunk_state = map_batch(
        setup, starts, chunk=chunk, memory=None, devices=devices, progress=progress
    )
    values, log_likelihood, status, t, x = finish(setup, chunk_state, x0)
    if throw:
        status = raise_with_cause(status, problem, t, _MESSAGES, x)
    return Paths(_masked(status, values), log_likelihood, ts, status)


def _check_quasi(policy: QuasiPolicy, problem: AnyProblem, x0: Array, n: int) -> None:
    own = policy.problem
    controls = sizes_of(frozen_at(own, x0, "x0")[0])[1]
    if controls != n or (
        isinstance(own, Regimes) and len(own.problems) != len(regimes_of(problem))
    ):
        raise ValueError(
            f"The policy's problem has {controls} controls and {len(regimes_of(own))} regimes, but "
            f"the simulated one has {n} and {len(regimes_of(problem))}. Give both the same sizes."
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
    if (sides := concrete_or_none((lower, upper))) is not None and not np.all(sides[0] <= sides[1]):
        raise ValueError(f"bounds must have lower ≤ upper, got {sides[0]} and {sides[1]}.")
    return lower, upper


@jax.jit
def _masked(status: Array, values: dict[str, Array]) -> dict[str, Array]:
    return {k: v if k == "regime" else nan_unless_ok(status, v) for k, v in values.items()}
