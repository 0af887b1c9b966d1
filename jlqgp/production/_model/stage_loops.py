"""Loops over the stages, whose compiled code does not grow with a long line.

On a short line a loop is written out, so that XLA fuses the stages' arithmetic. The time and memory
of compiling that grow faster than the line does, so a long line gets one `scan`. Its length is
known when it is compiled, so a GPU runs it without asking the host.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

_WRITTEN_OUT = 12  # the most stages of a short line

Rows = Array | list[Array]  # a row for each stage
Carry = TypeVar("Carry")


def is_long(rows: Rows) -> bool:
    """Whether there are too many rows to give each its own code."""
    return len(rows) > _WRITTEN_OUT


def along_line(
    step: Callable[..., tuple[Carry, Array]], *inputs: Rows, upstream: bool = False
) -> Rows:
    """Visit the stages in turn, from the first or else `upstream` from the last.

    `step(carry, *rows)` gets that stage's row of each input. It returns the carry for the next
    stage, and the stage's row of the result. The first stage to be visited gets None as its carry.
    """
    if not is_long(inputs[0]):
        carry, results, stages = None, [], list(zip(*inputs, strict=True))
        for rows in reversed(stages) if upstream else stages:
            carry, result = step(carry, *rows)
            results.append(result)
        return results[::-1] if upstream else results
    arrays = [stacked(rows) for rows in inputs]
    first, rest = (-1, slice(-1)) if upstream else (0, slice(1, None))
    carry, result = step(None, *(x[first] for x in arrays))
    _, results = jax.lax.scan(
        lambda carry, rows: step(carry, *rows), carry, [x[rest] for x in arrays], reverse=upstream
    )
    return jnp.concatenate([results, result[None]] if upstream else [result[None], results])


def accumulated(step: Callable[..., Array], *inputs: Rows, upstream: bool = False) -> Rows:
    """`along_line` for a step whose result is its carry too."""
    return along_line(lambda *rows: (result := step(*rows), result), *inputs, upstream=upstream)


def before_each(values: Array) -> Rows:
    """For each stage, the row of the stage before it. That of the first stage means nothing."""
    if is_long(values):
        return jnp.roll(values, 1, axis=0)
    *others, last = values
    return [last, *others]


def stacked(rows: Rows) -> Array:
    return jnp.stack(rows) if isinstance(rows, list) else rows
