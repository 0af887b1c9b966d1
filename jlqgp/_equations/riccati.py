"""The Riccati equation with jumps: the right sides of S, D and E.

All three are one equation in z = (x, 1). The value is ½ zᵀP z with P = [[S, D], [Dᵀ, 2E]], the
Hamiltonian is a quadratic form in w = (x, 1, u), and minimising it over u leaves −dP/dt. A channel
has the rate λ, and marks of mean z̄ and variance σ. Equation numbers are the paper's.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import Scalar, symmetric
from jlqgp._problem.coefficients import evaluate
from jlqgp._problem.dynamics import Dynamics


class WeightedChannels(eqx.Module):
    """Jumps whose size is H times the state or the control, weighted by λ (σ + z̄²)."""

    H: Float[Array, "channels m k"]
    weight: Float[Array, " channels"]

    def form(self, S: Float[Array, "m m"]) -> Float[Array, "k k"]:
        """Σ weight HᵀS H."""
        return jnp.sum(self.weight[:, None, None] * matmul(self.H.mT, matmul(S, self.H)), axis=0)

    def squares(self) -> Float[Array, "m k"]:
        """Σ weight H², entry by entry."""
        return jnp.sum(self.weight[:, None, None] * self.H**2, axis=0)


class IncrementMoments(eqx.Module):
    """The first two moments of dX at one time."""

    drift: Float[Array, "m w"]  # [Ā, C̄, B̄], which include the mean effect of the jumps
    noise: Float[Array, "m m"]  # G Gᵀ + Σ λ (σ + z̄²) H3 H3ᵀ
    state_jumps: WeightedChannels
    control_jumps: WeightedChannels

    @property
    def is_multiplicative(self) -> bool:
        """Whether any jump grows with the state or the control."""
        return len(self.state_jumps.H) + len(self.control_jumps.H) > 0


def increment_moments(dynamics: Dynamics, m: int, n: int, t: Scalar) -> IncrementMoments:
    """The moments of dX at time t.

    A negative rate or variance gives NaN, so that it fails under `jit` as well.
    """
    # Each kind of jump adds its mean to one coefficient. The order is that of w = (x, 1, u).
    drift = {
        "H1": evaluate(dynamics.A, (m, m), t),
        "H3": evaluate(dynamics.C, (m,), t),
        "H2": evaluate(dynamics.B, (m, n), t),
    }
    amplitudes = {kind: [jnp.zeros((0, *term.shape))] for kind, term in drift.items()}
    weights = {kind: [jnp.zeros(0)] for kind in drift}
    for jump in dynamics.jumps:
        H, rate, mean, variance = jump._at(m, n, t)
        rate = jnp.where((rate < 0) | (variance < 0), jnp.nan, rate)
        drift[jump.symbol] += jnp.sum(H.T * (rate * mean), axis=-1).T
        amplitudes[jump.symbol].append(H)
        weights[jump.symbol].append(rate * (variance + mean**2))
    state, additive, control = (
        WeightedChannels(jnp.concatenate(amplitudes[kind]), jnp.concatenate(weights[kind]))
        for kind in drift
    )
    noise = matmul(additive.H.T * additive.weight, additive.H)
    if dynamics.G is not None:
        G = evaluate(dynamics.G, (m, -1), t)
        noise += matmul(G, G.T)
    return IncrementMoments(jnp.column_stack(list(drift.values())), noise, state, control)


class Hamiltonian(eqx.Module):
    """The coefficients at one time, laid out so that P enters through a single product.

    The blocks of its quadratic form are named for the parts of w that they join: zz, uz and uu.
    """

    # The rows of the drift's transpose, then of every H1ᵀ and H2ᵀ, with the channels side by side.
    left_factor: Float[Array, "rows z"]
    drift: Float[Array, "z w"]
    state_jumps: Float[Array, "channels*z z"]  # weighted, and one below the other
    control_jumps: Float[Array, "channels*z n"]
    noise: Float[Array, "z z"]
    cost: tuple[Float[Array, " z*z"], Float[Array, " n*z"], Float[Array, "n n"]]  # zz, uz, uu

    def __init__(
        self, increment: IncrementMoments, cost: Float[Array, "w w"], padded: int = 0
    ) -> None:
        """P starts with `padded` rows and columns of zeros, which round its size up for speed."""
        # Widths for `jnp.pad`. Rows also gain a zero at the end, as the constant in z never moves.
        rows, columns, none = (padded, 1), (padded, 0), (0, 0)
        self.drift, self.noise = (
            jnp.pad(increment.drift, (rows, columns)),
            jnp.pad(increment.noise, rows),
        )
        state, control, z = increment.state_jumps, increment.control_jumps, len(self.noise)
        H1, H2 = jnp.pad(state.H, (none, rows, rows)), jnp.pad(control.H, (none, rows, none))
        transposed = (H.transpose(2, 0, 1).reshape(-1, z) for H in (H1, H2))
        self.left_factor = jnp.concatenate([self.drift.T, *transposed])
        self.state_jumps = (state.weight[:, None, None] * H1).reshape(-1, z)
        self.control_jumps = (control.weight[:, None, None] * H2).reshape(-1, H2.shape[-1])
        cost = jnp.pad(cost, columns)
        self.cost = cost[:z, :z].ravel(), cost[z:, :z].ravel(), cost[z:, z:]

    def _blocks(
        self, P: Float[Array, "z z"]
    ) -> tuple[Float[Array, " z*z"], Float[Array, "n z"], Float[Array, "n n"]]:
        """The blocks zz (flat, and not yet symmetric), uz = [B̂, D̂] and uu = R̂."""
        z, w = self.drift.shape
        # Sums of flat arrays vectorise, where those of short rows do not.
        cuts = [z * z, w * z, (w + len(self.state_jumps)) * z]
        parts = jnp.split(fusion_barrier(matmul(self.left_factor, P)).ravel(), cuts)
        drift_term, control_term, state, control = map(fusion_barrier, parts)
        zz, uz, uu = self.cost
        zz += 2 * drift_term
        if len(state):
            zz += matmul(state.reshape(z, -1), self.state_jumps).ravel()
        if len(control):
            # Control jumps make R̂ depend on S, so it is factored at every step.
            uu += matmul(control.reshape(w - z, -1), self.control_jumps)
        return zz, (uz + control_term).reshape(-1, z), uu

    def feedback(self, P: Float[Array, "z z"]) -> Float[Array, "n z"]:
        """K with u = −K (x, 1), equation (12); NaN where there is no minimum."""
        _, uz, uu = self._blocks(P)
        return solve_definite(uu, uz)

    def minimum(self, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], Float[Array, "n z"]]:
        """−dP/dt, equations (13) to (15), and the K that attains it."""
        zz, uz, uu = self._blocks(P)
        K = solve_definite(uu, uz)
        # The noise adds tr(noise P) to the last entry alone, which is that of E.
        corner = np.eye(1, P.size, P.size - 1, P.dtype)[0]
        minimised = fusion_barrier(zz - matmul(uz.T, K).ravel() + corner * frobenius(self.noise, P))
        return symmetric(minimised.reshape(P.shape)), K


def closed_loop(drift: Float[Array, "rows w"], K: Float[Array, "n z"]) -> Float[Array, "rows z"]:
    """The mean drift under u = −K z, as a matrix that acts on z."""
    z = K.shape[1]
    return drift[:, :z] - matmul(drift[:, z:], K)
