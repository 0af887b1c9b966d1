"""The part of a gradient that comes from crossing an edge earlier or later.

The slopes jump at an edge. If a change of a parameter delays a crossing, the path spends that long
under the old slopes in place of the new, which differentiating each step by itself misses. This is
the saltation matrix of a hybrid system, applied to a step's whole displacement, noise included.

An edge is that of a subdomain, or a switch in a function of the user's: see `discontinuities`.
A subdomain is known only by its labels, so the edge and its normal are found by bisection.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float, PyTree

from jlqgp._backend.loops import any_member
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar
from jlqgp._solvers.quasi import QuasiPolicy

from .columns import Mask, PerPath, States, depends_on_state, inner, sum_of_rows, times
from .controller import labels_of
from .discontinuities import attach_slope, find_crossing, guard
from .flow import Flow, Point, Reading, Slopes
from .switchboard import Levels, Recording, record

_NUDGE = 0.01  # the part of a typical displacement by which a step is shifted to find the normal
_BISECTIONS = 22
_SIEGMUND = 0.5826  # −ζ(½)/√(2π), by which a random walk falls short of Brownian motion
_NARROWEST = 1 / 8  # the least part of a step in which a crossing counts


class Stride(eqx.Module):
    """The straight line that a step takes each path along."""

    start: States
    end: States
    noise: States  # its part of the displacement
    dt: PerPath  # 0 where the step is to be ignored


class Side(NamedTuple):
    """The slopes under one subdomain's control, as a function of the state."""

    flow: Flow
    now: Reading
    own_time: PerPath
    discount: Float[Array, "1 paths"] | None  # see `Point`

    def __call__(self, x: States) -> Slopes:
        # What crossing does to the events is left to the kernel of `step_widths`.
        return self.flow(self.now, self.own_time, Point(x, None, self.discount))._replace(
            hazard=None
        )


def step_widths(flow: Flow, now: Reading, point: Point, dt: Scalar) -> Float[Array, " m"]:
    """How far each state typically moves in a step of length dt.

    A rate may step. No term at the crossing can tell what a jump there would have cost, but a
    kernel of this width does, by the jumps that happen near it.
    """
    x, process = point.x, flow.process
    drift = flow(now, now.t, point, False).point.x
    variance = sum(
        jnp.mean(sum_of_rows(G.swapaxes(0, 1) ** 2), axis=1)
        for G in process.diffusions(now.t, x, flow.regime)
    )
    moves = dt * jnp.mean(jnp.abs(drift), axis=1) + jnp.sqrt(dt * variance)
    return _or_small(moves, x)


def _or_small(moves: Float[Array, " m"], x: States) -> Float[Array, " m"]:
    """A state that does not move has no displacement to give it a scale."""
    return jnp.where(moves > 0, moves, 1e-2 * jnp.mean(jnp.abs(x), axis=1) + 1e-6)


@eqx.filter_custom_jvp
def crossing_term(
    policy: QuasiPolicy, stride: Stride, reached: States, before: Side, after: Side
) -> tuple[Slopes, PerPath]:
    """Zeros, whose derivatives are those of the crossings.

    The first is to be added to the path. The second is the crossing's fraction of the step. The
    paths have in fact `reached` other points, if later stages of the step left its line.
    """
    shapes = eqx.filter_eval_shape(before, stride.start)
    return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), jnp.zeros_like(stride.dt)


