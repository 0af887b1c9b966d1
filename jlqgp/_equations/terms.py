"""The dynamics and the running cost of one problem, as the equations read them at any time."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._common.arrays import Scalar
from jlqgp._problem.coefficients import Coefficient, varying_in
from jlqgp._problem.cost import Cost, running_weights
from jlqgp._problem.dynamics import Dynamics, sizes
from jlqgp._problem.problem import Problem

from .increments import IncrementMoments, Stage, increment_moments
from .quadratic_forms import running_cost


class Terms(eqx.Module):
    """The dynamics and the running cost of one problem, as functions of time.

    Whichever of the two is constant is evaluated once, here, and not at every step.
    """

    dynamics: tuple[Dynamics, Coefficient | None] | IncrementMoments  # with the discount
    cost: Cost | Float[Array, "w w"]
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        dynamics, cost, t = (problem.dynamics, problem.cost.discount), problem.cost, problem.tf
        self.m, self.n = m, n = sizes(problem.dynamics)
        self.dynamics = dynamics if varying_in(dynamics) else increment_moments(*dynamics, m, n, t)
        self.cost = cost if varying_in(running_weights(cost)) else running_cost(cost, m, n, t)

    def __call__(self, t: Scalar) -> Stage:
        increment, cost = self.dynamics, self.cost
        if not isinstance(increment, IncrementMoments):
            increment = increment_moments(*increment, self.m, self.n, t)
        return increment, running_cost(cost, self.m, self.n, t) if isinstance(cost, Cost) else cost

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether all coefficients at t are finite, and R2 is positive definite if it must be."""
        increment, cost = self(t)
        R2 = cost[-self.n :, -self.n :]
        solved = None if increment.has_noisy_control else solve_definite(R2, R2[:, :1])
        arrays = jax.tree.leaves((increment, cost, solved))
        return jnp.all(jnp.isfinite(jnp.concatenate([x.ravel() for x in arrays])))
