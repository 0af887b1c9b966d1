"""The steady state with a full view of the state: S, then D, the gain and the long-run cost."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jlqgp._common.arrays import Scalar
from jlqgp._equations.algebraic import AlgebraicEquation
from jlqgp._equations.riccati import closed_loop

from .algebraic import stabilising_root
from .linearised import Vector, in_units

PerRegime = Float[Array, " regimes"]


class Regulator(NamedTuple):
    """The best feedback of each regime."""

    P: Float[Array, "regimes z z"]  # [[S, D], [Dᵀ, 0]]
    K: Float[Array, "regimes n z"]  # u = −K (x, 1)
    rates: PerRegime  # the right side of the equation of E, where E is 0
    units: Vector  # see `Root`
    status: Int[Array, ""]


def regulator_of(equation: AlgebraicEquation) -> Regulator:
    S, units, status = stabilising_root(equation)
    # Given S, the equations of D are linear. They are solved for all regimes at once.
    P, (count, m, _) = jnp.pad(S, ((0, 0), (0, 1), (0, 1))), S.shape
    slope, K = equation.minimum(P)
    closed = in_units(closed_loop(equation.drifts, K)[..., :-1], units)
    own = np.eye(count)[:, None, :, None] * closed.mT[:, :, None, :]
    matrix = own.reshape(count * m, -1) - jnp.kron(_fading(equation), jnp.eye(m))
    D = -units * jnp.linalg.solve(matrix, (slope[:, :-1, -1] / units).ravel()).reshape(count, m)
    P = P.at[:, :-1, -1].set(D).at[:, -1, :-1].set(D)
    slope, K = equation.minimum(P)
    return Regulator(P, K, slope[:, -1, -1] / 2, units, status)


def _fading(equation: AlgebraicEquation) -> Float[Array, "regimes regimes"]:
    """ρ − Λ."""
    return jnp.diag(equation.discounts) - (0 if equation.generator is None else equation.generator)


class LongRun(NamedTuple):
    """E in parts that stay finite without a discount: E = relative + average * duration."""

    average: Scalar  # the cost per unit of time
    relative: PerRegime  # the extra cost of starting in each regime
    duration: PerRegime  # the whole future, discounted; infinite without a discount


def long_run(equation: AlgebraicEquation, rates: PerRegime, regime: Int[Array, ""]) -> LongRun:
    """Solve (ρ − Λ) E = rates, for a start in this regime, whose `relative` cost is 0."""
    fading, eye = _fading(equation), np.eye(len(rates), dtype=rates.dtype)
    reach, is_start = _reach(fading != 0), jnp.arange(len(rates)) == regime
    # A chain that may end in any of several classes of regimes leaves the equations singular. Rare
    # returns to the start make one class of them, and weigh each by the chance of ending there.
    is_split = ~jnp.any(jnp.all(reach, axis=0)) & jnp.any(equation.discounts == 0)
    slowest = jnp.min(jnp.where(fading < 0, -fading, jnp.inf))
    rare = jnp.finfo(rates.dtype).eps ** 0.5 * jnp.where(slowest < jnp.inf, slowest, 1)
    returning = fading + jnp.where(is_split, rare, 0) * (eye - is_start)
    found = jnp.linalg.solve(jnp.where(is_start, 1, returning), rates)

    can_fade = jnp.any(reach & (equation.discounts > 0), axis=1)
    must_fade = jnp.all(~reach | can_fade, axis=1)
    duration = jnp.linalg.solve(jnp.where(must_fade[:, None], fading, eye), jnp.ones_like(rates))
    return LongRun(
        found[regime], jnp.where(is_start, 0, found), jnp.where(must_fade, duration, jnp.inf)
    )


def _reach(links: Bool[Array, "regimes regimes"]) -> Bool[Array, "regimes regimes"]:
    """Entry (i, j) tells whether the chain can get from regime i to regime j."""
    reach = links | np.eye(len(links), dtype=bool)
    for _ in range((len(links) - 1).bit_length()):
        reach = jnp.any(reach[:, :, None] & reach, axis=1)
    return reach
