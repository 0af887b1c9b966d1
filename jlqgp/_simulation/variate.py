"""Control variates from a quadratic value function v.

Along a path the first sums ∇v · G dW, and what each event adds to v less what was expected of
events. That sum has mean 0 whatever v is. The nearer v is to the policy's true value function, the
more closely the sum follows the path's cost. Under a discount, each term is discounted too.

Under bounds the true value rises faster than v. The same terms then go into further sums, weighted
by how far out the path is and how much time it has left. A weight is known before its term is
drawn, so those sums have mean 0 too.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jlqgp._backend.kernels import materialised
from jlqgp._common.arrays import Scalar, safe_sqrt
from jlqgp._equations.centre import Centre, add_centre

from .bounds import Bounds
from .columns import Controls, PerPath, RegimeIndices, States, Time, by_index, inner, times
from .events import Events
from .process import Process
from .switchboard import open_board
from .tables import AffineGains, Values

Terms = Float[Array, "variates paths"]


class VariateTable(eqx.Module):
    """The value function over the whole horizon. Only under bounds are its own gains needed."""

    values: Values
    centre: Centre | None
    gains: AffineGains | None
    bounds: Bounds | None

    @property
    def count(self) -> int:
        """The number of variates."""
        return 1 if self.bounds is None else 8

    def __call__(self, process: Process, t: Scalar) -> "Variate":
        centre = self.centre and add_centre(self.centre, t, jnp.zeros(process.m))
        return Variate(
            process, t, list(self.values(t)), centre, self.gains and self.gains(t), self.bounds
        )


class Variate(NamedTuple):
    """The value function at one time. A list has a matrix for each regime, or one for all."""

    process: Process
    t: Scalar
    values: list[Float[Array, "z z"]]  # P, with v = ½ zᵀP z for z = (x − centre, 1)
    centre: Float[Array, " m"] | None
    gains: list[Float[Array, "n z"]] | None
    bounds: Bounds | None

    def of_noise(self, x: States, regime: RegimeIndices, noise: States) -> Terms:
        """The terms of ∇v · G dW, for the `noise` G dW of a step at x."""
        slope, values = self._at(x, regime)
        return self._weighted(x, regime, values, inner(slope, noise), jnp.zeros_like(x[0]))

    def of_event(self, x: States, move: States, regime: RegimeIndices, new: RegimeIndices) -> Terms:
        """The terms of an event. It moves the state or switches to a `new` regime, never both."""
        slope, values = self._at(x, regime)
        linear = inner(slope, move) + (by_index(new, values) - by_index(regime, values))
        quadratic = by_index(regime, [_curvature(P, move) for P in self.values])
        return self._weighted(x, regime, values, linear, quadratic)

    def expected_rate(self, t: Time, x: States, u: Controls, regime: RegimeIndices) -> Terms:
        """The mean of the events' terms, per unit of time."""
        events, (slope, values) = Events(self.process), self._at(x, regime)
        linear = quadratic = jnp.zeros_like(x[0])
        for channel in events.channels(t, x):
            P, rate = self.values[channel.owner % len(self.values)], channel.rate_in(regime)
            size = channel.size(x, u)
            linear += rate * channel.mean * inner(slope, size)
            quadratic += rate * (channel.variance + channel.mean**2) * _curvature(P, size)
        if len(values) > 1:
            for rate, value in zip(events.switch_rates(t, x, regime), values, strict=True):
                linear += rate * (value - by_index(regime, values))
        return self._weighted(x, regime, values, linear, quadratic)

    def _at(self, x: States, regime: RegimeIndices) -> tuple[States, list[PerPath]]:
        """∇v in each path's own regime, and v in every regime."""
        x = x if self.centre is None else x - self.centre[:, None]
        slopes = [times(P[:-1, :-1, None], x) + P[:-1, -1:] for P in self.values]
        pairs = zip(slopes, self.values, strict=True)
        return by_index(regime, slopes), [
            (inner(s + P[:-1, -1:], x) + P[-1, -1]) / 2 for s, P in pairs
        ]

    @open_board(None)  # Any weight gives a mean of 0, so a step in one need not count.
    def _weighted(
        self,
        x: States,
        regime: RegimeIndices,
        values: list[PerPath],
        linear: PerPath,
        quadratic: PerPath,
    ) -> Terms:
        """Each variate's term, from the linear and the quadratic part of a change in v at x."""
        if self.gains is None or self.bounds is None:
            return materialised(linear + quadratic)[None]
        u = by_index(regime, [times(K[:, :-1, None], x) + K[:, -1:] for K in self.gains])
        excess = u - jnp.clip(u, *self.bounds.at(self.t, x))
        squares = self.process.effort(self.t, x, excess, regime), by_index(regime, values)
        saturation, height = (materialised(safe_sqrt(jnp.abs(square))) for square in squares)
        t0, tf = self.process.problem.t0, self.process.problem.tf
        left = (tf - self.t) / (tf - t0)
        # The rows are selected and not stacked, since XLA does not vectorise a stack.
        kind, is_whole = np.tile(np.arange(4), 2)[:, None], np.arange(8)[:, None] < 4
        weights = by_index(
            jnp.asarray(kind), [jnp.ones(()), left, left * saturation, left * height]
        )
        return weights * jnp.where(
            is_whole, materialised(linear + quadratic), materialised(quadratic)
        )


def _curvature(P: Float[Array, "z z"], move: Float[Array, "m #paths"]) -> Float[Array, " #paths"]:
    """The quadratic term of v(x + move) − v(x)."""
    return inner(times(P[:-1, :-1, None], move), move) / 2
