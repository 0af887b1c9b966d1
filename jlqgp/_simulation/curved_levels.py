"""Shortening a line until the switches' levels are straight along it.

The ends of a line tell where it meets a straight level. A curved one, such as that of a small disc,
may be met twice between two ends that are both outside. So the line is halved again and again. One
half is kept at random, and weighted by the inverse of its chance, which adds no bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jlqgp._backend.loops import any_member

from .columns import Mask, PerPath, select, sum_of_rows
from .switchboard import Levels

_MOST_HALVINGS = 12
_STRAIGHT = 0.05  # the second difference of a level along a piece, as a part of its rise


class LinePiece(NamedTuple):
    """A part of each path's line."""

    start: PerPath  # as a fraction of the line, as is `length`
    length: PerPath
    levels: tuple[Levels, Levels, Levels]  # at its start, middle and end
    chance: PerPath  # with which it was kept
    uniform: PerPath  # a random number that the choices so far have not used up


def label_levels(levels: Levels, is_rounding: Bool[np.ndarray, "switches 1"]) -> Levels:
    """The label of each switch at these levels."""
    above = (levels > 0).astype(levels.dtype)
    return jnp.where(is_rounding, jnp.floor(levels), above) if is_rounding.any() else above


def find_straight_piece(
    levels_at: Callable[[PerPath], Levels],
    middle: Levels,
    is_rounding: Bool[np.ndarray, "switches 1"],
    uniform: PerPath,
) -> LinePiece:
    """A piece of each line on which every level that may be met is straight.

    `levels_at` takes a fraction of each line, and has no derivative. At ½ it gives `middle`.
    """

    def differ(a: Levels, b: Levels) -> Bool[Array, "switches paths"]:
        return jnp.isfinite(a - b) & (label_levels(a, is_rounding) != label_levels(b, is_rounding))

    def may_meet(near: Levels, middle: Levels, far: Levels) -> Bool[Array, "switches paths"]:
        """In the half at `near`. A convex level stays between its chord and the other half's."""
        return differ(near, middle) | differ(2 * middle - far, middle)

    def assess(piece: LinePiece) -> tuple[Mask, PerPath]:
        """Whether to halve each piece, and the chance of keeping its first half."""
        first, middle, last = piece.levels
        early = may_meet(first, middle, last)
        late = may_meet(last, middle, first)
        is_curved = jnp.abs(first + last - 2 * middle) > _STRAIGHT * jnp.abs(last - first)
        suspects = (early | late) & is_curved, early, late
        curved, early, late = (sum_of_rows(x.astype(first.dtype)) for x in suspects)
        return curved > 0, early / jnp.maximum(early + late, 1)

    def halve(old: tuple[Int[Array, ""], LinePiece]) -> tuple[Int[Array, ""], LinePiece]:
        count, piece = old
        first, middle, last = piece.levels
        is_due, of_early = assess(piece)
        is_early = piece.uniform <= of_early
        chance = jnp.where(is_early, of_early, 1 - of_early)
        start = piece.start + jnp.where(is_early, 0, piece.length / 2)
        first, last = select(is_early, (first, middle), (middle, last))
        levels = first, levels_at(start + piece.length / 4), last
        uniform = jnp.minimum((piece.uniform - jnp.where(is_early, 0, of_early)) / chance, 1)
        half = LinePiece(start, piece.length / 2, levels, piece.chance * chance, uniform)
        return count + 1, select(is_due, half, piece)

    def goes_on(now: tuple[Int[Array, ""], LinePiece]) -> Bool[Array, ""]:
        return any_member(jnp.any(assess(now[1])[0])) & (now[0] < _MOST_HALVINGS)

    zero = jnp.zeros_like(uniform)
    one = jnp.ones_like(uniform)
    whole = LinePiece(zero, one, (levels_at(zero), middle, levels_at(one)), one, uniform)
    return jax.lax.while_loop(goes_on, halve, (jnp.int32(0), whole))[1]
