"""What an integration takes and gives, and one of its steps as reverse mode sees it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from jlqgp._common.arrays import Scalar, entry, narrow_down, straight_through

from .dense import DenseOutput
from .flat_state import FlatSystem


class Course(NamedTuple):
    """All that an integration has derivatives for. Its times are elapsed times."""

    system: FlatSystem
    start: Float[Array, " size"]
    span: Scalar
    jump_ts: Float[Array, " breaks"] | None
    saved_ts: Float[Array, " times"] | None  # sorted; None for dense output


class FirstSteps(NamedTuple):
    """The starts of the first accepted steps. The last slot is for scratch."""

    times: Float[Array, " slots"]
    states: Float[Array, "slots size"]
    covered: Scalar  # by all steps


class Run(NamedTuple):
    """What Diffrax made of a `Course`. Only the output has derivatives."""

    output: DenseOutput | Float[Array, "times *regimes z z"]
    accepted: Int[Array, ""]  # the number of accepted steps
    first_steps: FirstSteps | None  # if the adjoint has recorded them
    report: PyTree


def times_of_step(
    course: Course, moving: Course, start: Scalar, stored_start: Scalar, stored_end: Scalar
) -> tuple[Scalar, Scalar]:
    """Where a step began and ended, with the derivative of whatever put its ends there.

    `start` is `stored_start` with a derivative, and `moving` the part of the course that has any.
    An end at a break or at the end of the horizon moves with it. Any other step keeps its length.
    """
    # Unless the horizon or a break moves, no step does, and its times need no derivatives.
    start = stored_start if moving.span is None and moving.jump_ts is None else start
    end = stored_end + (start - stored_start)
    if course.jump_ts is not None:
        # Diffrax ends a step just before a break, but stores the next one's start, just after it.
        jumps = narrow_down(course.jump_ts, lambda jumps: jumps <= stored_start)
        is_crossed = (stored_start < jumps) & (jumps < stored_end)
        jump = entry(jumps, jnp.argmax(is_crossed))
        before = jnp.nextafter(jax.lax.stop_gradient(jump), -jnp.inf)
        end = jnp.where(jnp.any(is_crossed), straight_through(jump, before), end)
    return start, jnp.where(stored_end < course.span, end, course.span)
