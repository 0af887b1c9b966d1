"""Solved gains, tabled over the time to go so that every event of every path can read them."""

import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp.production._model.array_ops import compute_once


def shares_to_go(points: int) -> Float[np.ndarray, " points"]:
    """Times to go as shares of the horizon. They crowd towards the end, where gains move fast."""
    return np.linspace(0, 1, points) ** 4


class Table(eqx.Module):
    """Values at `shares_to_go`, read by the polynomial through the nearest `nodes` of them."""

    values: Float[Array, "points columns K"]
    nodes: int = eqx.field(static=True)

    def __call__(self, share_to_go: Float[Array, " P"]) -> list[Float[Array, "K P"]]:
        points, nodes = len(self.values), range(self.nodes)
        place = jnp.sqrt(jnp.sqrt(share_to_go)) * (points - 1)
        first = jnp.clip(place.astype(jnp.int32) - (self.nodes // 2 - 1), 0, points - self.nodes)
        place = compute_once(place - first)
        weights = [math.prod((place - i) / (j - i) for i in nodes if i != j) for j in nodes]
        return _blend(self.values, first, [compute_once(jnp.asarray(weight)) for weight in weights])


def _weighted(values: Array, first: Int[Array, " P"], weights: list[Any]) -> Array:
    rows = (
        values.at[first + j].get(mode="promise_in_bounds", wrap_negative_indices=False)
        for j in range(len(weights))
    )
    terms = (w * jnp.moveaxis(row, 0, -1) for w, row in zip(weights, rows, strict=True))
    return functools.reduce(jnp.add, terms)


@eqx.filter_custom_jvp
def _blend(values: Array, first: Int[Array, " P"], weights: list[Any]) -> list[Array]:
    return list(compute_once(_weighted(values, first, weights)))


@_blend.def_jvp
def _blend_jvp(primals: Any, tangents: Any) -> tuple[list[Array], list[Array]]:
    # A gather a node is the fastest way forwards, but one of whole windows is five times as fast
    # in reverse, where it becomes a single scatter.
    (values, first, weights), (on_values, _, on_weights) = primals, tangents
    out = _blend(values, first, weights)
    tangent = [jnp.zeros_like(column) for column in out]
    if on_weights[0] is not None:
        tangent = list(_weighted(values, first, on_weights))
    if on_values is not None:
        numbers = jax.lax.GatherDimensionNumbers((1, 2), (), (0,))
        flat = on_values.reshape(len(values), -1)
        size = len(weights), flat.shape[1]
        windows = jax.lax.gather(flat, first[:, None], numbers, size, mode="promise_in_bounds")
        blended = jnp.einsum("pjc,pj->pc", windows, jnp.stack(weights, 1))
        parts = jnp.split(blended, len(out), axis=1)
        tangent = [own + part.T for own, part in zip(tangent, parts, strict=True)]
    return out, tangent
