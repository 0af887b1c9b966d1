"""Random lives and durations of stops, from uniform draws."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, ndtri
from jaxtyping import Array, Bool, Float

from jlqgp.production._model.array_ops import Values, compute_once, log
from jlqgp.production._model.lifetimes import power
from jlqgp.production._model.plant import Workstations

from .rng import Words, threefry, unit


def life_left(
    stations: Workstations, scale: Values, age: Values, uniform: Values, exponential: Values
) -> Values:
    """A remaining life given `age`, from one draw as a uniform and as minus its logarithm."""
    left = scale * exponential
    if (shape := stations.weibull_shape) is not None:
        left = scale * power(power(age / scale, shape) + exponential, 1 / shape) - age
    flat = (stations.max_life - age) * (1 - uniform)
    return jnp.maximum(jnp.minimum(left, flat), 0)


def unit_duration(
    cv: Values, exponential: Values, bits: Words, wanted: Bool[Array, "..."]
) -> Values:
    """A gamma draw of mean 1. With a cv of 1 it is `exponential` itself, to keep common numbers."""
    # Marsaglia and Tsang (2000). `jax.random.gamma` is the same method, but takes as long as five
    # whole events.
    spread = (cv > 0) & (cv != 1)
    shape = 1 / jnp.where(spread, cv, 1) ** 2
    d = jnp.where(shape < 1, shape + 1, shape) - 1 / 3

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, waiting, drawn = carry
        for_normal, for_test = (compute_once(unit(word)) for word in threefry(bits, (count, count)))
        normal = compute_once(ndtri(for_normal))
        cube = (1 + normal / jnp.sqrt(9 * d)) ** 3
        limit = normal**2 / 2 + d * (1 - cube + log(jnp.maximum(cube, 1e-30)))
        accepted = waiting & (log(for_test) < limit) & (cube > 0)
        return count + 1, waiting & ~accepted, jnp.where(accepted, d * cube, drawn)

    start = jnp.uint32(0), spread & wanted, jnp.zeros_like(exponential)
    gamma = jax.lax.while_loop(lambda carry: carry[1].any(), attempt, start)[2]
    gamma *= jnp.where(shape < 1, jnp.exp(-exponential / shape), 1)
    return jnp.where(spread, gamma / shape, jnp.where(cv == 0, 1, exponential))


def stop_left(
    mean: Float[Array, " W"],
    cv: Float[Array, " W"],
    worked: Float[Array, " W"],
    exponential: Float[Array, "W P"],
) -> Float[Array, "W P"]:
    """The rest of a gamma-distributed stop, given that it has lasted `worked` hours."""

    def one(mean: Values, cv: Values, worked: Values, exponential: Values) -> Values:
        shape = jnp.where(cv > 0, cv, 1) ** -2
        scale = jnp.maximum(mean, 1e-30) / shape
        more = scale * (shape + 12 * jnp.sqrt(shape) + 40) * jnp.linspace(0, 1, 2048) ** 3
        lasting = gammaincc(shape, (worked + more) / scale)
        left = jnp.interp(exponential, jnp.log(lasting[0] / jnp.maximum(lasting, 1e-37)), more)
        # Far in the tail, where that chance underflows, a gamma law is exponential.
        left = jnp.where((cv == 1) | (lasting[0] < 1e-25), scale * exponential, left)
        return jnp.where(cv > 0, left, jnp.maximum(mean - worked, 0))

    return jax.vmap(one)(mean, cv, worked, exponential)
