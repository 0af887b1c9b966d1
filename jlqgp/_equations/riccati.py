"""The Riccati equation with jumps: the right sides of S, D and E.

All three are one equation in z = (x, 1). The value is ½ zᵀP z with P = [[S, D], [Dᵀ, 2E]], the
Hamiltonian is a quadratic form in w = (x, 1, u), and minimising it over u leaves −dP/dt. Equation
numbers are the paper's.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import frobenius, matmul
from jlqgp._common.arrays import symmetric

from .increments import IncrementMoments


class Hamiltonian(eqx.Module):
    """The coefficients at one time, laid out so that P enters through a single product.

    The blocks of its quadratic form are named for the parts of w that they join: zz, uz and uu.
    """

    # The rows of the drift's transpose, then of each group's Hᵀ, with its channels side by side.
    left_factor: Float[Array, "rows z"]
    drift: Float[Array, "z w"]
    channels: tuple[Float[Array, "channels*z k"], ...]  # each group's weighted H, one below another
    acts_on_z: tuple[bool, ...] = eqx.field(static=True)  # for each group
    noise: Float[Array, "z z"]
    cost: tuple[Float[Array, " z*z"], Float[Array, " n*z"], Float[Array, "n n"]]  # zz, uz, uu

    def __init__(
        self, increment: IncrementMoments, cost: Float[Array, "w w"], padded: int = 0
    ) -> None:
        """P starts with `padded` rows and columns of zeros, which round its size up for speed."""
        # Widths for `jnp.pad`. Rows also gain a zero at the end, as the constant in z never moves.
        rows, columns, none = (padded, 1), (padded, 0), (0, 0)
        drift, self.noise = (
            jnp.pad(increment.drift, (rows, columns)),
            jnp.pad(increment.noise, rows),
        )
        if increment.discount is not None:
            # The drift acts on both sides of P, so this gives −ρ P at no cost to a step.
            drift -= increment.discount / 2 * np.eye(*drift.shape, dtype=drift.dtype)
        self.drift, z, groups = drift, len(drift), increment.channels
        self.acts_on_z = tuple(group.start == 0 for group in groups)
        Hs = [jnp.pad(g.H, (none, rows, columns if g.start == 0 else none)) for g in groups]
        self.left_factor = jnp.concatenate(
            [drift.T, *(H.transpose(2, 0, 1).reshape(-1, z) for H in Hs)]
        )
        self.channels = tuple(
            (g.weight[:, None, None] * H).reshape(-1, H.shape[-1])
            for g, H in zip(groups, Hs, strict=True)
        )
        cost = jnp.pad(cost, columns)
        self.cost = cost[:z, :z].ravel(), cost[z:, :z].ravel(), cost[z:, z:]

    def _blocks(
        self, P: Float[Array, "z z"]
    ) -> tuple[Float[Array, " z*z"], Float[Array, "n z"], Float[Array, "n n"]]:
        """The blocks zz (flat, and not yet symmetric), uz = [B̂, D̂] and uu = R̂."""
        z, w = self.drift.shape
        # Sums of flat arrays vectorise, where those of short rows do not.
        cuts = np.cumsum([z * z, (w - z) * z, *(H.size for H in self.channels)])[:-1]
        parts = jnp.split(fusion_barrier(matmul(self.left_factor, P)).ravel(), cuts)
        drift_term, control_term, *products = map(fusion_barrier, parts)
        zz, uz, uu = self.cost
        zz += 2 * drift_term
        for product, H, acts_on_z in zip(products, self.channels, self.acts_on_z, strict=True):
            form = matmul(product.reshape(H.shape[1], -1), H)  # Σ weight HᵀP H
            if not acts_on_z:
                if len(form) > len(uu):  # About a centre, the channel also acts on the 1 of z.
                    last = np.eye(1, z, z - 1, P.dtype)
                    zz += (form[0, 0] * (last.T * last)).ravel()
                    uz += (form[1:, :1] * last).ravel()
                    form = form[1:, 1:]
                uu += form  # R̂ now depends on S, so it is factored at every step.
                continue
            zz += form[:z, :z].ravel()
            if len(form) > z:
                uz, uu = uz + form[z:, :z].ravel(), uu + form[z:, z:]
        return zz, (uz + control_term).reshape(-1, z), uu

    def feedback(self, P: Float[Array, "z z"]) -> Float[Array, "n z"]:
        """K with u = −K (x, 1), equation (12); NaN where there is no minimum."""
        _, uz, uu = self._blocks(P)
        return solve_definite(uu, uz)

    def minimum(self, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], Float[Array, "n z"]]:
        """−dP/dt, equations (13) to (15), and the K that attains it."""
        zz, uz, uu = self._blocks(P)
        K = uz
        if len(uu):  # Between the samples of a held control there is nothing to choose.
            K = solve_definite(uu, uz)
            zz -= matmul(uz.T, K).ravel()
        # The noise adds tr(noise P) to the last entry alone, which is that of E.
        corner = np.eye(1, P.size, P.size - 1, P.dtype)[0]
        minimised = fusion_barrier(zz + corner * frobenius(self.noise, P))
        return symmetric(minimised.reshape(P.shape)), K


def closed_loop(
    drift: Float[Array, "*regimes rows w"], K: Float[Array, "*regimes n z"]
) -> Float[Array, "*regimes rows z"]:
    """The mean drift under u = −K z, as a matrix that acts on z."""
    z = K.shape[-1]
    return drift[..., :z] - matmul(drift[..., z:], K)


def minimum_at_sample(
    W: Float[Array, "w w"], m: int
) -> tuple[Float[Array, "z z"], Float[Array, "n z"]]:
    """The least of a form W in (x, u, 1) over u, as P, and the K that attains it, or NaN."""

    def without_u(M: Array) -> Array:
        return jnp.concatenate([M[:, :m], M[:, -1:]], axis=1)

    uz = without_u(W[m:-1])
    K = solve_definite(W[m:-1, m:-1], uz)
    return symmetric(without_u(without_u(W).T) - matmul(uz.T, K)), K
