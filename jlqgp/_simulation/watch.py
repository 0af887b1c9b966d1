"""Watching whether the steps are short enough, from the slopes that the paths meet.

The measure is z, the step over the time in which a slope changes by its own size. For a linear
system that is the step times the rate of the fastest mode that is excited. It is found for each
state, and for the cost and the hazard, so it depends on no units. A policy that saturates cannot
hide from it, as it does from a Jacobian.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jlqgp._backend.kernels import materialised
from jlqgp._backend.loops import any_member
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar, entry

from .columns import PerPath, sum_of_rows
from .flow import Point, Slopes
from .grid import Bins

TOLERANCE = 0.21  # the z that steps are chosen for
_UNSTABLE = 1.7  # the z from which a step is tried for instability. The midpoint rule's limit is 2.
_SURGE = 4  # the factor on the mean k² so far from which a rough step is tried at once
_GROUP = 16  # the paths whose sums are kept as one if the step is fixed, which spares the cache
_CHATTER = 1e-3  # the part of a state's range by which it may chatter about a discontinuity
_POOLED = 3  # the bins on either side that help to tell an oscillation's frequency
_ITERATIONS, _BISECTIONS = 12, 30
Rows = Float[Array, "rows paths"]


class Sums(eqx.Module):
    """What is watched, summed over time and paths. k is a slope, and Δk its change in half a step.

    The rows are the states, the memory, the discount factor, and if the rule has a slope for them
    the cost and the hazard.
    """

    slope: Float[Array, "bins rows"]  # k²
    change: Float[Array, "bins rows"]  # Δk²
    cross: Float[Array, "bins rows"]  # k Δk
    size: Float[Array, "bins rows"]  # the square of the state; 0 for the cost and the hazard
    time: Bins
    steps: Bins  # of one path, on average
    dt: Bins  # their mean length
    unstable: Bins  # above 0 if a step was found to be so
    jumps: Bins  # above 0 if a slope was found to be discontinuous


def rows_of(slopes: Slopes) -> list[Rows]:
    return [jnp.atleast_2d(k) for k in jax.tree.leaves((slopes.point, slopes.cost, slopes.hazard))]


class Watch(eqx.Module):
    """What has been watched so far."""

    # Each column's sums in the bin that is still open: k², Δk² and k Δk, for each block of rows. A
    # column is one path, or with fixed steps a group, in which a path that blows up stands out.
    products: list[tuple[Rows, Rows, Rows]]
    time: PerPath
    steps: PerPath
    table: Float[Array, "bins sums"]  # of the bins that are closed: the fields of `Sums`, in a row
    paths: int = eqx.field(static=True)
    is_fixed: bool = eqx.field(static=True)  # whether the user has fixed the step

    def after(self, stages: list[Slopes], dt: PerPath) -> tuple["Watch", Bool[Array, ""]]:
        """With the terms of one more step, and whether they surge as an unstable step's do."""
        pairs = zip(rows_of(stages[0]), rows_of(stages[1]), strict=False)
        terms = [(dt * k * k, dt * (later - k) ** 2, dt * k * (later - k)) for k, later in pairs]
        terms, time, steps = jax.tree.map(self._by_column, (terms, dt, (dt > 0).astype(dt.dtype)))
        is_surging = jnp.array(False)
        for (slope, change, _), (so_far, _, _) in zip(terms, self.products, strict=True):
            if self.is_fixed:
                is_rough = change > (_UNSTABLE / 2) ** 2 * slope
                is_surging |= jnp.any(is_rough & (slope * self.time > _SURGE * so_far * time))
        products = jax.tree.map(jnp.add, self.products, terms)
        sums = {"products": products, "time": self.time + time, "steps": self.steps + steps}
        return dataclasses.replace(self, **sums), is_surging

    def _by_column(self, x: Float[Array, "*rows paths"]) -> Float[Array, "*rows columns"]:
        if (columns := len(self.time)) == self.paths:
            return x
        x = jnp.pad(x, [(0, 0)] * (x.ndim - 1) + [(0, -self.paths % columns)])
        return materialised(functools.reduce(jnp.add, jnp.split(x, x.shape[-1] // columns, -1)))

    def closed(
        self,
        index: Array,
        values: Slopes,
        slopes_at: Callable[[Point], Slopes],
        dt: Scalar,
        is_surging: Bool[Array, ""],
        overshoots: Bool[Array, ""] | bool,
    ) -> "Watch":
        """With the open sums moved to the bin of this index, after a closer look if they are rough.

        The paths have reached `values`, where a step is dt long. If the user has fixed it,
        only instability matters. A noise that `overshoots` counts as that.
        """
        size = [self.time * self._by_column(rows**2) for rows in rows_of(values)]
        blocks = (*zip(*self.products, strict=True), size)
        slope, change, cross, size = (
            jnp.concatenate([x.sum(axis=1) for x in rows]) for rows in blocks
        )

        def exceeds(z: float) -> Bool[Array, ""]:
            return jnp.any(~(change <= (z / 2) ** 2 * slope) | ~jnp.isfinite(change))

        may_be_unstable = exceeds(_UNSTABLE) | is_surging
        is_rough = may_be_unstable if self.is_fixed else exceeds(TOLERANCE)
        diverges, jumps = _probe(slopes_at, values.point, dt, is_rough)
        flags = (may_be_unstable & jnp.any(diverges & ~jumps)) | overshoots, jnp.any(jumps)
        scalars = jnp.stack(
            [self.time.sum(), self.steps.sum() / self.paths, *(f.astype(dt.dtype) for f in flags)]
        )
        row = entry(self.table, index) + jnp.concatenate([slope, change, cross, size, scalars])
        table = jax.lax.dynamic_update_index_in_dim(
            self.table, row, index, 0, allow_negative_indices=False
        )
        return dataclasses.replace(jax.tree.map(jnp.zeros_like, self), table=table)

    def sums(self) -> Sums:
        cuts = np.arange(1, 5) * (self.table.shape[1] // 4 - 1)
        slope, change, cross, size, scalars = jnp.split(self.table, cuts, axis=1)
        time, steps, unstable, jumps = scalars.T
        dt = time / self.paths / jnp.where(steps > 0, steps, 1)
        return Sums(slope, change, cross, size, time, steps, dt, unstable, jumps)


def begin(values: Slopes, bins: int, is_fixed: bool) -> Watch:
    """Blank notes, for the slopes of these values."""
    paths = values.point.x.shape[1]
    columns = max(math.ceil(paths / _GROUP), min(paths, _GROUP)) if is_fixed else paths
    blocks = [jnp.zeros((len(rows), columns)) for rows in rows_of(values)]
    table = jnp.zeros((bins, 4 * (sum(map(len, blocks)) + 1)))
    zero = jnp.zeros(columns)
    return Watch([(x, x, x) for x in blocks], zero, zero, table, paths, is_fixed)


def _probe(
    slopes_at: Callable[[Point], Slopes], point: Point, dt: Scalar, is_needed: Array
) -> tuple[Bool[Array, " paths"], Bool[Array, " paths"]]:
    """On each path, whether a step from this point is unstable, and whether a slope jumps in it.

    The iteration y ← start + ½ dt k(y) converges just if z is below 2. Bisection between its last
    two points then tells a discontinuity, which no step resolves, from a slope that is only steep.
    """
    start = jnp.concatenate(jax.tree.leaves(point))
    eps = jnp.finfo(start.dtype).eps

    def slope(y: Rows) -> Rows:
        return jnp.concatenate(rows_of(slopes_at(point.with_rows(y))))

    # Two points with their slopes, and the gap between those slopes at its widest and at the end of
    # the iteration. One loop does both jobs, so that `slope` is compiled once.
    def once(i: Counter, old: tuple[Rows, ...]) -> tuple[Rows, ...]:
        a, b, of_a, of_b, widest, last = old
        is_iterating = i < _ITERATIONS
        # The bisection has a whole step to search, unless the iteration goes to and fro.
        y = jnp.where(is_iterating, start + dt / 2 * of_b[: len(start)], (a + b) / 2)
        k, unit = slope(y), jnp.where(last > 0, last, 1)
        left, right = (sum_of_rows(jnp.abs(k - other) / unit) for other in (of_a, of_b))
        keeps_a = ~is_iterating & (left > right)
        a, of_a = jnp.where(keeps_a, a, b), jnp.where(keeps_a, of_a, of_b)
        gap = jnp.where(i > 0, jnp.abs(k - of_a), 0)
        return a, y, of_a, k, jnp.fmax(widest, gap), jnp.where(is_iterating, gap, last)

    blank = jnp.zeros(jax.eval_shape(slope, start).shape, start.dtype)
    rounds = jnp.where(any_member(is_needed), _ITERATIONS + _BISECTIONS, 0)
    _, _, of_a, of_b, widest, last = jax.lax.fori_loop(
        0, rounds, once, (start, start, *[blank] * 4)
    )
    moves = dt * last[: len(start)] > 100 * eps * functools.reduce(jnp.maximum, jnp.abs(start))
    persists = moves & (last >= widest / 2)[: len(start)] | ~jnp.isfinite(last[: len(start)])
    jumps = (jnp.abs(of_a - of_b) > last / 2) & (last > 1e-3 * (jnp.abs(of_a) + jnp.abs(of_b)))
    return jnp.any(persists, axis=0), jnp.any(jumps, axis=0)


def roughness(
    sums: Sums, typical: Float[Array, " rows"], states: int, span: Scalar
) -> tuple[Bins, Scalar]:
    """The greatest z in each bin, and over the whole horizon, of the rows in which it matters.

    `typical` is a size for each row's slope that is known beforehand. The first `states` rows are
    those of the state and the memory.
    """
    time = jnp.where(sums.time > 0, sums.time, 1)[:, None]
    slope, change, size = (x / time for x in (sums.slope, sums.change, sums.size))
    overall = sums.slope.sum(axis=0) / time.sum(where=sums.time[:, None] > 0)
    # Motion that is faint beside the rest of the run, or beside what is typical, need not be
    # resolved.
    floor = 1e-4 * overall + 1e-10 * typical**2
    squared_move = change * sums.dt[:, None] ** 2
    largest, eps = jnp.max(size[:, :states]), jnp.finfo(size.dtype).eps
    is_rounding = (jnp.arange(len(floor)) < states) & (squared_move <= (8 * eps) ** 2 * largest)
    # No step resolves a discontinuity, so there it is enough that the chatter is small.
    extent = jnp.maximum(size.max(axis=0), overall * (span / 10) ** 2)
    is_chatter = (sums.jumps.sum() > 0) & (squared_move <= _CHATTER**2 * extent)
    change = jnp.where(is_rounding | is_chatter, 0, change)

    def z(change: Array, slope: Array) -> Array:
        return 2 * jnp.sqrt(jnp.max(jnp.nan_to_num(change / (slope + floor), posinf=1e4), axis=-1))

    weights = sums.time[:, None] / sums.time.sum()
    return z(change, slope), z(jnp.sum(weights * change, axis=0), overall)


def instability(sums: Sums, by_midpoint: bool) -> Bool[Array, " bins"]:
    """The bins in which a step was unstable."""
    if not by_midpoint:
        return sums.unstable > 0
    # The midpoint rule also makes an oscillation grow, however slowly. That counts if it should
    # have doubled the motion, and the motion has indeed doubled.
    # Neighbouring bins are pooled, since a slope that passes through 0 looks fast in its own.
    bins = np.arange(len(sums.time))
    near = jnp.asarray(np.abs(bins[:, None] - bins) <= _POOLED, sums.time.dtype)
    pooled = matmul(near, jnp.hstack([sums.slope, sums.cross, sums.change]))
    slope, cross, change = jnp.split(pooled, 3, axis=1)
    slope = jnp.where(slope > 0, slope, jnp.inf)
    real = 2 * cross / slope
    imaginary_squared = jnp.maximum(4 * change / slope - real**2, 0)
    factor = (1 + real + (real**2 - imaginary_squared) / 2) ** 2 + imaginary_squared * (
        1 + real
    ) ** 2
    excess = jnp.maximum(jnp.log(factor) / 2 - jnp.maximum(real, 0), 0) * sums.steps[:, None]
    speed = sums.slope / jnp.where(sums.time > 0, sums.time, 1)[:, None]
    grows = (jnp.sum(excess, axis=0) > jnp.log(2)) & (speed > 4 * speed[0]) & (excess > 0)
    return (sums.unstable > 0) | jnp.any(grows, axis=1)
