"""The optimal feedback alone, equation (12), for those who read it at many times."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Scalar
from jlqgp._problem.problem import Problem

from .centre import Centre
from .riccati import Hamiltonian
from .terms import Terms


class GainFormula(eqx.Module):
    """K with u = −K (x, 1), as a function of time and of P. Both are about the centre."""

    # With constant coefficients and no noise on the control, K is one matrix times P plus another.
    terms: Terms | tuple[Float[Array, "n m"], Float[Array, "n z"]]

    def __init__(self, problem: Problem, centre: Centre | None) -> None:
        self.terms = terms = Terms(problem, centre)
        if terms.varies or problem.dynamics._has_noisy_control:
            return
        (increment, cost), z = terms(problem.tf), terms.m + 1
        both = solve_definite(cost[z:, z:], jnp.hstack([increment.drift[:, z:].T, cost[z:, :z]]))
        self.terms = both[:, : terms.m], both[:, terms.m :]

    def __call__(self, t: Scalar, P: Float[Array, "z z"]) -> Float[Array, "n z"]:
        if isinstance(self.terms, Terms):
            return Hamiltonian(*self.terms(t)).feedback(P)
        return matmul(self.terms[0], P[:-1]) + self.terms[1]
