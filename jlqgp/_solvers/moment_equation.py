"""The forward equation of the first two moments and the cost, under an affine policy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, diagonal_of, symmetric
from jlqgp._equations.equation import Equation, TimesF
from jlqgp._equations.regimes import couple
from jlqgp._equations.riccati import WeightedChannels, closed_loop
from jlqgp._equations.sizes import Sizes, low_and_high
from jlqgp._equations.value import Terms
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import Coefficient, breaks_in, varying_in
from jlqgp._problem.regimes import AnyProblem, Regimes, generator_at, regimes_of

from .feedback import Feedback
from .moment_sizes import LoopStrengths, MomentSizes

# The mean and covariance of the state at t0, and the regime then, or −1 for an invalid start.
InitialLaw = tuple[Float[Array, " m"], Float[Array, "m m"], Int[Array, ""]]


MomentProblem = tuple[AnyProblem, Feedback, InitialLaw]


def on_clock(tree: MomentProblem, clock: Clock) -> MomentProblem:
    """The argument of `MomentEquation` in local time, marked invalid if the policy falls short."""
    problem, feedback, (x0, covariance, regime) = tree
    regime = jnp.where(feedback.covers(problem.t0, problem.tf), regime, -1)
    return (
        clock.local(problem),
        feedback.on_clock(clock, breaks_in(problem)),
        (x0, covariance, regime),
    )


def raw_moments(P: Array) -> tuple[Float[Array, "regimes z z"], Float[Array, "regimes m"]]:
    """From `MomentEquation`'s P to the moments about zero, E[z zᵀ; regime], for z = (x, 1).

    Also E[x − mean; regime]. E[y; regime] is the mean of y times the regime's indicator.
    """
    parts, probabilities = P[:, :-2, -2], P[:, -2, -2]
    mean = parts.sum(0)
    offsets = parts - probabilities[:, None] * mean
    shift = 2 * symmetric(offsets[:, :, None] * mean) + probabilities[:, None, None] * jnp.outer(
        mean, mean
    )
    return P[:, :-1, :-1].at[:, :-1, :-1].add(shift), offsets


def _jump_covariance(channels: WeightedChannels, second_moment: Array) -> Float[Array, "m m"]:
    """Σ weight H (second moment) Hᵀ."""
    return WeightedChannels(channels.H.mT, channels.weight).form(second_moment)


class MomentEquation(Equation):
    """The equation of P = [[C, μ, 0], [μᵀ, p, 0], [0, 0, cost]] for each regime.

    p is the regime's probability, μ = E[x; regime], and `cost` is the running cost so far. C is the
    second moment about the overall mean, so that a large mean costs the covariance no digits.
    """

    terms: tuple[Terms, ...]
    generator: Coefficient | None
    feedback: Feedback
    initial: Float[Array, "regimes z+1 z+1"]

    def __init__(self, tree: MomentProblem) -> None:
        problem, self.feedback, (x0, covariance, regime) = tree
        self.terms = tuple(Terms(member) for member in regimes_of(problem))
        self.generator = problem.generator if isinstance(problem, Regimes) else None
        block = jnp.block([[symmetric(covariance), x0[:, None]], [x0[None], jnp.ones((1, 1))]])
        is_first = jnp.arange(len(self.terms)) == regime
        probabilities = jnp.where(regime >= 0, is_first.astype(x0.dtype), jnp.nan)
        self.initial = probabilities[:, None, None] * jnp.pad(block, (0, 1))

    def start(self) -> Array:
        return self.initial

    def slope(self, t: Scalar, P: Array) -> tuple[Array, TimesF]:
        second, offsets = raw_moments(P)
        m = offsets.shape[1]
        drifts, noises, costs = [], [], []
        for i, terms in enumerate(self.terms):
            (increment, cost), K = terms(t), self.feedback.linearised(t, jnp.zeros(m), i)
            z_to_w = jnp.vstack([jnp.eye(m + 1), -K])
            joint = matmul(z_to_w, matmul(second[i], z_to_w.T))  # the second moment of (x, 1, u)
            noise = joint[m, m] * increment.noise + _jump_covariance(
                increment.state_jumps, joint[:m, :m]
            )
            noises.append(
                noise + _jump_covariance(increment.control_jumps, joint[m + 1 :, m + 1 :])
            )
            drifts.append(closed_loop(increment.drift, K))
            costs.append(jnp.sum(cost * joint) / 2)
        drift = jnp.stack(drifts)
        F = drift[:, :, :m]
        mean_slope = matmul(drift, P[:, :-1, -2:-1])[..., 0]
        # Each regime's drift at the overall mean, less the drift of that mean itself.
        relative = matvec(drift, P[:, :-1, -2].sum(0)) - mean_slope.sum(0)
        covariance_slope = 2 * (
            matmul(F, P[:, :m, :m]) + relative[:, :, None] * offsets[:, None, :]
        )
        # Terms are doubled on one side of the diagonal, because `symmetric` halves them below.
        slope = jnp.zeros_like(P).at[:, :m, :m].set(covariance_slope + jnp.stack(noises))
        slope = slope.at[:, :m, m].set(2 * mean_slope).at[:, -1, -1].set(jnp.stack(costs))
        F = jax.lax.stop_gradient(jnp.pad(F.mT, ((0, 0), (0, 2), (0, 2))))
        uncoupled = symmetric(slope), lambda rows: matmul(rows, F)
        if self.generator is None:
            return uncoupled
        # Probability flows forward in time, so the generator is transposed.
        return couple(generator_at(self.generator, len(P), t).T, P, *uncoupled)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        is_valid = [jnp.all(jnp.isfinite(generator_at(self.generator, len(self.terms), t)))]
        for i, terms in enumerate(self.terms):
            K = self.feedback.linearised(t, jnp.zeros(terms.m), i)
            is_valid += [terms.valid(t), jnp.all(jnp.isfinite(K))]
        return jnp.all(jnp.array(is_valid))

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        def strengths(t: Scalar, regime: int) -> LoopStrengths:
            m, (increment, cost) = self.terms[regime].m, self.terms[regime](t)
            K = self.feedback.linearised(t, jnp.zeros(m), regime)
            drift, z_to_w = (
                jnp.abs(closed_loop(increment.drift, K)),
                jnp.vstack([jnp.eye(m + 1), jnp.abs(K)]),
            )
            by_jumps = increment.state_jumps.squares()
            by_jumps += matmul(increment.control_jumps.squares(), K[:, :m] ** 2)
            return LoopStrengths(
                links=(drift[:, :m] + jnp.sqrt(by_jumps / span)).T,
                push=drift[:, m],
                noise=diagonal_of(increment.noise),
                cost=matmul(z_to_w.T, matmul(jnp.abs(cost), z_to_w)),
            )

        low, high = low_and_high(lambda t: [strengths(t, i) for i in range(len(self.terms))], times)
        may_regrow = self.feedback.is_function or bool(varying_in([t.dynamics for t in self.terms]))
        return MomentSizes(low, high, self.initial.sum(axis=0), span, may_regrow)
