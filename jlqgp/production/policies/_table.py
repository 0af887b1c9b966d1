"""Solved gains, tabled over the time to go so that every event of every path can read them."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._rows import stored


def shares_to_go(points: int) -> Float[np.ndarray, " points"]:
    """Times to go as shares of the horizon. They crowd towards the end, where gains move fast."""
    return np.linspace(0, 1, points) ** 4


class Table(eqx.Module):
    """Values at `shares_to_go`, read by the polynomial through the nearest `nodes` of them."""

    values: Float[Array, "points columns K"]
    nodes: int = eqx.field(static=True)

    def __call__(self, share_to_go: Float[Array, " P"]) -> Float[Array, "columns K P"]:
        points, nodes = len(self.values), range(self.nodes)
        place = jnp.sqrt(jnp.sqrt(share_to_go)) * (points - 1)
        first = jnp.clip(place.astype(jnp.int32) - (self.nodes // 2 - 1), 0, points - self.nodes)
        place = stored(place - first)
        weights = [math.prod((place - i) / (j - i) for i in nodes if i != j) for j in nodes]
        return _blend(self.values, first, weights)


def _rows(values: Array, first: Int[Array, " P"], weights: list[Any]) -> Array:
    rows = (
        values.at[first + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for j in range(len(weights))
    )
    return stored(sum(w * jnp.moveaxis(row, 0, -1) for w, row in zip(weights, rows, strict=True)))


_blend = eqx.filter_custom_jvp(_rows)


@_blend.def_jvp
def _blend_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    # A gather a node is the fastest way forwards, but one of whole windows is five times as fast
    # in reverse, where it becomes a single scatter.
    (values, first, weights), (on_values, _, on_weights) = primals, tangents
    out = _rows(values, first, weights)
    tangent = jnp.zeros_like(out) if on_weights[0] is None else _rows(values, first, on_weights)
    if on_values is not None:
        numbers = jax.lax.GatherDimensionNumbers((1, 2), (), (0,))
        flat = on_values.reshape(len(values), -1)
        size = len(weights), flat.shape[1]
        windows = jax.lax.gather(flat, first[:, None], numbers, size, mode="promise_in_bounds")
        tangent += jnp.einsum("pjc,pj->cp", windows, jnp.stack(weights, 1)).reshape(out.shape)
    return out, tangent
