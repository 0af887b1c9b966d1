"""Solved gains, tabled over the time to go so that every event of every path can read them."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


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
        place -= first
        total = jnp.zeros(())
        for j in nodes:
            weight = 1 / np.prod([j - i for i in nodes if i != j]).item()
            for i in nodes:
                weight = weight if i == j else weight * (place - i)
            rows = self.values.at[first + j].get(
                mode="promise_in_bounds", wrap_negative_indices=False
            )
            total += weight * jnp.moveaxis(rows, 0, -1)
        return total
