"""Improving a filter and a regulator in turn, where each depends on the other."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jlqgp._common.arrays import Scalar, diagonal_of, max_abs
from jlqgp._common.status import Status

from .checkpoints import repeat_while

_FEWEST_ROUNDS = 4  # Derivatives must settle too, even where the values do so at once.


class Turn(NamedTuple):
    """What one round gives."""

    result: PyTree
    status: Int[Array, ""]
    watched: Float[Array, "kinds times m m"]  # matrices that settle as the gains do


class _Progress(NamedTuple):
    turn: Turn
    rounds: Int[Array, ""]
    change: Scalar  # in the last round
    previous: Scalar  # and in the one before it


def until_settled(
    improve: Callable[[PyTree, Bool[Array, ""]], Turn],
    blank: Turn,
    tolerance: Scalar | float,
    noise: Scalar | float,
    most_rounds: int,
) -> tuple[PyTree, Int[Array, ""]]:
    """The last result of `improve(last result, is_first)`, and its status.

    Rounds end when the watched matrices change by less than the `tolerance`, or when changes below
    the `noise` stop shrinking. `blank` holds the zeros that the first round starts from.
    """

    def is_settled(now: _Progress) -> Bool[Array, ""]:
        has_stalled = (now.change >= now.previous) & (now.change < noise)
        return (now.rounds >= _FEWEST_ROUNDS) & ((now.change <= tolerance) | has_stalled)

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        return (now.turn.status == 0) & (now.rounds < most_rounds) & ~is_settled(now)

    def once(old: _Progress) -> _Progress:
        new = improve(old.turn.result, old.rounds == 0)
        new = new._replace(
            status=new.status.astype(jnp.int32), watched=jax.lax.stop_gradient(new.watched)
        )
        # Entry (i, j) is judged against the greatest √(Xᵢᵢ Xⱼⱼ), so units do not matter.
        roots = jnp.sqrt(jnp.max(jnp.abs(diagonal_of(new.watched)), axis=1, keepdims=True))
        size = roots[..., :, None] * roots[..., None, :]
        change = max_abs(jnp.where(size > 0, (new.watched - old.turn.watched) / size, 0))
        return _Progress(new, old.rounds + 1, change, old.change)

    infinite = jnp.full((), jnp.inf, blank.watched.dtype)
    start = _Progress(blank._replace(status=jnp.int32(0)), jnp.int32(0), infinite, infinite)
    last = repeat_while(goes_on, once, start)
    is_unsettled = (last.turn.status == 0) & ~is_settled(last)
    return last.turn.result, jnp.where(is_unsettled, Status.NOT_SETTLED.value, last.turn.status)
