"""How a centre moves: a quintic spline that follows samples of a reference.

Its coefficients are the samples, sharpened so that it meets a smooth reference to sixth order. That
is quasi-interpolation. It is local, so a kink or a jump disturbs it only within a few cells.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.accelerator import is_accelerator
from jlqgp._backend.kernels import fusion_barrier
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar

# More cells would follow faster references, but magnify the samples' rounding in the speed.
CELLS = 128
_SHARPEN = np.array([13, -112, 438, -112, 13]) / 240
# Entry (k, j) is the coefficient of the k-th power in the weight of a cell's j-th point.
_POWERS = np.array(
    [
        [1, 26, 66, 26, 1, 0],
        [-5, -50, 0, 50, 5, 0],
        [10, 20, -60, 20, 10, 0],
        [-10, 20, 0, -20, 10, 0],
        [5, -20, 30, -20, 5, 0],
        [-1, 5, -10, 10, -5, 1],
    ]
) / math.factorial(5)
_SLOPES = np.roll(np.arange(6)[:, None] * _POWERS, -1, axis=0)


class Track(eqx.Module):
    """A smooth curve over the horizon, which is cut into equal cells."""

    points: Float[Array, "cells+5 m"]
    t0: Scalar
    pace: (
        Scalar  # in cells for each unit of time; 0 if the track is not needed, and its points are 0
    )

    def __call__(self, t: Scalar) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The position and the speed."""
        if is_accelerator():  # where a branch costs more than the spline
            return self._evaluate(t)
        rest = jnp.zeros_like(self.points[0])
        return jax.lax.cond(self.pace > 0, lambda: self._evaluate(t), lambda: (rest, rest))

    def _evaluate(self, t: Scalar) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        place = (t - self.t0) * self.pace
        cell = jnp.clip(place.astype(jnp.int32), 0, len(self.points) - 6)
        near = jax.lax.dynamic_slice_in_dim(self.points, cell, 6, allow_negative_indices=False)
        *powers, weights = np.stack([_POWERS, _SLOPES], axis=1).astype(place.dtype)
        for power in reversed(powers):
            weights = power + (place - cell) * weights
        # The rounding of the weights then scales with a cell's travel, and not with the whole.
        position, slope = matmul(fusion_barrier(jnp.asarray(weights)), near - near[2])
        return fusion_barrier(near[2] + position), fusion_barrier(self.pace * slope)

    def at_edges(self) -> Float[Array, "cells+1 m"]:
        """The position at each edge of a cell."""
        return _convolve(self.points, _POWERS[0, :5])


def fit_track(samples: Float[Array, "cells+1 m"], t0: Scalar, tf: Scalar) -> Track:
    """The track of samples at the edges of the cells."""
    # A reference need not exist beyond the horizon, so it is mirrored through its ends.
    before = 2 * samples[0] - samples[4:0:-1]
    after = 2 * samples[-1] - samples[-2:-6:-1]
    points = _convolve(jnp.concatenate([before, samples, after]), _SHARPEN)
    return Track(points, t0, (len(samples) - 1) / (tf - t0))


def _convolve(rows: Float[Array, "rows m"], weights: np.ndarray) -> Float[Array, "rows-4 m"]:
    """The weighted mean of each five rows. It is taken of differences, which round less."""
    middle = rows[2:-2]
    terms = (float(w) * (rows[i : i + len(middle)] - middle) for i, w in enumerate(weights))
    return middle + sum(terms)
