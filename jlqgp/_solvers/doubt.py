"""Refusing a cost that is lost among far greater terms, because no centre lies near the state."""

from __future__ import annotations

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, diagonal_of, straight_through
from jlqgp._common.derivatives import is_differentiated
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._equations.centre import Centre, subtract_centre
from jlqgp._equations.increments import increment_moments
from jlqgp._equations.quadratic_forms import running_cost
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.coefficients import Piecewise, evaluate, varying_in
from jlqgp._problem.horizon import clamp_inside, time_resolution
from jlqgp._problem.problem import Problem
from jlqgp._problem.regimes import AnyProblem, groups_of, regimes_of, sizes_of

_MOST_ERROR = 5e-3  # as a part of the cost
# The rows of a form cancel to this part of their terms near a far least point, and to this at it.
_NEAR = 0.1
_AT = 2e-6
_OF_WEIGHTS = 0.25  # the most that rounding the weights changes a form, in its own rounding errors
_MANY_LAGS = 100  # the time constants that a horizon is taken to have
_REMEDY = (
    "State a target with Cost.tracking, measure the state and the control from the path that they "
    'should follow, or in float32 call jax.config.update("jax_enable_x64", True).'
)
_CAUSE = (
    "the cost is a small difference of large terms: the state lies far from 0 with no reference "
    "near it, or a reference steps or swings far beyond the state's distance from it, or a "
    "regime's reference lies far from the others, or a derivative is taken in the time of a great "
    "step of u_ref that another step meets."
)
IMPRECISE_COST = (
    f"The precision of floating point is too low. Either {_CAUSE} Or a coefficient has a pulse "
    f"that is only a few rounding errors of time long. {_REMEDY}"
)


class Doubt(NamedTuple):
    """How far rounding may have taken a cost."""

    error: Float[Array, "*regimes"]
    # Without noise, a cost below this may be that of perfect tracking. No precision would give that
    # a correct digit, so it is taken to be 0. It is −∞ if the cost is known to be more.
    vanishing: Float[Array, "*regimes"]

    def add(self, other: Doubt, weight: Array | float = 1.0) -> Doubt:
        return Doubt(self.error + weight * other.error, self.vanishing + weight * other.vanishing)

    def total(self) -> Doubt:
        """The sum over the regimes."""
        return Doubt(self.error.sum(), self.vanishing.sum())


def doubt_at(trajectory: Trajectory, t: Scalar, regime: Int[Array, ""] | None = None) -> Doubt:
    """That of the running cost from time t on, for the references' distances from the centre."""
    if trajectory.centre is None or (table := trajectory.centre.doubt) is None:
        return Doubt(jnp.zeros_like(t), jnp.zeros_like(t))
    cells = table.shape[1] - 1
    place = jnp.round(cells * (t - trajectory.t0) / (trajectory.tf - trajectory.t0))
    error = table[:, jnp.clip(place.astype(int), 0, cells)]
    error = error if regime is None else error[regime]
    return Doubt(error, error)


def doubt_of_form(P: Float[Array, "*regimes z z"], second: Float[Array, "*regimes z z"]) -> Doubt:
    """That of ½ zᵀP z, where z has this second moment.

    A cost that merely changes its sign is as accurate there as anywhere. Its rows do not cancel.
    """
    T = _merge_opposites(P)
    terms = P * matmul(T, matmul(second, T.mT)) / 2
    size = jnp.sum(jnp.abs(terms), axis=(-2, -1))
    left = jnp.sum(jnp.abs(terms.sum(axis=-1)), axis=-1)
    error = jnp.where(left < _NEAR * size, jnp.finfo(P.dtype).eps * size, 0)
    return Doubt(error, jnp.where(left <= _AT * size, 10 * error, 0))


def _merge_opposites(P: Float[Array, "*regimes z z"]) -> Float[Array, "*regimes z z"]:
    """The map from z to variables with one entry for two states whose difference alone counts.

    Their weights are exact opposites, and round alike, so it does not matter how far out they lie.
    """
    index = np.arange(P.shape[-1])
    own = diagonal_of(P)
    is_opposite = (own[..., None] == -P) & (own[..., None, :] == -P) & (index[:, None] < index)
    first = jnp.min(jnp.where(is_opposite, index[:, None], index), axis=-2, keepdims=True)
    return jnp.where(index[:, None] == first, jnp.where(first < index, -1, 1), 0).astype(P.dtype)


