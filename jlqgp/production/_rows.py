"""Arithmetic on arrays with a row for each stage or workstation and a column for each path."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

Values = Float[Array, "..."]


def stored(x: Values) -> Values:
    """`x`, computed once.

    XLA's CPU compiler repeats cheap arithmetic in every loop that uses its result, for each row
    that it is spread over, and it drops optimisation barriers first. It never repeats a division.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1)


def ratio(top: Values, bottom: Values) -> Values:
    """top / bottom, and 0 with a finite gradient where bottom is not positive."""
    return jnp.where(bottom > 0, top, 0) / jnp.where(bottom > 0, bottom, 1)


def positive(x: Values) -> Values:
    return jnp.where(x > 0, x, 0)


def least(a: Values, b: Values) -> Values:
    """The minimum, with the derivative of `a` at a tie; `jnp.minimum` would average the two."""
    return jnp.where(a <= b, a, b)


def pick(values: Array, who: Int[Array, " P"]) -> Array:
    """Row `who` on each path, of a column or of an array with a value for each path."""
    if values.shape[1] == 1:
        return values[:, 0].at[who].get(mode="promise_in_bounds", wrap_negative_indices=False)
    chosen = jnp.arange(len(values), dtype=who.dtype)[:, None] == who
    return jnp.sum(jnp.where(chosen, values, 0), axis=0, dtype=values.dtype)


def first(times: Float[Array, "W P"]) -> tuple[Float[Array, " P"], Int[Array, " P"]]:
    """The least time and its row; `argmin` is up to twenty times slower on a CPU."""
    soonest = jax.lax.stop_gradient(times).min(axis=0)
    rows = jnp.arange(len(times), dtype=jnp.int32)[:, None]
    who = jnp.where(times == soonest, rows, len(times) - 1).min(axis=0)
    return _value_of(soonest, times, who), who


@jax.custom_jvp
def _value_of(soonest: Array, times: Array, who: Array) -> Array:
    """`soonest`, with the derivative of row `who` alone."""
    return soonest


_value_of.defjvps(None, lambda tangent, _, soonest, times, who: pick(tangent, who), None)
