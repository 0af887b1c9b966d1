"""Control through a noisy sensor, over a finite horizon."""

from __future__ import annotations

import dataclasses

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PyTree

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._equations.centre import Centre
from jlqgp._equations.centring import choose_centre
from jlqgp._equations.filter import (
    FilterEquation,
    RegulatorEquation,
    discount_factor_in,
    error_in,
    state_in,
)
from jlqgp._equations.value import ValueEquation, final_value
from jlqgp._ode.breaks import SAMPLE_FRACTIONS
from jlqgp._ode.diffeqsolve import SolverOptions
from jlqgp._ode.driver import IntegratorArguments, Solver, integrate_once, with_fallbacks
from jlqgp._ode.trajectory import Trajectory, blank_trajectory
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in
from jlqgp._problem.fields import named_fields
from jlqgp._problem.found_breaks import add_found_breaks
from jlqgp._problem.problem import Problem, as_covariance
from jlqgp._problem.regimes import frozen_at, refuse_state_dependence
from jlqgp._problem.sensor import Sensor, sensor_for

from .alternation import Turn, until_settled
from .doubt import IMPRECISE_COST, doubt_at, doubt_of_run, judge_cost
from .filtered import OutputFeedback
from .solve import regulator_messages

_MOST_ROUNDS = 500
_MESSAGES = {
    Status.INVALID_INPUT: "x0 and covariance must be finite, and the coefficients at t = {t} small "
    "enough to square. Rescale the problem.",
    Status.OVERFLOW: "The cost or the error of the estimate grows until it overflows, near "
    "t = {t}: a mode is unstable, and the control cannot hold it or the sensor cannot see it, or "
    "the covariance at t0 is too vague for this precision. Shorten the horizon, lower that "
    "covariance, or check A, B and the Sensor output.",
    Status.NOT_SETTLED: "The filter and the regulator did not settle on each other. Shorten the "
    "horizon, lower the Sensor covariance or the multiplicative noise, or raise rtol.",
}