def doubt_of_staying(
    problem: AnyProblem,
    centre: Centre | None,
    t: Scalar,
    second: Float[Array, "*regimes z z"],
    duration: Scalar,
) -> Doubt:
    """That of each regime's running cost, if z keeps the second moment that it has at time t."""
    m, n = sizes_of(problem)
    t = clamp_inside(t, problem.t0, problem.tf)

    def measure(member: Problem, second: Float[Array, "z z"]) -> Doubt:
        cost = member.cost
        fading = 1 + evaluate(cost.discount, (), t) * duration
        W = running_cost(cost, m, n, t, centre) * (_OF_WEIGHTS * duration / fading)
        # The control is taken at the centre, or at a target of its own that is multiplied out.
        T = jnp.eye(m + 1 + n, m + 1)
        if cost.R1 is None:
            doubt = doubt_of_form(W[: m + 1, : m + 1], second)
        else:
            T = T.at[m + 1 :].set(-solve_definite(W[m + 1 :, m + 1 :], W[m + 1 :, : m + 1]))
            doubt = doubt_of_form(W, matmul(T, matmul(second, T.T)))
        if cost.Q1 is None or cost.C0 is None:
            return doubt
        # A state beside such a target costs something, and so does one that drifts off it.
        drift = increment_moments(member.dynamics, None, m, n, t, centre).drift
        pushes = drift * matvec(T, second[:, -1])[None]
        is_at_rest = jnp.all(jnp.abs(pushes.sum(axis=1)) <= _AT * jnp.abs(pushes).sum(axis=1))
        is_costly = (doubt.error > 0) & ~(is_at_rest & (doubt.vanishing > 0))
        return doubt._replace(vanishing=jnp.where(is_costly, -jnp.inf, doubt.vanishing))

    members = regimes_of(problem)
    return members.map(measure, jnp.broadcast_to(second, (len(members), m + 1, m + 1)))


def doubt_of_run(
    problem: AnyProblem,
    centre: Centre | None,
    x0: Float[Array, " m"],
    covariance: Float[Array, "m m"],
    finals: Float[Array, "*regimes z z"],
    second: Float[Array, "*regimes z z"],
) -> Doubt:
    """That of a whole cost, from the start and the discounted second moment at the end."""
    half = (problem.tf - problem.t0) / 2
    z = jnp.append(subtract_centre(centre, problem.t0, x0), 1)
    early = doubt_of_staying(problem, centre, problem.t0, jnp.outer(z, z), half).total()
    late = doubt_of_staying(problem, centre, problem.tf, second, half)
    doubt = doubt_of_form(finals, second).add(late).total()
    doubt = doubt.add(early, 1 / len(regimes_of(problem)))
    # A state that ends on its target has cost something, if it began beside it or scattered.
    is_beside = ((early.error > 0) & (early.vanishing == 0)) | jnp.any(covariance != 0)
    return doubt._replace(vanishing=jnp.where(is_beside, 0, doubt.vanishing))


def doubt_of_steps(problem: AnyProblem) -> Doubt:
    """The cost of a policy that follows the steps of `u_ref` a few rounding errors of time late."""
    costs = regimes_of(problem).map(lambda p: _charge_steps(p).sum() if _has_steps(p) else 0.0)
    doubt = 2 * _measure_gap(problem) * jnp.max(costs)
    return Doubt(doubt, doubt)


def _doubt_of_parting(problem: AnyProblem, cost: Array) -> Doubt:
    """That of a cost, if a step of `u_ref` is moved from another for the derivative of either.

    Their pushes may cancel. In the gap one acts alone, and the feedback pays for that kick.
    """
    gap = _measure_gap(problem)

    def charge_parting(member: Problem) -> Scalar:
        charge = jnp.zeros_like(gap)
        for other in varying_in(member.dynamics) if _has_steps(member) else ():
            own = member.cost.u_ref.breaks  # pyright: ignore
            times = jnp.append(other.breaks, jnp.inf)
            is_met = times[jnp.searchsorted(times, own - gap)] <= own + gap
            is_parted = is_met & is_differentiated((own, other.breaks))
            charge = jnp.maximum(charge, jnp.sum(_charge_steps(member), where=is_parted))
        return charge

    charge = regimes_of(problem).build(charge_parting).join().max()
    squared = charge * jnp.abs(cost) * _MANY_LAGS / (problem.tf - problem.t0)
    error = gap * jnp.sqrt(jax.lax.stop_gradient(squared))
    return Doubt(error, jnp.zeros_like(error))


def _has_steps(problem: Problem) -> bool:
    return isinstance(problem.cost.u_ref, Piecewise)


def _measure_gap(problem: AnyProblem) -> Scalar:
    """How far the integrator moves equal breaks apart."""
    span = problem.tf - problem.t0
    return 4 * time_resolution(jnp.zeros_like(span), span)


