"""The mean, covariance and expected cost of an affine policy, without sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, as_array
from jlqgp._common.display import bands, check_single, counted, summary
from jlqgp._common.status import Status
from jlqgp._equations.quadratic_forms import final_cost
from jlqgp._ode.driver import integrate
from jlqgp._ode.trajectory import read
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.horizon import clamp_inside, times_within
from jlqgp._problem.regimes import (
    AnyProblem,
    as_regime,
    frozen_at,
    refuse_state_dependence,
    regimes_of,
    sizes_of,
)

from .feedback import as_feedback
from .moment_equation import MomentEquation, about_zero
from .solution import Result
from .solve import OUT_OF_STEPS

_MESSAGES = {
    Status.INVALID_INPUT: "At t = {t} the policy is not finite or not affine in x, or x0, regime "
    "or ts is out of range. For a policy that is not affine, use jlqgp.simulate.",
    Status.ESCAPED: "The moments cannot be continued past t = {t}. Check the policy and the "
    "coefficients there.",
    Status.OVERFLOW: "The moments grow until they overflow, at or after t = {t}: the policy "
    "leaves the system unstable. Shorten the horizon, or change the policy.",
    Status.MAX_STEPS: OUT_OF_STEPS,
}


class Moments(Result):
    """The expected `cost` over the horizon, and the state's mean and covariance at any time."""

    cost: Scalar

    def mean(self, t: Any) -> Float[Array, "... m"]:
        return read(self, _mean, t)

    def covariance(self, t: Any) -> Float[Array, "... m m"]:
        return read(self, _covariance, t)

    def plot(self, ax: Any = None) -> Any:
        """Draw each state's mean within two standard deviations, and return the Matplotlib axes."""
        check_single(self.status)
        ts = self._trajectory.times_to_plot()
        mean, variance = np.asarray(self.mean(ts)), np.einsum("tii->ti", self.covariance(ts))
        spread = 2 * np.sqrt(np.maximum(variance, 0))
        return bands(ax, ts, mean, mean - spread, mean + spread)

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
    policy: Any,
    x0: Any,
    *,
    covariance: Any = None,
    regime: Any = 0,
    ts: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: Any = None,
    adjoint: Any = None,
    max_steps: int | None = None,
    throw: bool = True,
) -> Moments:
    """Integrate the first two moments forward, from mean `x0` and `covariance` in `regime`.

    `policy` is a `Solution`, a `SteadyState`, or a function `(t, x) -> u` that is affine in x;
    for `Regimes`, `(t, x, regime) -> u`. The other arguments are those of `solve`. With `ts`,
    tf is stored as well.
    """
    refuse_state_dependence(problem, "Its moments have no closed equation: use jlqgp.simulate.")
    _, x0 = frozen_at(problem, x0, "x0")
    m, n = sizes_of(problem)
    spread = as_array(np.zeros((m, m)) if covariance is None else covariance, "covariance")
    check_shape(spread, "covariance", (m, m), "a row and a column for each state")
    check_values(spread, "covariance", "semidefinite")
    start = (x0, spread.reshape(m, m), as_regime(problem, regime))
    trajectory = integrate(
        MomentEquation,
        (problem, as_feedback(policy, problem, m, n), start),
        (problem.t0, problem.tf),
        (len(regimes_of(problem)), m + 2, m + 2),
        backward=False,
        ts=None if ts is None else jnp.append(times_within(ts, problem.t0, problem.tf), problem.tf),
        rtol=rtol,
        atol=atol,
        solver=solver,
        adjoint=adjoint,
        max_steps=max_steps,
    )
    if throw:
        trajectory = trajectory.raising(problem, _MESSAGES)
    return Moments(trajectory, throw, _total_cost(problem, trajectory))


@jax.jit
def _total_cost(problem: AnyProblem, trajectory: Any) -> Scalar:
    P, end = trajectory(problem.tf), clamp_inside(problem.tf, problem.t0, problem.tf)
    finals = jnp.stack([final_cost(p.cost, P.shape[-1] - 2, end) for p in regimes_of(problem)])
    return P[:, -1, -1].sum() + jnp.sum(finals * about_zero(P)[0]) / 2
