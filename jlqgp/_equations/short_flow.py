"""The flow of a short interval, from a Padé approximant of the Hamiltonian matrix's exponential.

If P = Y X⁻¹, then (X, Y) obeys a linear equation with the matrix M = [[−A, G], [Q, Aᵀ]]. Each power
of M is given by three of its four blocks, which saves up to half of every product.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.inverse import inverse
from jlqgp._backend.matmul import library_matmul as matmul
from jlqgp._backend.matmul import transposed
from jlqgp._common.arrays import Scalar, symmetric

from .flow import ConstantRiccati, FlowMap, Square, without_constant

# The approximant of degree 7 is p(x) / p(−x). It has the relative error `_ERROR` x¹⁴.
_P = np.array([17297280, 8648640, 1995840, 277200, 25200, 1512, 56, 1]) / 17297280
_ERROR = 2.2e-16
_LONGEST = 3.0  # the greatest x; it is below π, so that no oscillation is aliased
_NO_ESCAPE = 0.5  # up to this x, and in fact to log 2, X stays invertible from P = 0
_BALANCING_ROUNDS = 6


class _Blocks(NamedTuple):
    """The matrix [[w, x], [y, ±wᵀ]]. Odd powers of M have the minus, and even ones the plus."""

    w: Square
    x: Square
    y: Square

    def squared(self) -> "_Blocks":
        w, x, y = self
        upper, lower = matmul(w, x), matmul(y, w)
        return _Blocks(matmul(w, w) + matmul(x, y), upper - upper.T, lower - lower.T)

    def times_even(self, even: "_Blocks", sign: int) -> "_Blocks":
        """The product with an even matrix. `sign` is that of this one's last block."""
        w, x, y = self
        return _Blocks(
            matmul(w, even.w) + matmul(x, even.y),
            matmul(w, even.x) + matmul(x, even.w.T),
            matmul(y, even.w) + sign * matmul(transposed(w), even.y),
        )

    def absolute(self) -> Float[Array, "2z 2z"]:
        """The entries' sizes. Those of the constant in z add no rate but the discount."""
        w, x, y = (jnp.abs(without_constant(block)) for block in self)
        w += np.diag(np.arange(len(w)) == len(w) - 1) * jnp.abs(self.w)
        return jnp.block([[w, x], [y, w.T]])


def short_flow(
    equation: ConstantRiccati, length: Scalar, rtol: Scalar, may_escape: Bool[Array, ""], least: int
) -> tuple[FlowMap, Int[Array, ""]]:
    """The map of `length` halved so often that it is accurate, and how often: `least` or more."""
    whole = _Blocks(-length * equation.A, length * equation.G, length * equation.Q)
    bound, weights = bound_spectrum(jax.lax.stop_gradient(whole).absolute())
    # Divided by the bound, the powers cannot overflow.
    M = _Blocks(*(block / bound for block in whole))
    second = M.squared()
    fourth = second.squared()
    # The fourth power gives a far closer bound on the spectrum, as signs have cancelled in it.
    closer = _stretch(jax.lax.stop_gradient(fourth).absolute(), weights).max() ** 0.25
    size = jnp.maximum(bound * closer, 1)
    # Errors in the phase of an undamped mode add up, so a longer interval needs shorter parts.
    longest = jnp.minimum((rtol / (10 * _ERROR) / size) ** (1 / 14), _LONGEST)
    parts = jnp.where(may_escape, bound / _NO_ESCAPE, size / longest)
    halvings = jnp.ceil(jnp.log(jnp.maximum(parts, size / longest)) / np.log(2))
    halvings = jax.lax.stop_gradient(
        jnp.where(halvings < 1024, jnp.maximum(halvings, least), least)
    )
    x = bound * 0.5**halvings
    powers = second, fourth, second.times_even(fourth, 1)

    def polynomial(first: int) -> _Blocks:
        """The terms of p of this parity, divided by x M if they are odd."""
        c = _P[first::2].astype(x.dtype)
        w, *others = (
            x**2 * (c[1] * a + x**2 * (c[2] * b + x**2 * c[3] * d))
            for a, b, d in zip(*powers, strict=True)
        )
        return _Blocks(w + c[0] * np.eye(len(w), dtype=x.dtype), *others)

    odd = _Blocks(*(x * block for block in M.times_even(polynomial(1), -1)))
    return _as_map(polynomial(0), odd, weights[: len(M.w)]), halvings.astype(jnp.int32)


def _as_map(even: _Blocks, odd: _Blocks, units: Float[Array, " z"]) -> FlowMap:
    """Solve (even − odd) (X₁, Y₁) = (even + odd) (X₀, Y₀) for X₀ and Y₁, by block elimination.

    That gives X₀ = Φ X₁ − Γ Y₀ and Y₁ = H X₁ + ΦᵀY₀. The identity is taken off beforehand, so that
    Φ − I comes with no cancellation.
    """
    a, g, q = even.w + odd.w, odd.x - even.x, odd.y + even.y
    lower_inverse = transposed(inverse(a, units))
    multiplier = matmul(g, lower_inverse)
    schur_inverse = inverse(a + matmul(multiplier, q), units)
    rest = -2 * matmul(schur_inverse, odd.w + matmul(multiplier, odd.y))
    gramian = 2 * matmul(schur_inverse, odd.x - matmul(multiplier, odd.w.T))
    cost = matmul(lower_inverse, 2 * odd.y + matmul(q, rest))
    return FlowMap(jnp.ones(len(a), a.dtype), rest, symmetric(gramian), symmetric(cost))


def _stretch(M: Float[Array, "n n"], weights: Float[Array, " n"]) -> Float[Array, " n"]:
    """The sum of each row of M, once the weights have scaled its rows and columns."""
    return matmul(weights[None], M.T)[0] / weights


def bound_spectrum(M: Float[Array, "n n"]) -> tuple[Scalar, Float[Array, " n"]]:
    """A bound of at least 1 on the spectrum of a nonnegative matrix, and the weights that give it.

    Any weights give a bound. These come from a damped power iteration, and so undo most of a bad
    choice of units, which would otherwise cost doublings.
    """

    def improve(_: Array, weights: Array) -> Array:
        stretch = 1 + _stretch(M, weights)
        weights *= jnp.sqrt(stretch / stretch.max())
        return jnp.maximum(weights / weights.max(), np.finfo(M.dtype).tiny ** 0.5)

    weights = jax.lax.fori_loop(0, _BALANCING_ROUNDS, improve, jnp.ones(len(M), M.dtype))
    return jnp.maximum(_stretch(M, weights).max(), 1), weights
