"""The mean, covariance and expected cost of an affine policy, without sampling."""

from __future__ import annotations

from typing import TYPE_CHECKING

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import ArrayInput, Scalar, as_array
from jlqgp._common.display import check_single, counted, plot_bands, summary
from jlqgp._common.status import Status
from jlqgp._equations.quadratic_forms import final_cost
from jlqgp._ode.driver import Solver, integrate
from jlqgp._ode.trajectory import Trajectory, read
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.clock import Clock
from jlqgp._problem.horizon import clamp_inside, times_within
from jlqgp._problem.regimes import (
    AnyProblem,
    as_regime,
    frozen_at,
    refuse_state_dependence,
    regimes_of,
    sizes_of,
)

from .affine import fail_unless_affine
from .feedback import PolicyInput, as_feedback
from .moment_equation import MomentEquation, on_clock, raw_moments
from .solution import IntegrationResult
from .solve import OUT_OF_STEPS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MESSAGES = {
    Status.INVALID_INPUT: "At t = {t} the policy is not finite or not affine in x, or x0, regime "
    "or ts is out of range. For a policy that is not affine, use jlqgp.simulate.",
    Status.ESCAPED: "The moments cannot be continued past t = {t}: there the policy or a "
    "coefficient changes too sharply for the precision of time. List a jump's time in the breaks "
    'of a coefficient, lower a huge Sf, or call jax.config.update("jax_enable_x64", True).',
    Status.OVERFLOW: "The moments grow until they overflow, at or after t = {t}: the policy "
    "leaves the system unstable. Shorten the horizon, or change the policy.",
    Status.MAX_STEPS: OUT_OF_STEPS,
}


class Moments(IntegrationResult):
    """What `moments` returns: a policy's expected cost, and the state's mean and covariance.

    With `Regimes`, the mean and covariance are taken over all regimes together.

    Attributes:
        cost: the expected cost over the whole horizon, the final cost included.
    """

    cost: Scalar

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
        states = counted(self._trajectory.shape[-1] - 2, "state")
        return summary(
            "Moments", self.status, states, self._horizon, lambda: f"cost {self.cost:.6g}"
        )


def _mean(moments: Moments, t: Scalar) -> Array:
    return moments._trajectory(t).sum(0)[:-2, -2]


def _covariance(moments: Moments, t: Scalar) -> Array:
    return moments._trajectory(t).sum(0)[:-2, :-2]


def moments(
    problem: AnyProblem,
    policy: PolicyInput,
    x0: ArrayInput,
    *,
    covariance: ArrayInput | None = None,
    regime: int | Array | np.integer = 0,
    ts: ArrayInput | None = None,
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
        policy: a `Solution` that was solved without `ts`, a `SteadyState`, or a function
            `(t, x) -> u`, which for `Regimes` is `(t, x, regime) -> u`. A function must be affine
            in x. That is checked at some times and states, which catches clipping but is no proof.
        x0: the mean of the state at `t0`, of shape (m,).
        covariance: the covariance of the state at `t0`, of shape (m, m). By default it is zero.
        regime: the index of the regime at `t0`.
        ts: store the moments only at these times, and at `tf`. By default they can be read at every
            time.
        rtol, atol, solver, adjoint, max_steps: the options of the integration, as in `solve`.
        throw: whether a failure raises. If False, check the result's `ok` or `status`; its values
            are then NaN.

    Returns:
        `Moments`, with `cost`, `mean(t)` and `covariance(t)`.

    Raises:
        ValueError: an argument is invalid, a coefficient depends on the state, or the policy is not
            affine or does not cover the horizon.
        RuntimeError: the moments overflow, or the steps run out.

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
    m, n = sizes_of(problem)
    initial_covariance = as_array(
        np.zeros((m, m)) if covariance is None else covariance, "covariance"
    )
    check_shape(initial_covariance, "covariance", (m, m), "a row and a column for each state")
    check_values(initial_covariance, "covariance", "semidefinite")
    start = (x0, initial_covariance.reshape(m, m), as_regime(problem, regime))
    feedback = as_feedback(policy, problem, m, n)
    trajectory = integrate(
        MomentEquation,
        (problem, feedback, start),
        (problem.t0, problem.tf),
        (len(regimes_of(problem)), m + 2, m + 2),
        backward=False,
        on_clock=on_clock,
        ts=None if ts is None else jnp.append(times_within(ts, problem.t0, problem.tf), problem.tf),
        rtol=rtol,
        atol=atol,
        solver=solver,
        adjoint=adjoint,
        max_steps=max_steps,
    )
    if feedback.is_function:
        trajectory = fail_unless_affine(trajectory, feedback, x0)
    if throw:
        trajectory = trajectory.raise_on_failure(problem, _MESSAGES)
    return Moments(trajectory, throw, _total_cost(problem, trajectory))


@jax.jit
@in_plain_mode
def _total_cost(problem: AnyProblem, trajectory: Trajectory) -> Scalar:
    """The running cost that was integrated, plus the expected final cost."""
    P, problem = trajectory(problem.tf), Clock(problem.t0, problem.tf).local(problem)
    end = clamp_inside(problem.tf, problem.t0, problem.tf)
    finals = jnp.stack([final_cost(p.cost, P.shape[-1] - 2, end) for p in regimes_of(problem)])
    return P[:, -1, -1].sum() + jnp.sum(finals * raw_moments(P)[0]) / 2
