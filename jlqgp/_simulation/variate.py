"""A control variate from a quadratic value function v.

Along a path it sums ∇v · G dW, and what each event adds to v less what was expected of events.
That sum has mean 0 whatever v is. The nearer v is to the policy's true value function, the more
closely the sum follows the path's cost.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from .columns import Controls, PerPath, RegimeIndices, States, Time, by_index, inner, times
from .events import Events

# Each regime's matrix P of v = ½ zᵀP z, for z = (x, 1). One matrix may serve all regimes.
Values = Float[Array, "regimes z z"] | list[Float[Array, "z z"]]


def _change(
    P: Float[Array, "z z"], x: States, move: Float[Array, "m #paths"]
) -> tuple[Array, Array]:
    """The linear and the quadratic term of v(x + move) − v(x)."""
    pushed = times(P[:-1, :-1, None], move)
    return inner(pushed, x) + inner(P[:-1, -1:], move), inner(pushed, move) / 2


def _value(P: Float[Array, "z z"], x: States) -> PerPath:
    return inner(times(P[:-1, :-1, None], x) / 2 + P[:-1, -1:], x) + P[-1, -1] / 2


def _in_regime(values: Values, regime: RegimeIndices, fn: Callable[[Array], PerPath]) -> PerPath:
    return by_index(regime, [fn(P) for P in values])


def of_noise(values: Values, x: States, regime: RegimeIndices, noise: States) -> PerPath:
    """∇v · G dW, for the `noise` G dW of a step at x."""
    return _in_regime(values, regime, lambda P: _change(P, x, noise)[0])


def of_event(
    values: Values, x: States, move: States, regime: RegimeIndices, new_regime: RegimeIndices
) -> PerPath:
    """What an event adds to v. It moves the state or switches the regime, and never both."""
    added = _in_regime(values, regime, lambda P: jnp.add(*_change(P, x, move)))
    if len(values) == 1:
        return added
    each = [_value(P, x) for P in values]
    return added + by_index(new_regime, each) - by_index(regime, each)


def expected_rate(
    values: Values, events: Events, t: Time, x: States, u: Controls, regime: RegimeIndices
) -> PerPath:
    """What events add to v on average, per unit of time."""
    total = jnp.zeros_like(x[0])
    for channel in events.channels(t, x):
        linear, quadratic = _change(values[channel.owner % len(values)], x, channel.size(x, u))
        added = channel.mean * linear + (channel.variance + channel.mean**2) * quadratic
        total += channel.rate_in(regime) * added
    if len(values) > 1:
        each = [_value(P, x) for P in values]
        for rate, value in zip(events.switch_rates(t, x, regime), each, strict=True):
            total += rate * (value - by_index(regime, each))
    return total