@crossing_term.def_jvp
def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (policy, stride, reached, before, after), (d_policy, d_stride, *_) = primals, tangents
    # An edge moves with those arrays of the `subdomain` function that are being differentiated.
    d_edge = {i: d for i, d in enumerate(d_policy.subdomain.arrays) if d is not None}
    fraction, bracket, gradient = _locate(policy, stride, list(d_edge))
    m, (near, far) = len(stride.start), bracket
    along = jnp.zeros_like(stride.dt)
    for tangent, share in ((d_stride.start, 1 - fraction), (d_stride.end, fraction)):
        along += 0 if tangent is None else share * inner(gradient[:m], tangent)

    old, new = before(near), after(far)
    if depends_on_state(before.flow.process.problem):
        # A step in the problem's own coefficients has a term of its own, and must not count twice.
        old, new = jax.tree.map(lambda a, b: (a + b) / 2, (old, new), (before(far), after(near)))
    has_left = jnp.any(labels_of(policy, reached) != labels_of(policy, stride.start), axis=0)
    weight = stride.dt * _weight(stride, has_left, fraction, gradient[:m], old.point.x, new.point.x)
    if d_edge:
        along += inner(gradient[m:], ravel_pytree(list(d_edge.values()))[0][:, None])
    change = jax.tree.map(lambda a, b: jnp.where(weight > 0, weight * (a - b), 0) * along, old, new)
    return crossing_term(*primals), (change, along)


def switch_term(
    flow: Flow,
    now: Reading,
    start: Point,
    noise: Point,
    reached: Point,
    span: tuple[PerPath, PerPath],
) -> Slopes | None:
    """Zeros, whose derivatives are those of crossing the switches in the user's functions.

    The step goes from `start` to `reached` within this `span` of time, and `noise` is a part of its
    move. The term is None if the functions are smooth.
    """
    dice = flow.process.dice
    assert dice is not None
    # The events' own steps are left to their kernels.
    flow = _with_process(flow, dice=None)
    paths = len(span[0])
    dt = span[1] - span[0]

    # Time is one more row of the state, which moves at the speed 1 and has no noise.
    def as_rows(point: Point, t: PerPath) -> Array:
        return jnp.vstack(
            [jnp.broadcast_to(x, (len(x), paths)) for x in jax.tree.leaves(point)] + [t]
        )

    def run(rows: Array, labels: Levels | None = None, flow: Flow = flow) -> Recording[Slopes]:
        at, point = now._replace(t=rows[-1]), start.with_rows(rows[:-1])
        return record(lambda: flow(at, at.t, point)._replace(hazard=None), paths, labels)

    def speed(slopes: Slopes) -> Array:
        return as_rows(slopes.point, jnp.ones_like(dt))

    begin = as_rows(start, span[0])
    here = run(begin)
    term = jax.tree.map(jnp.zeros_like, here.result)
    if here.has_switches:
        # The line takes the drift at its start, since any stage may already be across the edge.
        shaken = as_rows(noise, jnp.zeros_like(dt))
        end = (begin + shaken + dt * speed(here.result)).at[-1].set(span[1])
        crossing = find_crossing(here.levels, run(end).levels, here.is_rounding, dice.roll(1)[0])
        point = begin + crossing.fraction * (end - begin)
        distance = crossing.distance(run(point).levels)
        old, new = (run(point, labels).result for labels in (crossing.before, crossing.after))

        # Differences would hide how the levels depend on the state.
        plain = stop_gradient(_with_process(flow, widths=None))
        gradient = jax.grad(lambda rows: crossing.distance(run(rows, None, plain).levels).sum())
        has_left = crossing.distance(run(as_rows(reached, span[1])).levels) <= 0
        given = Stride(begin, end, shaken, dt), has_left, crossing.fraction
        given += gradient(stop_gradient(point)), speed(old), speed(new)
        weight = crossing.number * dt * _weight(*stop_gradient(given))
        counts = crossing.is_true(distance)
        term = jax.tree.map(lambda a, b: attach_slope(weight * (a - b), counts, distance), old, new)
    elif not here.board.has_kinks and here.board.obstacle is None:
        return None
    # The factor ties the guard to the state, whose second derivatives it is to refuse.
    zero = guard(here, start.x, "the policy, the bounds, the drift or the cost") - start.x
    return term._replace(point=term.point._replace(x=term.point.x + zero))


def _with_process(flow: Flow, **changes: PyTree) -> Flow:
    return dataclasses.replace(flow, process=dataclasses.replace(flow.process, **changes))


