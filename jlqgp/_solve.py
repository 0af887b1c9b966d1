"""Solve a problem."""

from typing import Any

import diffrax
import equinox as eqx
import jax.numpy as jnp

from ._arrays import as_array, float_dtype
from ._equation import ValueEquation
from ._integrate import Options, integrate
from ._problem import Problem, sizes
from ._solution import Solution
from ._status import raise_unless_ok
from ._timeline import cut


@eqx.filter_jit
def _run(problem, ts, options):
    problem, timeline = cut(problem, problem.t0, problem.tf, backward=True)
    elapsed = None if ts is None else timeline.elapsed(ts)[::-1]
    run = integrate(ValueEquation(problem), timeline, elapsed, options)
    return run if ts is None else eqx.tree_at(lambda r: r.output, run, run.output[::-1])


def solve(
    problem: Problem,
    *,
    ts: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    double = float_dtype() == jnp.float64
    rtol = (1e-8 if double else 1e-5) if rtol is None else rtol
    atol = rtol / 100 if atol is None else atol
    ts = None if ts is None else jnp.sort(as_array(ts, "ts").reshape(-1))
    options = Options(
        as_array(rtol, "rtol"),
        as_array(atol, "atol"),
        None,
        solver or diffrax.Dopri8(),
        adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps or 1024,
    )
    run = _run(problem, ts, options)
    status = run.status
    if throw:
        status = raise_unless_ok(
            status, lambda s, t: RuntimeError(f"{s.name} at t = {t}"), run.reached
        )
    return Solution(problem, ts, status, run.steps, run.output, sizes(problem.dynamics)[0], throw)
