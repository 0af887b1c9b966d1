"""How long a workstation lives, and how long its stops last."""

import jax
import jax.numpy as jnp
from jax.scipy.special import gammaincc, gammaln, ndtri
from jaxtyping import Array, Bool, Float, Int

from jlqgp.production._simulator.rng import Words, threefry, unit

from .array_ops import log, stored
from .plant import FAILED, Workstations

Values = Float[Array, "..."]


def weibull_scale(stations: Workstations) -> Values:
    if stations.weibull_shape is None:
        return stations.mtbf
    return stations.mtbf * jnp.exp(-gammaln(1 + 1 / stations.weibull_shape))


def _power(base: Values, exponent: Values) -> Values:
    # Several times as fast as `**` on a CPU.
    return jnp.exp(exponent * log(jnp.maximum(base, jnp.finfo(base.dtype).tiny)))


def hazard(stations: Workstations, age: Values, horizon: Float[Array, ""]) -> Values:
    """The present failure rate, with the time that it implies floored at a thousandth of T."""
    rate = 1 / stations.mtbf
    if (shape := stations.weibull_shape) is not None:
        per_hour = rate * jnp.exp(gammaln(1 + 1 / shape))
        rate = shape * per_hour * _power(age * per_hour, shape - 1)
    rate = rate + 1 / jnp.maximum(stations.max_life - age, horizon / 1000)
    return jnp.minimum(rate, 1000 / horizon)


def cumulative_hazard(stations: Workstations, age: Values) -> Values:
    """Minus the logarithm of the chance that a new workstation reaches `age`."""
    shape = 1.0 if stations.weibull_shape is None else stations.weibull_shape
    worn = jnp.minimum(age / stations.max_life, 1 - 1e-6)
    return (age / weibull_scale(stations)) ** shape - jnp.log1p(-worn)


def mean_cycle(stations: Workstations) -> tuple[Values, Values]:
    """From new: the mean time to the first stop, and the chance that it is a failure."""
    longest = jnp.minimum(stations.max_life, 30 * stations.mtbf)
    end = jnp.minimum(stations.pm_interval, longest)
    finite = jnp.where(jnp.isfinite(end), end, 1)
    share = jnp.linspace(0, 1, 257).reshape(-1, *[1] * end.ndim) ** 2
    surviving = jnp.exp(-cumulative_hazard(stations, share * finite))
    life = jnp.trapezoid(surviving, share * finite, axis=0)
    return jnp.where(jnp.isfinite(end), life, jnp.inf), 1 - surviving[-1]


def life_left(
    stations: Workstations, scale: Values, age: Values, uniform: Values, exponential: Values
) -> Values:
    """A remaining life given `age`, from one draw as a uniform and as minus its logarithm."""
    left = scale * exponential
    if (shape := stations.weibull_shape) is not None:
        left = scale * _power(_power(age / scale, shape) + exponential, 1 / shape) - age
    flat = (stations.max_life - age) * (1 - uniform)
    return jnp.maximum(jnp.minimum(left, flat), 0)


def stop_law(stations: Workstations, status: Int[Array, "..."]) -> tuple[Values, Values | None]:
    """The mean of a repair or a PM, and its coefficient of variation unless all are exponential."""
    mean = jnp.where(status == FAILED, stations.mttr, stations.pm_duration)
    if stations.repair_cv is None and stations.pm_cv is None:
        return mean, None
    cvs = [1.0 if cv is None else cv for cv in (stations.repair_cv, stations.pm_cv)]
    return mean, jnp.where(status == FAILED, *cvs)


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
        for_normal, for_test = (stored(unit(word)) for word in threefry(bits, (count, count)))
        normal = stored(ndtri(for_normal))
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
