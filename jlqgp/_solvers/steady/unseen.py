"""A filter's error in modes that it cannot see, and that do not matter to the control.

The design leaves those modes out. Their estimate still follows from what is seen, as an angle does
from its speed, so they have a part in the gain. Their own variance may grow without limit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from jlqgp._backend.matmul import library_matmul
from jlqgp._common.arrays import Scalar, max_abs, symmetric
from jlqgp._equations.filter import Square, Whitened


class EstimateError(NamedTuple):
    """The covariance Σ of the estimate's error."""

    finite: Square  # without the part that grows, which the sensor does not see
    limit: Square  # with an infinite entry where that part has one


def complete_error(
    A: Square, W: Whitened, noise: Square, error: Square, free: Square, rate: Scalar
) -> EstimateError:
    """The whole Σ, from the `error` of the design that left out the range of the projector `free`.

    It is NaN if the gain has no limit, as where an unseen mode grows faster than the filter.
    """
    rest = jnp.eye(len(A)) - free
    information = library_matmul(W.T, W)
    own = library_matmul(free, library_matmul(A, free))
    filtered = library_matmul(rest, A) - library_matmul(error, information) - rate * free
    source = library_matmul(free, library_matmul(A, error) + library_matmul(noise, rest.T))
    cross, is_growing = _integrate_forever(own - rate * rest, filtered, source, rate)
    error += 2 * symmetric(jnp.where(jnp.any(is_growing), jnp.nan, cross))
    slope = (
        2 * library_matmul(A, error)
        + noise
        - library_matmul(error, library_matmul(information, error))
    )
    source = library_matmul(free, library_matmul(symmetric(slope), free.T))
    within, is_growing = _integrate_forever(own - rate * rest, own - rate * rest, source, rate)
    return EstimateError(
        error, jnp.where(is_growing, jnp.copysign(jnp.inf, within), error + within)
    )


def _integrate_forever(
    F: Square, G: Square, source: Square, rate: Scalar
) -> tuple[Square, Bool[Array, "m m"]]:
    """∫ exp(F t) source exp(G t)ᵀ dt by Smith's doubling, and which entries have not settled."""
    eye = jnp.eye(len(F))
    info = jnp.finfo(F.dtype)
    inverses = jnp.linalg.inv(eye - jnp.stack([F, G]) / rate)

    def double(carry: PyTree, _: None) -> tuple[PyTree, None]:
        T, total, last = carry
        # Stop before anything overflows, or one factor's growth meets the other's underflow.
        size = max_abs(T[0]) * max_abs(T[1])
        goes_on = (size > info.eps**2) & (size < 1 / info.eps)
        used = jnp.where(goes_on, T, 0)
        added = library_matmul(used[0], library_matmul(total, used[1].T))
        last = jnp.where(size < 1 / info.eps, added, last)
        return (jnp.where(goes_on, library_matmul(used, used), T), total + added, last), None

    first = 2 / rate * library_matmul(inverses[0], library_matmul(source, inverses[1].T))
    start = 2 * inverses - eye, first, jnp.zeros_like(first)
    (_, total, last), _ = jax.lax.scan(double, start, length=info.nmant - 2)
    return total, jnp.abs(last) > info.eps**0.5 * jnp.abs(total)
