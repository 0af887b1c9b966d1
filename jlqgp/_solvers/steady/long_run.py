"""The constant term of a steady state: E, and the average cost that is left without a discount."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar

ByRegime = Float[Array, " regimes"]


class LongRun(NamedTuple):
    """The cost of the whole future from the centre, or from x = 0 if there is none."""

    average: Scalar  # per unit of time
    relative: ByRegime  # the extra cost of starting in each regime, for a control variate
    total: ByRegime  # E, which is infinite without a discount


def long_run(
    fading: Float[Array, "regimes regimes"],
    discounts: ByRegime,
    rates: ByRegime,
    regime: Int[Array, ""],
) -> LongRun:
    """Solve `fading @ E = rates`, for `fading` = ρ − Λ. The average is from this regime."""
    eye = jnp.eye(len(rates), dtype=bool)
    switches, is_start = jnp.where(eye, 0, -fading), jnp.arange(len(rates)) == regime
    reach = find_reach(switches > 0)
    is_finite = jnp.all(~reach | jnp.any(reach & (discounts > 0), axis=1), axis=1)
    # Where nothing fades, a discount far below rounding error gives the limit.
    slowest = jnp.min(jnp.where(switches > 0, switches, jnp.inf))
    faint = jnp.finfo(rates.dtype).eps ** 2 * jnp.where(slowest < jnp.inf, slowest, 1)
    discounts = jnp.where(is_finite | (discounts > 0), discounts, jax.lax.stop_gradient(faint))
    total, duration = _discounted_sums(switches, discounts, jnp.stack([rates, 0 * rates + 1], 1)).T

    # If the chain can end in one class of regimes only, the average and the relative costs solve
    # equations that stay regular as the discount vanishes. That keeps its derivative right at 0.
    is_whole = jnp.any(jnp.all(reach, axis=0))
    found = jnp.linalg.solve(jnp.where(is_whole, jnp.where(is_start, 1, fading), eye), rates)
    average = jnp.where(is_whole, found, total / duration)[regime]
    endless = jnp.where(total == 0, 0, jnp.where(total > 0, jnp.inf, -jnp.inf))
    return LongRun(
        average, jnp.where(is_whole & ~is_start, found, 0), jnp.where(is_finite, total, endless)
    )


def _discounted_sums(
    switches: Float[Array, "regimes regimes"],
    discounts: ByRegime,
    rates: Float[Array, "regimes k"],
) -> Float[Array, "regimes k"]:
    """(ρ − Λ)⁻¹ rates, by the elimination of Grassmann, Taksar and Heyman.

    It never subtracts, so a discount is not lost beside switches that are far faster.
    """
    count, index = len(discounts), jnp.arange(len(discounts))

    def eliminate(rows: Array, k: Array) -> tuple[Array, None]:
        others = jnp.arange(rows.shape[1]) != k
        own = jnp.where(others, rows[k], 0)
        own /= jnp.sum(own[: count + 1])
        passed_on = jnp.where(others, rows, 0) + rows[:, k, None] * own
        return jnp.where((index == k)[:, None], own, passed_on), None

    return jax.lax.scan(eliminate, jnp.column_stack([switches, discounts, rates]), index)[0][
        :, count + 1 :
    ]


def find_reach(links: Bool[Array, "regimes regimes"]) -> Bool[Array, "regimes regimes"]:
    """Entry (i, j) tells whether the chain can get from regime i to regime j."""
    reach = links | jnp.eye(len(links), dtype=bool)
    for _ in range((len(links) - 1).bit_length()):
        reach = matmul(*[reach.astype(jnp.float32)] * 2) > 0
    return reach
