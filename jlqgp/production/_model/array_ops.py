"""Arithmetic on arrays with a row for each stage or workstation and a column for each path.

Most of these replace a `jax.numpy` function that XLA compiles to slow code on a CPU, or whose
derivative is not the one wanted.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._common.arrays import compute_once

from .stage_loops import is_long

Values = Float[Array, "..."]
_SMALL_PRODUCT = 16  # the most weights of a matrix product that is written out


@jax.custom_jvp
def log(x: Values) -> Values:
    """The logarithm of positive, normal numbers, to rounding. XLA's own does not vectorise."""
    info = jnp.finfo(x.dtype)
    integer = jnp.dtype(f"int{info.bits}")
    bits = jax.lax.bitcast_convert_type(x, integer)
    # x is 2ⁿ · m with m within a factor √2 of 1, and log m = 2 atanh((m − 1) / (m + 1)).
    n = (bits - np.array(0.5**0.5, x.dtype).view(integer)) >> info.nmant
    m = jax.lax.bitcast_convert_type(bits - (n << info.nmant), x.dtype)
    s, series = (m - 1) / (m + 1), 0.0
    # The Taylor series of 2 atanh(s) / s, by Horner's rule. Eleven terms reach float64's rounding.
    for odd in range(21, 0, -2):
        series = series * (s * s) + 2 / odd
    return compute_once(n.astype(jnp.int32).astype(x.dtype) * math.log(2) + s * series)


log.defjvps(lambda tangent, _, x: tangent / x)


def safe_divide(top: Values, bottom: Values) -> Values:
    """top / bottom, and 0 with a finite gradient where bottom is not positive."""
    return jnp.where(bottom > 0, top, 0) / jnp.where(bottom > 0, bottom, 1)


def positive_part(x: Values) -> Values:
    return jnp.where(x > 0, x, 0)


def least(a: Values, b: Values) -> Values:
    """The minimum, with the derivative of `a` at a tie; `jnp.minimum` would average the two."""
    return jnp.where(a <= b, a, b)


def derivative_only(x: Values) -> Values:
    """0, with the derivative of `x`."""
    return x - jax.lax.stop_gradient(x)


def rounded_to(value: Values, x: Values) -> Values:
    """`value`, with the derivative of the `x` that it rounds: the straight-through estimator."""
    return jax.lax.stop_gradient(value) + derivative_only(x)


def weighted_sum(weights: Float[Array, " K"], values: Float[Array, "K P"]) -> Float[Array, " P"]:
    """`weights @ values`, row by row: XLA's own product goes to a library fifty times slower."""
    if is_long(values):
        return jnp.sum(weights[:, None] * values, axis=0)
    return functools.reduce(jnp.add, (w * row for w, row in zip(weights, values, strict=True)))


def exact_matmul(a: Values, b: Values) -> Values:
    """`a @ b` at full precision. By default a GPU rounds float32 factors to TF32's 10 bits."""
    return jnp.matmul(a, b, precision="highest")


def blocked_matmul(
    weights: Float[Array, "K W"], values: Float[Array, "W P"]
) -> Float[Array, "K P"]:
    """`weights @ values`, ten rows at a time: a wider product is very slow in reverse mode."""
    if weights.size <= _SMALL_PRODUCT:  # calling the library takes longer than this arithmetic
        terms = (column[:, None] * row for column, row in zip(weights.T, values, strict=True))
        return functools.reduce(jnp.add, terms)
    cuts = np.arange(10, len(values), 10)
    blocks = zip(jnp.split(weights, cuts, axis=1), jnp.split(values, cuts), strict=True)
    return functools.reduce(jnp.add, (exact_matmul(w, x) for w, x in blocks))


def pick(values: Array, who: Int[Array, " P"]) -> Array:
    """For each path p, `values[who[p], p]`. A single column serves every path."""
    if values.shape[1] == 1:
        return values[:, 0].at[who].get(mode="promise_in_bounds", wrap_negative_indices=False)
    place = who * who.size + jnp.arange(who.size, dtype=who.dtype)
    return values.ravel().at[place].get(mode="promise_in_bounds", wrap_negative_indices=False)


def earliest(times: Float[Array, "W P"]) -> tuple[Float[Array, " P"], Int[Array, " P"]]:
    """Each path's earliest time and its row. `argmin` is up to twenty times slower on a CPU."""
    soonest = jax.lax.stop_gradient(times).min(axis=0)
    rows = jnp.arange(len(times), dtype=jnp.int32)[:, None]
    who = jnp.where(times == soonest, rows, len(times) - 1).min(axis=0)
    return _value_of(soonest, times, who), who


@jax.custom_jvp
def _value_of(soonest: Array, times: Array, who: Array) -> Array:
    """`soonest`, with the derivative of row `who` alone, where `min` would average over ties."""
    return soonest


_value_of.defjvps(None, lambda tangent, _, soonest, times, who: pick(tangent, who), None)
