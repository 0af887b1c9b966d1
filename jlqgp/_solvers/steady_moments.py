"""The long-run mean, covariance and cost of a constant affine policy, without sampling."""

from __future__ import annotations

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar, as_array, diagonal_of
from jlqgp._common.display import counted, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._common.tracing import concrete_or_none
from jlqgp._equations.centre import add_centre
from jlqgp._equations.centring import choose_steady_centre
from jlqgp._equations.sizes import positive_or_least
from jlqgp._ode.breaks import SAMPLE_FRACTIONS
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.explain import raise_with_cause
from jlqgp._problem.regimes import (
    AnyProblem,
    as_regime,
    normalise,
    refuse_state_dependence,
    regimes_of,
    sizes_of,
)

from .affine import is_affine
from .doubt import IMPRECISE_COST, doubt_of_staying, judge_cost
from .feedback import Feedback, as_feedback
from .filtered import OutputFeedback
from .moment_equation import MomentEquation, average_form, raw_moments
from .solution import Solution
from .steady.result import SteadyState
from .steady.stationary import build_blocks, find_stationary_law
from .steady.steady import refuse_time_dependence

_MESSAGES = {
    Status.INVALID_INPUT: "The policy is not finite, not affine in x or not constant in time, or "
    "regime is out of range. For a policy that changes with time use jlqgp.moments, and for one "
    "that is not affine jlqgp.simulate.",
    Status.UNSTABLE: "The closed loop is not stable in mean square, so it has no stationary law: a "
    "mode does not decay, or noises, jumps or regimes spread the state faster than it does. Change "
    "the policy, as to that of jlqgp.steady_state, or use jlqgp.moments on a finite horizon.",
    Status.IMPRECISE: "Either the closed loop is on the edge of stability, to working precision, "
    f"and needs more damping. Or: {IMPRECISE_COST}",
}


