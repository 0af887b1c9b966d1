"""The random numbers of the paths. Each depends on the key, its path and a counter alone.

A path's noise is counted by its steps, and its jumps by their own order. So two problems meet the
same jumps even if their steps differ, and no path depends on the others in its chunk.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from jlqgp._backend.kernels import materialised
from jlqgp._backend.threefry import Words, threefry
from jlqgp._common.arrays import compute_once, float_dtype
from jlqgp._common.keys import THREEFRY

# The first word of a counter is a step's number, or one of these, which no step's number reaches.
_EVENT, _SAMPLER, _UPDATE, _DICE = (np.uint32(2**32 - i) for i in (1, 2, 3, 4))


class Dice(eqx.Module):
    """Random numbers that serve only the gradient, and change no path."""

    words: Words
    throw: UInt32[Array, "*paths"]  # which of a path's sets of numbers these are

    def roll(self, rows: int) -> Float[Array, "rows paths"]:
        """Numbers above 0, and at most 1."""
        purposes = jnp.asarray(_DICE - np.arange(rows, dtype=np.uint32)[:, None])
        return _uniform(threefry(self.words, (purposes, self.throw))[0]).astype(float_dtype())


class StepDraws(eqx.Module):
    """What one step of each path may need."""

    normals: Float[Array, "noises paths"]
    noise_first: Bool[Array, " paths"]  # whether the noise comes before the drift
    # These are for the path's next event, and stay the same until it has happened.
    mark: Float[Array, " paths"]  # standard normal
    pick: Float[Array, " paths"]  # uniform, to choose the channel
    wait: Float[Array, " paths"]  # exponential: the hazard from that event to the one after it
    coin: Bool[Array, " paths"]  # for the side to which an antithetic pair nudges the mark


class PathKeys(eqx.Module):
    """A Threefry key for each path."""

    words: Words

    def __init__(self, key: PRNGKeyArray, index: UInt32[Array, " paths"], stream: int = 0) -> None:
        """The keys of the paths with these indices. Each stream has paths of its own."""
        first, second = jax.random.key_data(key)
        self.words = threefry((first, second), (jnp.full_like(index, stream), index))

    def first_wait(self) -> Float[Array, " paths"]:
        """The hazard until each path's first event."""
        last = jnp.full_like(self.words[0], np.uint32(2**32 - 1))
        uniform = _uniform(threefry(self.words, (jnp.asarray(_EVENT), last))[0])
        # It is drawn once, so it can have full precision. In float32 the last bit of a logarithm
        # depends on the code around it.
        return _exponential(uniform.astype(float_dtype()))

    def for_step(
        self,
        step: Int[Array, ""],
        part: Int[Array, " paths"],
        events: Int[Array, " paths"],
        noises: int,
    ) -> StepDraws:
        """The draws for a given part of a step, on paths that have had so many events."""
        step, part, events = (x.astype(jnp.uint32) for x in (step, part, events))
        # All words come from one call, whose code is long to compile. The first rows are the step's
        # own, in pairs for the normals. The other four are those of the next event.
        pairs = (noises + 1) // 2
        rows = np.concatenate([np.arange(2 * pairs), np.arange(4)]).astype(np.uint32)[:, None]
        is_own = np.arange(len(rows))[:, None] < 2 * pairs
        count = jnp.where(is_own, part * np.uint32(2 * pairs), 4 * events) + rows
        words = materialised(threefry(self.words, (jnp.where(is_own, step, _EVENT), count))[0])
        sides = min(max(noises, 1), 2)
        normals = _normals(words[:pairs], words[pairs : 2 * pairs], sides)
        normals = normals.reshape(sides * pairs, len(part))
        (mark,) = _normals(words[-4], words[-3], 1)
        pick = _uniform(words[-2]).astype(float_dtype())
        # No uniform number uses the last bit of its word.
        wait = _exponential(_uniform(words[-1]))
        return StepDraws(normals[:noises], words[0] & 1 == 1, mark, pick, wait, words[-1] & 1 == 1)

    def for_gradient(self, throw: Int[Array, "*paths"] | int) -> Dice:
        """Each path's dice at its throw of this number."""
        return Dice(self.words, jnp.asarray(throw).astype(jnp.uint32))

    def for_sampler(self, events: Int[Array, " paths"]) -> PRNGKeyArray:
        """A JAX key for the mark of each path's next event."""
        return self._keys(_SAMPLER, events)

    def for_update(self, sample: Int[Array, ""]) -> PRNGKeyArray:
        """A JAX key for each path's controller at one of its samples."""
        return self._keys(_UPDATE, sample)

    def _keys(self, purpose: np.uint32, count: Array) -> PRNGKeyArray:
        words = threefry(self.words, (jnp.asarray(purpose), count.astype(jnp.uint32)))
        return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl=THREEFRY)


# The transforms below work in float32, which is twice as fast and far finer than any sample can
# tell. Small uniform numbers keep all their bits, so the tails reach a probability of 2⁻³².


def _uniform(word: UInt32[Array, "..."]) -> Float[Array, "..."]:
    """A number above 0, and at most 1."""
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _exponential(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return compute_once(-jnp.log(uniform)).astype(float_dtype())


def _normals(
    first: UInt32[Array, "..."], second: UInt32[Array, "..."], sides: int
) -> Float[Array, "sides ..."]:
    """One or both results of the Box–Muller transform. The sine is a series, which vectorises."""
    if sides == second.size == 1:  # XLA rounds a lone number otherwise than an array's entries.
        return _normals(first, second, 2)[:1]
    # As a signed integer the second word is an angle from −π to π, which wraps round by itself.
    quarter_turn = np.array([0, 2**30], np.uint32)[:sides].reshape(sides, *[1] * second.ndim)
    turn = jax.lax.bitcast_convert_type(second + quarter_turn, jnp.int32).astype(jnp.float32)
    angle, series = (jnp.abs(turn) * 2.0**-31 - 0.5) * math.pi, 0.0
    for odd in range(11, 0, -2):
        series = series * (angle * angle) + (-1) ** (odd // 2) / math.factorial(odd)
    radius = jnp.sqrt(-2 * jnp.log(_uniform(first)))
    return materialised(radius * series * angle).astype(float_dtype())
