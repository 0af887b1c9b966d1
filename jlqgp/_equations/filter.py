"""The Kalman–Bucy filter, and the regulator that acts on its estimate.

The estimate obeys dx̂ = (Ā x̂ + B̄ u + C̄) dt + L (dY − Cy x̂ dt), and u = −K (x̂, 1). The error
e = x − x̂ has the covariance Σ. With L = Σ CyᵀV⁻¹ it is uncorrelated with x̂, whatever K is. With the
K of `RegulatorEquation`, the cost to go is ½ zᵀP z + ½ eᵀSe e, whatever L is.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import inverse_factor, solve_definite
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Scalar, diagonal_of, symmetric
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.horizon import time_resolution
from jlqgp._problem.per_regime import list_regimes
from jlqgp._problem.problem import Problem
from jlqgp._problem.sensor import Sensor

from .blur import find_blur
from .centre import Centre, CentreShift, shift_gain, subtract_centre
from .equation import Equation, TimesF
from .increments import IncrementMoments, Stage, substituted, under_feedback
from .moment_sizes import MomentSizes, loop_strengths
from .riccati import Hamiltonian, closed_loop
from .sizes import Sizes, low_and_high
from .terms import Terms
from .value import ValueEquation, sizes_of_regimes
from .value_sizes import ValueSizes, strengths_of

Square = Float[Array, "m m"]
Gain = Float[Array, "n z"]
Whitened = Float[Array, "p m"]  # the sensor's output, in units in which its noise is standard


def whitened(sensor: Sensor, m: int, t: Scalar) -> Whitened:
    """W with WᵀW = CyᵀV⁻¹Cy; NaN unless V is positive definite."""
    output, covariance = sensor._at(m, t)
    return matmul(inverse_factor(covariance), output)


def kalman_gain(sensor: Sensor, error: Square, t: Scalar) -> Float[Array, "m p"]:
    """L = Σ CyᵀV⁻¹."""
    output, covariance = sensor._at(len(error), t)
    return solve_definite(covariance, matmul(output, error)).T


def dual_stage(A: Square, W: Whitened, noise: Square) -> Stage:
    """The control problem whose S is the filter's Σ, with time reversed."""
    drift = jnp.hstack([A.T, jnp.zeros_like(A[:, :1]), W.T])
    cost = jnp.pad(noise, (0, 1 + len(W))) + jnp.pad(jnp.eye(len(W)), (len(A) + 1, 0))
    return IncrementMoments(drift, jnp.zeros_like(A)), cost


class Joint(NamedTuple):
    """The law of w = (x, 1, u). Its mean is kept apart, as it may be far greater than its cost."""

    mean: Float[Array, " w"]
    covariance: Float[Array, "w w"]

    @property
    def second(self) -> Float[Array, "w w"]:
        """The second moment."""
        return self.covariance + jnp.outer(self.mean, self.mean)

    def average(self, W: Float[Array, "w w"]) -> Scalar:
        """The mean of ½ wᵀW w."""
        return (jnp.sum(W * self.covariance) + jnp.sum(self.mean * matvec(W, self.mean))) / 2


def find_joint(mean: Float[Array, " m"], spread: Square, error: Square, K: Gain) -> Joint:
    """The law of w, from the mean and covariance of the estimate, and from Σ."""
    T = jnp.vstack([jnp.eye(len(mean) + 1), -K])
    of_spread = matmul(T[:, :-1], matmul(spread, T[:, :-1].T))
    return Joint(matvec(T, jnp.append(mean, 1)), of_spread + jnp.pad(error, (0, 1 + len(K))))


def gain_of(stage: Stage, P: Float[Array, "*parts z z"]) -> Gain:
    """K, from the matrices of `RegulatorEquation`, or from P alone if no channel multiplies."""
    increment, cost = stage
    if P.ndim == 3:
        P, cost = P[0], cost + increment.form(P[1, :-1, :-1])
    return Hamiltonian(increment, cost).feedback(P)


