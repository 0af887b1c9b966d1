"""The gradient's boundary term, for a policy whose rates jump where a margin changes sign.

As the weights move, paths cross the jump. That adds the density of the margin at 0, times the
margin's derivative, times the rise in cost across the jump. The rise is not linearised: a sample of
the paths that plan near the jump is run again, exactly, on its other side.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp.production._model.array_ops import compute_once, ratio

from .chunked_mean import ChunkedMean, PathNumbers

_RERUN_SHARE = 4  # one path in so many is run again


class Near(eqx.Module):
    """One of a path's plans near a jump, drawn in proportion to its nearness as they come."""

    total: Float[Array, " P"]  # the nearness of them all
    draw: Float[Array, " P"]
    plan: Float[Array, " P"]  # 1 + step · stages + stage, with the sign of the margin

    @classmethod
    def none_yet(cls, job: ChunkedMean, path: PathNumbers) -> "Near":
        zero = jnp.zeros(path.shape)
        return cls(zero, job.choices.uniform(path, jnp.uint32(0))[0], zero)

    def consider(self, step: Int[Array, ""], margins: Float[Array, "K P"]) -> "Near":
        near = self
        weights = compute_once(0.75 * jnp.maximum(1 - margins**2, 0))  # Epanechnikov's kernel
        for stage, weight in enumerate(weights):
            total = near.total + weight
            point = near.draw * total
            takes = point < weight
            # Rescaled to the side that it fell on, the draw is uniform again.
            draw = ratio(
                jnp.where(takes, point, point - weight), jnp.where(takes, weight, near.total)
            )
            plan = jnp.sign(margins[stage]) * (1 + step * len(margins) + stage)
            draw = jnp.where(weight > 0, jnp.minimum(draw, 1 - 1e-7), near.draw)
            near = Near(total, draw, jnp.where(takes, plan, near.plan))
        return near


def is_plan(plan: Float[Array, " P"], step: Int[Array, ""], stages: int) -> Bool[Array, "K P"]:
    return jnp.abs(plan) == 1 + step * stages + jnp.arange(stages, dtype=plan.dtype)[:, None]


def pull(
    job: ChunkedMean, path: PathNumbers, near: Near, score: Float[Array, " P"]
) -> Float[Array, " P"]:
    """The derivative of the mean with respect to the margin of each path's chosen plan."""
    # Systematic sampling: paths are run again in proportion to their total nearness.
    count = -(-path.size // _RERUN_SHARE)
    reach = jnp.cumsum(near.total * job.share(path))
    offset = job.choices.uniform(path[:1], jnp.uint32(1))[0]
    points = (jnp.arange(count) + offset) * reach[-1] / count
    lane = jnp.minimum(jnp.searchsorted(reach, points), path.size - 1)
    plan = near.plan[lane]
    other = job.run(path[lane], lambda step: is_plan(plan, step, job.loop.line.stages))
    rise = jnp.sign(plan) * (score[lane] - other)
    return jnp.zeros_like(score).at[lane].add(rise * reach[-1] / count)
