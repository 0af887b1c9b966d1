"""Finding the narrow pulses of a smooth function of time, and breaks that lead a solver over them.

The function's profiles are read on a fine grid. Wherever one bends more sharply than ordinary steps
can see, the breaks are so close that it is nearly straight between them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.loops import any_member
from jlqgp._backend.modes import in_plain_mode
from jlqgp._backend.time_switches import hash_levels
from jlqgp._common.arrays import Scalar, float_dtype

from .switching import Switching

FINE_CELLS = 16_381  # a prime. Much shorter pieces would be too short for float32.
# The coarse grid is irregular, so that no period falls in step with it.
_COARSE = (np.arange(321) + np.append(np.arange(320) * 0.6180339887 % 1, 0) / 4) / 320
_QUICK = 0.8  # the move of a driver in a coarse cell from which its profile may be narrow
# A bend is a second difference on the fine grid, as a part of the profile's range. These are the
# greatest of Gaussians whose deviations are 1/160 and 1/900 of the horizon.
_NARROW = 1e-4
_SHARP = 3e-3
_DENSITY = 4  # breaks a cell at a bend of 1, which gives a Gaussian of any width about 15


class Pulses(NamedTuple):
    """Breaks in order, with tf in the room that is left over."""

    breaks: Float[Array, " room"]
    total: Int[Array, ""]  # one more than the room if the pulses did not fit
    ranges: Float[Array, " profiles"]  # over the horizon


@jax.jit
@in_plain_mode
def may_have_pulses(switching: Switching, t0: Scalar, tf: Scalar) -> Bool[Array, ""]:
    """Whether any driver is quick enough. It takes a fiftieth of the work of a search.

    The first narrow profile has wide operands, so a coarse grid shows how fast its driver moves.
    """
    times = t0 + (tf - t0) * _COARSE.astype(float_dtype())
    block = min(switching.block, len(times))
    drivers = jax.lax.map(lambda t: switching(t).drivers, times, batch_size=block)
    return ~jnp.all(jnp.abs(jnp.diff(drivers, axis=0)) < _QUICK)


@functools.partial(jax.jit, static_argnums=4)
@in_plain_mode
def find_pulses(
    switching: Switching, listed: Float[Array, " listed"], t0: Scalar, tf: Scalar, room: int
) -> Pulses:
    """The breaks for narrow pulses that are not listed yet. In little room each has fewer."""

    def search() -> Pulses:
        blur = jnp.finfo(float_dtype()).eps * jnp.maximum(jnp.abs(t0), jnp.abs(tf))
        cell = jnp.maximum((tf - t0) / FINE_CELLS, 4 * blur)
        grid = t0 + cell * jnp.arange(FINE_CELLS + 1, dtype=float_dtype())
        times = grid[1:-1]
        bends, ranges = _measure_bends(switching, jnp.minimum(grid, tf), blur / cell)
        is_break, has_room = _choose_breaks(jnp.where(grid[2:] <= tf + blur, bends, 0), room)
        if len(listed):
            following = jnp.append(listed, jnp.inf)[jnp.searchsorted(listed, times - cell / 2)]
            is_break &= following > times + cell / 2
        (places,) = jnp.nonzero(is_break, size=room, fill_value=len(times))
        total = jnp.where(has_room, is_break.sum(), room + 1)
        return Pulses(jnp.append(times, tf)[places], total.astype(jnp.int32), ranges)

    def skip() -> Pulses:
        ranges = jnp.ones(jax.eval_shape(Switching.__call__, switching, t0).profiles.shape)
        return Pulses(jnp.full(room, tf, float_dtype()), jnp.int32(0), ranges)

    is_due = may_have_pulses(switching, t0, tf) & (tf > t0) & (tf - t0 < jnp.inf)
    return jax.lax.cond(any_member(is_due), search, skip)


def follow_pulses(
    switching: Switching, found: Pulses, t0: Scalar, tf: Scalar
) -> Float[Array, " room"]:
    """The breaks, with derivatives by which they move along with the profiles.

    The true cost does not depend on them. But a pulse that slid over fixed breaks would have a
    slope of the integration's error divided by its width.
    """
    t0, tf, still = jax.lax.stop_gradient((t0, tf, switching))
    is_used = found.breaks < tf
    gaps = jnp.diff(found.breaks, prepend=t0, append=tf)
    reach = jnp.minimum(gaps[:-1], gaps[1:]) / 2
    # A profile has no slope at its peak, so it is read on both sides. Spare room is read at an
    # irregular time, where the function's derivatives should be finite.
    sides = found.breaks[:, None] + jnp.stack([-reach, reach], axis=1)
    sides = jnp.where(is_used[:, None], sides, t0 + 0.618 * (tf - t0))

    def read(switching: Switching, times: Float[Array, " 2"]) -> Float[Array, "2 profiles"]:
        return jnp.asarray(jax.vmap(lambda t: switching(t).profiles)(times))

    def find_move(times: Float[Array, " 2"]) -> Scalar:
        """A zero whose derivative is the shift that keeps the profiles, by least squares."""
        slopes = jax.jvp(functools.partial(read, still), (times,), (jnp.ones_like(times),))[1]
        slopes = _zero_unless_finite(slopes / found.ranges[None])
        weights = _zero_unless_finite(slopes / jnp.sum(slopes**2) / found.ranges[None])
        move = jnp.zeros_like(t0)
        for _ in range(2):  # Each step of the chord method makes one more derivative exact.
            profiles = _zero_unless_finite(read(switching, times + move))
            move -= jnp.sum(weights * (profiles - jax.lax.stop_gradient(profiles)))
        return move

    moves = jax.lax.map(find_move, sides, batch_size=min(switching.block, len(sides)))
    return found.breaks + jnp.where(is_used, moves, 0)


def _zero_unless_finite(x: Array) -> Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _measure_bends(
    switching: Switching, grid: Float[Array, " times"], blur: Scalar
) -> tuple[Float[Array, " times-2"], Float[Array, " profiles"]]:
    """The sharpest bend at each inner time, and the ranges. Rounding moves a time `blur` cells."""
    # Small blocks stay in the cache, and keep a large batch within memory.
    size = min(switching.block, 512)
    starts = np.arange(0, len(grid) - 2, size)
    blocks = grid[np.minimum(starts[:, None] + np.arange(size + 2), len(grid) - 1)]

    def read(t: Scalar) -> tuple[Array, Array]:
        found = switching(t)
        return jnp.where(jnp.isinf(found.profiles), jnp.nan, found.profiles), found.levels

    def find_extremes(times: Array) -> tuple[Array, Array]:
        profiles = jax.vmap(read)(times)[0]
        return jnp.nanmin(profiles, axis=0), jnp.nanmax(profiles, axis=0)

    lows, highs = jax.lax.map(find_extremes, blocks)
    ranges = jnp.nanmax(highs, axis=0) - jnp.nanmin(lows, axis=0)

    def measure(times: Array) -> Array:
        profiles, levels = jax.vmap(read)(times)
        rises = jnp.diff(profiles, axis=0)
        # Rounding, of the time and of the profile itself, is no bend.
        noise = blur * (jnp.abs(rises[1:]) + jnp.abs(rises[:-1]))
        noise += 8 * jnp.finfo(profiles.dtype).eps * jnp.abs(profiles[1:-1])
        bends = (jnp.abs(jnp.diff(rises, axis=0)) - noise) / ranges[None]
        sharpest = jnp.max(jnp.where(bends > 0, bends, 0), axis=1)
        # Nor is a jump or a kink, which has a break of its own.
        is_smooth = jnp.diff(jax.vmap(hash_levels)(levels)) == 0
        return jnp.where(is_smooth[1:] & is_smooth[:-1], sharpest, 0)

    return jax.lax.map(measure, blocks).ravel()[: len(grid) - 2], ranges


def _choose_breaks(
    bends: Float[Array, " times"], room: int
) -> tuple[Bool[Array, " times"], Bool[Array, ""]]:
    """Which times are to be breaks, and whether there was room for one on each sharp pulse."""
    is_narrow = _widen(bends > _NARROW)  # so that a point of inflection does not part a pulse
    is_edge = is_narrow & _widen(~is_narrow)
    # One break on its peak is enough for an adaptive solver. The others serve fixed steps too.
    pulse = jnp.cumsum(is_narrow & ~jnp.pad(is_narrow[:-1], (1, 0)))
    is_peak = (bends > _SHARP) & (bends == jax.ops.segment_max(bends, pulse, len(bends))[pulse])
    wanted = jnp.where(is_narrow, jnp.minimum(_DENSITY * jnp.sqrt(bends) + is_edge, 1), 0)
    spare = room - is_peak.sum()
    counts = jnp.floor(jnp.cumsum(wanted) * jnp.clip(spare / (wanted.sum() + 1), 0, 1))
    return is_peak | (is_narrow & (jnp.diff(counts, prepend=0) > 0)), spare >= 0


def _widen(mask: Bool[Array, " times"]) -> Bool[Array, " times"]:
    padded = jnp.pad(mask, 1)
    return padded[:-2] | mask | padded[2:]
