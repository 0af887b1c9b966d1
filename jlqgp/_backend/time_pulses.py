"""The operations by which a smooth function of time can have a narrow pulse, read from its jaxpr.

Sums, products and sines are as busy everywhere as anywhere, so no step passes over them unawares.
A pulse needs an operation that is flat over most of its range, as tanh, exp(−u²) and 1 / u are.
Its result is a profile. Its driver is a number that must move by about 1 for the profile to change.
"""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.extend import core
from jaxtyping import Array

from .jaxprs import ROUNDINGS, is_float

# How a value moves between its jumps, as bits beside those of its causes.
SLOPED, CURVED = 4, 8

SOFT_KINKS = {"logaddexp", "softplus"}  # calls whose switches only guard against overflow
_SATURATING = {"tanh", "logistic", "erf", "erfc", "atan", "bessel_i0e", "bessel_i1e"}
_DISTRIBUTIONS = {"igamma", "igammac", "regularized_incomplete_beta"}
_EXPONENTIALS = {"exp", "exp2", "expm1"}
_PRODUCTS = {"mul", "dot_general"}
_LINEAR = """add add_any sub neg select_n convert_element_type copy stop_gradient reduce_sum cumsum
    broadcast_in_dim reshape squeeze transpose rev concatenate stack unstack split pad slice
    dynamic_slice dynamic_update_slice gather scatter scatter-add""".split()  # noqa: SIM905
_STEPWISE = {*ROUNDINGS, "sign"}
_HIGH_POWER = 8  # a lower power of a sine is above half its height for over a quarter of the time


def find_motion(eqn: core.JaxprEqn, causes: Sequence[int]) -> int:
    """The bits `SLOPED` and `CURVED` of the results of a primitive operation."""
    name = eqn.primitive.name
    sloped = [bool(cause & SLOPED) for cause in causes]
    if not any(sloped) or name in _STEPWISE or not any(map(is_float, eqn.outvars)):
        return 0
    is_scaling = (name in _PRODUCTS and not all(sloped)) or (name == "div" and not sloped[1])
    is_straight = (is_scaling or name in _LINEAR) and not any(c & CURVED for c in causes)
    return SLOPED if is_straight else SLOPED | CURVED


def can_pulse(eqn: core.JaxprEqn, causes: Sequence[int]) -> bool:
    """Whether the operation can make a narrow pulse, or one side of it, from wide operands.

    An exponential or a power of a straight line is greatest at an end, where every solver looks.
    """
    name = eqn.primitive.name
    if not any(cause & SLOPED for cause in causes) or not all(map(is_float, eqn.outvars)):
        return False
    if name in _SATURATING | _DISTRIBUTIONS | {"atan2"} or eqn.params.get("name") in SOFT_KINKS:
        return True
    if not any(cause & CURVED for cause in causes):
        return False
    if name == "div":
        return bool(causes[1] & SLOPED)
    if name in ("pow", "integer_pow"):
        power = eqn.params["y"] if name == "integer_pow" else getattr(eqn.invars[1], "val", None)
        return power is None or not 0 <= power < _HIGH_POWER
    return name in _EXPONENTIALS or name == "rsqrt"


def read_profile(eqn: core.JaxprEqn, args: Sequence[Array], result: Array) -> tuple[Array, Array]:
    """The profile and the driver of an operation that `can_pulse`. A driver of NaN is unknown."""
    name = eqn.primitive.name
    x = args[0]
    if eqn.params.get("name") in SOFT_KINKS:  # It is the slope that saturates.
        lead = x - args[1] if len(args) > 1 else x
        return jnp.tanh(lead / 2), lead
    if name in _SATURATING | _EXPONENTIALS:
        return result, x
    if name == "div":
        return result, jnp.log(jnp.abs(args[1]))
    if name in ("pow", "integer_pow", "rsqrt"):
        power = args[1] if name == "pow" else eqn.params.get("y", 1)
        return result, power * jnp.log(jnp.abs(x))
    return result, jnp.full_like(result, jnp.nan)
