"""The stiff solver: Radau IIA collocation, whose Newton steps are Lyapunov equations.

Diffrax's implicit solvers factor the whole Jacobian, which for m states costs m⁶ a step. That
Jacobian is close to X ↦ FᵀX + X F, and inverting this costs m³.
"""

from functools import partial
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from jlqgp._backend.lyapunov import Linear, lyapunov, refine, with_implicit_derivative
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar, max_abs, straight_through, symmetric

from .dense import NODES, StepPolynomial
from .flat_state import FlatSystem
from .types import DenseInfo, Flag, FlatState, StepTime, Tolerance

_STAGES = len(NODES) - 1
# The stages lie at the Radau points: the roots of the difference of two successive Legendre
# polynomials, moved to (0, 1]. NumPy 2.5 and later return them as complex numbers.
_ROOTS = np.real(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]))
_TIMES = np.append((np.sort(_ROOTS)[:-1] + 1) / 2, 1)
# From the increments at the stages to the Chebyshev coefficients of their polynomial.
_FIT = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, _TIMES) - 1, _STAGES))[:, 1:]
# From the same increments to the polynomial's slopes at the stages, and its values at `NODES`.
_SLOPES = chebyshev.chebvander(2 * _TIMES - 1, _STAGES - 1) @ chebyshev.chebder(_FIT, scl=2)
_SAMPLES = chebyshev.chebvander(2 * NODES - 1, _STAGES) @ _FIT
_NEWTON_STEPS = 12

# The count of iterations, the increments at the stages, and the size of their last correction.
_NewtonState = tuple[Counter, Array, Array]


def _combine(weights: np.ndarray, stages: Array) -> Array:
    """Linear combinations of the stages, with real or complex weights."""
    kind = np.result_type(stages.dtype, np.complex64 if np.iscomplexobj(weights) else np.float32)
    return jnp.tensordot(weights.astype(kind), stages.astype(kind), 1, precision="highest")


def _newton_inverses(slopes: np.ndarray, hF: Float[Array, "*regimes z z"]) -> tuple[Linear, Linear]:
    """Inverses of Z ↦ slopes Z − h (FᵀZ + Z F), and of the probe's Z ↦ slopes Z − h Z F."""
    # In the eigenbasis of `slopes` the stages decouple, into one Lyapunov equation each.
    eigenvalues, eigenvectors = np.linalg.eig(slopes)
    upper = np.imag(eigenvalues) >= 0  # conjugate pairs give conjugate solutions
    to_eigenbasis = np.linalg.inv(eigenvectors)[upper]
    from_eigenbasis = (eigenvectors * np.where(np.imag(eigenvalues) > 0, 2, 1))[:, upper]
    eigenvalues = (
        eigenvalues[upper].reshape(-1, *[1] * hF.ndim).astype(np.result_type(hF.dtype, 1j))
    )
    diagonal = jnp.eye(hF.shape[-1], dtype=hF.dtype) * eigenvalues
    slowest = np.abs(eigenvalues) / 2
    # The geometric middle of those equations' spectra, where `lyapunov` converges soonest.
    # Fᵢⱼ Fⱼᵢ is the square of a rate, whatever the units of the states.
    fastest = max_abs(jnp.sqrt(jnp.abs(hF)) * jnp.sqrt(jnp.abs(hF.mT)))
    shift = jnp.sqrt(slowest * (slowest + fastest))
    solve_lyapunov = lyapunov(diagonal / 2 - hF, shift)
    probe_inverse = jnp.linalg.inv(diagonal - hF)
    return (
        lambda R: symmetric(
            _combine(from_eigenbasis, solve_lyapunov(_combine(to_eigenbasis, R))).real
        ),
        lambda r: _combine(from_eigenbasis, matmul(_combine(to_eigenbasis, r), probe_inverse)).real,
    )


