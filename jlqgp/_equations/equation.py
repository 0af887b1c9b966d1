"""A problem as a matrix differential equation, with what is constant computed once."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.matmul import padding, product
from jlqgp._common.arrays import largest
from jlqgp._ode.breaks import inside
from jlqgp._problem.coefficients import Scalar, varying_in
from jlqgp._problem.problem import Cost, Dynamics, Problem, sizes

from .quadratic_forms import final_cost, running_cost
from .riccati import Hamiltonian, Motion, closed_loop, motion_at

TimesF = Callable[[Float[Array, "*regimes rows z"]], Float[Array, "*regimes rows z"]]


class Equation(eqx.Module):
    """An equation for symmetric matrices P, whose Jacobian is close to X ↦ FᵀX + X F."""

    @abc.abstractmethod
    def start(self) -> Float[Array, "*regimes z z"]: ...

    @abc.abstractmethod
    def slope(
        self, t: Scalar, P: Float[Array, "*regimes z z"]
    ) -> tuple[Float[Array, "*regimes z z"], TimesF]:
        """The derivative of P in elapsed time, and the function that multiplies rows by F."""

    @abc.abstractmethod
    def valid(self, t: Scalar) -> Bool[Array, ""]:
        """Whether the coefficients at t are legal."""

    def scale(self, t0: Scalar, tf: Scalar) -> Scalar:
        """A low guess at the size of P, for the default absolute tolerance."""
        return jnp.ones(())


class Terms(eqx.Module):
    """The dynamics and the running cost of one problem, as functions of time."""

    dynamics: Dynamics | Motion
    cost: Cost | Float[Array, "w w"]
    m: int = eqx.field(static=True)
    n: int = eqx.field(static=True)

    def __init__(self, problem: Problem) -> None:
        dynamics, cost, t = problem.dynamics, problem.cost, problem.tf
        self.m, self.n = m, n = sizes(dynamics)
        self.dynamics = dynamics if varying_in(dynamics) else motion_at(dynamics, m, n, t)
        running = (cost.Q2, cost.R2, cost.C2, cost.Q1, cost.R1, cost.C0, cost.x_ref, cost.u_ref)
        self.cost = cost if varying_in(running) else running_cost(cost, m, n, t)

    def __call__(self, t: Scalar) -> tuple[Motion, Float[Array, "w w"]]:
        motion, cost = self.dynamics, self.cost
        return (
            motion if isinstance(motion, Motion) else motion_at(motion, self.m, self.n, t),
            running_cost(cost, self.m, self.n, t) if isinstance(cost, Cost) else cost,
        )

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        motion, cost = self(t)
        R2 = cost[-self.n :, -self.n :]
        arrays = jax.tree.leaves((motion, cost, solve_definite(R2, R2[:, :1])))
        return jnp.all(jnp.isfinite(jnp.concatenate([x.ravel() for x in arrays])))


class ValueEquation(Equation):
    """The equation of S, D and E, backward from tf. Idle states may round up its size."""

    terms: Terms
    constant: Hamiltonian | None
    final: Float[Array, "z z"]

    def __init__(self, problem: Problem) -> None:
        self.terms = Terms(problem)
        self.final = final_cost(
            problem.cost, self.terms.m, inside(problem.tf, problem.t0, problem.tf)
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
        return slope, lambda rows: closed_loop(product(rows, drift), K)

    def valid(self, t: Scalar) -> Bool[Array, ""]:
        return self.terms.valid(t)

    def scale(self, t0: Scalar, tf: Scalar) -> Scalar:
        # What S would be in a scalar problem with the largest entry of each coefficient.
        m, span = self.terms.m, tf - t0
        motion, cost = self.terms(t0 + 0.382 * span)
        q, r, final = largest(cost[:m, :m]), largest(cost[-1, -1]), largest(self.final[:m, :m])
        reach = largest(motion.drift[:, m + 1 :]) ** 2 / r
        rate = 1 / span + largest(motion.drift[:, :m]) + reach * final + jnp.sqrt(reach * q)
        guess = (final / span + q) / rate
        return jnp.where(guess > 0, guess, r)