class Compensator(NamedTuple):
    """The filter and the regulator at one time, as a linear system that reads the true state."""

    K: Gain
    drift: Float[Array, "m m+w"]  # of the estimate, as a matrix that acts on (x, x̂, 1, u)
    noise: Float[Array, "m p"]  # how the sensor's standard noise drives the estimate

    @classmethod
    def of(cls, increment: IncrementMoments, K: Gain, error: Square, W: Whitened) -> "Compensator":
        noise = matmul(error, W.T)
        correction = matmul(noise, W)  # L Cy
        return cls(
            K, jnp.hstack([correction, increment.drift.at[:, : len(error)].add(-correction)]), noise
        )

    def shift(self, by: CentreShift | None) -> "Compensator":
        """The same system, once x, x̂ and u are measured from a centre that is `by` further."""
        if by is None:
            return self
        push = matvec(self.drift, jnp.concatenate([by.x, by.w])) - by.speed
        drift = self.drift.at[:, 2 * len(by.x)].add(push)
        return Compensator(shift_gain(self.K, by), drift, self.noise)

    def joined(self, stage: Stage) -> Stage:
        """A problem's stage, with the estimate as a further part of its state."""
        m, w = stage[0].drift.shape
        increment, cost = substituted(stage, np.eye(m + w)[np.r_[:m, 2 * m : m + w]], m)
        drift = increment.drift.at[m:].set(self.drift)
        noise = increment.noise.at[m:, m:].set(matmul(self.noise, self.noise.T))
        return dataclasses.replace(increment, drift=drift, noise=noise), cost


class RegulatorEquation(Equation):
    """The backward equation of P and of Se, which is padded to the size of P, for a known Σ.

    A channel moves the state and the error alike. So it is weighed by S + Se, where with a full
    view of the state it is weighed by S.
    """

    value: ValueEquation
    sensor: Sensor
    forward: Callable[[Scalar], Array]  # the matrices of `FilterEquation`
    has_filter: Bool[Array, ""]  # if not, Se stays 0, and P is that of `solve`
    earliest: Scalar  # the least local time at which Σ is read

    def __init__(
        self, tree: tuple[Problem, Sensor, Callable[[Scalar], Array], Array], centre: Centre | None
    ) -> None:
        problem, self.sensor, self.forward, self.has_filter = tree
        self.value = ValueEquation(problem, centre)
        # A vague prior falls faster than a time that counts back from tf can follow. So short a
        # start does not matter to the gain, and the cost is that of the gain as it is.
        self.earliest = 32 * time_resolution(problem.t0, problem.tf)

    @property
    def may_be_steep(self) -> bool:
        return True

    @property
    def has_edge(self) -> bool:
        return self.value.has_edge

    def start(self) -> Float[Array, "2 z z"]:
        return jnp.stack([self.value.final, jnp.zeros_like(self.value.final)])

    def slope(self, t: Scalar, P: Float[Array, "2 z z"]) -> tuple[Array, TimesF]:
        (increment, cost), m = self.value.terms(t), self.value.terms.m
        weights = cost + increment.form(P[0, :m, :m] + P[1, :m, :m])
        hamiltonian = Hamiltonian(dataclasses.replace(increment, channels=()), weights)
        slope, K = hamiltonian.minimum(P[0])
        W, gain = whitened(self.sensor, m, t), K[:, :m]
        error = error_in(self.forward(jnp.maximum(t, self.earliest)))
        # The Hamiltonian's drift holds the discount.
        of_error = hamiltonian.drift[:m, :m] - matmul(matmul(error, W.T), W)
        wasted = matmul(gain.T, matmul(weights[m + 1 :, m + 1 :], gain))
        error_slope = symmetric(2 * matmul(P[1, :m, :m], of_error) + self.has_filter * wasted)
        F = jnp.stack([closed_loop(hamiltonian.drift, K), jnp.pad(of_error, (0, 1))])
        slopes = jnp.stack([slope, jnp.pad(error_slope, (0, 1))])
        return slopes, lambda rows: matmul(rows, jax.lax.stop_gradient(F))

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        return _is_valid(self.value.terms, self.sensor, t)

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        return sizes_of_regimes(list_regimes([self.value]), times, span)


def error_in(matrices: Float[Array, "2 z+1 z+1"]) -> Square:
    """Σ, from the matrices of `FilterEquation`."""
    return matrices[1, :-2, :-2]


def state_in(matrices: Float[Array, "2 z+1 z+1"]) -> Joint:
    """The law of (x, 1), from the matrices of `FilterEquation`."""
    return Joint(jnp.append(matrices[0, :-2, -2], 1), jnp.pad(matrices[0, :-2, :-2], (0, 1)))


def discount_factor_in(matrices: Float[Array, "2 z+1 z+1"]) -> Scalar:
    return jnp.exp(1 - matrices[0, -2, -2])


def _joint_in(P: Float[Array, "2 z+1 z+1"], K: Gain) -> Joint:
    error = error_in(P)
    return find_joint(P[0, :-2, -2], P[0, :-2, :-2] - error, error, K)


