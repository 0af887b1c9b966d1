"""Refusing a cost that is lost among far greater terms, because no centre lies near the state."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.errors import raise_unless_ok
from jlqgp._backend.matmul import matvec
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.coefficients import Coefficient, Piecewise, evaluate
from jlqgp._problem.horizon import time_resolution
from jlqgp._problem.regimes import AnyProblem, regimes_of

_MOST_ERROR = 5e-3  # as a part of the cost
_REMEDY = (
    "Measure the state and the control from the path that they should follow, or in float32 call "
    'jax.config.update("jax_enable_x64", True).'
)
_CAUSE = (
    "the cost is a small difference of large terms: a reference steps or swings far beyond the "
    "state's distance from it, or the state or a regime's reference lies far from the others."
)
IMPRECISE_COST = (
    f"The precision of floating point is too low. Either {_CAUSE} Or a coefficient has a pulse "
    f"that is only a few rounding errors of time long. {_REMEDY}"
)


def doubt_at(trajectory: Trajectory, t: Scalar) -> Float[Array, " #regimes"]:
    """How far rounding may have taken the running cost from time t on. There must be a centre."""
    assert trajectory.centre is not None
    if (table := trajectory.centre.doubt) is None:
        return jnp.zeros(1, t.dtype)
    cells = table.shape[1] - 1
    place = jnp.round(cells * (t - trajectory.t0) / (trajectory.tf - trajectory.t0))
    return table[:, jnp.clip(place.astype(int), 0, cells)]


def doubt_of_form(
    P: Float[Array, "*regimes z z"], second: Float[Array, "*regimes z z"]
) -> Float[Array, "*regimes"]:
    """The rounding error of ½ zᵀP z, where z has this second moment."""
    return jnp.finfo(P.dtype).eps * jnp.sum(jnp.abs(P * second), axis=(-2, -1)) / 2


def doubt_of_steps(problem: AnyProblem) -> Scalar:
    """The cost of a policy that follows the steps of `u_ref` a few rounding errors of time late."""
    span = problem.tf - problem.t0
    delay = 4 * time_resolution(jnp.zeros_like(span), span)
    doubt = jnp.zeros_like(span)
    for member in regimes_of(problem):
        u_ref, R2 = member.cost.u_ref, member.cost.R2
        if not isinstance(u_ref, Piecewise):
            continue
        steps = jnp.diff(u_ref.values.reshape(len(u_ref.values), -1), axis=0)

        def charge(t: Scalar, step: Float[Array, " n"], R2: Coefficient = R2) -> Scalar:
            return jnp.sum(step * matvec(evaluate(R2, (len(step),) * 2, t), step)) / 2

        is_inside = (u_ref.breaks > problem.t0) & (u_ref.breaks < problem.tf)
        costs = jnp.where(is_inside, jax.vmap(charge)(u_ref.breaks, steps), 0)
        doubt = jnp.maximum(doubt, 2 * delay * costs.sum())
    return doubt


def has_noise(problem: AnyProblem) -> bool:
    """Whether anything random moves the state."""
    return any(p.dynamics.G is not None or p.dynamics._channels for p in regimes_of(problem))


def is_lost(cost: Array, doubt: Array, may_vanish: bool) -> Bool[Array, "..."]:
    """Whether the doubt is too great a part of the cost.

    A cost that `may_vanish`, as that of perfect tracking does, is let pass if it cannot be told
    from 0. No precision would give it a correct digit.
    """
    size = jnp.abs(cost)
    return (doubt > _MOST_ERROR * size) & ~(may_vanish & (size <= doubt))


def fail_if_lost(
    status: Int[Array, ""], cost: Scalar, doubt: Scalar, problem: AnyProblem
) -> Int[Array, ""]:
    """The status, which is `IMPRECISE` if all else went well and the cost is lost."""
    has_failed = (status == 0) & is_lost(cost, doubt, not has_noise(problem))
    return jnp.where(has_failed, Status.IMPRECISE.value, status).astype(jnp.int32)


def refuse_lost_values(
    readings: Float[Array, "*shape 2"], batch_axes: int, problem: AnyProblem, throw: bool
) -> Float[Array, "*shape"]:
    """The values of pairs of a value and its doubt. One that is lost raises, or is NaN."""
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


@functools.partial(jax.jit, static_argnums=(1, 2))
@in_plain_mode
def _judge(
    readings: Float[Array, "*shape 2"], batch_axes: int, may_vanish: bool
) -> tuple[Float[Array, "*shape"], Int[Array, "*shape"]]:
    values = readings[..., 0]
    # Values that are read together are judged by the greatest, since a curve may pass through 0.
    sizes = jnp.nan_to_num(jnp.abs(jax.lax.stop_gradient(values)))
    size = sizes.max(axis=tuple(range(batch_axes, values.ndim)), keepdims=True, initial=0)
    lost = is_lost(size, readings[..., 1], may_vanish) & jnp.isfinite(values)
    status = jnp.where(lost, Status.IMPRECISE.value, 0).astype(jnp.int32)
    return nan_unless_ok(status, values), status
