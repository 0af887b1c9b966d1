"""The horizon [t0, tf]: its checks, and comparisons of times that allow for rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jlqgp._common.arrays import ArrayInput, Scalar, as_array, float_dtype, straight_through
from jlqgp._common.tracing import concrete_or_none

from .checks import check_shape, check_values
from .coefficients import Piecewise, StateDependent, Varying, is_stacked, varying_in


def check_horizon(t0: Scalar, tf: Scalar) -> None:
    """Raise unless t0 and tf are finite numbers, and tf is the later."""
    for name, time in (("t0", t0), ("tf", tf)):
        check_shape(time, name, (), "one number; for a batch, use jax.vmap")
        check_values(time, name)
    if (ends := concrete_or_none((t0, tf))) is not None and ends[1] <= ends[0]:
        raise ValueError(f"tf must be greater than t0 = {ends[0]:g}, got tf = {ends[1]:g}.")


def time_resolution(t0: Scalar, tf: Scalar) -> Scalar:
    """The distance below which two times of the horizon differ by rounding alone."""
    eps = jnp.finfo(float_dtype()).eps
    return jax.lax.stop_gradient(2 * eps * jnp.maximum(jnp.abs(t0), jnp.abs(tf)))


def clamp_inside(t: Scalar, t0: Scalar, tf: Scalar) -> Scalar:
    """Keep t off the ends, where a break would select a piece outside the horizon."""
    margin = time_resolution(t0, tf)
    return straight_through(t, jnp.clip(t, t0 + margin, tf - margin))


def time_slack(
    t0: Array | np.ndarray, tf: Array | np.ndarray, dtype: type[np.floating] | None = None
) -> Array | np.ndarray:
    """How far a user's time may be off by rounding. It takes NumPy and JAX arrays alike.

    That is 16 rounding errors, or only one where more would be a noticeable part of the horizon.
    `dtype` is the precision that the times were stored in, if it is not the present one.
    """
    where = jnp.where if isinstance(t0, jax.Array) or isinstance(tf, jax.Array) else np.where
    one = np.finfo(dtype or float_dtype()).eps * (abs(t0) + abs(tf)) / 2
    return where(16 * one > 1e-4 * (tf - t0), one, 16 * one)


def bound_drift(t0: Scalar, t: Array, ticks: ArrayLike) -> Array:
    """How far a clock that is kept as `t += h` can be off, once this many ticks took it to t."""
    eps = jnp.finfo(float_dtype()).eps
    return jax.lax.stop_gradient((jnp.abs(t0) + jnp.abs(t)) * ticks * eps / 4)


def in_horizon(
    ts: Array | np.ndarray, t0: Array | np.ndarray, tf: Array | np.ndarray
) -> Array | np.ndarray:
    """Which times are in the horizon, up to rounding. It takes NumPy and JAX arrays alike."""
    slack = time_slack(t0, tf)
    return (ts >= t0 - slack) & (ts <= tf + slack)


def resolves_pulses(tree: PyTree, span: Scalar) -> Bool[Array, ""]:
    """Whether no coefficient, in local time, rests on pulses that are too short for its precision.

    Each piece's length is uncertain by the resolution of time. Summed with the pieces' heights,
    that must be a small part of the coefficient's integral.
    """
    resolution = time_resolution(jnp.zeros_like(span), span)

    def judge(c: Varying) -> Bool[Array, ""]:
        if is_stacked(c):
            return jnp.all(jax.vmap(judge)(c))
        edges = jnp.concatenate([0 * span[None], jnp.clip(c.breaks, 0, span), span[None]])
        edges = jax.lax.stop_gradient(edges)
        lengths, middles = jnp.diff(edges), (edges[1:] + edges[:-1]) / 2
        heights = c.values if isinstance(c, Piecewise) else jax.vmap(c)(middles)
        heights = jnp.abs(heights.reshape(len(lengths), -1))
        # A piece of no length is no pulse, and nor is one that rounding has left at either end.
        is_inner = (lengths > 0) & (edges[:-1] > 0) & (edges[1:] < span)
        doubt = 2 * resolution * jnp.sum(jnp.where(is_inner[:, None], heights, 0), axis=0)
        return ~jnp.any(doubt > 0.01 * jnp.sum(lengths[:, None] * heights, axis=0))

    verdicts = [
        judge(c)
        for c in varying_in(jax.lax.stop_gradient(tree))
        if c.breaks.shape[-1] > 1 and not isinstance(c, StateDependent)
    ]
    return jnp.all(jnp.stack([jnp.array(True), *verdicts]))


def times_within(ts: ArrayInput, t0: Scalar, tf: Scalar) -> Float[Array, " times"]:
    """Convert a user's `ts` to a vector. Raise if a time is known to be outside the horizon."""
    times = as_array(ts, "ts")
    if times.ndim > 1 or times.size == 0:
        raise ValueError(f"ts must be a list of at least one time, got shape {times.shape}.")
    if (known := concrete_or_none((times, t0, tf))) is not None:
        given, start, end = known
        if not np.all(inside := in_horizon(given, start, end)):
            raise ValueError(
                f"ts must lie in the horizon [{start:g}, {end:g}], "
                f"got {given[~inside].flat[0]:g}. Drop that time, or lengthen the horizon."
            )
    return times.reshape(-1)
