"""The mean, covariance and expected cost of an affine policy, without sampling."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.matmul import apply, product
from jlqgp._common.arrays import as_array, largest, symmetric
from jlqgp._common.display import bands, check_single, counted, summary
from jlqgp._common.status import Status
from jlqgp._equations.equation import Equation, Terms, TimesF
from jlqgp._equations.quadratic_forms import final_cost
from jlqgp._equations.riccati import Channels, closed_loop
from jlqgp._ode.breaks import inside
from jlqgp._ode.driver import march, times_within
from jlqgp._ode.trajectory import read
from jlqgp._problem.checks import check_shape, check_values
from jlqgp._problem.coefficients import Coefficient, Scalar
from jlqgp._problem.regimes import (
    AnyProblem,
    Regimes,
    as_regime,
    couple,
    frozen_at,
    generator_at,
    members,
    refuse_state_dependence,
    sizes_of,
)

from .feedback import Feedback, as_feedback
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
    trajectory = march(
        _MomentEquation,
        (problem, as_feedback(policy, problem, m, n), start),
        (problem.t0, problem.tf),
        (len(members(problem)), m + 2, m + 2),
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
    P, end = trajectory(problem.tf), inside(problem.tf, problem.t0, problem.tf)
    finals = jnp.stack([final_cost(p.cost, P.shape[-1] - 2, end) for p in members(problem)])
    return P[:, -1, -1].sum() + jnp.sum(finals * _about_zero(P)[0]) / 2


def _about_zero(P: Array) -> tuple[Float[Array, "regimes z z"], Float[Array, "regimes m"]]:
    """E[z zᵀ; regime] and E[x − mean; regime]."""
    parts, chances = P[:, :-2, -2], P[:, -2, -2]
    mean = parts.sum(0)
    offsets = parts - chances[:, None] * mean
    shift = 2 * symmetric(offsets[:, :, None] * mean) + chances[:, None, None] * jnp.outer(
        mean, mean
    )
    return P[:, :-1, :-1].at[:, :-1, :-1].add(shift), offsets


def _spread(channels: Channels, second_moment: Array) -> Float[Array, "m m"]:
    """Σ weight H (second moment) Hᵀ."""
    return Channels(channels.H.mT, channels.weight).form(second_moment)


class _MomentEquation(Equation):
    """For each regime, [[C, μ, 0], [μᵀ, p, 0], [0, 0, cost]].

    p is the regime's probability, μ = E[x; regime], and C is the second moment about the
    overall mean, so that a large mean costs the covariance no digits.
    """

    terms: tuple[Terms, ...]
    generator: Coefficient | None
    feedback: Feedback
    first: Float[Array, "regimes z+1 z+1"]

    def __init__(self, tree: Any) -> None:
        problem, self.feedback, (x0, covariance, regime) = tree
        self.terms = tuple(Terms(member) for member in members(problem))
        self.generator = problem.generator if isinstance(problem, Regimes) else None
        block = jnp.block([[symmetric(covariance), x0[:, None]], [x0[None], jnp.ones((1, 1))]])
        legal = (regime >= 0) & self.feedback.covers(problem.t0, problem.tf)
        chances = (jnp.arange(len(self.terms)) == regime) * jnp.where(legal, 1, jnp.nan)
        self.first = chances[:, None, None] * jnp.pad(block, (0, 1))

    def start(self) -> Array:
        return self.first

    def _gain(self, t: Scalar, regime: int, x: Float[Array, " m"]) -> Float[Array, "n z"]:
        """K with u = −K (x, 1), from the policy's slope at x."""
        u, linear = jax.linearize(lambda x: self.feedback(t, x, jnp.array(regime)), x)
        slope = jax.vmap(linear, out_axes=1)(jnp.eye(len(x)))
        return -jnp.column_stack([slope, u - apply(slope, x)])

    def slope(self, t: Scalar, P: Array) -> tuple[Array, TimesF]:
        second, offsets = _about_zero(P)
        m = offsets.shape[1]
        drifts, noises, costs = [], [], []
        for i, terms in enumerate(self.terms):
            (motion, cost), K = terms(t), self._gain(t, i, jnp.zeros(m))
            lift = jnp.vstack([jnp.eye(m + 1), -K])
            joint = product(lift, product(second[i], lift.T))  # of (x, 1, u)
            noise = joint[m, m] * motion.noise + _spread(motion.state_jumps, joint[:m, :m])
            noises.append(noise + _spread(motion.control_jumps, joint[m + 1 :, m + 1 :]))
            drifts.append(closed_loop(motion.drift, K))
            costs.append(jnp.sum(cost * joint) / 2)
        drift = jnp.stack(drifts)
        F = drift[:, :, :m]
        moving = product(drift, P[:, :-1, -2:-1])[..., 0]
        relative = apply(drift, P[:, :-1, -2].sum(0)) - moving.sum(0)
        spreading = 2 * (product(F, P[:, :m, :m]) + relative[:, :, None] * offsets[:, None, :])
        slope = jnp.zeros_like(P).at[:, :m, :m].set(spreading + jnp.stack(noises))
        slope = slope.at[:, :m, m].set(2 * moving).at[:, -1, -1].set(jnp.stack(costs))
        F = jax.lax.stop_gradient(jnp.pad(F.mT, ((0, 0), (0, 2), (0, 2))))
        own = symmetric(slope), lambda rows: product(rows, F)
        if self.generator is None:
            return own
        return couple(generator_at(self.generator, len(P), t).T, P, *own)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        legal = [jnp.all(jnp.isfinite(generator_at(self.generator, len(self.terms), t)))]
        x0 = self.first[:, :-2, -2].sum(0)
        # An affine policy has one slope, near and far and on both sides.
        far = (1 + largest(x0)) * jnp.cos(1 + jnp.arange(len(x0)))
        points = jnp.stack([0 * x0, x0, far, -far, 1e3 * far, -1e3 * far])
        for i, terms in enumerate(self.terms):
            K = jax.vmap(lambda x, i=i: self._gain(t, i, x))(points)
            rounding = jnp.finfo(K.dtype).eps ** 0.5 * largest(K[0])
            same_slope = largest((K - K[0])[..., :-1]) <= rounding
            same_offset = largest((K - K[0])[:4, :, -1]) <= rounding * largest(far)
            legal += [terms.valid(t), same_slope & same_offset & jnp.isfinite(rounding)]
        return jnp.all(jnp.array(legal))
