"""Solve a problem over its horizon."""

from __future__ import annotations

from typing import cast

import diffrax
import numpy as np
from jaxtyping import ArrayLike

from jlqgp._backend.smooth_scope import mark_smooth
from jlqgp._common.arrays import ArrayInput
from jlqgp._common.status import Status
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.regimes import value_equation
from jlqgp._ode.driver import IntegratorArguments, Solver, integrate
from jlqgp._problem.checks import check_values
from jlqgp._problem.coefficients import Frozen, StateDependent, TimeVarying, varying_in
from jlqgp._problem.found_breaks import add_found_breaks
from jlqgp._problem.horizon import times_within
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    count_regimes,
    frozen_at,
    groups_of,
    has_noisy_control,
    named_coefficients,
    normalise,
    refuse_state_dependence,
    sizes_of,
)
from jlqgp._problem.samples import as_duration

from .doubled import DOUBLING_MESSAGES, check_doubling, obstacle_to_doubling, solve_by_doubling
from .held import solve_held
from .solution import Solution

OUT_OF_STEPS = (
    "The solver ran out of steps at t = {t}. If the problem is stiff or the horizon long, pass "
    'solver="stiff" (under jit, vmap and solve_batch it is not chosen for you). Otherwise raise '
    "max_steps or rtol; with ts= steps take no memory."
)
_COULD_DOUBLE = {
    Status.MAX_STEPS: "The solver ran out of steps at t = {t}. If the problem is stiff or the "
    'horizon long, pass solver="doubling", which suits these coefficients, or solver="stiff" '
    "(under jit, vmap and solve_batch neither is chosen for you). Otherwise raise max_steps or "
    "rtol; with ts= steps take no memory."
}
HELD_OUT_OF_STEPS = (
    "The solver ran out of steps at t = {t}. Under jit, vmap and solve_batch there is room for "
    "about 1024 samples: set max_steps to at least (tf − t0) / hold. For a stiff problem pass "
    'solver="stiff".'
)
_MESSAGES = {
    Status.INVALID_INPUT: "ts must lie in the horizon, and the coefficients at t = {t} must be "
    "small enough to square. Check ts, or rescale the problem.",
    Status.ESCAPED: "The solution escapes near t = {t}: from earlier times the cost has no "
    "minimum. Shorten the horizon, raise R2, or make Q2 and Sf less negative and C2 smaller.",
    Status.OVERFLOW: "The solution grows until it overflows, at or before t = {t}: a mode that "
    "costs something is unstable, and the control cannot hold it. Shorten the horizon, or "
    "check A and B.",
    Status.MAX_STEPS: OUT_OF_STEPS,
}
_WITH_NOISY_CONTROL = {
    Status.ESCAPED: "R̂ = R2 + Σ w H2ᵀS H2 is not positive definite at t = {t}, or the solution "
    "escapes there. If that is tf, give every control a cost: by R2, or through its noise by Sf, "
    "however small. Otherwise the cost has no minimum from earlier times: raise R2, Sf or Q2, or "
    "shorten the horizon.",
}
_WITH_HOLD = {
    Status.INVALID_INPUT: "hold must be positive, each of ts must be tf or a sample t0 + k * hold, "
    "and the coefficients at t = {t} must be small enough to square.",
    Status.ESCAPED: "At the sample t = {t}, the weight R̂ of the held control is not positive "
    "definite, so the cost has no minimum. Raise R2, or make Q2 and Sf less negative and C2 "
    "smaller.",
    Status.IMPRECISE: "The precision is too low near t = {t}: a mode grows by too much between two "
    "samples, or a coefficient has a pulse that is only a few rounding errors of time long. "
    'Shorten hold, lower rtol, or call jax.config.update("jax_enable_x64", True).',
    Status.MAX_STEPS: HELD_OUT_OF_STEPS,
}


def regulator_messages(problem: AnyProblem) -> dict[Status, str]:
    """The error of each status that the equation of S, D and E may end with."""
    return _MESSAGES | _WITH_NOISY_CONTROL if has_noisy_control(problem) else _MESSAGES


def messages_for(problem: AnyProblem, is_held: bool, solver: Solver | None) -> dict[Status, str]:
    """The error of each status that `solve` may end with."""
    if is_held:
        return _MESSAGES | _WITH_HOLD
    if obstacle_to_doubling(problem, is_held):
        return regulator_messages(problem)
    return _MESSAGES | (DOUBLING_MESSAGES if solver == "doubling" else _COULD_DOUBLE)


