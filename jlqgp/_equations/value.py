"""The backward equation of the value function of one problem."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.matmul import matmul, padding
from jlqgp._common.arrays import Scalar
from jlqgp._problem.coefficients import varying_in
from jlqgp._problem.cost import Cost
from jlqgp._problem.dynamics import Dynamics, sizes
from jlqgp._problem.horizon import clamp_inside
from jlqgp._problem.problem import Problem

from .equation import Equation, TimesF
from .quadratic_forms import final_cost, running_cost
from .riccati import Hamiltonian, IncrementMoments, closed_loop, increment_moments
from .sizes import Sizes, low_and_high
from .value_sizes import ValueSizes, strengths_of


class Terms(eqx.Module):
    """The dynamics and the running cost of one problem, as functions of time.

    Whichever of the two is constant is evaluated once, here, and not at every step.
    """

    dynamics: Dynamics | IncrementMoments
    cost: Cost | Float[Array, "w w"]
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        dynamics, cost, t = problem.dynamics, problem.cost, problem.tf
        self.m, self.n = m, n = sizes(dynamics)
        self.dynamics = dynamics if varying_in(dynamics) else increment_moments(dynamics, m, n, t)
        running = (cost.Q2, cost.R2, cost.C2, cost.Q1, cost.R1, cost.C0, cost.x_ref, cost.u_ref)
        self.cost = cost if varying_in(running) else running_cost(cost, m, n, t)

    def __call__(self, t: Scalar) -> tuple[IncrementMoments, Float[Array, "w w"]]:
        increment, cost = self.dynamics, self.cost
        return (
            increment
            if isinstance(increment, IncrementMoments)
            else increment_moments(increment, self.m, self.n, t),
            running_cost(cost, self.m, self.n, t) if isinstance(cost, Cost) else cost,
        )

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether all coefficients at t are finite, and R2 is positive definite."""
        increment, cost = self(t)
        R2 = cost[-self.n :, -self.n :]
        arrays = jax.tree.leaves((increment, cost, solve_definite(R2, R2[:, :1])))
        return jnp.all(jnp.isfinite(jnp.concatenate([x.ravel() for x in arrays])))


class ValueEquation(Equation):
    """The equation of S, D and E, backward from tf. P may be padded with leading zeros."""

    terms: Terms
    constant: Hamiltonian | None  # None if a coefficient varies with time
    final: Float[Array, "z z"]

    def __init__(self, problem: Problem) -> None:
        self.terms = Terms(problem)
        self.final = final_cost(
            problem.cost, self.terms.m, clamp_inside(problem.tf, problem.t0, problem.tf)
        )
        self.constant = None if varying_in(self.terms) else self._hamiltonian(problem.tf)

    def _hamiltonian(self, t: Scalar) -> Hamiltonian:
        return Hamiltonian(*self.terms(t), padding(len(self.final)))

    def start(self) -> Float[Array, "z z"]:
        return jnp.pad(self.final, (padding(len(self.final)), 0))

    def slope(self, t: Scalar, P: Float[Array, "z z"]) -> tuple[Float[Array, "z z"], TimesF]:
        hamiltonian = self.constant or self._hamiltonian(t)
        slope, K = hamiltonian.minimum(P)
        drift, K = jax.lax.stop_gradient((hamiltonian.drift, K))
        return slope, lambda rows: closed_loop(matmul(rows, drift), K)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        return self.terms.valid(t)

    def sizes(self, times: Float[Array, " times"], span: Scalar) -> Sizes:
        return sizes_of_regimes([self], times, span)


def sizes_of_regimes(
    regimes: Sequence[ValueEquation], times: Float[Array, " times"], span: Scalar
) -> Sizes:
    """Low guesses at the sizes of P that hold for each of these equations."""
    low, high = low_and_high(
        lambda t: [strengths_of(*regime.terms(t), span) for regime in regimes],
        times if varying_in(regimes) else times[:1],
    )
    may_regrow = bool(varying_in([regime.terms.dynamics for regime in regimes]))
    return ValueSizes(low, high, [regime.final for regime in regimes], span, may_regrow)