def output_feedback(
    problem: Problem,
    sensor: Sensor,
    x0: ArrayInput,
    *,
    covariance: ArrayInput | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    solver: Solver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> OutputFeedback:
    """Find the best linear controller that sees only a sensor, and its exact cost.

    It is a Kalman–Bucy filter, and a regulator that acts on the filter's estimate. If every noise
    and jump is additive, the regulator is that of `solve`. Otherwise the two depend on each other,
    and are improved in turn until they settle. It works under `jit`, `vmap` and `grad`, and
    gradients reach the sensor.

    Args:
        problem: a `Problem` with no coefficient that depends on the state.
        sensor: the `Sensor`.
        x0: the mean of the state at `t0`, of shape (m,). The estimate starts there.
        covariance: the covariance of the state at `t0`, of shape (m, m). By default it is zero.
        rtol, atol, solver, adjoint, max_steps: the options of each integration, as in `solve`.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        An `OutputFeedback`, with `cost`, `gain(t)`, `filter_gain(t)` and `error_covariance(t)`. It
        is a policy for `simulate` and `moments`.

    Raises:
        ValueError: an argument or a coefficient is invalid, the sensor has the wrong size, or the
            problem has `Regimes` or depends on the state.
        RuntimeError: the cost has no minimum, a value overflows, the steps run out, the gains do
            not settle, or the precision is too low.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> controller = jlqgp.output_feedback(problem, jlqgp.Sensor(1.0, 1.0), 1.0)
        >>> round(controller.filter_gain(1.0).item(), 2)  # tanh(1)
        0.76
        >>> round(controller.cost.item(), 2)  # 0.6 with a full view of the state
        0.63
    """
    refuse_state_dependence(
        problem,
        "output_feedback does not support that. For noise in proportion to the state use "
        "jlqgp.AffineNoise; otherwise pass jlqgp.solve(problem, state=x).problem, which is frozen.",
    )
    problem, x0 = frozen_at(problem, x0, "x0")
    sensor = sensor_for(sensor, problem)
    problem, sensor = add_found_breaks((problem, sensor), problem.t0, problem.tf)
    inputs = problem, sensor, x0, as_covariance(covariance, len(x0))
    arguments = IntegratorArguments(
        rtol=rtol, atol=atol, solver=solver, adjoint=adjoint, max_steps=max_steps
    )
    forward, (backward, cost) = with_fallbacks(
        lambda options: _designed(*inputs, options), inputs, 4 * (len(x0) + 2) ** 2, arguments
    )
    if throw:
        messages = regulator_messages(problem) | _MESSAGES | {Status.IMPRECISE: IMPRECISE_COST}
        forward = forward.raise_on_failure(problem, messages, named_fields(sensor, "Sensor "))
    return OutputFeedback(
        forward, throw, nan_unless_ok(forward.status, cost), problem, sensor, x0, backward
    )


@eqx.filter_jit
@in_plain_mode
def _designed(
    problem: Problem, sensor: Sensor, x0: Array, covariance: Array, options: SolverOptions
) -> tuple[Trajectory, tuple[Trajectory, Scalar]]:
    """The trajectory of the filter, with the status of the whole, the regulator's, and the cost."""
    t0, tf, m = problem.t0, problem.tf, len(x0)
    clock, breaks = Clock(t0, tf), breaks_in((problem, sensor))
    problem, sensor = clock.local((problem, sensor))
    centre = choose_centre(problem, x0)

    def integrated(
        kind: PyTree, tree: PyTree, shape: tuple[int, ...], backward: bool
    ) -> Trajectory:
        horizon = problem.t0, problem.tf
        return integrate_once(
            kind, _as_it_is, (tree, centre), *horizon, None, options, shape, backward
        )

    def filtered(backward: Trajectory) -> Trajectory:
        tree = problem, sensor, backward, x0, covariance
        forward = integrated(FilterEquation, tree, (2, m + 2, m + 2), False)
        failed = jax.tree.map(
            lambda a, b: jnp.where(backward.status == 0, a, b),
            *((each.status, each.reached) for each in (forward, backward)),
        )
        return dataclasses.replace(forward, status=failed[0], reached=failed[1])

    def regulated(forward: Trajectory, has_filter: Bool[Array, ""]) -> Trajectory:
        tree = problem, sensor, forward, has_filter
        return integrated(RegulatorEquation, tree, (2, m + 1, m + 1), True)

    def improve(last: tuple[Trajectory, Trajectory], is_first: Bool[Array, ""]) -> Turn:
        backward = regulated(last[1], ~is_first)
        forward = filtered(backward)
        times = problem.tf * np.append(SAMPLE_FRACTIONS, [0, 1]).astype(x0.dtype)
        weights, moments = (jax.lax.map(each, times) for each in (backward, forward))
        watched = jnp.stack([weights.sum(axis=1)[:, :m, :m], jax.vmap(error_in)(moments)])
        return Turn((backward, forward), forward.status, watched)

    if problem.dynamics._is_multiplicative:
        blanks = tuple(
            blank_trajectory((2, z, z), options.max_steps, z == m + 1, centre)
            for z in (m + 1, m + 2)
        )
        blank = Turn(blanks, jnp.int32(0), jnp.zeros((2, len(SAMPLE_FRACTIONS) + 2, m, m)))
        tolerance = 10 * jnp.asarray(options.rtol)
        (backward, forward), status = until_settled(
            improve, blank, tolerance, 100 * tolerance, _MOST_ROUNDS
        )
        forward = dataclasses.replace(forward, status=status)
    else:
        backward = integrated(ValueEquation, problem, (m + 1, m + 1), True)
        forward = filtered(backward)
    end = forward(problem.tf)
    final = final_value(problem, centre)
    second = discount_factor_in(end) * state_in(end).second
    cost = end[0, -1, -1] + discount_factor_in(end) * state_in(end).average(final)
    doubt = doubt_of_run(*jax.lax.stop_gradient((problem, centre, x0, covariance, final, second)))
    doubt = doubt.add(doubt_at(forward, problem.t0).total())
    cost, status = judge_cost(forward.status, cost, doubt, problem)
    forward = dataclasses.replace(forward, status=status)
    own_time = {"t0": t0, "tf": tf, "centre": centre and centre.delay(clock.t0)}
    forward = dataclasses.replace(
        forward, reached=clock.absolute(forward.reached, breaks), **own_time
    )
    return forward, (dataclasses.replace(backward, **own_time), cost)


def _as_it_is(local: tuple[PyTree, Centre | None], clock: Clock) -> tuple[PyTree, Centre | None]:
    """The tree is in local time already, and comes with its centre."""
    return local
