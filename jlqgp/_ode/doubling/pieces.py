"""Solve by doubling from break to break, and find the time of a failure."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.loops import any_member
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, entry, max_abs
from jlqgp._common.status import Status
from jlqgp._equations.centre import Centre
from jlqgp._equations.centring import choose_centre
from jlqgp._equations.flow import ConstantRiccati, Square
from jlqgp._equations.value import ValueEquation
from jlqgp._ode.breaks import TimeAxis, split_at_breaks
from jlqgp._ode.trajectory import Deferred, Trajectory
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import breaks_in
from jlqgp._problem.horizon import resolves_pulses
from jlqgp._problem.problem import Problem

from .advance import Doubler
from .output import DoubledOutput

_BISECTIONS = 24  # which place an escape to the six digits that its error gives
_Bisecting = tuple[Int[Array, ""], Square, Scalar, Scalar]  # the count, P, its time, the stride


class _Progress(NamedTuple):
    """After a failure it stays as it is, and tells where to look for that."""

    P: Square  # the last good value
    status: Int[Array, ""]
    elapsed: Scalar  # of that value
    stride: Scalar  # the time after it within which a failure lies
    piece: Int[Array, ""]
    steps: Int[Array, ""]


@eqx.filter_jit
@in_plain_mode
def double_backward(
    build: Callable[[Problem, Centre | None], ValueEquation],
    tree: Problem,
    t0: Scalar,
    tf: Scalar,
    ts: Float[Array, " times"] | None,
    doubler: Doubler,
    deferred: Deferred,
    shape: tuple[int, ...],
) -> Trajectory:
    """Solve the equation `build(tree, centre)` backward from tf, without the noise term of E."""
    clock, breaks = Clock(t0, tf), breaks_in(tree)
    tree, span = clock.local(tree), tf - clock.t0
    centre = choose_centre(tree)  # which has no track, as no reference varies smoothly
    is_resolved = resolves_pulses(tree, span)
    tree, axis = split_at_breaks(tree, t0 - clock.t0, span, backward=True)
    ends = jnp.sort(axis.elapsed(axis.breaks)) if len(breaks) > 1 else axis.elapsed(axis.breaks)
    output, status, reached, steps = _through_pieces(build(tree, centre), axis, ends, doubler)
    status = jnp.where(is_resolved | ~axis.is_valid, status, Status.IMPRECISE.value)
    reached = clock.absolute(reached, breaks)
    trajectory = Trajectory(
        output, None, t0, tf, status, reached, steps, shape, True, deferred, centre
    )
    return trajectory if ts is None else trajectory.stored_at(ts)


def _through_pieces(
    equation: ValueEquation, axis: TimeAxis, breaks: Float[Array, " breaks"], doubler: Doubler
) -> tuple[DoubledOutput, Int[Array, ""], Scalar, Int[Array, ""]]:
    """The output, the status, the time reached and the steps. `breaks` are sorted elapsed times."""
    start, span = equation.start(), axis.tf - axis.t0
    edges = jnp.concatenate([jnp.zeros_like(span)[None], breaks, span[None]])

    def cross(old: _Progress, ends: Array) -> tuple[_Progress, tuple[Square, ConstantRiccati]]:
        constant = equation.constant_at(axis.time((ends[0] + ends[1]) / 2))
        is_valid = max_abs(jnp.stack([max_abs(x) for x in jax.tree.leaves(constant)])) < jnp.inf
        # After a failure, or with invalid input, no time passes.
        length = jnp.where((old.status == 0) & is_valid, ends[1] - ends[0], 0)
        P, status, covered, stride, steps = doubler.advance(constant, old.P, length)
        status = jnp.where(is_valid, status, Status.INVALID_INPUT.value)
        covered = jnp.where(is_valid, covered, (ends[1] - ends[0]) / 2)
        elapsed = jax.lax.stop_gradient(ends[0] + covered)
        new = _Progress(P, status, elapsed, stride, old.piece + (status == 0), old.steps + steps)
        new = jax.tree.map(lambda a, b: jnp.where(old.status == 0, a, b), new, old)
        return new, (new.P, constant)

    is_valid = axis.is_valid & (max_abs(start) < jnp.inf)
    status = jnp.where(is_valid, Status.OK.value, Status.INVALID_INPUT.value).astype(jnp.int32)
    zero = jnp.zeros_like(span)
    last, (values, equations) = jax.lax.scan(
        cross,
        _Progress(start, status, zero, zero, jnp.int32(0), jnp.zeros((), int)),
        jnp.stack([edges[:-1], edges[1:]], axis=1),
    )
    output = DoubledOutput(edges, jnp.concatenate([start[None], values]), equations, doubler)
    elapsed = _time_of_failure(*jax.lax.stop_gradient((last, equations, doubler)))
    return output, last.status, jax.lax.stop_gradient(axis.time(elapsed)), last.steps


def _time_of_failure(last: _Progress, equations: ConstantRiccati, doubler: Doubler) -> Scalar:
    """The elapsed time of an escape or an overflow, by bisection of the step that met it."""
    equation = jax.tree.map(lambda rows: entry(rows, last.piece), equations)
    plain = Doubler(doubler.rtol, "lax", doubler.max_steps)
    is_within = (last.status == Status.ESCAPED.value) | (last.status == Status.OVERFLOW.value)

    def unfinished(carry: _Bisecting) -> Bool[Array, ""]:
        return any_member(is_within) & (carry[0] < _BISECTIONS)

    def narrow(carry: _Bisecting) -> _Bisecting:
        count, P, elapsed, stride = carry
        advanced = plain.advance(equation, P, stride)
        return count + 1, advanced.P, elapsed + advanced.covered, advanced.stride

    start = jnp.int32(0), last.P, last.elapsed, jnp.where(is_within, last.stride, 0)
    return jax.lax.while_loop(unfinished, narrow, start)[2]
