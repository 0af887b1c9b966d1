"""Random lives and durations of stops, from uniform draws."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, ndtri
from jaxtyping import Array, Bool, Float

from jlqgp._backend.threefry import Words, threefry
from jlqgp._common.arrays import compute_once
from jlqgp.production._model.array_ops import Values, log
from jlqgp.production._model.lifetimes import power
from jlqgp.production._model.plant import Workstations

from .rng import to_uniform


def remaining_life(
    stations: Workstations, scale: Values, age: Values, uniform: Values, exponential: Values
) -> Values:
    """Draw the remaining life at `age`, by inverting its conditional distribution.

    `uniform` is one uniform draw, and `exponential` is minus its logarithm. Of the Weibull life and
    the uniform one, that which a workstation does not have comes out as inf.
    """
    left = scale * exponential
    if (shape := stations.weibull_shape) is not None:
        # With ageing by use the age has a derivative, which an infinite scale would make NaN.
        fails = jnp.isfinite(scale)
        scale = jnp.where(fails, scale, 1)
        life = scale * power(
            power(jnp.where(fails, age, 0) / scale, shape) + exponential, 1 / shape
        )
        left = jnp.where(fails, life - age, jnp.inf)
    uniform_life = (stations.max_life - age) * (1 - uniform)
    return jnp.maximum(jnp.minimum(left, uniform_life), 0)


def unit_mean_gamma(
    cv: Values, exponential: Values, bits: Words, wanted: Bool[Array, "..."]
) -> Values:
    """Draw a gamma variate with mean 1 and coefficient of variation `cv`, where `wanted`.

    With a `cv` of 1 it is `exponential` itself, so that what-ifs keep their common random numbers.
    """
    # The rejection method of Marsaglia and Tsang (2000). `jax.random.gamma` uses it too, but takes
    # as long as five whole events.
    is_gamma = (cv > 0) & (cv != 1)
    shape = 1 / jnp.where(is_gamma, cv, 1) ** 2
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, waiting, drawn = carry
        for_normal, for_test = (
            compute_once(to_uniform(word)) for word in threefry(bits, (count, count))
        )
        normal = compute_once(ndtri(for_normal))
        cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
        limit = normal**2 / 2 + d * (1 - cube + log(jnp.maximum(cube, 1e-30)))
        accepted = waiting & (log(for_test) < limit) & (cube > 0)
        return count + 1, waiting & ~accepted, jnp.where(accepted, d * cube, drawn)

    def any_waiting(carry: tuple[Array, Array, Array]) -> Bool[Array, ""]:
        _, waiting, _ = carry
        return waiting.any()

    start = jnp.uint32(0), is_gamma & wanted, jnp.zeros_like(exponential)
    _, _, gamma = jax.lax.while_loop(any_waiting, attempt, start)
    # A shape below 1 was drawn as shape + 1, and a uniform to the power 1 / shape corrects that.
    gamma *= jnp.where(shape < 1, jnp.exp(-exponential / shape), 1)
    return jnp.where(is_gamma, gamma / shape, jnp.where(cv == 0, 1, exponential))


def remaining_stop(
    mean: Float[Array, " W"],
    cv: Float[Array, " W"],
    worked: Float[Array, " W"],
    exponential: Float[Array, "W P"],
) -> Float[Array, "W P"]:
    """The rest of a gamma-distributed stop, given that it has lasted `worked` hours."""

    def one(mean: Values, cv: Values, worked: Values, exponential: Values) -> Values:
        shape = jnp.where(cv > 0, cv, 1) ** -2
        scale = jnp.maximum(mean, 1e-30) / shape
        # Invert the conditional survival function on a grid, which is dense near 0 and reaches far
        # into the tail.
        remaining = scale * (shape + 12 * jnp.sqrt(shape) + 40) * jnp.linspace(0, 1, 2048) ** 3
        survival = gammaincc(shape, (worked + remaining) / scale)
        left = jnp.interp(
            exponential, jnp.log(survival[0] / jnp.maximum(survival, 1e-37)), remaining
        )
        # Far in the tail, where that chance underflows, a gamma law is exponential.
        left = jnp.where((cv == 1) | (survival[0] < 1e-25), scale * exponential, left)
        return jnp.where(cv > 0, left, jnp.maximum(mean - worked, 0))

    return jax.vmap(one)(mean, cv, worked, exponential)
