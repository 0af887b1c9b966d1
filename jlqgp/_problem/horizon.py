"""The horizon [t0, tf]: its checks, and comparisons of times that allow for rounding."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._common.arrays import ArrayInput, Scalar, as_array, float_dtype, straight_through
from jlqgp._common.tracing import concrete_or_none

from .checks import check_shape, check_values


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


def in_horizon(
    ts: Array | np.ndarray, t0: Array | np.ndarray, tf: Array | np.ndarray
) -> Array | np.ndarray:
    """Which times are in the horizon, up to rounding. It takes NumPy and JAX arrays alike."""
    slack = 8 * np.finfo(float_dtype()).eps * (abs(t0) + abs(tf))
    return (ts >= t0 - slack) & (ts <= tf + slack)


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
