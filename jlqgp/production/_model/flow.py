"""Feasible rates: starvation and blocking, and how long it takes until either sets in."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import compute_once

from .array_ops import safe_divide
from .line import Line, ShopFloor

ByStage = Float[Array, "K P"]  # a rate or a stock, for each stage and path


def supplied_rates(line: Line, floor: ShopFloor, wanted: ByStage) -> list[Float[Array, " P"]]:
    """Each stage's highest rate up to `wanted` that takes from no empty buffer."""
    rates, stock = list(wanted), list(floor.stock)
    for k in range(1, line.stages):
        starved = stock[k - 1] <= line.tolerance
        rates[k] = jnp.where(starved & (rates[k - 1] < rates[k]), rates[k - 1], rates[k])
    return rates


def feasible_rates(line: Line, floor: ShopFloor, wanted: ByStage) -> ByStage:
    """The highest rates up to `wanted` that take from no empty buffer and add to no full one."""
    # Starvation passes down the line, and blocking then passes up it.
    rates, stock = supplied_rates(line, floor, wanted), list(floor.stock)
    if line.room is not None:
        intake = floor.segment.demand
        for k in reversed(range(line.stages)):
            blocked = stock[k] >= line.room[k] - line.tolerance
            rates[k] = intake = jnp.where(blocked & (intake < rates[k]), intake, rates[k])
    return compute_once(jnp.stack(rates))


def net_flow(rates: ByStage, demand: Float[Array, " #P"]) -> ByStage:
    """How fast the stock after each stage grows."""
    return compute_once(
        rates - jnp.concatenate([rates[1:], jnp.broadcast_to(demand, rates[:1].shape)])
    )


def time_to_cover(
    line: Line, distance: ByStage, speed: ByStage, hours: Float[Array, " P"]
) -> Float[Array, " P"]:
    """`hours`, or less if some stage covers its `distance` sooner at its `speed`.

    A distance that would be overrun by mere rounding does not count. Otherwise a buffer that is
    planned to empty just as a timer runs out would cost an event of its own.
    """
    sooner = (distance > line.tolerance) & (speed * hours > distance + line.tolerance)
    for row, time in zip(sooner, safe_divide(jnp.where(sooner, distance, 0), speed), strict=True):
        hours = jnp.where(row & (time < hours), time, hours)
    return hours


def time_to_limit(
    line: Line, stock: ByStage, net: ByStage, hours: Float[Array, " P"]
) -> Float[Array, " P"]:
    """`hours`, or less if a buffer runs empty or full sooner."""
    hours = time_to_cover(line, stock[:-1], -net[:-1], hours)
    return hours if line.room is None else time_to_cover(line, line.room - stock, net, hours)


def within_limits(line: Line, stock: ByStage) -> ByStage:
    """Remove the rounding error that would leave a buffer below 0 or above its size.

    Only the value is corrected. The derivative passes through, which clipping would cut off.
    """
    exact = jax.lax.stop_gradient(stock)
    bounded = jnp.concatenate([jnp.maximum(exact[:-1], 0), exact[-1:]])
    if line.room is not None:
        bounded = jnp.minimum(bounded, jax.lax.stop_gradient(line.room))
    return compute_once(bounded + (stock - exact))


def add_output_noise(
    line: Line, stock: ByStage, extra: ByStage
) -> tuple[ByStage, Float[Array, " P"]]:
    """Add noise to each stage's output, as far as the buffers on both its sides allow.

    Returns the new stock and what the last stage really gained.
    """
    rows, last = list(stock), line.stages - 1
    room = jnp.full((line.stages, 1), jnp.inf) if line.room is None else line.room
    gained = extra[last]
    for k in range(line.stages):
        gained = jnp.minimum(extra[k], room[k] - rows[k])
        if k < last:
            gained = jnp.maximum(gained, -rows[k])
        if k > 0:
            gained = jnp.clip(gained, rows[k - 1] - room[k - 1], rows[k - 1])
            rows[k - 1] -= gained
        rows[k] += gained
    return jnp.stack(rows), gained
