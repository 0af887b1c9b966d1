"""Which problems doubling can solve, and solving them."""

from jaxtyping import Array, Float

from jlqgp._common.status import Status
from jlqgp._equations.value import ValueEquation
from jlqgp._ode.doubling.pieces import double_backward
from jlqgp._ode.driver import IntegratorArguments, doubler_for, integrate
from jlqgp._ode.trajectory import Deferred, Trajectory
from jlqgp._problem.coefficients import Frozen, Piecewise, is_varying
from jlqgp._problem.cost import FINAL_WEIGHTS
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, Regimes, named_coefficients

_BLURRED = (
    "The precision is too low for doubling: the control is very cheap or hardly reaches some "
    "state, or a coefficient has a pulse that is only a few rounding errors of time long. Pass "
    'solver="stiff", or raise rtol. In float32, try jax.config.update("jax_enable_x64", True).'
)
DOUBLING_MESSAGES = {
    Status.IMPRECISE: _BLURRED,
    Status.MAX_STEPS: "Doubling ran out of steps at t = {t}. It must take the horizon in many "
    "steps if an unstable mode has no running cost, or if that cost is not convex. Raise "
    'max_steps, or pass solver="stiff".',
}
_TABLE_MESSAGES = {
    Status.MAX_STEPS: "E, the value, a policy and a file need S at many times, and doubling ran "
    "out of steps for them at t = {t}, as it does if S oscillates for long. S, D and the gain can "
    'still be read. Raise max_steps or rtol in solve, or pass solver="stiff".',
}


def obstacle_to_doubling(problem: AnyProblem, is_held: bool) -> str | None:
    """What keeps doubling from solving a problem, as the start of a sentence; None if nothing."""
    if is_held:
        return "hold= keeps the control constant between samples"
    if isinstance(problem, Regimes):
        return "generator couples the regimes"
    for place, channel in problem.dynamics._channels.items():
        amplitudes, names = channel._amplitudes, channel._amplitude_names()
        if amplitudes.state is not None:
            return f"{place}.{names.state} multiplies the state"
        if amplitudes.control is not None:
            return f"{place}.{names.control} multiplies the control"
    for (name,), c, _ in named_coefficients(problem):
        if is_varying(c) and not isinstance(c, Piecewise) and name not in FINAL_WEIGHTS:
            is_frozen = isinstance(c, Frozen)
            return f"{name} " + ("is a function" if is_frozen else "varies with time, not in steps")
    return None


def check_doubling(problem: AnyProblem, is_held: bool) -> None:
    """Raise unless doubling can solve the problem."""
    if obstacle := obstacle_to_doubling(problem, is_held):
        raise ValueError(
            f'solver="doubling" cannot solve this problem: {obstacle}. It needs one regime, no '
            "hold, coefficients that are constant or jlqgp.piecewise, and noise and jumps that are "
            'additive. Leave solver out, or pass "stiff".'
        )


def solve_by_doubling(
    problem: Problem, z: int, ts: Float[Array, " times"] | None, arguments: IntegratorArguments
) -> Trajectory:
    """S and D, and E without its noise term, which `in_steps` adds when it is needed."""
    doubler, deferred = doubler_for(arguments)
    horizon = problem.t0, problem.tf
    return double_backward(ValueEquation, problem, *horizon, ts, doubler, deferred, (z, z))


def in_steps(
    problem: Problem, trajectory: Trajectory, ts: Float[Array, " times"] | None, throw: bool
) -> Trajectory:
    """A trajectory of `solve_by_doubling` as an ordinary one: complete, at `ts` or at all times."""
    deferred: Deferred | None = trajectory.deferred
    assert deferred is not None
    arguments = IntegratorArguments(
        rtol=deferred.rtol,
        atol=deferred.atol,
        solver="doubling",
        adjoint=deferred.adjoint,
        max_steps=deferred.max_steps,
    )
    horizon, shape = (problem.t0, problem.tf), trajectory.shape
    found = integrate(
        ValueEquation, problem, horizon, shape, ts, arguments, backward=True, can_double=True
    )
    # This also keeps the first status in use, or `jit` would drop its check.
    found = found.failing_with(trajectory.status)
    messages = dict.fromkeys(Status, _BLURRED) | _TABLE_MESSAGES
    return found.raise_on_failure(problem, messages) if throw else found
