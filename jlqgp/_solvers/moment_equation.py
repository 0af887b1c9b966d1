"""The forward equation of the first two moments and the cost, under an affine policy.

Its state y is that of the closed loop: x, then any estimate of a filter, then any held control.
Each is measured from the centre.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, Tree, symmetric
from jlqgp._equations.blur import find_blur
from jlqgp._equations.centre import Centre, shift_gain, subtract_centre
from jlqgp._equations.centring import choose_centre
from jlqgp._equations.equation import Equation, TimesF
from jlqgp._equations.increments import IncrementMoments, Stage, substituted, with_held_control
from jlqgp._equations.moment_sizes import MomentSizes, loop_strengths
from jlqgp._equations.regimes import Chain, couple
from jlqgp._equations.sizes import Sizes, low_and_high
from jlqgp._equations.terms import Terms
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in, varying_in
from jlqgp._problem.per_regime import PerRegime
from jlqgp._problem.regimes import AnyProblem, Regimes, regimes_of, sizes_of

from .feedback import Feedback

# The mean and covariance of the state at t0, and the regime then, or −1 for an invalid start.
InitialLaw = tuple[Float[Array, " m"], Float[Array, "m m"], Int[Array, ""]]
MomentProblem = tuple[AnyProblem, Feedback, InitialLaw]
Blocks = Float[Array, "blocks y+2 y+2"]


def localise(
    tree: MomentProblem, clock: Clock, is_held: bool = False
) -> tuple[MomentProblem, Centre | None]:
    """The arguments of `MomentEquation` in local time, marked invalid if the policy falls short."""
    problem, feedback, (x0, covariance, regime) = tree
    regime = jnp.where(feedback.covers(problem.t0, problem.tf), regime, -1)
    local = clock.local(problem)
    tree = local, feedback.on_clock(clock, breaks_in(problem)), (x0, covariance, regime)
    return tree, choose_centre(local, x0, is_held=is_held)


def shape_of_blocks(problem: AnyProblem, feedback: Feedback, is_held: bool) -> tuple[int, int, int]:
    """The shape of `MomentEquation`'s P."""
    members, (m, n) = regimes_of(problem), sizes_of(problem)
    has_discount = any(member.cost.discount is not None for member in members.groups)
    size = m * (1 + feedback.has_filter) + n * is_held + 2
    return len(members) * (1 + has_discount), size, size


def initial_blocks(tree: MomentProblem, centre: Centre | None, is_held: bool) -> Blocks:
    """P at t0. A control that is to be held is still 0."""
    problem, feedback, (x0, covariance, regime) = tree
    count, size, _ = shape_of_blocks(problem, feedback, is_held)
    starts = jax.tree.leaves((x0, feedback.estimate))
    y = jnp.concatenate([subtract_centre(centre, problem.t0, x) for x in starts])
    y, covariance = (jnp.pad(x, (0, size - 2 - len(x))) for x in (y, symmetric(covariance)))
    block = jnp.block([[covariance, y[:, None]], [y[None], jnp.ones((1, 1))]])
    is_first = np.arange(count) % len(regimes_of(problem)) == regime
    probabilities = jnp.where(regime >= 0, is_first.astype(x0.dtype), jnp.nan)
    return probabilities[:, None, None] * jnp.pad(block, (0, 1))


def _centred(P: Blocks, regimes: int) -> tuple[Float[Array, " y"], Float[Array, "blocks y"]]:
    """The overall mean, and each block's E[y − mean; regime]."""
    mean = P[:regimes, :-2, -2].sum(0)
    return mean, P[:, :-2, -2] - P[:, -2, -2:-1] * mean


def raw_moments(P: Blocks, regimes: int) -> Float[Array, "blocks y+1 y+1"]:
    """From `MomentEquation`'s P to the moments about the centre: E[z zᵀ; regime], z = (y, 1)."""
    mean, offsets = _centred(P, regimes)
    shift = 2 * symmetric(offsets[:, :, None] * mean) + P[:, -2:-1, -2:-1] * jnp.outer(mean, mean)
    return P[:, :-1, :-1].at[:, :-1, :-1].add(shift)