def _charge_steps(problem: Problem) -> Float[Array, " breaks"]:
    """The running cost of a control that is off by each step of `u_ref`."""
    u_ref = problem.cost.u_ref
    assert isinstance(u_ref, Piecewise)
    steps = jnp.diff(u_ref.values.reshape(len(u_ref.values), -1), axis=0)

    def charge(t: Scalar, step: Float[Array, " n"]) -> Scalar:
        return jnp.sum(step * matvec(evaluate(problem.cost.R2, (len(step),) * 2, t), step)) / 2

    is_inside = (u_ref.breaks > problem.t0) & (u_ref.breaks < problem.tf)
    return jnp.where(is_inside, jax.vmap(charge)(u_ref.breaks, steps), 0)


def has_noise(problem: AnyProblem) -> bool:
    """Whether anything random moves the state."""
    return any(p.dynamics.G is not None or p.dynamics._channels for p in groups_of(problem))


def _is_lost(cost: Array, doubt: Doubt) -> Bool[Array, "..."]:
    """Whether the doubt is too great a part of the cost."""
    return doubt.error > _MOST_ERROR * jnp.abs(cost)


def _vanishes(cost: Array, doubt: Doubt, may_vanish: bool) -> Bool[Array, "..."]:
    """Whether the cost is mere rounding about the 0 of perfect tracking."""
    return may_vanish & _is_lost(cost, doubt) & (jnp.abs(cost) <= doubt.vanishing)


def _clear(cost: Array, vanishes: Bool[Array, "..."]) -> Array:
    return jnp.where(vanishes, straight_through(cost, jnp.zeros_like(cost)), cost)


def judge_cost(
    status: Int[Array, ""], cost: Scalar, doubt: Doubt, problem: AnyProblem
) -> tuple[Scalar, Int[Array, ""]]:
    """The cost, and the status, which is `IMPRECISE` if all else went well and the cost is lost."""
    doubt = doubt.add(_doubt_of_parting(problem, cost))
    vanishes = _vanishes(cost, doubt, not has_noise(problem))
    has_failed = (status == 0) & _is_lost(cost, doubt) & ~vanishes
    status = jnp.where(has_failed, Status.IMPRECISE.value, status).astype(jnp.int32)
    return _clear(cost, vanishes), status


def refuse_lost_values(
    readings: Float[Array, "*shape 3"], batch_axes: int, problem: AnyProblem, throw: bool
) -> Float[Array, "*shape"]:
    """The values, from rows of a value and its `Doubt`. One that is lost raises, or is NaN."""
    if any(_has_steps(p) and varying_in(p.dynamics) for p in groups_of(problem)):
        readings = _add_parting(readings, batch_axes, problem)
    values, status = _judge(readings, batch_axes, not has_noise(problem))
    if not throw:
        return values
    error = RuntimeError(
        f"The precision of floating point is too low for the value, as {_CAUSE} The gain and the "
        f"control can still be read. {_REMEDY}"
    )
    checked = raise_unless_ok(status, lambda *_: error)
    # Under `jit` the check must be used, or it is dropped.
    return values if checked is status else nan_unless_ok(checked, values)


@functools.partial(jax.jit, static_argnums=1)
@in_plain_mode
def _add_parting(
    readings: Float[Array, "*shape 3"], batch_axes: int, problem: AnyProblem
) -> Float[Array, "*shape 3"]:
    if batch_axes:
        return jax.vmap(lambda own, member: _add_parting(own, batch_axes - 1, member))(
            readings, problem
        )
    return readings.at[..., 1].add(_doubt_of_parting(problem, readings[..., 0]).error)


@functools.partial(jax.jit, static_argnums=(1, 2))
@in_plain_mode
def _judge(
    readings: Float[Array, "*shape 3"], batch_axes: int, may_vanish: bool
) -> tuple[Float[Array, "*shape"], Int[Array, "*shape"]]:
    values = readings[..., 0]
    # Values that are read together are judged by the greatest, since a curve may pass through 0.
    sizes = jnp.nan_to_num(jnp.abs(jax.lax.stop_gradient(values)))
    size = sizes.max(axis=tuple(range(batch_axes, values.ndim)), keepdims=True, initial=0)
    doubt = Doubt(readings[..., 1], readings[..., 2])
    lost = _is_lost(size, doubt) & ~_vanishes(size, doubt, may_vanish) & jnp.isfinite(values)
    values = _clear(values, _vanishes(values, doubt, may_vanish))
    status = jnp.where(lost, Status.IMPRECISE.value, 0).astype(jnp.int32)
    return nan_unless_ok(status, values), status
