"""The gradient's boundary term, for a policy whose rates are discontinuous in the state.

The rates jump where a quantity called the margin changes sign. As the weights move, some paths
cross that boundary, which the pathwise derivative does not see. The missing term is the density of
the margin at 0, times the margin's derivative, times the change in cost across the boundary. The
density is a kernel estimate. The change in cost is exact: a sample of the paths that decide near
the boundary is run again on its other side.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import safe_divide
from jlqgp.production._model.stage_loops import is_long

from .chunked_mean import ChunkedMean, PathNumbers

_RERUN_SHARE = 4  # one path in so many is run again


class BoundarySample(eqx.Module):
    """A weighted reservoir sample of one decision near the policy's discontinuity, on each path.

    A decision is one stage's rate at one step, and its weight is the kernel at its margin. The
    sample is updated step by step, so that no list of decisions is stored.
    """

    total: Float[Array, " P"]  # the sum of the weights so far
    draw: Float[Array, " P"]  # one uniform number, which is reused for every choice
    # The sampled decision, coded as 1 + step · stages + stage with the sign of its margin; 0 for
    # none.
    decision: Float[Array, " P"]

    @classmethod
    def empty(cls, mean: ChunkedMean, path: PathNumbers) -> "BoundarySample":
        zero = jnp.zeros(path.shape)
        return cls(zero, mean.choices.uniform(path, jnp.uint32(0))[0], zero)

    def consider(self, step: Int[Array, ""], margins: Float[Array, "K P"]) -> "BoundarySample":
        """Offer this step's decisions. Each replaces the sample with chance weight / total."""
        weights = compute_once(0.75 * jnp.maximum(1 - margins**2, 0))  # Epanechnikov's kernel
        codes = 1 + step * len(margins) + jnp.arange(len(margins), dtype=step.dtype)
        offers = weights, jnp.sign(margins) * codes[:, None]
        if is_long(margins):
            return jax.lax.scan(lambda sample, x: (sample._offered(*x), None), self, offers)[0]
        sample = self
        for offer in zip(*offers, strict=True):
            sample = sample._offered(*offer)
        return sample

    def _offered(
        self, weight: Float[Array, " P"], decision: Float[Array, " P"]
    ) -> "BoundarySample":
        total = self.total + weight
        point = self.draw * total
        replaces = point < weight
        # Rescaled to the side of the threshold that it fell on, the draw is uniform again.
        draw = safe_divide(
            jnp.where(replaces, point, point - weight), jnp.where(replaces, weight, self.total)
        )
        draw = jnp.where(weight > 0, jnp.minimum(draw, 1 - 1e-7), self.draw)
        return BoundarySample(total, draw, jnp.where(replaces, decision, self.decision))


def is_sampled(
    decision: Float[Array, " P"], step: Int[Array, ""], stages: int
) -> Bool[Array, "K P"]:
    """Which stages and paths have their sampled decision at this step."""
    return (
        jnp.abs(decision) == 1 + step * stages + jnp.arange(stages, dtype=decision.dtype)[:, None]
    )


def margin_cotangent(
    mean: ChunkedMean, path: PathNumbers, sample: BoundarySample, score: Float[Array, " P"]
) -> Float[Array, " P"]:
    """The derivative of the mean score with respect to the margin of each sampled decision."""
    # Systematic sampling: paths are run again in proportion to their total kernel weight.
    count = -(-path.size // _RERUN_SHARE)
    cumulative = jnp.cumsum(sample.total * mean.share(path))
    offset = mean.choices.uniform(path[:1], jnp.uint32(1))[0]
    points = (jnp.arange(count) + offset) * cumulative[-1] / count
    lane = jnp.minimum(jnp.searchsorted(cumulative, points), path.size - 1)
    decision = sample.decision[lane]
    flipped_score = mean.run(
        path[lane], lambda step: is_sampled(decision, step, mean.loop.line.stages)
    )
    rise = jnp.sign(decision) * (score[lane] - flipped_score)
    return jnp.zeros_like(score).at[lane].add(rise * cumulative[-1] / count)
