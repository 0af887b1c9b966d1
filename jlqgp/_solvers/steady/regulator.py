"""The steady state with a full view of the state: S, then D and the gain."""

from typing import NamedTuple

import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jaxtyping import Array, Float, Int

from jlqgp._backend.directions import Leaks
from jlqgp._equations.riccati import closed_loop

from .algebraic import Root
from .linearised import Vector, in_units


class Regulator(NamedTuple):
    """The best feedback of each regime."""

    P: Float[Array, "regimes z z"]  # [[S, D], [Dᵀ, 0]]
    K: Float[Array, "regimes n z"]  # u = −K (x, 1)
    rates: Float[Array, " regimes"]  # the right side of the equation of E, where E is 0
    units: Vector  # see `Root`
    status: Int[Array, ""]
    leaks: Leaks | None  # see `Root`


def regulator_of(root: Root) -> Regulator:
    S, units, status, equation, leaks = root
    # Given S, the equations of D are linear. They are solved for all regimes at once.
    P, (count, m, _) = jnp.pad(S, ((0, 0), (0, 1), (0, 1))), S.shape
    slope, K = equation.minimum(P)
    closed = in_units(closed_loop(equation.drifts, K)[..., :-1], units)
    own = np.eye(count)[:, None, :, None] * closed.mT[:, :, None, :]
    matrix = own.reshape(count * m, -1) - jnp.kron(equation.fading, jnp.eye(m))
    factors = jsl.lu_factor(matrix)
    # Fast switching swamps the closed loop in that matrix, so the solution is then refined.
    for _ in range(1 if equation.generator is None else 3):
        step = units * jsl.lu_solve(factors, (slope[:, :-1, -1] / units).ravel()).reshape(count, m)
        P = P.at[:, :-1, -1].add(-step).at[:, -1, :-1].add(-step)
        slope, K = equation.minimum(P)
    return Regulator(P, K, slope[:, -1, -1] / 2, units, status, leaks)