def after_sample(
    P: Blocks, feedback: Feedback, centre: Centre | None, t: Scalar, m: int, regimes: int
) -> Blocks:
    """P once the policy has chosen the control to hold, which is the last part of y."""
    K = jnp.tile(feedback.matrices(t, m, regimes, centre), (len(P) // regimes, 1, 1))
    count, n, z = K.shape
    # Each regime maps (y, 1) to the new y by a matrix of its own.
    chosen = -jnp.concatenate([K[..., :-1], jnp.zeros((count, n, n)), K[..., -1:]], axis=-1)
    kept = jnp.broadcast_to(jnp.eye(z - 1, z + n), (count, z - 1, z + n))
    affine, (mean, offsets) = jnp.concatenate([kept, chosen], axis=1), _centred(P, regimes)
    M, parts = affine[..., :-1], matmul(affine, P[:, :-1, -2:-1])[..., 0]
    # Where each regime takes the old overall mean, less the new one.
    apart = (matvec(affine, jnp.append(mean, 1)) - parts[:regimes].sum(0))[:, None, :]
    cross = 2 * matmul(M, offsets[..., None]) + P[:, -2:-1, -2:-1] * apart.mT
    C = symmetric(matmul(M, matmul(P[:, :-2, :-2], M.mT)) + cross * apart)
    return P.at[:, :-2, :-2].set(C).at[:, :-2, -2].set(parts).at[:, -2, :-2].set(parts)


def average_form(
    W: Float[Array, "w w"],
    T: Float[Array | np.ndarray, "w y+1"],
    block: Float[Array, "y+2 y+2"],
    mean: Float[Array, " y"],
) -> Scalar:
    """E[½ wᵀW w; regime] for w = T (y, 1), from the regime's block and the overall mean.

    The mean of w is found before it is squared. The control of a state that coasts to a distant
    target is a small difference of large terms.
    """
    T = jnp.asarray(T, W.dtype)
    z = jnp.append(mean, 1)
    partner = 2 * block[:-1, -2] - block[-2, -2] * z
    of_mean = jnp.sum(matvec(T, partner) * matvec(W, matvec(T, z)))
    closed = matmul(T[:, :-1].T, matmul(W, T[:, :-1]))
    return (jnp.sum(closed * block[:-2, :-2]) + of_mean) / 2


def average_final_cost(finals: Float[Array, "regimes z z"], P: Blocks) -> Scalar:
    """The expected final cost, from each regime's final P."""
    regimes, z, _ = finals.shape
    mean, _ = _centred(P, regimes)
    T = np.eye(len(mean) + 1)[np.r_[: z - 1, -1]]
    # With a discount, the last set of blocks is the discounted one.
    return jax.vmap(average_form, (0, None, 0, None))(finals, T, P[-regimes:], mean).sum()


class RegimeLoop(NamedTuple):
    """One regime under its policy."""

    increment: IncrementMoments  # of y
    cost: Float[Array, "w w"]  # of the variables w = T (y, 1)
    T: Float[Array, "w y+1"]


class MomentEquation(Equation):
    """The equation of a block [[C, μ, 0], [μᵀ, p, 0], [0, 0, cost]] for each regime.

    p is the regime's probability, μ = E[y; regime], and `cost` is the running cost so far.
    E[y; regime] is the mean of y times the regime's indicator. C is the second moment about the
    overall mean, so that a large mean costs the covariance no digits.

    A discount may differ by regime, and so from path to path. With one, a second set of blocks
    holds the same moments with each path weighted by its discount factor, and only they gain cost.
    """

    terms: PerRegime[Terms]
    chain: Chain | None
    centre: Centre | None
    feedback: Feedback
    initial: Blocks
    is_held: bool = eqx.field(static=True)

    def __init__(
        self, tree: MomentProblem, centre: Centre | None, at_sample: Blocks | None = None
    ) -> None:
        """Given P `at_sample`, it starts from there, and the control is held."""
        problem, feedback, _ = tree
        self.is_held = at_sample is not None
        self.feedback = feedback if self.is_held else feedback.step_with(problem)
        self.terms = regimes_of(problem).build(lambda p: Terms(p, centre, not self.is_held))
        self.chain = Chain(problem) if isinstance(problem, Regimes) else None
        self.centre = centre
        self.initial = initial_blocks(tree, centre, False) if at_sample is None else at_sample

    def start(self) -> Blocks:
        return self.initial

    def _read_gains(self, t: Scalar) -> Float[Array, "regimes n k"] | None:
        m = self.terms.groups[0].m
        return None if self.is_held else self.feedback.matrices(t, m, len(self.terms), self.centre)

    def _open(
        self, t: Scalar, terms: Terms, K: Float[Array, "n k"] | None
    ) -> tuple[Stage, Float[Array, "w y+1"]]:
        """One regime's stage, and the matrix that gives its variables from (y, 1)."""
        stage = terms(t)
        to_u_ref = terms.to_u_ref(t)
        if self.feedback.has_filter:
            stage = self.feedback.compensator(t, self.centre).shift(to_u_ref).joined(stage)
        if K is None:
            stage = with_held_control(stage)
            return stage, jnp.eye(len(stage[1]))
        return stage, jnp.vstack([jnp.eye(K.shape[1]), -shift_gain(K, to_u_ref)])

    def _close(self, stage: Stage, T: Float[Array, "w y+1"]) -> Stage:
        return stage if self.is_held else substituted(stage, T)

    def close_loops(self, t: Scalar) -> PerRegime[RegimeLoop]:
        """Each regime's closed loop at time t."""

        def close(terms: Terms, K: Float[Array, "n k"] | None) -> RegimeLoop:
            stage, T = self._open(t, terms, K)
            return RegimeLoop(self._close(stage, T)[0], stage[1], T)

        return self.terms.build(close, self._read_gains(t))

    def map_closed(self, function: Callable[[Stage], Tree], t: Scalar) -> Tree:
        """The function of each regime's dynamics of y and their cost."""
        return self.terms.map(
            lambda terms, K: function(self._close(*self._open(t, terms, K))), self._read_gains(t)
        )

    def slope(self, t: Scalar, P: Blocks) -> tuple[Array, TimesF]:
        regimes, y = len(self.terms), P.shape[-1] - 2
        sets, (mean, offsets) = len(P) // regimes, _centred(P, regimes)

        def of_regime(terms: Terms, K: Array | None, blocks: Blocks, seconds: Array) -> PyTree:
            stage, T = self._open(t, terms, K)
            increment = self._close(stage, T)[0]
            discount = jnp.zeros(()) if increment.discount is None else increment.discount

            def of_block(block: Array, second: Array) -> tuple[Array, ...]:
                spread = 2 * matmul(increment.drift[:, :y], block[:y, :y])
                running = average_form(stage[1], T, block, mean)
                return increment.drift, spread + increment.covariance(second), discount, running

            return jax.tree.map(lambda *each: jnp.stack(each), *map(of_block, blocks, seconds))

        def by_regime(blocks: Array) -> Array:
            return blocks.reshape(sets, regimes, *blocks.shape[1:]).swapaxes(0, 1)

        given = self._read_gains(t), by_regime(P), by_regime(raw_moments(P, regimes))
        found = self.terms.map(of_regime, *given)
        drift, spread, rates, running = (jax.lax.collapse(x.swapaxes(0, 1), 0, 2) for x in found)
        F, mean_slope = drift[:, :, :y], matmul(drift, P[:, :-1, -2:-1])[..., 0]
        # Each regime's drift at the overall mean, less the drift of that mean itself.
        relative = matvec(drift, jnp.append(mean, 1)) - mean_slope[:regimes].sum(0)
        spread += 2 * relative[:, :, None] * offsets[:, None, :]
        # Terms are doubled on one side of the diagonal, because `symmetric` halves them below.
        is_charged = np.arange(len(P)) >= len(P) - regimes
        slope = jnp.zeros_like(P).at[:, :y, :y].set(spread).at[:, :y, y].set(2 * mean_slope)
        slope = symmetric(slope.at[:, -1, -1].set(is_charged * running))
        F = jnp.pad(F.mT, ((0, 0), (0, 2), (0, 2)))
        if sets > 1:
            # The cost so far does not fade.
            fading = (rates * is_charged)[:, None, None] * np.diag(np.arange(y + 2) <= y)
            slope, F = slope - matmul(fading, P), F - fading / 2
        uncoupled = slope, lambda rows: matmul(rows, jax.lax.stop_gradient(F))
        if self.chain is None:
            return uncoupled
        # Probability flows forward in time, so the generator is transposed.
        flows = self.chain(t).T if sets == 1 else jnp.kron(jnp.eye(sets), self.chain(t).T)
        return couple(flows, P, *uncoupled)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        checks = [
            self.terms.map(lambda terms: terms.valid(t)),
            self.map_closed(lambda stage: jnp.all(jnp.isfinite(stage[0].drift)), t),
            self.chain is None or jnp.isfinite(self.chain(t)),
        ]
        return jnp.all(jnp.stack([jnp.all(check) for check in checks]))

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        regimes = len(self.terms)
        low, high = low_and_high(
            lambda t: self.map_closed(lambda stage: loop_strengths(stage, span), t), times
        )
        may_regrow = self.feedback.is_function or bool(
            varying_in([t.dynamics for t in self.terms.groups])
        )
        initial = self.initial[:regimes].sum(axis=0)
        blur = find_blur(self.terms, times[0], self.feedback.is_rounded)
        return MomentSizes(low, high, initial, span, may_regrow, len(self.initial) // regimes, blur)
