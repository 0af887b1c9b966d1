"""Slopes by central differences, which unlike derivatives see a step in a function of the state.

On average over paths, a difference across ±h is the derivative of the function smoothed over that
distance. A step then pulls on the few paths that are near it. Values are left exact.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float, PyTree

from .columns import States, depends_on_state, sum_of_rows
from .switchboard import open_board

Widths = Float[Array, " m"] | None  # None for plain derivatives


def with_differences(
    function: Callable[[States], Array],
    x: States,
    widths: Widths,
    coefficients: PyTree,
    is_rate: bool = False,
) -> Array:
    """`function(x)`, with differences for its slope if any of the coefficients depends on x."""
    if widths is None or not depends_on_state(coefficients):
        return function(x)
    centre, widths = stop_gradient((x, widths))
    value, shifts = function(centre), jnp.diag(widths)[..., None]
    with open_board(None):
        near = jax.lax.map(lambda shift: function(centre + shift), jnp.vstack([shifts, -shifts]))
    ahead, behind = jnp.split(stop_gradient(near), 2)
    # At the edge of a function's domain the difference is one-sided.
    has_ahead, has_behind, middle = jnp.isfinite(ahead), jnp.isfinite(behind), stop_gradient(value)
    ahead, behind = jnp.where(has_ahead, ahead, middle), jnp.where(has_behind, behind, middle)
    # The slope of a rate is felt only through events, so it is shared out where they happen.
    rise = (ahead - behind) * (2 * middle / (ahead + behind) if is_rate else 1)
    shape = (len(x), *[1] * (value.ndim - 1), -1)
    run = widths.reshape(shape) * jnp.where(has_ahead & has_behind, 2, 1)
    slopes = jnp.where(jnp.isfinite(rise) & (run > 0), rise / run, 0)
    return value + _zero_with_slopes(slopes, x.reshape(shape))


@jax.custom_jvp
def _zero_with_slopes(slopes: Float[Array, "m *shape"], x: Array) -> Float[Array, "*shape"]:
    """Zero, so that outside a gradient the compiler drops the work for the slopes."""
    return jnp.zeros(jnp.broadcast_shapes(slopes.shape, x.shape)[1:], x.dtype)


_zero_with_slopes.defjvps(None, lambda tangent, _, slopes, x: sum_of_rows(slopes * tangent))
