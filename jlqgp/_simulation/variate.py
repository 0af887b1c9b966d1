"""Control variates from a quadratic value function v.

Along a path the first sums ∇v · G dW, and what each event adds to v less what was expected of
events. That sum has mean 0 whatever v is. The nearer v is to the policy's true value function, the
more closely the sum follows the path's cost.

Under bounds the true value rises faster than v. The same terms then go into further sums, weighted
by how far out the path is and how much time it has left. A weight is known before its term is
drawn, so those sums have mean 0 too.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._common.arrays import Scalar, safe_sqrt

from .columns import Controls, PerPath, RegimeIndices, States, Time, by_index, inner, times
from .events import Events
from .process import Process
from .tables import Constant, GainTable, ValueTable

Terms = Float[Array, "variates paths"]


class VariateTable(eqx.Module):
    """The value function over the whole horizon. Only under bounds are its own gains needed."""

    values: ValueTable | Constant
    gains: GainTable | Constant | None
    bounds: tuple[Array, Array] | None

    @property
    def count(self) -> int:
        """The number of variates."""
        return 1 if self.bounds is None else 8

    def __call__(self, process: Process, t: Scalar) -> "Variate":
        return Variate(process, t, list(self.values(t)), self.gains and self.gains(t), self.bounds)


class Variate(NamedTuple):
    """The value function at one time. A list has a matrix for each regime, or one for all."""

    process: Process
    t: Scalar
    values: list[Float[Array, "z z"]]  # P, with v = ½ zᵀP z for z = (x, 1)
    gains: list[Float[Array, "n z"]] | None
    bounds: tuple[Array, Array] | None

    def of_noise(self, x: States, regime: RegimeIndices, noise: States) -> Terms:
        """The terms of ∇v · G dW, for the `noise` G dW of a step at x."""
        linear = by_index(regime, [_change(P, x, noise)[0] for P in self.values])
        return self._weighted(x, regime, linear, jnp.zeros_like(linear))

    def of_event(self, x: States, move: States, regime: RegimeIndices, new: RegimeIndices) -> Terms:
        """The terms of an event. It moves the state or switches to a `new` regime, never both."""
        linear, quadratic = by_index(regime, [_change(P, x, move) for P in self.values])
        if len(self.values) > 1:
            each = [_value(P, x) for P in self.values]
            linear += by_index(new, each) - by_index(regime, each)
        return self._weighted(x, regime, linear, quadratic)

    def expected_rate(self, t: Time, x: States, u: Controls, regime: RegimeIndices) -> Terms:
        """The mean of the events' terms, per unit of time."""
        events, linear, quadratic = Events(self.process), jnp.zeros_like(x[0]), jnp.zeros_like(x[0])
        for channel in events.channels(t, x):
            P, rate = self.values[channel.owner % len(self.values)], channel.rate_in(regime)
            first, second = _change(P, x, channel.size(x, u))
            linear += rate * channel.mean * first
            quadratic += rate * (channel.variance + channel.mean**2) * second
        if len(self.values) > 1:
            each = [_value(P, x) for P in self.values]
            for rate, value in zip(events.switch_rates(t, x, regime), each, strict=True):
                linear += rate * (value - by_index(regime, each))
        return self._weighted(x, regime, linear, quadratic)

    def _weighted(
        self, x: States, regime: RegimeIndices, linear: PerPath, quadratic: PerPath
    ) -> Terms:
        """The term of each variate, for a change in v that starts at x."""
        if self.gains is None or self.bounds is None:
            return (linear + quadratic)[None]
        u = by_index(regime, [times(K[:, :-1, None], x) + K[:, -1:] for K in self.gains])
        excess = u - jnp.clip(u, *(side.reshape(-1, 1) for side in self.bounds))
        saturation = safe_sqrt(jnp.abs(self.process.effort(self.t, x, excess, regime)))
        height = safe_sqrt(jnp.abs(by_index(regime, [_value(P, x) for P in self.values])))
        t0, tf = self.process.problem.t0, self.process.problem.tf
        left = (tf - self.t) / (tf - t0)
        weights = jnp.stack(
            [jnp.ones_like(height), jnp.full_like(height, left), left * saturation, left * height]
        )
        return (jnp.stack([linear + quadratic, quadratic])[:, None] * weights).reshape(
            -1, len(height)
        )


def _change(
    P: Float[Array, "z z"], x: States, move: Float[Array, "m #paths"]
) -> tuple[Array, Array]:
    """The linear and the quadratic term of v(x + move) − v(x)."""
    pushed = times(P[:-1, :-1, None], move)
    return inner(pushed, x) + inner(P[:-1, -1:], move), inner(pushed, move) / 2


def _value(P: Float[Array, "z z"], x: States) -> PerPath:
    return inner(times(P[:-1, :-1, None], x) / 2 + P[:-1, -1:], x) + P[-1, -1] / 2
