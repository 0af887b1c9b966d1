"""Looking between the stages of the pilot's steps, for a pulse or a band that they pass over.

Where the paths are spread out, each meets a band at another point of its step, and the errors
cancel. But all share the time, and any state that has no noise. So the pilot's paths each read the
slopes at a different fraction of every step, and together scan it finely.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import Scalar, entry

from .columns import PerPath
from .flow import Point, Slopes, moved
from .grid import Bins
from .watch import rows_of

_TOLERANCE = 2e-3  # what one step may miss, as a part of a slope's integral over the horizon
_SPREAD = 3  # steps' moves, over which a state's paths must spread for their errors to cancel


class Scan(NamedTuple):
    """What the scans have found. The rows are those that are watched."""

    missed: Float[Array, "bins rows"]  # the most that one step's quadrature has missed
    total: Float[Array, " rows"]  # the integral of each slope's size

    def extend(
        self,
        index: Int[Array, ""],
        slopes_at: Callable[[PerPath, Point], Slopes],
        start: Point,
        drift: Point,
        dt: Scalar,
    ) -> "Scan":
        """With a scan of one more step, in the bin of this index.

        `slopes_at` takes each path's fraction of the step, and its point there.
        """

        def keep_shared(x: Array, slope: Array) -> Array:
            move = dt * jnp.abs(slope.mean(axis=1, keepdims=True))
            return jnp.where((x - x[:, :1]).std(axis=1, keepdims=True) < _SPREAD * move, slope, 0)

        direction = jax.tree.map(keep_shared, start, drift)

        def read(fraction: PerPath) -> Array:
            return jnp.concatenate(
                rows_of(slopes_at(fraction, moved(start, fraction * dt, direction)))
            )

        paths = start.x.shape[1]
        own = ((np.arange(paths) + 0.5) / paths).astype(start.x.dtype)
        nodes = np.stack(np.broadcast_arrays(0, 0.5, 1, own)).astype(own.dtype)
        first, middle, last, found = jax.lax.map(read, nodes)
        parabola = middle + (2 * own - 1) * (own * (last - middle) + (own - 1) * (first - middle))
        # A line may leave the states for which the problem is defined.
        residual, size = (jnp.where(jnp.isfinite(x), x, 0) for x in (found - parabola, found))
        # The errors of a step's two halves may cancel by chance, and then need not on another grid.
        missed = dt * jnp.abs(residual.reshape(len(residual), 2, -1).mean(axis=2)).mean(axis=1)
        worst = jnp.maximum(entry(self.missed, index), missed)
        return Scan(
            jax.lax.dynamic_update_index_in_dim(self.missed, worst, index, 0),
            self.total + dt * jnp.abs(size).mean(axis=1),
        )

    def find_excess(self) -> Bins:
        """How many times too long each bin's steps were."""
        return jnp.nan_to_num(self.missed / (_TOLERANCE * self.total), posinf=0).max(axis=1)


def begin_scan(values: Slopes, bins: int) -> Scan:
    """A blank scan, for the slopes of these values."""
    rows = sum(map(len, rows_of(values)))
    return Scan(jnp.zeros((bins, rows)), jnp.zeros(rows))
