"""The forward equation of the first two moments and the cost, under an affine policy."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, max_abs, symmetric
from jlqgp._equations.equation import Equation, TimesF
from jlqgp._equations.regimes import couple
from jlqgp._equations.riccati import WeightedChannels, closed_loop
from jlqgp._equations.value import Terms
from jlqgp._problem.coefficients import Coefficient
from jlqgp._problem.regimes import Regimes, generator_at, regimes_of

from .feedback import Feedback


def about_zero(P: Array) -> tuple[Float[Array, "regimes z z"], Float[Array, "regimes m"]]:
    """E[z zᵀ; regime] and E[x − mean; regime]."""
    parts, chances = P[:, :-2, -2], P[:, -2, -2]
    mean = parts.sum(0)
    offsets = parts - chances[:, None] * mean
    shift = 2 * symmetric(offsets[:, :, None] * mean) + chances[:, None, None] * jnp.outer(
        mean, mean
    )
    return P[:, :-1, :-1].at[:, :-1, :-1].add(shift), offsets


def _spread(channels: WeightedChannels, second_moment: Array) -> Float[Array, "m m"]:
    """Σ weight H (second moment) Hᵀ."""
    return WeightedChannels(channels.H.mT, channels.weight).form(second_moment)


class MomentEquation(Equation):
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
        self.terms = tuple(Terms(member) for member in regimes_of(problem))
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
        return -jnp.column_stack([slope, u - matvec(slope, x)])

    def slope(self, t: Scalar, P: Array) -> tuple[Array, TimesF]:
        second, offsets = about_zero(P)
        m = offsets.shape[1]
        drifts, noises, costs = [], [], []
        for i, terms in enumerate(self.terms):
            (motion, cost), K = terms(t), self._gain(t, i, jnp.zeros(m))
            lift = jnp.vstack([jnp.eye(m + 1), -K])
            joint = matmul(lift, matmul(second[i], lift.T))  # of (x, 1, u)
            noise = joint[m, m] * motion.noise + _spread(motion.state_jumps, joint[:m, :m])
            noises.append(noise + _spread(motion.control_jumps, joint[m + 1 :, m + 1 :]))
            drifts.append(closed_loop(motion.drift, K))
            costs.append(jnp.sum(cost * joint) / 2)
        drift = jnp.stack(drifts)
        F = drift[:, :, :m]
        moving = matmul(drift, P[:, :-1, -2:-1])[..., 0]
        relative = matvec(drift, P[:, :-1, -2].sum(0)) - moving.sum(0)
        spreading = 2 * (matmul(F, P[:, :m, :m]) + relative[:, :, None] * offsets[:, None, :])
        slope = jnp.zeros_like(P).at[:, :m, :m].set(spreading + jnp.stack(noises))
        slope = slope.at[:, :m, m].set(2 * moving).at[:, -1, -1].set(jnp.stack(costs))
        F = jax.lax.stop_gradient(jnp.pad(F.mT, ((0, 0), (0, 2), (0, 2))))
        own = symmetric(slope), lambda rows: matmul(rows, F)
        if self.generator is None:
            return own
        return couple(generator_at(self.generator, len(P), t).T, P, *own)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        legal = [jnp.all(jnp.isfinite(generator_at(self.generator, len(self.terms), t)))]
        x0 = self.first[:, :-2, -2].sum(0)
        # An affine policy has one slope, near and far and on both sides.
        far = (1 + max_abs(x0)) * jnp.cos(1 + jnp.arange(len(x0)))
        points = jnp.stack([0 * x0, x0, far, -far, 1e3 * far, -1e3 * far])
        for i, terms in enumerate(self.terms):
            K = jax.vmap(lambda x, i=i: self._gain(t, i, x))(points)
            rounding = jnp.finfo(K.dtype).eps ** 0.5 * max_abs(K[0])
            same_slope = max_abs((K - K[0])[..., :-1]) <= rounding
            same_offset = max_abs((K - K[0])[:4, :, -1]) <= rounding * max_abs(far)
            legal += [terms.valid(t), same_slope & same_offset & jnp.isfinite(rounding)]
        return jnp.all(jnp.array(legal))
