"""Feasible rates: starvation and blocking, and how long it takes until either sets in."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import compute_once

from .array_ops import earliest, safe_divide
from .line import Line, ShopFloor
from .stage_loops import Rows, accumulated, along_line, before_each, is_long, stacked

ByStage = Float[Array, "K P"]  # a rate or a stock, for each stage and path


def supplied_rates(line: Line, floor: ShopFloor, wanted: ByStage) -> Rows:
    """Each stage's highest rate up to `wanted` that takes from no empty buffer."""

    def supplied(supply: Array | None, rate: Array, waiting: Array) -> Array:
        if supply is None:
            return rate
        return jnp.where((waiting <= line.tolerance) & (supply < rate), supply, rate)

    return accumulated(supplied, wanted, before_each(floor.stock))


def feasible_rates(line: Line, floor: ShopFloor, wanted: ByStage) -> ByStage:
    """The highest rates up to `wanted` that take from no empty buffer and add to no full one."""

    def taken(intake: Array | None, rate: Array, stock: Array, room: Array) -> Array:
        intake = floor.segment.demand if intake is None else intake
        return jnp.where((stock >= room - line.tolerance) & (intake < rate), intake, rate)

    # Starvation passes down the line, and blocking then passes up it.
    rates = supplied_rates(line, floor, wanted)
    if line.room is not None:
        rates = accumulated(taken, rates, floor.stock, line.room, upstream=True)
    return compute_once(stacked(rates))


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
    times = safe_divide(jnp.where(sooner, distance, 0), speed)
    if is_long(times):
        time, _ = earliest(jnp.where(sooner, times, jnp.inf))
        return jnp.where(time < hours, time, hours)
    for row, time in zip(sooner, times, strict=True):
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
    room = jnp.full((line.stages, 1), jnp.inf) if line.room is None else line.room
    # Only finished stock can fall below 0.
    lowest = jnp.zeros_like(room).at[-1].set(-jnp.inf)

    def gain(
        before: tuple[Array, Array] | None, extra: Array, stock: Array, lowest: Array, room: Array
    ) -> tuple[tuple[Array, Array], Array]:
        gained = jnp.maximum(jnp.minimum(extra, room - stock), lowest - stock)
        if before is not None:
            waiting, its_room = before
            gained = jnp.clip(gained, waiting - its_room, waiting)
        return (stock + gained, room), gained

    gained = stacked(along_line(gain, extra, stock, lowest, room))
    return stock + gained - jnp.pad(gained[1:], ((0, 1), (0, 0))), gained[-1]
