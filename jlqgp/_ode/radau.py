"""The stiff solver: Radau IIA collocation, whose Newton steps are Lyapunov equations.

Diffrax's implicit solvers factor the whole Jacobian, which for m states costs m⁶ a step. That
Jacobian is close to X ↦ FᵀX + X F, and inverting this costs m³.
"""

from functools import partial
from typing import Any, ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev, legendre

from jlqgp._backend.lyapunov import Linear, implicit, lyapunov, refine
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar, max_abs, straight_through, symmetric

from .dense import NODES, Sampled
from .flat_state import FlatSystem

_STAGES = len(NODES) - 1
_ROOTS = np.real(legendre.legroots([0] * (_STAGES - 1) + [-1, 1]))  # complex since NumPy 2.5
_TIMES = np.append((np.sort(_ROOTS)[:-1] + 1) / 2, 1)
# From the increments at the stages to the Chebyshev coefficients of their polynomial.
_FIT = np.linalg.inv(chebyshev.chebvander(2 * np.append(0, _TIMES) - 1, _STAGES))[:, 1:]
_SLOPES = chebyshev.chebvander(2 * _TIMES - 1, _STAGES - 1) @ chebyshev.chebder(_FIT, scl=2)
_SAMPLES = chebyshev.chebvander(2 * NODES - 1, _STAGES) @ _FIT
_NEWTON_STEPS = 12


def _mix(weights: np.ndarray, stages: Array) -> Array:
    kind = np.result_type(stages.dtype, np.complex64 if np.iscomplexobj(weights) else np.float32)
    return jnp.tensordot(weights.astype(kind), stages.astype(kind), 1, precision="highest")


def _inverse(slopes: np.ndarray, hF: Float[Array, "*regimes z z"]) -> tuple[Linear, Linear]:
    """Inverses of Z ↦ slopes Z − h (FᵀZ + Z F), and of the probe's Z ↦ slopes Z − h Z F."""
    values, vectors = np.linalg.eig(slopes)
    upper = np.imag(values) >= 0  # conjugate pairs give conjugate solutions
    into = np.linalg.inv(vectors)[upper]
    back = (vectors * np.where(np.imag(values) > 0, 2, 1))[:, upper]
    values = values[upper].reshape(-1, *[1] * hF.ndim).astype(np.result_type(hF.dtype, 1j))
    diagonal = jnp.eye(hF.shape[-1], dtype=hF.dtype) * values
    slowest = np.abs(values) / 2
    shift = jnp.sqrt(slowest * (slowest + max_abs(hF[..., :-1, :-1])))
    matrices = lyapunov(diagonal / 2 - hF, shift)
    vectors_inverse = jnp.linalg.inv(diagonal - hF)
    return (
        lambda R: symmetric(_mix(back, matrices(_mix(into, R))).real),
        lambda r: _mix(back, matmul(_mix(into, r), vectors_inverse)).real,
    )


class Radau(diffrax.AbstractAdaptiveSolver):
    """L-stable, of order 13. Its error estimate is that of its dense output."""

    rtol: Scalar
    atol: Scalar
    term_structure: ClassVar = diffrax.AbstractTerm
    interpolation_cls: ClassVar = Sampled

    def order(self, terms: Any) -> int:
        return 2 * _STAGES - 1

    def error_order(self, terms: Any) -> int:
        return _STAGES

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any
    ) -> Any:
        system: FlatSystem = args
        found, unsettled, hF = self._newton(*jax.lax.stop_gradient((system, t0, t1, y0)))
        P, probe = jax.vmap(system.split)(found)

        def residual(P: Array) -> Array:
            stages = _join(symmetric(P), probe)
            return symmetric(jax.vmap(system.split)(_residual(system, t0, t1, y0, stages))[0])

        def solve(slopes: np.ndarray, hF: Array, jacobian: Linear, b: Array) -> Array:
            return refine(jacobian, _inverse(slopes, hF)[0], symmetric(b))

        P = implicit(residual, P, partial(solve, _SLOPES, hF), partial(solve, _SLOPES.T, hF.mT))
        samples = y0 + _mix(_SAMPLES, _join(P, probe))
        # The first neglected coefficient is over 20 times smaller than the last one kept.
        error = jnp.abs(_mix(_FIT[-1], found)) / 8 + 4 * unsettled
        return samples[-1], error, {"samples": samples}, None, diffrax.RESULTS.successful

    def _newton(self, system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array) -> tuple[Array, ...]:
        """The increments at the stages, their last correction, and h F."""
        hF = (t1 - t0) * system.linearised(t0, y0)
        matrices, vectors = _inverse(_SLOPES, hF)

        def unfinished(carry: tuple[Any, Array, Array]) -> Array:
            count, stages, change = carry
            size = system.magnitude(jnp.maximum(jnp.abs(y0), jnp.abs(y0 + stages[-1])))
            error = max_abs(change / (self.atol + self.rtol * size))
            return (count < 2) | ((count < _NEWTON_STEPS) & (error > 0.01) & (error < jnp.inf))

        def improve(carry: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            count, stages, _ = carry
            P, probe = jax.vmap(system.split)(_residual(system, t0, t1, y0, stages))
            step = _join(matrices(P), vectors(probe))
            return count + 1, stages - step, jnp.max(jnp.abs(step), axis=0)

        start = (0, jnp.zeros((_STAGES, len(y0)), y0.dtype), jnp.zeros_like(y0))
        return *jax.lax.while_loop(unfinished, improve, start)[1:], hF


def _join(P: Array, probe: Array) -> Float[Array, "stages size"]:
    return jnp.hstack([P.reshape(_STAGES, -1), probe.reshape(_STAGES, -1)])


def _residual(system: FlatSystem, t0: Scalar, t1: Scalar, y0: Array, stages: Array) -> Array:
    """How far the polynomial's slope is from the equation's, at each stage."""
    times = t0 + (t1 - t0) * _TIMES.astype(y0.dtype)
    slopes = jax.vmap(system.slope)(straight_through(times, jnp.minimum(times, t1)), y0 + stages)
    return _mix(_SLOPES, stages) - (t1 - t0) * slopes
