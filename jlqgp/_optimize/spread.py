"""Where the paths go. Every scale of the search comes from here, so units do not matter to it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import float_dtype

_BLUR = 0.03  # the least spread at one time, as a part of the range over all times


class Spread(NamedTuple):
    """The mean and covariance of a cloud of paths, at each knot and over all of them."""

    means: Float[np.ndarray, "knots m"]
    covariances: Float[np.ndarray, "knots m m"]  # blurred, so that even a lone path has some
    centre: Float[np.ndarray, " m"]
    overall: Float[np.ndarray, "m m"]
    shares: Float[np.ndarray, " knots"]  # of the horizon

    @property
    def sizes(self) -> Float[np.ndarray, " m"]:
        """How far each state ranges."""
        return np.sqrt(np.diag(self.overall))

    @property
    def blur(self) -> Float[np.ndarray, " m"]:
        return _BLUR * self.sizes

    @property
    def deviations(self) -> Float[np.ndarray, " m"]:
        """How far each state is from its mean at the time, typically."""
        return np.sqrt(np.einsum("k,kii->i", self.shares, self.covariances))

    def whitening(
        self, covariance: Float[np.ndarray, "*knots m m"]
    ) -> Float[np.ndarray, "*knots m m"]:
        """W with W covariance Wᵀ = I. It changes smoothly with the covariance."""
        values, vectors = np.linalg.eigh(covariance / np.outer(self.sizes, self.sizes))
        return (vectors / np.sqrt(values)[..., None, :]) @ vectors.swapaxes(-1, -2) / self.sizes


def spread_of(
    x: Float[np.ndarray, "paths knots m"],
    knots: Float[Array, " knots"],
    least: Float[np.ndarray, " m"] | float = 0.0,
) -> Spread:
    """The spread of paths. Each state is taken to range at least as far as `least`."""
    x, shares = x.astype(float), np.gradient(np.asarray(knots, float))
    shares, means = shares / shares.sum(), x.mean(axis=0)
    within, centre = np.einsum("pki,pkj->kij", x - means, x - means) / len(x), shares @ means
    overall = np.einsum("k,kij->ij", shares, within) + (means - centre).T * shares @ (
        means - centre
    )
    sizes = np.maximum(np.sqrt(np.diag(overall)), least)
    # A state that has moved by rounding alone takes its scale from its value, or else from others.
    rounding = 100 * np.finfo(float_dtype()).eps * np.abs(x).max()
    sizes = np.where(sizes > rounding, sizes, np.abs(centre) / 10)
    sizes = np.where(sizes > rounding, sizes, sizes.max() if sizes.max() > rounding else 1e-3)
    variances = np.maximum(sizes, 1e-3 * np.abs(centre)) ** 2
    blur = np.diag(_BLUR**2 * variances)
    overall = overall + blur + np.diag(variances - np.diag(overall))
    return Spread(means, within + blur, centre, overall, shares)
