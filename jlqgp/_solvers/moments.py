"""The mean, covariance and expected cost of an affine policy, without sampling."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar
from jlqgp._common.derivatives import is_differentiated
from jlqgp._common.display import check_single, counted, plot_bands, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._equations.centre import add_centre, localise_with_centre
from jlqgp._equations.value import final_value
from jlqgp._ode.driver import IntegratorArguments, Solver, integrate
from jlqgp._ode.trajectory import Trajectory, read
from jlqgp._problem.clock import Clock
from jlqgp._problem.found_breaks import add_found_breaks
from jlqgp._problem.horizon import times_within
from jlqgp._problem.problem import as_covariance
from jlqgp._problem.regimes import (
    AnyProblem,
    as_regime,
    frozen_at,
    refuse_state_dependence,
    regimes_of,
    sizes_of,
)
from jlqgp._problem.samples import as_duration

from .affine import fail_unless_affine
from .doubt import IMPRECISE_COST, doubt_at, doubt_of_run, doubt_of_steps, judge_cost
from .feedback import PolicyInput, as_feedback
from .held_moments import between_samples, held_moments
from .moment_equation import (
    MomentEquation,
    average_final_cost,
    localise,
    raw_moments,
    shape_of_blocks,
)
from .solution import IntegrationResult
from .solve import HELD_OUT_OF_STEPS, OUT_OF_STEPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MESSAGES = {
    Status.INVALID_INPUT: "At t = {t} the policy is not finite or not affine in x, or x0, regime, "
    "ts or hold is out of range. For a policy that is not affine, use jlqgp.simulate.",
    Status.ESCAPED: "The moments cannot be continued past t = {t}: there the policy or a "
    "coefficient changes too sharply for the precision of time. List a jump's time in the breaks "
    'of a coefficient, lower a huge Sf, or call jax.config.update("jax_enable_x64", True).',
    Status.OVERFLOW: "The moments grow until they overflow, at or after t = {t}: the policy "
    "leaves the system unstable. Shorten the horizon, or change the policy.",
    Status.MAX_STEPS: OUT_OF_STEPS,
    Status.IMPRECISE: IMPRECISE_COST,
}


class Moments(IntegrationResult):
    """What `moments` returns: a policy's expected cost, and the state's mean and covariance.

    With `Regimes`, the mean and covariance are taken over all regimes together.

    Attributes:
        cost: the expected cost over the whole horizon, the final cost included.
    """

    cost: Scalar
    _sizes: tuple[int, int] = eqx.field(static=True)  # the numbers of regimes and states

    def mean(self, t: ArrayInput) -> Float[Array, "... m"]:
        """The mean of the state.

        Args:
            t: a time, or an array of times.

        Returns:
            A vector of shape (m,) for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return read(self, _mean, t)

    def covariance(self, t: ArrayInput) -> Float[Array, "... m m"]:
        """The covariance of the state.

        Args:
            t: a time, or an array of times.

        Returns:
            A matrix of shape (m, m) for each time.

        Raises:
            ValueError: a time is outside the horizon, or not among the stored `ts`.
        """
        return read(self, _covariance, t)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw each state's mean against time, in a band of two standard deviations each way.

        Args:
            ax: the Matplotlib axes to draw on. By default a new plot is made.

        Returns:
            The axes.

        Raises:
            ValueError: the result is a batch.
        """
        check_single(self.status)
        ts = self._trajectory.times_to_plot()
        mean, variance = np.asarray(self.mean(ts)), np.einsum("tii->ti", self.covariance(ts))
        spread = 2 * np.sqrt(np.maximum(variance, 0))
        return plot_bands(ax, ts, mean, mean - spread, mean + spread)

    def __repr__(self) -> str:
        states = counted(self._sizes[1], "state")
        return summary(
            "Moments", self.status, states, self._horizon, lambda: f"cost {self.cost:.6g}"
        )


def _mean(moments: Moments, t: Scalar) -> Array:
    regimes, m = moments._sizes
    trajectory = moments._trajectory
    return add_centre(trajectory.centre, t, trajectory(t)[:regimes, :m, -2].sum(0))


def _covariance(moments: Moments, t: Scalar) -> Array:
    regimes, m = moments._sizes
    return moments._trajectory(t)[:regimes, :m, :m].sum(0)


def moments(
    problem: AnyProblem,
    policy: PolicyInput,
    x0: ArrayInput,
    *,
    covariance: ArrayInput | None = None,
    regime: int | Array | np.integer = 0,
    ts: ArrayInput | None = None,
    hold: ArrayLike | None = None,
    rtol: ArrayLike | None = None,
    atol: ArrayLike | None = None,
    solver: Solver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Moments:
    """Compute the exact expected cost, mean and covariance under an affine policy.

    This integrates the equations of the first two moments forward from `t0`, with no sampling. For
    bounds on the control, other policies or state-dependent coefficients, use `simulate`.

    Args:
        problem: the `Problem` or `Regimes` to judge the policy on. No coefficient may depend on the
            state.
        policy: a `Solution` that was solved without `ts`, a `SteadyState`, an `OutputFeedback`,
            or a function `(t, x) -> u`, which for `Regimes` is `(t, x, regime) -> u`. A function
            must be affine in x. That is checked at some times and states, which catches clipping
            but is no proof.
        x0: the mean of the state at `t0`, of shape (m,).
        covariance: the covariance of the state at `t0`, of shape (m, m). By default it is zero.
        regime: the index of the regime at `t0`.
        ts: store the moments only at these times, and at `tf`. By default they can be read at every
            time.
        hold: read the policy every `hold` units of time from `t0`, and keep the control constant in
            between. By default it is that of a `Solution` that was solved with one.
        rtol, atol, solver, adjoint, max_steps: the options of the integration, as in `solve`.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        `Moments`, with `cost`, `mean(t)` and `covariance(t)`.

    Raises:
        ValueError: an argument is invalid, a coefficient depends on the state, or the policy is not
            affine or does not cover the horizon.
        RuntimeError: the moments overflow, the steps run out, or the precision is too low.

    Example:
        >>> import jlqgp
        >>> dynamics = jlqgp.Dynamics(A=0.0, B=1.0, G=1.0)
        >>> problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=1.0)
        >>> idle = jlqgp.moments(problem, lambda t, x: 0 * x, 1.0)  # no control at all
        >>> round(idle.cost.item(), 2), round(idle.covariance(1.0).item(), 2)
        (0.75, 1.0)
    """
    refuse_state_dependence(problem, "Its moments have no closed equation: use jlqgp.simulate.")
    problem, x0 = frozen_at(problem, x0, "x0")
    (m, n), regimes, horizon = sizes_of(problem), len(regimes_of(problem)), (problem.t0, problem.tf)
    start = x0, as_covariance(covariance, m), as_regime(problem, regime)
    feedback = as_feedback(policy, problem, x0, n).with_found_breaks(problem)
    problem = add_found_breaks(problem, *horizon)
    tree, hold = (
        (problem, feedback, start),
        as_duration(feedback.hold if hold is None else hold, "hold"),
    )
    times = None if ts is None else jnp.append(times_within(ts, *horizon), problem.tf)
    arguments = IntegratorArguments(
        rtol=rtol, atol=atol, solver=solver, adjoint=adjoint, max_steps=max_steps
    )
    resume, messages = None, _MESSAGES
    if hold is None:
        shape = shape_of_blocks(problem, feedback, False)
        trajectory = integrate(
            MomentEquation,
            tree,
            horizon,
            shape,
            times,
            arguments,
            backward=False,
            localise=localise,
        )
    else:
        trajectory, resume = held_moments(tree, hold, arguments)
        messages = _MESSAGES | {Status.MAX_STEPS: HELD_OUT_OF_STEPS}
    if feedback.is_function:
        trajectory = fail_unless_affine(trajectory, feedback, x0, regimes)
    lagging = feedback.find_lagging(problem) if hold is None else []
    cost, status = _total_cost(problem, trajectory, *start, lagging)
    trajectory = dataclasses.replace(trajectory, status=status)
    readable = trajectory if resume is None else between_samples(trajectory, resume, times)
    if throw:
        readable = readable.raise_on_failure(problem, messages, feedback.name_coefficients())
    # Under `jit` the check must be used, or it is dropped.
    cost = cost if readable.status is status else nan_unless_ok(readable.status, cost)
    return Moments(readable, throw, cost, (regimes, m))


@jax.jit
@in_plain_mode
def _total_cost(
    problem: AnyProblem,
    trajectory: Trajectory,
    x0: Float[Array, " m"],
    covariance: Float[Array, "m m"],
    regime: Int[Array, ""],
    lagging: list[Float[Array, " breaks"]],
) -> tuple[Scalar, Int[Array, ""]]:
    """The running and the final cost together, and the status: `IMPRECISE` if they are lost."""
    P = trajectory(problem.tf)
    local, centre = localise_with_centre(problem, trajectory.centre, Clock(problem.t0, problem.tf))
    members = regimes_of(local)
    finals = members.build(lambda member: final_value(member, centre)).join()
    z = np.r_[: len(x0), -1]
    # With a discount, the last set of blocks is the discounted one.
    second = raw_moments(P, len(members))[-len(members) :, z[:, None], z]
    cost = P[:, -1, -1].sum() + average_final_cost(finals, P)
    doubt = doubt_of_run(*jax.lax.stop_gradient((local, centre, x0, covariance, finals, second)))
    doubt = doubt.add(doubt_at(trajectory, problem.t0, regime))
    if lagging:
        doubt = doubt.add(doubt_of_steps(problem), is_differentiated(lagging))
    cost, status = judge_cost(trajectory.status, cost, doubt, problem)
    return nan_unless_ok(status, cost), status
