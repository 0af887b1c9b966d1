"""The exact flow of a Riccati equation whose coefficients are constant.

With additive noise alone, the equation of P in elapsed time is P′ = AᵀP + P A − P G P + Q, plus a
term that only E feels. Over any interval it maps P to H + Φᵀ P (I + Γ P)⁻¹ Φ. Two such maps compose
to a third, which is what doubling rests on. Unlike the exponential of the Hamiltonian matrix, the
three matrices stay bounded as the interval grows, if the control can stabilise all that the cost
can see.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import inverse_factor
from jlqgp._backend.inverse import inverse
from jlqgp._backend.matmul import library_matmul as matmul
from jlqgp._backend.matmul import transposed
from jlqgp._common.arrays import Scalar, diagonal_of, max_abs, symmetric

from .increments import Stage

Square = Float[Array, "z z"]


class ConstantRiccati(eqx.Module):
    """The coefficients of P′ = AᵀP + P A − P G P + Q, and of the noise term tr(noise P)."""

    A: Square
    G: Square
    Q: Square
    noise: Square

    def __init__(self, stage: Stage, padded: int) -> None:
        """P starts with `padded` rows and columns of zeros. The stage may have no `channels`."""
        increment, cost = stage
        z = len(increment.drift) + 1
        drift = jnp.pad(increment.drift, ((0, 1), (0, 0)))
        if increment.discount is not None:
            drift -= increment.discount / 2 * np.eye(*drift.shape, dtype=drift.dtype)
        # With R2⁻¹ = VᵀV, minimising over u leaves products of these two.
        V = inverse_factor(cost[z:, z:])
        push, cross = matmul(V, drift[:, z:].T), matmul(V, cost[z:, :z])
        self.A = jnp.pad(drift[:, :z] - matmul(transposed(push), cross), (padded, 0))
        self.G = jnp.pad(matmul(transposed(push), push), (padded, 0))
        self.Q = jnp.pad(cost[:z, :z] - matmul(transposed(cross), cross), (padded, 0))
        self.noise = jnp.pad(increment.noise, (padded, 1))

    @property
    def discount(self) -> Scalar:
        """The constant in z never moves, so its entry of A holds the discount alone."""
        return -2 * self.A[-1, -1]

    def slope(self, P: Square) -> Square:
        """P′, without the noise term."""
        return self.Q + 2 * symmetric(matmul(P, self.A - matmul(self.G, P) / 2))

    def is_convex(self, P: Square) -> Bool[Array, ""]:
        """Whether the costs are convex in the state, from this P on. Then nothing can escape."""
        return _is_semidefinite(without_constant(self.Q)) & _is_semidefinite(without_constant(P))

    def cancellation(self, P: Square) -> Scalar:
        """The rate at which G's rounding errors, in units of one such error, can change P.

        They give the control a little hold on states that it cannot move. That matters if it is
        very cheap, and pushes along no single axis.
        """
        products = self.G * P
        return jnp.sum(jnp.abs(products) - products)


class FlowMap(eqx.Module):
    """The map P ↦ H + Φᵀ P (I + Γ P)⁻¹ Φ of one interval.

    Over a short interval Φ is near I, and rounding would lose the slow modes of a stiff problem. So
    each diagonal entry is held less 1 until it has fallen below a half.
    """

    ones: Float[Array, " z"]  # 1 where the diagonal of Φ is held less 1, and else 0
    rest: Square  # Φ − diag(ones)
    gramian: Square  # Γ
    cost: Square  # H, which is where P = 0 ends up

    @property
    def transition(self) -> Square:
        """Φ."""
        return self.rest + _diagonal(self.ones)

    def applied(self, P: Square) -> tuple[Square, Square]:
        """P at the interval's end, and the closed loop's transition matrix over it."""
        closed = matmul(self._inverse(matmul(self.gramian, P)), self.transition)
        return symmetric(self.cost + matmul(transposed(self.transition), matmul(P, closed))), closed

    def doubled(self) -> "FlowMap":
        """The map of an interval twice as long."""
        ones, rest, transition = self.ones, self.rest, self.transition
        coupling = matmul(self.gramian, self.cost)
        W = self._inverse(coupling)
        closed = matmul(W, rest - coupling * ones)  # W Φ − diag(ones)
        new_rest = matmul(transition, closed) + rest * ones
        gramian = self.gramian + matmul(matmul(transition, matmul(W, self.gramian)), transition.T)
        cost = self.cost + matmul(
            transposed(transition), matmul(self.cost, closed + _diagonal(ones))
        )
        fallen = jax.lax.stop_gradient(jnp.where(diagonal_of(new_rest) < -0.5, ones, 0))
        return FlowMap(
            ones - fallen, new_rest + _diagonal(fallen), symmetric(gramian), symmetric(cost)
        )

    def _inverse(self, coupling: Square) -> Square:
        """(I + Γ P)⁻¹, given Γ P. The diagonal of Γ tells the units of the states."""
        squares = jnp.abs(diagonal_of(jax.lax.stop_gradient(self.gramian)))
        units = jnp.sqrt(squares + np.finfo(squares.dtype).tiny ** 0.75)
        return inverse(_plus_identity(coupling), units)

    def growth(self) -> Scalar:
        """About the square of the factor by which Φ stretches the states, whatever their units."""
        transition = without_constant(self.transition)
        return max_abs(transition * transition.T)

    def keeps_finite(self, P: Square) -> Bool[Array, ""]:
        """Whether the solution from P exists all through the interval, if that from 0 does.

        The map itself passes over an escape. But Γ only grows with time, so an eigenvalue of
        I + Γ P that has crossed zero stays below it.
        """
        L = jnp.linalg.cholesky(_nudged(self.gramian, 0.6))
        return _is_definite(_plus_identity(matmul(transposed(L), matmul(without_constant(P), L))))


def without_constant(M: Square) -> Square:
    """M with zeros in the row and the column of the constant in z = (x, 1)."""
    is_state = np.arange(len(M)) < len(M) - 1
    return jnp.where(is_state[:, None] & is_state, M, 0)


def _diagonal(entries: Float[Array, " z"]) -> Square:
    return jnp.where(np.eye(len(entries), dtype=bool), entries, 0)


def _plus_identity(M: Square) -> Square:
    return M + np.eye(len(M), dtype=M.dtype)


def _nudged(M: Square, power: float) -> Square:
    """M with its diagonal raised by this power of the precision, so that singular is definite."""
    info = np.finfo(M.dtype)
    return M + _diagonal(info.eps**power * jnp.abs(diagonal_of(M)) + info.tiny / info.eps)


def _is_definite(M: Square) -> Bool[Array, ""]:
    return jnp.all(jnp.isfinite(diagonal_of(jnp.linalg.cholesky(M))))


def _is_semidefinite(M: Square) -> Bool[Array, ""]:
    """Up to the rounding errors of a product such as CᵀC."""
    return _is_definite(_nudged(M, 0.85))
