"""Checking that a user's policy is affine in the state, as the equations of the moments assume."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Scalar, diagonal_of
from jlqgp._common.status import Status
from jlqgp._equations.centre import add_centre
from jlqgp._equations.sizes import positive_or_least
from jlqgp._ode.breaks import SAMPLE_FRACTIONS
from jlqgp._ode.trajectory import Trajectory
from jlqgp._problem.timed_law import TimedLaw

from .feedback import Feedback

# Where a policy is tried, in units of the state's own size. Far out, any saturation shows.
_MULTIPLES = np.array([0.03, 0.3, 1, 3, 1e3, 1e9])


@eqx.filter_jit
@in_plain_mode
def fail_unless_affine(
    trajectory: Trajectory, feedback: Feedback, x0: Array, regimes: int
) -> Trajectory:
    """The trajectory of the moments, with a failed status if the policy was seen not to be affine.

    The policy is tried at times all over the horizon, and at states of the size that the moments
    give, so the units do not matter.
    """
    known, feedback, x0 = jax.lax.stop_gradient((trajectory, feedback, x0))
    times = known.t0 + (known.tf - known.t0) * np.sort(SAMPLE_FRACTIONS).astype(x0.dtype)
    times = jnp.concatenate(
        [jnp.nextafter(known.t0, known.tf)[None], times, jnp.nextafter(known.tf, known.t0)[None]]
    )

    def size_at(t: Scalar) -> Float[Array, " m"]:
        P = known(t)[:regimes].sum(axis=0)
        mean = add_centre(known.centre, t, P[: len(x0), -2])
        return jnp.abs(mean) + jnp.sqrt(jnp.abs(diagonal_of(P)[: len(x0)]))

    size = positive_or_least(jnp.fmax(jax.lax.map(size_at, times).max(axis=0), jnp.abs(x0)))
    if isinstance(feedback.law, TimedLaw):  # It may be another law between any two breaks.
        breaks = feedback.law.breaks
        times = jnp.append(times, jnp.clip((breaks[:-1] + breaks[1:]) / 2, times[0], times[-1]))
    in_each_regime = jax.vmap(is_affine, (None, None, 0, None))
    verdicts = jax.lax.map(
        lambda t: jnp.all(in_each_regime(feedback, t, jnp.arange(regimes), size)), times
    )
    is_fine = jnp.all(verdicts) | (known.status == Status.INVALID_INPUT.value)
    status = jnp.where(is_fine, known.status, Status.INVALID_INPUT.value)
    reached = jnp.where(is_fine, known.reached, times[jnp.argmin(verdicts)])
    return eqx.tree_at(lambda t: (t.status, t.reached), trajectory, (status, reached))


def is_affine(
    feedback: Feedback, t: Scalar, regime: Int[Array, ""], size: Float[Array, " m"]
) -> Bool[Array, ""]:
    """Whether the gain and the offset are the same near and far, on both sides of zero."""
    direction = size * np.cos(1 + np.arange(len(size)), dtype=size.dtype)
    points = (
        np.concatenate([[0], _MULTIPLES, -_MULTIPLES]).astype(size.dtype)[:, None] * direction[None]
    )
    K = jax.vmap(lambda x: feedback.linearised(t, x, regime))(points)
    one = jnp.ones(1, size.dtype)
    # Each control's change is judged against the sum of its terms, which far out swamps its offset.
    z, at_points = (
        jnp.append(size, one),
        jnp.pad(jnp.abs(points), ((0, 0), (0, 1)), constant_values=1),
    )
    change, rounding = jnp.abs(K - K[:1]), np.finfo(K.dtype).eps ** 0.5 * jnp.abs(K[:1])
    same_gain = jnp.sum((change * z[None, None])[..., :-1], axis=-1) <= jnp.sum(
        rounding * z[None, None], axis=-1
    )
    same_offset = change[..., -1] <= jnp.sum(rounding * at_points[:, None], axis=-1)
    return jnp.all(same_gain & same_offset)