class FilterEquation(Equation):
    """The forward equation of Σ, the state's moments and the cost, for a known K.

    The first matrix is [[C, μ, 0], [μᵀ, 1 + ∫ρ dt, 0], [0, 0, cost]], with the state's covariance
    C, its mean μ and the running cost so far. The second is Σ, padded to the same size.
    """

    terms: Terms
    sensor: Sensor
    backward: Callable[[Scalar], Array]  # the matrices that `gain_of` takes
    initial: Float[Array, "2 z+1 z+1"]

    def __init__(
        self,
        tree: tuple[Problem, Sensor, Callable[[Scalar], Array], Array, Square],
        centre: Centre | None,
    ) -> None:
        problem, self.sensor, self.backward, x0, covariance = tree
        self.terms = Terms(problem, centre, on_u_ref=True)
        covariance = symmetric(covariance)
        x0 = subtract_centre(centre, problem.t0, x0)
        block = jnp.block([[covariance, x0[:, None]], [x0[None], jnp.ones((1, 1))]])
        self.initial = jnp.stack([jnp.pad(block, (0, 1)), jnp.pad(covariance, (0, 2))])

    def start(self) -> Float[Array, "2 z+1 z+1"]:
        return self.initial

    def slope(self, t: Scalar, P: Float[Array, "2 z+1 z+1"]) -> tuple[Array, TimesF]:
        (increment, cost), m, error = self.terms(t), self.terms.m, error_in(P)
        K, W = gain_of((increment, cost), self.backward(t)), whitened(self.sensor, m, t)
        joint = _joint_in(P, K)
        noise, A = increment.covariance(joint.second), increment.drift[:, :m]
        closed, correction = closed_loop(increment.drift, K), matmul(matmul(error, W.T), W)
        # The control acts on the estimate, and so leaves the error's part of the state alone.
        of_state = 2 * (matmul(closed[:, :m], P[0, :m, :m] - error) + matmul(A, error)) + noise
        of_error = matmul(2 * A - correction, error) + noise
        of_mean = matvec(closed, jnp.append(P[0, :m, m], 1))[:, None]
        rate = 0 * t if increment.discount is None else increment.discount
        running = discount_factor_in(P) * joint.average(cost)
        moments = jnp.block([[of_state, of_mean], [of_mean.T, rate.reshape(1, 1)]])
        moments = jnp.pad(moments, (0, 1)) + jnp.pad(running.reshape(1, 1), (m + 1, 0))
        F = jnp.stack([jnp.pad(x.T, (0, 2)) for x in (closed[:, :m], A - correction)])
        slopes = symmetric(jnp.stack([moments, jnp.pad(of_error, (0, 2))]))
        return slopes, lambda rows: matmul(rows, jax.lax.stop_gradient(F))

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        return _is_valid(self.terms, self.sensor, t)

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        m, error = self.terms.m, error_in(self.initial)

        def strengths(t: Scalar) -> tuple:
            stage = self.terms(t)
            K = gain_of(stage, self.backward(t))
            noise = stage[0].covariance(_joint_in(self.initial, K).second)
            dual = dual_stage(stage[0].drift[:, :m], whitened(self.sensor, m, t), noise)
            of_loop = loop_strengths(under_feedback(stage, K), span)
            return list_regimes([(of_loop, strengths_of(dual, diagonal_of(error), span))]).join()

        low, high = low_and_high(strengths, times)
        may_regrow = bool(varying_in((self.terms.dynamics, self.sensor)))
        blur = find_blur(list_regimes([self.terms]), times[0])
        return _FilterSizes(
            MomentSizes(low[0], high[0], self.initial[0], span, may_regrow, blur=blur),
            ValueSizes(low[1], high[1], jnp.pad(error, (0, 1))[None], span, may_regrow),
        )


class _FilterSizes(Sizes):
    """The sizes of the two matrices of `FilterEquation`."""

    moments: MomentSizes
    error: ValueSizes

    def __init__(self, moments: MomentSizes, error: ValueSizes) -> None:
        self.moments, self.error, self.units = moments, error, moments.units
        self.sources = jnp.stack([moments.sources, jnp.pad(error.sources, (0, 1))])

    def implied_by(self, P: Float[Array, "2 z+1 z+1"]) -> Float[Array, "2 z+1 z+1"]:
        of_error = jnp.pad(self.error.implied_by(P[1, :-1, :-1]), (0, 1))
        return jnp.stack([self.moments.implied_by(P[:1])[0], of_error])

    def rounding_of(self, P: Float[Array, "2 z+1 z+1"]) -> Float[Array, "2 z+1 z+1"] | None:
        if (of_moments := self.moments.rounding_of(P[:1])) is None:
            return None
        return jnp.concatenate([of_moments, jnp.zeros_like(of_moments)])


def _is_valid(terms: Terms, sensor: Sensor, t: Scalar) -> Bool[Array, ""]:
    return terms.valid(t) & jnp.all(jnp.isfinite(whitened(sensor, terms.m, t)))
