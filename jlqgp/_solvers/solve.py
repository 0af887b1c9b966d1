"""Solve a problem over its horizon."""

from typing import Any

import numpy as np

from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.equation import Equation
from jlqgp._equations.regimes import RegimeEquation
from jlqgp._equations.value import ValueEquation
from jlqgp._ode.driver import integrate
from jlqgp._problem.checks import check_values
from jlqgp._problem.coefficients import Frozen, TimeVarying, varying_in
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    entries_of,
    frozen_at,
    refuse_state_dependence,
    sizes_of,
)

from .solution import Solution

OUT_OF_STEPS = (
    "The solver ran out of steps at t = {t}. If the problem is stiff or the horizon long, pass "
    'solver="stiff" (under jit, vmap and solve_batch it is not chosen for you). Otherwise raise '
    "max_steps or rtol; with ts= steps take no memory."
)
MESSAGES = {
    Status.INVALID_INPUT: "ts must lie in the horizon, and the coefficients at t = {t} must be "
    "small enough to square. Check ts, or rescale the problem.",
    Status.ESCAPED: "The solution escapes near t = {t}: from earlier times the cost has no "
    "minimum. Shorten the horizon, raise R2, or make Q2 and Sf less negative and C2 smaller. "
    "If a function jumps at that time, list the time in its breaks.",
    Status.OVERFLOW: "The solution grows until it overflows, at or before t = {t}: a mode that "
    "costs something is unstable, and the control cannot hold it. Shorten the horizon, or "
    "check A and B.",
    Status.MAX_STEPS: OUT_OF_STEPS,
}


def solve(
    problem: AnyProblem,
    *,
    state: Any = None,
    ts: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    """Integrate S, D and E backward from tf.

    Args:
        problem: a `Problem` or `Regimes`.
        state: where to freeze the coefficients that depend on the state.
        ts: store these times only. Otherwise every time can be read, and memory is in
            proportion to `max_steps`.
        rtol: 1e-8 by default, and 1e-5 in float32.
        atol: `rtol / 100` by default, and less where S is far below 1.
        solver: an adaptive Diffrax solver, or "stiff". The default is `Dopri8`, and then,
            outside `jit` and `vmap`, "stiff" if that runs out of steps.
        adjoint: a Diffrax adjoint. The default is for reverse mode; `diffrax.ForwardMode()` is
            for `jax.jvp` and `jax.jacfwd`.
        max_steps: by default 1024, or 65536 with `ts`. Outside `jit` and `vmap` it grows as needed.
        throw: whether a failure raises. If not, `ok` and `status` tell, and values are NaN.
    """
    if state is not None:
        problem, _ = frozen_at(problem, state, "state")
    z = sizes_of(problem)[0] + 1
    if varying_in(problem):
        refuse_state_dependence(
            problem,
            "Pass state=x to freeze the problem there, or use jlqgp.QuasiPolicy to solve again "
            "as the state moves.",
        )
        _try_functions(problem)
    trajectory = integrate(
        _equation,
        problem,
        (problem.t0, problem.tf),
        (len(problem.problems), z, z) if isinstance(problem, Regimes) else (z, z),
        backward=True,
        ts=ts,
        rtol=rtol,
        atol=atol,
        solver=solver,
        adjoint=adjoint,
        max_steps=max_steps,
    )
    return Solution(trajectory.raising(problem, MESSAGES) if throw else trajectory, throw, problem)


def _equation(problem: AnyProblem) -> Equation:
    return RegimeEquation(problem) if isinstance(problem, Regimes) else ValueEquation(problem)


def _try_functions(problem: AnyProblem) -> None:
    """An asymmetric weight does not stop the integration, so look for one beforehand."""
    if (horizon := concrete_or_none((problem.t0, problem.tf))) is None:
        return
    t = horizon[0] + 0.618 * (horizon[1] - horizon[0])
    for name, coefficient, _ in entries_of(problem):
        if isinstance(coefficient, TimeVarying | Frozen) and name.endswith(("Q2", "R2")):
            value = concrete_or_none(coefficient(t))
            if value is not None and np.all(np.isfinite(value)):
                check_values(value, f"{name} at t = {t:.6g}", "symmetric")
