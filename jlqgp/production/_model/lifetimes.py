"""How long a workstation lives, and how long its stops last."""

import jax.numpy as jnp
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int

from .array_ops import Values, log
from .plant import FAILED, Workstations


def weibull_scale(stations: Workstations) -> Values:
    if stations.weibull_shape is None:
        return stations.mtbf
    return stations.mtbf * jnp.exp(-gammaln(1 + 1 / stations.weibull_shape))


def power(base: Values, exponent: Values) -> Values:
    # Several times as fast as `**` on a CPU.
    return jnp.exp(exponent * log(jnp.maximum(base, jnp.finfo(base.dtype).tiny)))


def hazard(stations: Workstations, age: Values, horizon: Float[Array, ""]) -> Values:
    """The present failure rate, with the time that it implies floored at a thousandth of T."""
    rate = 1 / stations.mtbf
    if (shape := stations.weibull_shape) is not None:
        per_hour = rate * jnp.exp(gammaln(1 + 1 / shape))
        rate = shape * per_hour * power(age * per_hour, shape - 1)
    rate = rate + 1 / jnp.maximum(stations.max_life - age, horizon / 1000)
    return jnp.minimum(rate, 1000 / horizon)


def stop_law(stations: Workstations, status: Int[Array, "..."]) -> tuple[Values, Values | None]:
    """The mean of a repair or a PM, and its coefficient of variation unless all are exponential."""
    mean = jnp.where(status == FAILED, stations.mttr, stations.pm_duration)
    if stations.repair_cv is None and stations.pm_cv is None:
        return mean, None
    cvs = [1.0 if cv is None else cv for cv in (stations.repair_cv, stations.pm_cv)]
    return mean, jnp.where(status == FAILED, *cvs)