def _locate(
    policy: QuasiPolicy, stride: Stride, moving: list[int]
) -> tuple[PerPath, tuple[States, States], Float[Array, "m+parameters paths"]]:
    """The fraction of the step at which each path crosses, two points astride it, and its gradient.

    The gradient is with respect to the state, and then to the `moving` arrays of the subdomain
    function. It is 0 for a path that does not cross.
    """
    assert policy.subdomain is not None
    start, displacement, m = stride.start, stride.end - stride.start, len(stride.start)
    label = labels_of(policy, start)
    crosses = jnp.any(labels_of(policy, stride.end) != label, axis=0) & (stride.dt > 0)
    parameters, unravel = ravel_pytree([policy.subdomain.arrays[i] for i in moving])
    scale = _or_small(jnp.mean(jnp.abs(displacement), axis=1), start)
    nudges = _NUDGE * jnp.append(scale, jnp.full_like(parameters, jnp.mean(scale)))

    def has_left(shift: Array, fraction: PerPath) -> Bool[Array, " paths"]:
        shifted = policy
        if moving:
            arrays = unravel(parameters + shift[m:])
            shifted = eqx.tree_at(lambda p: [p.subdomain.arrays[i] for i in moving], policy, arrays)
        x = start + shift[:m, None] + fraction * displacement
        return jnp.any(labels_of(shifted, x) != label, axis=0)

    # The first row is the step itself, and each of the others has one entry nudged.
    shifts = jnp.vstack([jnp.zeros_like(nudges), jnp.diag(nudges)])

    def bisect(_: Counter, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_past = jax.vmap(has_left)(shifts, middle)
        return jnp.where(is_past, ends[0], middle), jnp.where(is_past, middle, ends[1])

    widest = tuple(jnp.full((len(shifts), len(crosses)), end, start.dtype) for end in (-0.5, 1.5))
    rounds = jnp.where(any_member(jnp.any(crosses)), _BISECTIONS, 0)
    low, high = jax.lax.fori_loop(0, rounds, bisect, widest)
    gradient = jnp.where(crosses, (high[1:] - high[0]) / nudges[:, None], 0)
    near, far = (jnp.where(crosses, start + f[0] * displacement, start) for f in (low, high))
    return high[0], (near, far), gradient


def _weight(
    stride: Stride, has_left: Mask, fraction: PerPath, gradient: States, old: States, new: States
) -> PerPath:
    """How much each crossing counts."""
    # The shares of the displacement across the edge that each side's drift would make.
    by_old, by_new = (-stride.dt * inner(gradient, drift) for drift in (old, new))
    # The term belongs on the edge, and noise carries a path far past it. So only crossings near the
    # end of their step count, and those count for more.
    band = jnp.clip(jnp.abs(by_old) + jnp.abs(by_new), _NARROWEST, 1)
    weight = jnp.where((fraction >= 1 - band) & jnp.any(gradient != 0, axis=0), 1 / band, 0)
    # In noise a path crosses again and again, also within the rest of a step, where no sum over
    # steps sees it. That time on the edge is known on average. It fades where drift outweighs the
    # noise.
    covariance = matmul(stride.noise, stride.noise.T) / len(fraction)
    variance = jnp.maximum(inner(gradient, times(covariance[..., None], gradient)), 0)
    unseen = jnp.sqrt(variance) / (variance + (jnp.abs(by_old) + jnp.abs(by_new)) ** 2)
    weight *= 1 + _SIEGMUND * jnp.nan_to_num((by_new - by_old) * unseen)
    # With no noise across it, an edge that both drifts point into holds the path. Any other is
    # crossed just once, which need not be in the first step whose line crosses it.
    is_calm = jnp.abs(inner(gradient, stride.noise)) < 1e-3
    return weight * jnp.where(is_calm, jnp.where(by_new < 0, 1 / (1 - by_new), has_left), 1)
