"""How long a workstation lives, and how long its stops last."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from .array_ops import Values, log
from .plant import FAILED, Workstations


def weibull_scale(stations: Workstations) -> Values:
    """The scale parameter of each life distribution, from its mean and shape."""
    if stations.weibull_shape is None:
        return stations.mtbf
    return stations.mtbf * jnp.exp(-gammaln(1 + 1 / stations.weibull_shape))


def power(base: Values, exponent: Values) -> Values:
    # Several times as fast as `**` on a CPU.
    return jnp.exp(exponent * log(jnp.maximum(base, jnp.finfo(base.dtype).tiny)))


def hazard(stations: Workstations, age: Values, horizon: Float[Array, ""]) -> Values:
    """The failure rate at `age`.

    It is capped at 1000 / horizon, because the hazard of a uniform life is infinite at `max_life`.
    """
    rate = 1 / stations.mtbf
    if (shape := stations.weibull_shape) is not None:
        per_hour = rate * jnp.exp(gammaln(1 + 1 / shape))
        rate = shape * per_hour * power(age * per_hour, shape - 1)
    # The hazard of a uniform life. This term is 0 where `max_life` is inf.
    rate = rate + 1 / jnp.maximum(stations.max_life - age, horizon / 1000)
    return jnp.minimum(rate, 1000 / horizon)


def stop_distribution(
    stations: Workstations, status: Int[Array, "..."]
) -> tuple[Values, Values | None]:
    """The mean length of the stop in `status`, and its coefficient of variation.

    The coefficient is None if every stop of the plant is exponential.
    """
    mean = jnp.where(status == FAILED, stations.mttr, stations.pm_duration)
    if stations.repair_cv is None and stations.pm_cv is None:
        return mean, None
    cvs = [1.0 if cv is None else cv for cv in (stations.repair_cv, stations.pm_cv)]
    return mean, jnp.where(status == FAILED, *cvs)
