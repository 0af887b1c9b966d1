"""An equation as Diffrax sees it: one flat vector, and what its errors are relative to."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._common.arrays import Scalar, diagonal_of, float_dtype
from jlqgp._equations.equation import Equation
from jlqgp._equations.sizes import Sizes, positive_or_least

from .breaks import TimeAxis
from .types import Tolerance


class FlatSystem(eqx.Module):
    """An equation on one flat vector, which holds P and then a probe.

    An adaptive solver fits its steps to the solution, and not to the solution's sensitivities.
    Where P is at rest, at zero for example, the steps would grow until gradients were wrong. The
    probe prevents that. It is a row vector that obeys the linearised equation with a constant
    forcing term, and its error limits the steps too. If `probing` is False, it stays zero.
    """

    equation: Equation
    axis: TimeAxis
    sizes: Sizes
    units: Float[Array, " z"]  # of the probe's entries, the greatest of which is 1
    probing: Bool[Array, ""]
    rtol: Tolerance
    shape: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        equation: Equation,
        axis: TimeAxis,
        probing: Bool[Array, ""],
        shape: tuple[int, ...],
        rtol: Tolerance,
    ) -> None:
        self.rtol = jax.lax.stop_gradient(rtol)
        self.equation, self.axis, self.probing, self.shape = equation, axis, probing, shape
        equation, axis = jax.lax.stop_gradient((equation, axis))
        self.sizes = equation.sizes(axis.sample_times(), axis.tf - axis.t0)
        units = positive_or_least(jnp.pad(self.sizes.units, (self._padding(), 0)))
        self.units = units / jnp.max(units)

    def _padding(self) -> int:
        """The leading rows and columns of zeros in P."""
        return self.shape[-1] - len(self.sizes.units)

    def split(self, y: Array) -> tuple[Float[Array, "*regimes z z"], Float[Array, "*regimes 1 z"]]:
        """P and the probe."""
        size = math.prod(self.shape)
        return y[:size].reshape(self.shape), y[size:].reshape(*self.shape[:-2], 1, -1)

    def _direction(self) -> Float[Array, "*regimes 1 z"]:
        """The probe's start and forcing. Its entries are irregular, so as to excite every mode."""
        waves = np.cos(np.arange(math.prod(self.shape[:-1]), dtype=float_dtype()))
        direction = waves.reshape(-1, len(self.units)) * self.units[None]
        return jnp.where(self.probing, direction, 0).reshape(*self.shape[:-2], 1, -1)

    def start(self) -> Float[Array, " size"]:
        return jnp.concatenate([self.equation.start().ravel(), self._direction().ravel()])

    def rounding_up(self) -> np.ndarray:
        """Factors that raise the diagonal of S by a step's rounding errors, in float64.

        Those errors must not turn a nearly singular S indefinite: along an unstable mode a
        negative S escapes, where a positive one settles.
        """
        diagonal = np.diag(np.arange(self.shape[-1]) < self.shape[-1] - 1)
        raised = np.append(np.broadcast_to(diagonal, self.shape), np.zeros(self.shape[:-1]))
        # 2⁻⁴⁸ is 16 rounding errors of float64. In float32 the factor rounds to 1.
        return (1 + 2.0**-48 * raised).astype(float_dtype())

    def slopes(self, elapsed: Scalar, P: Array, probe: Array) -> tuple[Array, Array]:
        """The derivatives of P and of the probe in elapsed time."""
        slope, times_F = self.equation.slope(self.axis.time(elapsed), P)
        size, span = jax.lax.stop_gradient((probe, self.axis.tf - self.axis.t0))
        probe_slope = times_F(probe) + self._direction() / span
        # An unstable mode that costs nothing must not overflow the probe.
        return slope, probe_slope / (1 + (size * jnp.finfo(P.dtype).max ** -0.25) ** 2)

    def slope(self, elapsed: Scalar, y: Array) -> Array:
        """The derivative of the flat vector in elapsed time."""
        return jnp.concatenate([x.ravel() for x in self.slopes(elapsed, *self.split(y))])

    def linearised(self, elapsed: Scalar, y: Array) -> Float[Array, "*regimes z z"]:
        """The matrix F for which the equation's Jacobian is close to X ↦ FᵀX + X F."""
        _, times_F = self.equation.slope(self.axis.time(elapsed), self.split(y)[0])
        return times_F(jnp.broadcast_to(jnp.eye(self.shape[-1]), self.shape))

    def least_magnitude(self) -> Float[Array, " size"]:
        """The part of each entry's magnitude that the coefficients give it, whatever P is."""
        sources = jnp.broadcast_to(
            self.sizes.sources, (*self.shape[:-2], *self.sizes.sources.shape[-2:])
        )
        sizes = jnp.nan_to_num(self._implied_by(sources), nan=0, posinf=0)
        return jnp.pad(sizes.ravel(), (0, math.prod(self.shape[:-1])))

    def magnitude(self, y: Array) -> Array:
        """What each entry's error is relative to. It does not depend on any units."""
        P, probe = self.split(jnp.abs(y))
        is_state = np.broadcast_to(np.arange(self.shape[-1]) < self.shape[-1] - 1, self.shape[:-1])
        # An entry Sᵢⱼ is judged against √(Sᵢᵢ Sⱼⱼ), so that a zero off the diagonal costs no steps.
        root = jnp.where(is_state, jnp.sqrt(diagonal_of(P)), 0)
        unpadded = P[..., self._padding() :, self._padding() :]
        implied = self._implied_by(unpadded)
        if (rounding := self.sizes.rounding_of(unpadded)) is not None:
            # No step is more accurate than the coefficients are. An estimate of its error
            # magnifies their rounding, which is allowed for while that leaves four digits.
            allowed = jnp.clip(1e-4 * unpadded, rounding, 16 * rounding)
            implied += self._pad(allowed / self.rtol)
        P = jnp.maximum(P, root[..., :, None] * root[..., None, :])
        P += jnp.where(implied < jnp.inf, implied, 0)
        # The probe is judged as a whole. Its last entry belongs to no state, and is ignored.
        units = jnp.broadcast_to(self.units, self.shape[:-1])
        whole = 1 + jnp.max(jnp.where(is_state, probe[..., 0, :] / units, 0))
        return jnp.concatenate([P.ravel(), jnp.where(is_state, whole * units, jnp.inf).ravel()])

    def _implied_by(self, P: Array) -> Float[Array, "*regimes z z"]:
        """A hundredth of the size that each entry gets from the others, with P's padding."""
        return self._pad(self.sizes.implied_by(P) / 100)

    def _pad(self, P: Array) -> Float[Array, "*regimes z z"]:
        return jnp.pad(P, [(0, 0)] * (P.ndim - 2) + [(self._padding(), 0)] * 2)