class Radau(diffrax.AbstractAdaptiveSolver):
    """An L-stable Diffrax solver of order 13. It estimates the error of its dense output."""

    rtol: Tolerance
    atol: Tolerance
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = StepPolynomial

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 2 * _STAGES - 1

    def error_order(self, terms: diffrax.AbstractTerm) -> int:
        return _STAGES

    def init(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
    ) -> None:
        return None

    def func(
        self, terms: diffrax.AbstractTerm, t0: StepTime, y0: FlatState, args: FlatSystem
    ) -> FlatState:
        return terms.vf(t0, y0, args)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: StepTime,
        t1: StepTime,
        y0: FlatState,
        args: FlatSystem,
        solver_state: None,
        made_jump: Flag,
    ) -> tuple[FlatState, FlatState, DenseInfo, None, diffrax.RESULTS]:
        samples, error = self._samples_and_error(args, t0, t1, y0)
        return samples[-1], error, {"samples": samples}, None, diffrax.RESULTS.successful

    def samples(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> Float[Array, "nodes size"]:
        """The samples of one step on its own, for `with_replay` to differentiate."""
        return self._samples_and_error(system, t0, t1, y0)[0]

    def _samples_and_error(
        self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Float[Array, " size"]
    ) -> tuple[Float[Array, "nodes size"], Float[Array, " size"]]:
        increments, last_correction, hF = self._newton(*jax.lax.stop_gradient((system, t0, t1, y0)))
        P, probe = jax.vmap(system.split)(increments)

        def residual(P: Array) -> Array:
            stages = _join(symmetric(P), probe)
            return symmetric(jax.vmap(system.split)(_residual(system, t0, t1, y0, stages))[0])

        def solve(slopes: np.ndarray, hF: Array, jacobian: Linear, b: Array) -> Array:
            return refine(jacobian, _newton_inverses(slopes, hF)[0], symmetric(b))

        # Newton's iteration is not differentiated. The derivative comes from the equations it
        # solved.
        P = with_implicit_derivative(
            residual, P, partial(solve, _SLOPES, hF), partial(solve, _SLOPES.T, hF.mT)
        )
        samples = y0 + _combine(_SAMPLES, _join(P, probe))
        # The first neglected Chebyshev coefficient is over 20 times smaller than the last one kept,
        # so an eighth of that is a safe estimate. An unconverged Newton iteration adds to it.
        return samples, jnp.abs(_combine(_FIT[-1], increments)) / 8 + 4 * last_correction

    def _newton(self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array) -> tuple[Array, ...]:
        """Solve for the stages. Return their increments, their last correction, and h F."""
        hF = (t1 - t0) * system.linearised(t0, y0)
        solve_for_P, solve_for_probe = _newton_inverses(_SLOPES, hF)

        def unfinished(carry: _NewtonState) -> Array:
            count, stages, change = carry
            size = system.magnitude(jnp.maximum(jnp.abs(y0), jnp.abs(y0 + stages[-1])))
            error = max_abs(change / (self.atol + self.rtol * size))
            # Iterate at least twice, and until the correction is a hundredth of the tolerance.
            return (count < 2) | ((count < _NEWTON_STEPS) & (error > 0.01) & (error < jnp.inf))

        def improve(carry: _NewtonState) -> _NewtonState:
            count, stages, _ = carry
            P, probe = jax.vmap(system.split)(_residual(system, t0, t1, y0, stages))
            step = _join(solve_for_P(P), solve_for_probe(probe))
            return count + 1, stages - step, jnp.max(jnp.abs(step), axis=0)

        start = (0, jnp.zeros((_STAGES, len(y0)), y0.dtype), jnp.zeros_like(y0))
        return *jax.lax.while_loop(unfinished, improve, start)[1:], hF


def _join(P: Array, probe: Array) -> Float[Array, "stages size"]:
    """Each stage's P and probe as one flat vector."""
    return jnp.hstack([P.reshape(_STAGES, -1), probe.reshape(_STAGES, -1)])


def _residual(system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array, stages: Array) -> Array:
    """How far the polynomial's slope is from the equation's, at each stage."""
    times = t0 + (t1 - t0) * _TIMES.astype(y0.dtype)
    slopes = jax.vmap(system.slope)(straight_through(times, jnp.minimum(times, t1)), y0 + stages)
    return _combine(_SLOPES, stages) - (t1 - t0) * slopes
