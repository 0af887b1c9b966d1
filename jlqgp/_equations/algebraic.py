"""The equations of S, D and E at rest, for constant coefficients. Every array has a regime axis."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import symmetric
from jlqgp._problem.per_regime import PerRegime

from .increments import IncrementMoments
from .riccati import Hamiltonian, closed_loop

Squares = Float[Array, "regimes m m"]
Weights = Float[Array, "regimes w w"]


class AlgebraicEquation(eqx.Module):
    """The constant coefficients of every regime. A plain problem has one, and no generator."""

    increments: PerRegime[IncrementMoments]
    costs: Weights
    generator: Float[Array, "regimes regimes"] | None = None

    @property
    def is_coupled(self) -> bool:
        """Whether the equation of S has terms beyond those of the classical Riccati equation."""
        return self.generator is not None or any(i.channels for i in self.increments.groups)

    @property
    def has_noisy_control(self) -> bool:
        return any(increment.has_noisy_control for increment in self.increments.groups)

    @property
    def discounts(self) -> Float[Array, " regimes"]:
        return self.increments.build(
            lambda i: jnp.zeros(()) if i.discount is None else i.discount
        ).join()

    @property
    def fading(self) -> Float[Array, "regimes regimes"]:
        """ρ − Λ."""
        return jnp.diag(self.discounts) - (0 if self.generator is None else self.generator)

    @property
    def drifts(self) -> Float[Array, "regimes m w"]:
        """[Ā, C̄, B̄]."""
        return self.increments.build(lambda increment: increment.drift).join()

    @property
    def damped_drifts(self) -> Float[Array, "regimes m w"]:
        """The drifts as S feels them: Ā less half the discount, and half the rate of leaving."""
        _, m, w = self.drifts.shape
        return self.drifts - jnp.diag(self.fading)[:, None, None] / 2 * np.eye(m, w)

    def minimum(self, P: Float[Array, "regimes z z"]) -> tuple[Array, Float[Array, "regimes n z"]]:
        """−dP/dt, and the K with u = −K (x, 1) that attains it."""
        slope, K = self.increments.build(
            lambda increment, cost, own: Hamiltonian(increment, cost).minimum(own), self.costs, P
        ).join()
        if self.generator is not None:
            # As differences, fast switches do not swamp the other terms with rounding errors.
            slope += jnp.sum(self.generator[:, :, None, None] * (P - P[:, None]), axis=1)
        return slope, K

    def residual(self, S: Squares) -> tuple[Squares, Float[Array, "regimes n m"]]:
        """The right side of the equation of S, and the gain."""
        slope, K = self.minimum(jnp.pad(symmetric(S), ((0, 0), (0, 1), (0, 1))))
        return slope[:, :-1, :-1], K[..., :-1]

    def closed(self, gain: Float[Array, "regimes n m"]) -> Squares:
        """The F for which the Jacobian of `residual` is X ↦ FᵀX + X F, but for the coupling."""
        return closed_loop(self.damped_drifts, jnp.pad(gain, ((0, 0), (0, 0), (0, 1))))[..., :-1]

    def coupling(self, S: Squares) -> Weights:
        """What the channels and the other regimes add to each running cost, if S is known."""
        added = self.increments.build(IncrementMoments.form, S).join()
        if self.generator is None:
            return added
        entering = self.generator * (1 - jnp.eye(len(S)))
        m = S.shape[-1]
        return added.at[:, :m, :m].add(matmul(entering, S.reshape(len(S), -1)).reshape(S.shape))

    def squares(self) -> Float[Array, "regimes m w"]:
        """Σ weight H², entry by entry."""
        return self.increments.build(IncrementMoments.squares).join()