class SteadyMoments(eqx.Module):
    """What `steady_moments` returns. With `Regimes`, each is taken over all regimes together.

    Attributes:
        average_cost: the expected running cost per unit of time in the long run, undiscounted.
        mean: the mean of the state in the long run, of shape (m,).
        covariance: its covariance, of shape (m, m).
        status: how the computation ended, as the integer value of a `jlqgp.Status`.
    """

    average_cost: Scalar
    mean: Float[Array, " m"]
    covariance: Float[Array, "m m"]
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the loop has a stationary law. If not, every value is NaN."""
        return self.status == 0

    def __repr__(self) -> str:
        states = counted(self.mean.shape[-1], "state")
        return summary(
            "SteadyMoments", self.status, states, lambda: f"average cost {self.average_cost:.6g}"
        )


def steady_moments(
    problem: AnyProblem,
    policy: SteadyState | Callable[..., ArrayInput],
    *,
    regime: int | Array | np.integer = 0,
    throw: bool = True,
) -> SteadyMoments:
    """Compute the exact long-run cost, mean and covariance under a constant affine policy.

    This solves the equations of `moments` at rest, which are linear. It works under `jit`, `vmap`
    and `grad`, with gradients by implicit differentiation. So it serves to tune a gain of a given
    structure, or to judge one design on many plants.

    Args:
        problem: the `Problem` or `Regimes` to judge the policy on, with constant coefficients. Its
            horizon, final cost and discount play no part.
        policy: a `SteadyState`, which may come from another problem and may have a filter, or a
            function `(t, x) -> u`, which for `Regimes` is `(t, x, regime) -> u`. A function must be
            affine in x and constant in t. That is checked at some states, and at some times of the
            problem's horizon.
        regime: the regime at the start. It matters only if the chain cannot reach every regime from
            every other.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        `SteadyMoments`, with `average_cost`, `mean` and `covariance`.

    Raises:
        ValueError: an argument is invalid, a coefficient varies, or the policy is not affine or
            not constant.
        RuntimeError: the closed loop is not stable in mean square from every state and regime, or
            the precision is too low.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> law = jlqgp.steady_moments(problem, lambda t, x: -2 * x)
        >>> round(law.covariance.item(), 3), round(law.average_cost.item(), 3)
        (0.25, 0.625)
    """
    problem = normalise(problem)
    if varying_in(problem):
        refuse_state_dependence(problem, "Its moments have no closed equation: use jlqgp.simulate.")
        refuse_time_dependence(problem, None, "moments")
    if isinstance(policy, Solution | OutputFeedback):
        raise ValueError(
            f"A {type(policy).__name__} changes with time, and so has no long run. Pass the result "
            "of jlqgp.steady_state, or use jlqgp.moments."
        )
    m, n = sizes_of(problem)
    feedback = as_feedback(policy, problem, as_array(np.zeros(m), "x"), n)
    found = _settle(problem, feedback, as_regime(problem, regime))
    if not throw or concrete_or_none(found.status) == Status.OK:
        return found
    # Under `jit` the check must be used, or it is dropped.
    status = raise_with_cause(found.status, problem, problem.t0, _MESSAGES)
    return _mask(found.average_cost, found.mean, found.covariance, status)


@jax.jit
@in_plain_mode
def _settle(problem: AnyProblem, feedback: Feedback, regime: Int[Array, ""]) -> SteadyMoments:
    m, _ = sizes_of(problem)
    t = problem.t0
    centre = choose_steady_centre(problem)
    start = jnp.zeros(m), jnp.zeros((m, m)), regime
    equation = MomentEquation((problem, feedback, start), centre)
    loops = equation.close_loops(t)
    generator = equation.chain and equation.chain(t)
    law = find_stationary_law(loops.build(lambda loop: loop.increment), generator, regime)
    blocks = build_blocks(law)
    mean = law.means.sum(axis=0)
    costs = loops.build(lambda loop, own: average_form(loop.cost, loop.T, own, mean), blocks)
    cost = costs.join().sum()

    z = np.r_[:m, -1]
    second = raw_moments(blocks, len(blocks))[:, z[:, None], z]
    # In the limit of no duration, a discount has no effect.
    instant = jnp.finfo(t.dtype).eps ** 2 * (problem.tf - t)
    doubt = doubt_of_staying(*jax.lax.stop_gradient((problem, centre, t, second, instant))).total()
    doubt = jax.tree.map(lambda x: x / jax.lax.stop_gradient(instant), doubt)
    cost, status = judge_cost(law.status, cost, doubt, problem)
    mean = add_centre(centre, t, mean[:m])
    covariance = law.covariances[:, :m, :m].sum(axis=0)
    is_valid = equation.valid(t) & (regime >= 0) & feedback.covers(t, problem.tf)
    if feedback.is_function:
        size = jnp.nan_to_num(jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonal_of(covariance))))
        is_valid &= _is_fit(*jax.lax.stop_gradient((feedback, problem, size)))
    status = jnp.where(is_valid, status, Status.INVALID_INPUT.value).astype(jnp.int32)
    return _mask(cost, mean, covariance, status)


def _is_fit(feedback: Feedback, problem: AnyProblem, size: Float[Array, " m"]) -> Bool[Array, ""]:
    """Whether a function is affine, and the same at all times that are tried."""
    t0, tf = problem.t0, problem.tf
    size = positive_or_least(size)
    times = t0 + (tf - t0) * np.append(SAMPLE_FRACTIONS, [0, 1]).astype(t0.dtype)

    def in_regime(regime: Int[Array, ""]) -> Bool[Array, ""]:
        K = jax.vmap(lambda t: feedback.linearised(t, 0 * size, regime))(times)
        return is_affine(feedback, t0, regime, size) & jnp.all(K[1:] == K[:-1])

    return jnp.all(jax.vmap(in_regime)(jnp.arange(len(regimes_of(problem)))))


@jax.jit
@in_plain_mode
def _mask(cost: Scalar, mean: Array, covariance: Array, status: Int[Array, ""]) -> SteadyMoments:
    cost, mean, covariance = (nan_unless_ok(status, x) for x in (cost, mean, covariance))
    return SteadyMoments(cost, mean, covariance, status)
