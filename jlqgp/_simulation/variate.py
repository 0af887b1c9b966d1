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
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar, safe_sqrt
from jlqgp._equations.centre import Centre, add_centre

from .bounds import Bounds
from .columns import (
    MOST_SELECTED,
    Controls,
    PerPath,
    RegimeIndices,
    States,
    Time,
    apply_affine,
    apply_own,
    by_index,
    inner,
    times,
)
from .events import Events, LiveChannel
from .process import Process
from .rates import RateRows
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
            process,
            t,
            self.values(t)[..., None],
            centre,
            self.gains and self.gains(t)[..., None],
            self.bounds,
        )


class Variate(NamedTuple):
    """The value function at one time. It has a matrix for each regime, or one for all."""

    process: Process
    t: Scalar
    values: Float[Array, "regimes z z 1"]  # P, with v = ½ zᵀP z for z = (x − centre, 1)
    centre: Float[Array, " m"] | None
    gains: Float[Array, "regimes n z 1"] | None
    bounds: Bounds | None

    def of_noise(self, x: States, regime: RegimeIndices, noise: States) -> Terms:
        """The terms of ∇v · G dW, for the `noise` G dW of a step at x."""
        slope, value = self._at(x, regime)
        return self._weighted(x, regime, value, inner(slope, noise), jnp.zeros_like(x[0]))

    def of_event(self, x: States, move: States, regime: RegimeIndices, new: RegimeIndices) -> Terms:
        """The terms of an event. It moves the state or switches to a `new` regime, never both."""
        slope, value = self._at(x, regime)
        linear = inner(slope, move) + (self._at(x, new)[1] - value)
        return self._weighted(x, regime, value, linear, self._curvature(move, regime))

    def expected_rate(self, t: Time, x: States, u: Controls, regime: RegimeIndices) -> Terms:
        """The mean of the events' terms, per unit of time."""
        events, (slope, value) = Events(self.process), self._at(x, regime)

        def of_channel(channel: LiveChannel) -> tuple[PerPath, PerPath]:
            size = channel.size(x, u)
            weight = channel.rate * (channel.variance + channel.mean**2)
            return channel.rate * channel.mean * inner(slope, size), weight * self._curvature(
                size, regime
            )

        linear = quadratic = jnp.zeros_like(x[0])
        for live in events.channels(t, x, regime):
            first, second = live.sum_over_channels(of_channel)
            linear += first
            quadratic += second
        if len(self.values) > 1:
            blocks = events.switch_rates(t, x, regime)
            for block, values in zip(blocks, self._in_every_regime(x), strict=True):
                linear += RateRows(block.rows * (values - value)).total()
        return self._weighted(x, regime, value, linear, quadratic)

    def _at(self, x: States, regime: RegimeIndices) -> tuple[States, PerPath]:
        """∇v and v in each path's own regime."""
        x = x if self.centre is None else x - self.centre[:, None]
        return apply_own(lambda P: _read_value(P, x), self.values, regime)

    def _in_every_regime(self, x: States) -> list[Float[Array, "regimes paths"]]:
        """v in every regime, in the blocks of `Events.switch_rates`."""
        x = x if self.centre is None else x - self.centre[:, None]
        if len(self.values) <= MOST_SELECTED:
            return [_read_value(P, x)[1][None] for P in self.values]
        z = jnp.concatenate([x, jnp.ones_like(x[:1])])
        products = (z[:, None] * z[None]).reshape(len(z) ** 2, -1)
        return [matmul(self.values.reshape(len(self.values), -1), products) / 2]

    def _curvature(self, move: Float[Array, "m #paths"], regime: RegimeIndices) -> PerPath:
        """The quadratic term of v(x + move) − v(x)."""
        return apply_own(lambda P: inner(times(P[:-1, :-1], move), move) / 2, self.values, regime)

    @open_board(None)  # Any weight gives a mean of 0, so a step in one need not count.
    def _weighted(
        self,
        x: States,
        regime: RegimeIndices,
        value: PerPath,
        linear: PerPath,
        quadratic: PerPath,
    ) -> Terms:
        """Each variate's term, from the linear and the quadratic part of a change in v at x."""
        if self.gains is None or self.bounds is None:
            return materialised(linear + quadratic)[None]
        u = apply_own(lambda K: apply_affine(K, x), self.gains, regime)
        excess = u - jnp.clip(u, *self.bounds.at(self.t, x, regime))
        squares = self.process.effort(self.t, x, excess, regime), value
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


def _read_value(P: Float[Array, "z z #paths"], x: States) -> tuple[States, PerPath]:
    slope = apply_affine(P[:-1], x)
    return slope, (inner(slope + P[:-1, -1], x) + P[-1, -1]) / 2
