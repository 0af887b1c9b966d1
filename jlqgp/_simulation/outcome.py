"""Why a chunk of paths failed, if it did."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import Scalar
from jlqgp._common.status import Status

from .path_loop import ChunkRun, PathLoop

ARGUMENTS_OUT_OF_RANGE = (
    "Or else x0, covariance, regime, ts, bounds, dt or hold is out of range, the policy or a "
    "control_variate was not solved over the whole horizon, or a subdomain is no row of states."
)
MESSAGES = {
    Status.INVALID_INPUT: "At t = {t} a coefficient or the control is not a number on some path: "
    "define each function for every state that noise may reach. " + ARGUMENTS_OUT_OF_RANGE,
    Status.OVERFLOW: "A path overflowed or became NaN just after t = {t}. If the system is stable "
    "there, raise steps or shorten dt; otherwise check the policy and the functions of the state.",
    Status.MAX_STEPS: "A path needs more than max_steps steps, and reached t = {t}: the closed "
    "loop is fast against the horizon, dt or hold is tiny, or jumps are very frequent. Raise "
    "max_steps, or use jlqgp.moments.",
    Status.IMPRECISE: "The precision of floating point is too low for this horizon: a coefficient "
    "has a pulse, or a filter with a vague prior has a start, that is only a few rounding errors "
    "of time long. Lengthen it, shorten the horizon, or call "
    'jax.config.update("jax_enable_x64", True).',
    Status.POLICY_FAILED: "The QuasiPolicy could not solve its problem for a state at t = {t}. "
    'Raise its max_steps or give it solver="stiff"; policy(t, x) at such a state tells the cause.',
}
CROSSED_BOUNDS = " Check too that bounds has lower ≤ upper wherever the paths go."
UNSTABLE = {
    Status.STEP_TOO_LONG: "The step dt is unstable near t = {t}: the closed loop or an input is "
    "too fast for it there, or a multiplicative noise too strong. Shorten dt, or leave it out to "
    "have the steps chosen."
}
TOO_ROUGH = {
    Status.STEP_TOO_LONG: "Near t = {t} the paths need shorter steps than could be given them. "
    "Raise max_steps, or soften the policy. Under jit and vmap, raise steps as well: there the "
    "steps cannot be refined for paths that are rougher than the pilot's."
}


class Failure(eqx.Module):
    """A status, with the time and state at which it arose."""

    status: Int[Array, ""]
    t: Scalar
    x: Float[Array, " m"]

    def unless(self, is_fine: Array, other: "Failure") -> "Failure":
        """This failure, or the other where `is_fine`."""
        return jax.tree.map(lambda a, b: jnp.where(is_fine, b, a), self, other)


def failure_of(
    loop: PathLoop, run: ChunkRun, x0: Array, is_broken: Array | bool = False
) -> Failure:
    """What ended the chunk. `is_broken` marks further paths whose results are not finite."""
    loop, (chunk, _, _, notes, solved) = jax.lax.stop_gradient((loop, run))
    unsolved = False if solved is None else solved != 0
    broken = notes.has_failed | is_broken | unsolved
    i = jnp.argmax(broken)
    x = (
        notes.last_finite[:, i]
        if solved is None
        else jnp.where(solved[i] != 0, chunk.paths.point.x, notes.last_finite)[:, i]
    )
    # NaN at a state of moderate size is the fault of a coefficient or the policy, and no overflow.
    others = jnp.max(jnp.where(broken, 0, jnp.max(jnp.abs(notes.last_finite), axis=0)))
    usual = jnp.maximum(1e4 * others, 1e8 * jnp.max(jnp.abs(x0)) * (others == 0))
    moderate = jnp.minimum(jnp.finfo(x.dtype).max ** 0.25, jnp.where(usual > 0, usual, jnp.inf))
    is_moderate = jnp.max(jnp.abs(x)) < moderate
    causes = {
        Status.POLICY_FAILED: solved is not None and solved[i] != 0,
        Status.INVALID_INPUT: broken[i] & is_moderate,
        Status.OVERFLOW: broken[i],
        Status.MAX_STEPS: ~loop.grid.has_ended(chunk.cursor),
    }
    status = jnp.select([jnp.asarray(c) for c in causes.values()], [int(c) for c in causes], 0)
    return Failure(status.astype(jnp.int32), loop.time_of(chunk), x)