@mark_smooth
def solve(
    problem: AnyProblem,
    *,
    state: ArrayInput | None = None,
    ts: ArrayInput | None = None,
    hold: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    solver: Solver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Solution:
    """Find the optimal feedback and the least expected cost over a finite horizon.

    The least expected cost from state x at time t is `½ xᵀS(t) x + D(t)ᵀx + E(t)`. This integrates
    the Riccati equation of S, and the equations of D and E, backward from `tf`. It works under
    `jax.jit`, `jax.vmap` and `jax.grad`. The first call compiles, and later calls with the same
    shapes do not. Most calls need only the first three arguments.

    Args:
        problem: a `Problem`, or `Regimes` for one that switches by a Markov chain.
        state: the state, of shape (m,), at which to freeze `state_dependent` coefficients. It is
            required if the problem has any.
        ts: store the solution at these times only, in any order. That saves memory, but the result
            can then be read only there, and cannot serve as a policy. By default it can be read at
            every time of the horizon.
        hold: the time between samples, for a control that is chosen at `t0`, `t0 + hold` and so on,
            and is constant in between. `simulate` and `moments` then hold it too. The cost to go
            can be read at the samples and at `tf`, and the gain that is in force at any time.
        rtol: the relative tolerance of each step: by default 1e-8 in float64 and 1e-5 in float32.
            With `hold` it is 1e-10 and 1e-6. An entry of S is judged against `sqrt(Sᵢᵢ Sⱼⱼ)`.
        atol: the absolute tolerance. By default each entry has its own: `rtol / 100` of a low guess
            at its size. So no choice of units changes the accuracy.
        solver: "doubling", "stiff" for an implicit Radau IIA method, or any adaptive Diffrax
            solver. Doubling is far faster for many states, long horizons and stiff problems. It
            needs constant or `piecewise` coefficients and additive noise, and leaves the noise's
            share of E to be integrated whenever E or the value is read. The default is
            `diffrax.Dopri8()`. If that runs out of steps, doubling takes over where it applies, and
            otherwise "stiff". Under `jit` and `vmap` there is no such switch, so name one yourself.
        adjoint: how Diffrax differentiates the solve. The default serves `jax.grad` and
            `jax.hessian`, the latter for at most 16 `ts` unless the solver is `Dopri8`, and with
            doubling not for E or the value. Forward mode alone, as in `jax.jvp` and `jax.jacfwd`,
            needs `diffrax.ForwardMode()`; its Hessian is `jax.jacfwd` of `jax.jacfwd`.
            `BacksolveAdjoint` is refused, as the equations are unstable in reverse.
        max_steps: the most steps to try. Without `ts`, memory is in proportion to it. The default
            is about 1024, fewer for large problems, or 65536 with `ts`. Outside `jit` and `vmap`
            the default grows if it is not enough. With `hold` it limits the samples, to about 1024
            by default, and the steps between two of them.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        A `Solution`, with `gain(t)`, `control(t, x)`, `value(t, x)`, `S(t)`, `D(t)` and `E(t)`.

    Raises:
        ValueError: an argument or a coefficient is invalid, `state` is needed and missing, or
            "doubling" cannot solve the problem.
        RuntimeError: the cost has no minimum, the solution overflows, or the steps run out. Under
            `jit` and `vmap`, a failure arrives at the end of JAX's own runtime error.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> solution = jlqgp.solve(problem)
        >>> round(solution.gain(0.0).item(), 2)  # tanh(1)
        0.76
        >>> round(solution.control(0.0, 2.0).item(), 2)
        -1.52
    """
    problem = normalise(problem) if state is None else frozen_at(problem, state, "state")[0]
    z = sizes_of(problem)[0] + 1
    if varying := varying_in(problem):
        # Each check names every coefficient, which would be a noticeable part of a small solve.
        if any(type(c) is StateDependent for c in varying):
            refuse_state_dependence(
                problem,
                "Pass state=x to freeze the problem there, or use jlqgp.QuasiPolicy to solve again "
                "as the state moves.",
            )
        if varying_in([(member.cost.Q2, member.cost.R2) for member in groups_of(problem)]):
            _check_functions_symmetric(problem)
        problem = add_found_breaks(problem, problem.t0, problem.tf)
    horizon, hold = (problem.t0, problem.tf), as_duration(hold, "hold")
    times = None if ts is None else times_within(ts, *horizon)
    arguments = IntegratorArguments(
        rtol=rtol, atol=atol, solver=solver, adjoint=adjoint, max_steps=max_steps
    )
    if solver == "doubling":
        check_doubling(problem, hold is not None)
        trajectory, gains = solve_by_doubling(cast(Problem, problem), z, times, arguments), None
    elif hold is None:
        can_double = obstacle_to_doubling(problem, is_held=False) is None
        shape = (count_regimes(problem), z, z) if isinstance(problem, Regimes) else (z, z)
        trajectory = integrate(
            value_equation,
            problem,
            horizon,
            shape,
            times,
            arguments,
            backward=True,
            can_double=can_double,
        )
        gains = None
    else:
        trajectory, gains = solve_held(problem, hold, times, arguments)
    # Choosing the messages would be a noticeable part of a small solve.
    if throw and concrete_or_none(trajectory.status) != Status.OK:
        messages = messages_for(problem, hold is not None, solver)
        trajectory = trajectory.raise_on_failure(problem, messages)
    return Solution(trajectory, throw, problem, hold, gains)


def _check_functions_symmetric(problem: AnyProblem) -> None:
    """Check, at one time, that the functions for Q2 and R2 return symmetric matrices.

    An asymmetric weight does not stop the integration, so nothing else would report it.
    """
    if (horizon := concrete_or_none((problem.t0, problem.tf))) is None:
        return
    t0, tf = horizon
    t = t0 + 0.618 * (tf - t0)  # an irregular fraction is unlikely to fall on a break or a zero
    for named in named_coefficients(problem):
        is_function = isinstance(named.coefficient, TimeVarying | Frozen)
        if not is_function or not named.names[0].endswith(("Q2", "R2")):
            continue
        if (values := concrete_or_none(named.read(t))) is not None:
            for name, value in zip(named.names, values, strict=True):
                if np.all(np.isfinite(value)):
                    check_values(value, f"{name} at t = {t:.6g}", "symmetric")
