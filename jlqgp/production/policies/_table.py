"""Solved gains, tabulated over the time to go so that every event of every path can read them."""

import functools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._common.arrays import compute_once

NodeWeights = list[Float[Array, " P"]]  # the Lagrange weight of each interpolation node


def shares_to_go(points: int) -> Float[np.ndarray, " points"]:
    """Times to go as shares of the horizon. They crowd towards the end, where gains move fast."""
    return np.linspace(0, 1, points) ** 4


class GainTable(eqx.Module):
    """Gains at `shares_to_go`, read by Lagrange interpolation through the nearest `nodes` rows."""

    values: Float[Array, "points columns K"]
    nodes: int = eqx.field(static=True)

    def __call__(self, share_to_go: Float[Array, " P"]) -> list[Float[Array, "K P"]]:
        """Each column of the table, at each path's time to go as a share of the whole."""
        points, nodes = len(self.values), range(self.nodes)
        # The fourth root undoes the spacing of `shares_to_go`, and gives a fractional row number.
        place = jnp.sqrt(jnp.sqrt(share_to_go)) * (points - 1)
        first = jnp.clip(place.astype(jnp.int32) - (self.nodes // 2 - 1), 0, points - self.nodes)
        place = compute_once(place - first)
        weights = [math.prod((place - i) / (j - i) for i in nodes if i != j) for j in nodes]
        return _interpolate(
            self.values, first, [compute_once(jnp.asarray(weight)) for weight in weights]
        )


def _weighted_rows(values: Array, first: Int[Array, " P"], weights: NodeWeights) -> Array:
    """The weighted sum of the rows from `first` on, with the paths moved to the last axis."""
    rows = (
        values.at[first + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for j in range(len(weights))
    )
    terms = (w * jnp.moveaxis(row, 0, -1) for w, row in zip(weights, rows, strict=True))
    return functools.reduce(jnp.add, terms)


@eqx.filter_custom_jvp
def _interpolate(values: Array, first: Int[Array, " P"], weights: NodeWeights) -> list[Array]:
    return list(compute_once(_weighted_rows(values, first, weights)))


@_interpolate.def_jvp
def _interpolate_jvp(
    primals: tuple[Array, Array, NodeWeights], tangents: PyTree
) -> tuple[list[Array], list[Array]]:
    # One gather for each node is the fastest way forwards. One gather of all the nodes together is
    # five times as fast in reverse mode, where it becomes a single scatter.
    (values, first, weights), (values_tangent, _, weights_tangent) = primals, tangents
    out = _interpolate(values, first, weights)
    tangent = [jnp.zeros_like(column) for column in out]
    if weights_tangent[0] is not None:
        tangent = list(_weighted_rows(values, first, weights_tangent))
    if values_tangent is not None:
        # For each path, take the consecutive rows that begin at its `first`.
        numbers = jax.lax.GatherDimensionNumbers((1, 2), (), (0,))
        flat = values_tangent.reshape(len(values), -1)
        size = len(weights), flat.shape[1]
        windows = jax.lax.gather(flat, first[:, None], numbers, size, mode="promise_in_bounds")
        blended = jnp.einsum("pjc,pj->pc", windows, jnp.stack(weights, 1), precision="highest")
        parts = jnp.split(blended, len(out), axis=1)
        tangent = [own + part.T for own, part in zip(tangent, parts, strict=True)]
    return out, tangent
