"""Solve a problem over an infinite horizon."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from jlqgp._backend.directions import Leaks, guard_directions
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.staging import is_staged
from jlqgp._common.arrays import ArrayInput, Scalar, float_dtype
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none, is_traced
from jlqgp._equations.algebraic import AlgebraicEquation
from jlqgp._equations.centre import Centre
from jlqgp._equations.centring import choose_steady_centre
from jlqgp._equations.filter import Compensator, Whitened, kalman_gain, whitened
from jlqgp._equations.terms import Terms
from jlqgp._problem.coefficients import Frozen, Varying, varying_in
from jlqgp._problem.cost import FINAL_WEIGHTS, Cost
from jlqgp._problem.dynamics import Dynamics, StateSpaceLike
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.fields import NamedCoefficient, name_singly, named_fields
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    as_regime,
    frozen_at,
    generator_at,
    has_noisy_control,
    named_coefficients,
    normalise,
    refuse_state_dependence,
    regimes_of,
    sizes_of,
)
from jlqgp._problem.sensor import Sensor, sensor_for

from .algebraic import stabilising_root
from .centred import move_to_origin, rise_to_origin
from .kalman import with_filter
from .long_run import long_run
from .regulator import Regulator, regulator_of
from .result import SteadyState
from .screening import may_cancel, may_have_free_modes, rests_on_rounding
from .unseen import EstimateError

_MESSAGES = {
    Status.INVALID_INPUT: "The coefficients are too large to square, or regime is out of range. "
    "Rescale the problem.",
    Status.NOT_STABILISABLE: "No stabilising solution exists, to working precision. Either B "
    "cannot hold, in mean square, an unstable mode or the spread that noises, jumps or regimes "
    "cause, or a mode that does not decay costs for ever, as a wandering target does if it takes "
    "effort to stay on it, or no state costs anything, or Q2 and C2 leave the cost with no "
    "minimum. Check A, B and Q2, add a discount, or use jlqgp.solve on a finite horizon.",
    Status.NOT_DETECTABLE: "No stable filter exists, to working precision. Either the Sensor "
    "output cannot see a mode of A that does not decay and that the cost depends on, or one that "
    "outgrows the filter, or no noise moves a mode on the imaginary axis. Add a row to output that "
    "measures that mode, add noise to it by G, or use jlqgp.output_feedback on a finite horizon.",
    Status.NOT_SETTLED: "The filter and the regulator do not settle: through this sensor, no "
    "controller seems to hold the multiplicative noises and jumps in mean square. Lower the Sensor "
    "covariance or those channels, or add rows to output. If no noise moves some mode on the "
    "imaginary axis, add some by G.",
    Status.IMPRECISE: "The precision of floating point is too low to find the steady state, though "
    "there is one: its rates lie too far apart, or the control barely reaches an unstable mode. "
    'In float32, call jax.config.update("jax_enable_x64", True). Otherwise use jlqgp.solve.',
}
_NO_DERIVATIVE = (
    "The steady state has no derivative for this change: it makes a mode cost something, or get "
    "noise or be seen, that was left to itself because it did not. Add a discount, or start from a "
    "small positive weight. If the change does leave that mode free, build the problem within the "
    "innermost jit, scan or cond that holds steady_state, or use jax.jacfwd."
)
_NO_ROOT = Status.NOT_STABILISABLE, Status.NOT_DETECTABLE
_IN_FLOAT32 = (
    " The precision of float32 may be the cause too: outside jit and vmap, steady_state tells."
)
_WITH_NOISY_CONTROL = " R̂ = R2 + Σ w H2ᵀS H2 must be positive definite too: if need be, raise R2."


def steady_state(
    dynamics: Dynamics | StateSpaceLike | AnyProblem,
    cost: Cost | None = None,
    *,
    sensor: Sensor | None = None,
    state: ArrayInput | None = None,
    regime: int | Array | np.integer = 0,
    throw: bool = True,
) -> SteadyState:
    """Solve the infinite-horizon problem: the stabilising root of the algebraic Riccati equation.

    The result has the least long-run average cost among the policies that are stable in mean
    square. With a discount it has the least total cost, among those under which the discounted mean
    square dies away. If only modes that cost nothing stand in the way, such as a target that
    wanders, the result is the limit of the finite horizon. It works under `jit`, `vmap` and `grad`,
    with gradients by implicit differentiation.

    Args:
        dynamics: a `Dynamics` that is constant in time, or a continuous-time `StateSpace` of
            python-control or SciPy. It may also be a whole `Problem` or `Regimes`, whose horizon is
            ignored.
        cost: the running cost, constant in time. The final weights are ignored. Leave it out for a
            whole problem.
        sensor: a constant `Sensor`, if the controller sees nothing else. The result then has a
            Kalman–Bucy filter too, and is the best linear controller.
        state: the state at which to freeze `state_dependent` coefficients, which are read at t = 0,
            or a problem's `t0`. It is required if there are any.
        regime: the regime from which `average_cost` is counted. It matters only with a discount, or
            if the chain cannot reach every regime from every other.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        A `SteadyState`, with the value's `S` and `D`, the feedback's `gain` and `offset`, the
        long-run `average_cost`, and with a sensor the `filter_gain`.

    Raises:
        ValueError: a coefficient is invalid or varies with time, or `state` is needed and missing.
            A sensor is refused with `Regimes`, and with both a discount and multiplicative
            channels.
        RuntimeError: no control stabilises in mean square the modes that cost something, the sensor
            cannot see one of them that does not decay, or the precision is too low.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=4.0, R2=1.0))
        >>> round(steady.gain.item(), 3), round(steady.average_cost.item(), 3)
        (2.0, 1.0)
    """
    problem = normalise(_as_problem(dynamics, cost))
    if state is not None:
        problem, _ = frozen_at(problem, state, "state")
    elif varying_in(problem):
        refuse_state_dependence(problem, "Pass state=x to freeze the problem there.")
    sensor = None if sensor is None else _checked_sensor(sensor, problem)
    # Naming the coefficients, here or for an error, would be a noticeable part of a small solve.
    if varying_in((problem, sensor)):
        refuse_time_dependence(problem, sensor, "solve" if sensor is None else "output_feedback")
    found, leaks, _ = _solve_with_fallback(problem, sensor, as_regime(problem, regime))
    if leaks is not None and is_traced(leaks):
        found = _scale(found, guard_directions(leaks, _NO_DERIVATIVE if throw else None))
    if concrete_or_none(found.status) == Status.OK:
        return found
    status, messages = found.status, dict(_MESSAGES)
    if has_noisy_control(problem):
        messages[Status.NOT_STABILISABLE] += _WITH_NOISY_CONTROL
    if float_dtype() == np.float32 and is_traced((problem, sensor, status)):
        messages |= {cause: messages[cause] + _IN_FLOAT32 for cause in _NO_ROOT}
    elif float_dtype() == np.float32 and int(status) in _NO_ROOT:
        status = jnp.where(_has_root_in_float64(problem, sensor), Status.IMPRECISE.value, status)
    if throw:
        others = _name_fields(sensor)
        status = raise_with_cause(status, problem, problem.t0, messages, others=others)
    return _masked(status, found)


def _name_fields(sensor: Sensor | None) -> list[NamedCoefficient]:
    return [] if sensor is None else list(named_fields(sensor, "Sensor "))


def refuse_time_dependence(problem: AnyProblem, sensor: Sensor | None, instead: str) -> None:
    """Raise if a coefficient varies with time. The error names the function to use `instead`."""
    for (name, *_), c, _ in (*named_coefficients(problem), *name_singly(_name_fields(sensor))):
        if (
            isinstance(c, Varying)
            and not isinstance(c, Frozen)
            and not name.endswith(FINAL_WEIGHTS)
        ):
            raise ValueError(
                f"{name} varies with time, so there is no steady state. Give it a constant "
                f"value, or use jlqgp.{instead}."
            )


def _as_problem(dynamics: Dynamics | StateSpaceLike | AnyProblem, cost: Cost | None) -> AnyProblem:
    if not isinstance(dynamics, Problem | Regimes):
        if cost is None:
            raise ValueError("cost is required, unless the first argument is a Problem or Regimes.")
        return Problem(dynamics, cost, 1.0)  # for its checks; the horizon plays no part
    if cost is not None:
        raise ValueError(f"A {type(dynamics).__name__} has its own cost. Leave cost out.")
    return dynamics


def _checked_sensor(sensor: Sensor, problem: AnyProblem) -> Sensor:
    sensor, (member,) = sensor_for(sensor, problem), regimes_of(problem)
    discount = member.cost.discount
    is_none = discount is None or (
        isinstance(discount, jax.Array)
        and not is_traced(discount)
        and not np.any(np.asarray(discount))
    )
    if not is_none and member.dynamics._is_multiplicative:
        raise ValueError(
            "steady_state does not support a sensor with both a discount and noises or jumps that "
            "multiply the state or the control: the best constant gains then depend on the start. "
            "Use jlqgp.output_feedback on a long horizon."
        )
    return sensor


def _coefficients(
    problem: AnyProblem, sensor: Sensor | None, centre: Centre | None
) -> tuple[AlgebraicEquation, Whitened | None]:
    t, generator = problem.t0, None
    stages = regimes_of(problem).build(lambda member: Terms(member, centre)(t))
    increments = stages.build(lambda stage: stage[0])
    costs = stages.build(lambda stage: stage[1]).join()
    if isinstance(problem, Regimes):
        generator = generator_at(problem.generator, len(costs), t)
    W = None if sensor is None else whitened(sensor, sizes_of(problem)[0], t)
    return AlgebraicEquation(increments, costs, generator), W


def _designed(
    equation: AlgebraicEquation, W: Whitened | None, may_damp: bool
) -> tuple[Regulator, EstimateError | None]:
    if W is None:
        return regulator_of(stabilising_root(equation, may_damp)), None
    return with_filter(equation, W, may_damp)


class _Outcome(NamedTuple):
    """The result of one compiled solve, and what is needed to judge it."""

    result: SteadyState
    leaks: Leaks | None
    coefficients: tuple[AlgebraicEquation, Whitened | None] | None  # None unless asked for


def _solve_with_fallback(
    problem: AnyProblem, sensor: Sensor | None, regime: Int[Array, ""]
) -> _Outcome:
    """Where the status can be read, the code for free modes is compiled only after a failure."""
    inputs = problem, sensor, regime
    has_sensor = sensor is not None
    # Under `grad` it can be. Under `jit` it cannot, even if all inputs are constants.
    if is_staged() and not (is_traced(inputs) and concrete_or_none(inputs) is not None):
        return _solve(*inputs, may_have_free_modes(problem, has_sensor), False)
    outcome = _solve(*inputs, False, may_cancel(problem, has_sensor))
    if concrete_or_none(outcome.result.status) != Status.OK:
        is_damped = may_have_free_modes(problem, has_sensor)
    elif outcome.coefficients is None:
        is_damped = False
    else:
        equation, W = outcome.coefficients
        is_damped = rests_on_rounding(equation, W, outcome.result)
    return _solve(*inputs, True, False) if is_damped else outcome


@functools.partial(jax.jit, static_argnums=(3, 4))
@in_plain_mode
def _solve(
    problem: AnyProblem,
    sensor: Sensor | None,
    regime: Int[Array, ""],
    may_damp: bool,
    keeps_coefficients: bool,
) -> _Outcome:
    centre = choose_steady_centre(problem)
    equation, W = _coefficients(problem, sensor, centre)
    (P, K, rates, _, status, leaks), error = _designed(equation, W, may_damp)
    future = long_run(equation.fading, equation.discounts, rates, regime)
    if centre is not None:
        # The average is counted from x = 0, which matters with a discount.
        rise = rise_to_origin(P[regime, :-1, :-1], P[regime, :-1, -1], centre.x)
        from_origin = long_run(
            equation.fading, equation.discounts, rates + equation.discounts * rise, regime
        )
        future = future._replace(average=from_origin.average)
    checks = [jnp.all(regimes_of(problem).map(lambda p: Terms(p, centre).valid(problem.t0)))]
    checks += [jnp.all(jnp.isfinite(x)) for x in (equation.generator, W) if x is not None]
    checks += [regime >= 0, (status != 0) | jnp.isfinite(future.average)]
    status = jnp.where(jnp.all(jnp.stack(checks)), status, Status.INVALID_INPUT.value)
    regimes = len(P) if isinstance(problem, Regimes) else 0
    P, K = (P, K) if regimes else (P[0], K[0])
    L = compensator = None
    if sensor is not None and error is not None and W is not None:
        L = kalman_gain(sensor, error.finite, problem.t0)
        compensator = Compensator.of(equation.increments[0], K, error.finite, W)
    D, offset, centred = move_to_origin(P, K, centre)
    feedback = P[..., :-1, :-1], D, K[..., :-1], offset
    result = SteadyState(
        *feedback,
        future.average,
        status.astype(jnp.int32),
        L,
        error and error.limit,
        compensator,
        future,
        regimes,
        centred,
    )
    kept = jax.lax.stop_gradient((equation, W)) if keeps_coefficients else None
    return _Outcome(result, leaks, kept)


@in_plain_mode
def _has_root_in_float64(problem: AnyProblem, sensor: Sensor | None) -> bool:
    """Whether a problem in float32, outside any transformation, would be solved in float64."""
    coefficients = _coefficients(problem, sensor, choose_steady_centre(problem))
    may_damp = may_have_free_modes(problem, sensor is not None)
    design = jax.jit(_designed, static_argnames="may_damp")
    with jax.enable_x64(True):
        found, _ = design(*jax.tree.map(lambda x: x.astype(float), coefficients), may_damp=may_damp)
        return bool(found.status == 0)


@jax.jit
@in_plain_mode
def _scale(found: SteadyState, one: Scalar) -> SteadyState:
    """The result times a factor of 1, which carries a derivative. The centre must have none."""
    values: PyTree = dataclasses.replace(found, status=None, _centred=None)
    values = jax.tree.map(lambda x: jnp.where(jnp.isinf(x), x, x * one), values)
    return dataclasses.replace(values, status=found.status, _centred=found._centred)


@jax.jit
def _masked(status: Array, found: SteadyState) -> SteadyState:
    values: PyTree = dataclasses.replace(found, status=None)
    values = jax.tree.map(lambda value: nan_unless_ok(status, value), values)
    return dataclasses.replace(values, status=status)
