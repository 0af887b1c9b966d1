"""The feedback that is tuned: an affine profile in time, and a small network, within the bounds."""

import dataclasses
import functools
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.kernels import materialised
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import entry
from jlqgp._problem.clock import Clock
from jlqgp._problem.coefficients import varying_in
from jlqgp._simulation.bounds import Bounds, Limits, clip
from jlqgp._simulation.columns import (
    Controls,
    RegimeIndices,
    States,
    Time,
    apply_affine,
    apply_own,
    inner,
    pick,
    times,
)
from jlqgp._simulation.controller import ColumnLaw

from .knots import at_time, hats

_SWEEPS = 4  # of coordinate descent, in the projection onto the bounds


class Network(eqx.Module):
    """Two layers of rectifiers. Time and the regime enter through the first layer's bias."""

    first: Float[Array, "units m"]
    first_bias: Float[Array, "knots regimes units"]
    second: Float[Array, "units units"]
    second_bias: Float[Array, "units 1"]
    last: Float[Array, "regimes n units"]

    def __call__(
        self, bias: Float[Array, "units #paths"], x: States, regime: RegimeIndices
    ) -> Controls:
        hidden = _rectified(matmul(self.first, x) + bias)
        hidden = _rectified(matmul(self.second, hidden) + _on_every_path(self.second_bias, x))
        return apply_own(lambda weights: times(weights, hidden), self.last[..., None], regime)


class FeedbackLaw(ColumnLaw):
    """The control within the bounds that is nearest to `gains(t) @ (x, 1) + network(t, x)`.

    Nearness is measured by the control's own cost. That is the form of the true optimum, whose
    control minimises a quadratic over the bounds.
    """

    knots: Float[Array, " knots"]
    gains: Float[Array, "knots regimes n z"]
    network: Network | None
    bounds: Bounds | None
    # R̂ with each row divided by its diagonal entry. It is None for one control, or no bounds.
    coupling: Float[Array, "knots regimes n n"] | None
    # While tuning, the bounds' corners are rounded by this much, so that a control on a bound still
    # has a gradient.
    softness: Float[Array, "n 1"] | None = None

    def __call__(self, t: Time, x: States, regime: RegimeIndices) -> Controls:
        read = functools.partial(at_time, weights=hats(self.knots, t))
        u = apply_own(lambda K: apply_affine(K, x), read(self.gains), regime)
        if self.network is not None:
            bias = apply_own(lambda b: _on_every_path(b, x), read(self.network.first_bias), regime)
            u += self.network(bias, x, regime)
        if self.bounds is None:
            return u
        lower, upper = self.bounds.at(t, x, regime)
        if self.coupling is not None:
            u = _released(u, lower, upper, pick(read(self.coupling), regime))
        u = (
            clip(u, lower, upper)
            if self.softness is None
            else _rounded(u, lower, upper, self.softness)
        )
        return jnp.where(lower <= upper, u, jnp.nan) if varying_in(self.bounds) else u

    def on_clock(self, clock: Clock) -> Self:
        return dataclasses.replace(
            self, knots=self.knots - clock.t0, bounds=clock.local(self.bounds)
        )


def _rectified(x: Array) -> Array:
    return materialised(jnp.where(x > 0, x, 0))


def _on_every_path(column: Float[Array, "k #paths"], x: States) -> Float[Array, "k paths"]:
    """A broadcast as a product. Its gradient is then no long sum, which a kernel cannot hold."""
    return column if column.shape[1] > 1 else matmul(column, jnp.ones_like(x[:1]))


def _released(
    wanted: Controls, lower: Limits, upper: Limits, coupling: Float[Array, "n n #paths"]
) -> Controls:
    """Each control's best value, were it alone released from its bounds. Clipping that projects.

    It is found by projected Gauss–Seidel sweeps, in which the free controls make up for those that
    are held back.
    """
    rows, others = (
        jnp.arange(len(wanted))[:, None],
        coupling * (1 - jnp.eye(len(wanted))[..., None]),
    )

    def relax(released: Controls, i: Array) -> tuple[Controls, None]:
        held_back = wanted - clip(released, lower, upper)
        return jnp.where(rows == i, wanted + inner(entry(others, i), held_back), released), None

    def sweeps() -> Controls:
        return jax.lax.scan(relax, wanted, jnp.tile(rows[:, 0], _SWEEPS))[0]

    return jax.lax.cond(jnp.any(others != 0), sweeps, lambda: wanted)


def _rounded(u: Controls, lower: Limits, upper: Limits, softness: Array) -> Controls:
    """`clip` with hyperbolas for corners. With a softness of 0 it is `clip`."""

    def lift(bound: Limits) -> Controls:
        # sqrt(d² + s²) − |d|, in a form that keeps its precision far from the bound
        distance = jnp.abs(u - jnp.where(jnp.isfinite(bound), bound, 0))
        square = softness**2
        height = square / (jnp.sqrt(distance**2 + square + jnp.finfo(u.dtype).tiny) + distance)
        return jnp.where(jnp.isfinite(bound), height / 2, 0)

    return clip(u, lower, upper) + lift(lower) - lift(upper)
