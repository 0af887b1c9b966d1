"""The infinite horizon: the stabilising solution of the algebraic equations."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import lineax
from jaxtyping import Array, Bool, Float, Int

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.lyapunov import Linear, implicit, lyapunov, refine
from jlqgp._backend.matmul import product
from jlqgp._common.arrays import largest, symmetric
from jlqgp._common.display import counted, summary
from jlqgp._common.status import Status, nan_unless_ok
from jlqgp._equations.equation import Terms
from jlqgp._equations.riccati import Hamiltonian, Motion, closed_loop
from jlqgp._problem.coefficients import Frozen, Scalar, Varying
from jlqgp._problem.explain import explained
from jlqgp._problem.problem import Cost, Dynamics, Problem
from jlqgp._problem.regimes import entries_of, frozen_at, refuse_state_dependence

from .solution import as_states

Matrix = Float[Array, "m m"]
_MESSAGES = {
    Status.INVALID_INPUT: "The coefficients are too large to square. Rescale the problem.",
    Status.NOT_STABILISABLE: "No stabilising solution exists, to working precision. Either B "
    "cannot hold an unstable mode or the spread that jumps cause, or a mode on the imaginary "
    "axis costs nothing, or Q2 and C2 leave the cost with no minimum. Check A and B, raise Q2, "
    "or use jlqgp.solve on a finite horizon.",
}


class SteadyState(eqx.Module):
    """The best constant policy `u = −gain @ x + offset`, and its `average_cost` a unit of time.

    `½ xᵀS x + Dᵀx` is the cost of starting at x, up to a constant.
    """

    S: Matrix
    D: Float[Array, " m"]
    gain: Float[Array, "n m"]
    offset: Float[Array, " n"]
    average_cost: Scalar
    status: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status == 0

    def control(self, x: Any) -> Float[Array, "... n"]:
        states = as_states(x, self.D.shape[-1])
        return self.offset - jnp.sum(self.gain * states[..., None, :], axis=-1)

    def __repr__(self) -> str:
        return summary(
            "SteadyState",
            self.status,
            counted(self.D.shape[-1], "state"),
            lambda: f"average cost {self.average_cost:.6g}",
        )


def steady_state(
    dynamics: Dynamics, cost: Cost, *, state: Any = None, throw: bool = True
) -> SteadyState:
    """The policy of least long-run average cost among those that are stable in mean square.

    Coefficients must be constant in time, and terminal costs are not used. Those that depend on
    the state are frozen at `state`, and read at t = 0. Gradients are implicit.
    """
    problem = Problem(dynamics, cost, 1.0)
    if state is None:
        refuse_state_dependence(problem, "Pass state=x to freeze the problem there.")
    else:
        problem, _ = frozen_at(problem, state, "state")
    for name, c, _ in entries_of(problem):
        if isinstance(c, Varying) and not isinstance(c, Frozen) and name not in ("Sf", "Df", "Ef"):
            raise ValueError(
                f"{name} varies with time, so there is no steady state. Give it a constant "
                "value, or use jlqgp.solve."
            )
    *values, status = _steady_state(problem)
    if throw:
        status = explained(status, problem, problem.t0, _MESSAGES)
    S, D, gain, offset, average_cost = _masked(status, values)
    return SteadyState(S, D, gain, offset, average_cost, status)


@jax.jit
def _masked(status: Array, values: list[Array]) -> list[Array]:
    return [nan_unless_ok(status, value) for value in values]


@jax.jit
def _steady_state(problem: Problem) -> tuple[Array, ...]:
    terms = Terms(problem)
    motion, cost = terms(problem.t0)
    fixed = jax.lax.stop_gradient((motion, cost))
    found, converged = _newton(*fixed, _stabilising_start(*fixed))
    F = _residual(*fixed, found)[1]
    solve = partial(_solve_linearised, _spreads(motion))
    S = implicit(
        lambda S: _residual(motion, cost, S)[0], found, partial(solve, F), partial(solve, F.T)
    )

    # Given S, the equation of D is linear, and that of E gives the cost a unit of time.
    hamiltonian, P = Hamiltonian(motion, cost), jnp.pad(S, (0, 1))
    slope, K = hamiltonian.minimum(P)
    D = -jnp.linalg.solve(closed_loop(motion.drift, K)[:, :-1].T, slope[:-1, -1])
    P = P.at[:-1, -1].set(D).at[-1, :-1].set(D)
    slope, K = hamiltonian.minimum(P)
    average = slope[-1, -1] / 2

    good = converged & _is_stable(*fixed, found) & jnp.isfinite(average)
    status = jnp.where(good, Status.OK, Status.NOT_STABILISABLE)
    status = jnp.where(terms.valid(problem.t0), status, Status.INVALID_INPUT)
    return S, D, K[:, :-1], -K[:, -1], average, status.astype(jnp.int32)


def _spreads(motion: Motion) -> bool:
    """Whether any jump grows with the state or the control."""
    return len(motion.state_jumps.H) + len(motion.control_jumps.H) > 0


def _residual(motion: Motion, cost: Array, S: Matrix) -> tuple[Matrix, Matrix]:
    """The right side of the equation of S, and the closed loop F."""
    slope, K = Hamiltonian(motion, cost).minimum(jnp.pad(symmetric(S), (0, 1)))
    return slope[:-1, :-1], closed_loop(motion.drift, K)[:, :-1]


def _solve_linearised(spreads: bool, F: Matrix, jacobian: Linear, b: Matrix) -> Matrix:
    """Invert X ↦ FᵀX + X F + the terms of the jumps. NaN unless F is stable."""
    inverse = lyapunov(-F, jnp.exp(jnp.linalg.slogdet(F)[1] / len(F)))

    def without_jumps(R: Matrix) -> Matrix:
        return -symmetric(inverse(R))

    def with_jumps(R: Matrix) -> Matrix:
        first = without_jumps(R)
        size = jnp.where(largest(first) > 0, largest(first), 1)
        operator = lineax.FunctionLinearOperator(
            lambda X: without_jumps(jacobian(X)), jax.eval_shape(lambda: first)
        )
        tolerance = float(jnp.finfo(F.dtype).eps) ** 0.5
        method = lineax.GMRES(tolerance, tolerance, max_steps=4, restart=30)
        return size * symmetric(method.compute(operator, first / size, {})[0])

    return refine(jacobian, with_jumps if spreads else without_jumps, symmetric(b))


def _newton(motion: Motion, cost: Array, S: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """Kleinman's iteration: from any stabilising gain it descends to the stabilising solution."""
    eps = jnp.finfo(S.dtype).eps

    def improve(carry: tuple[Any, Matrix, Scalar, Scalar]) -> tuple[Any, Matrix, Scalar, Scalar]:
        count, S, change, _ = carry
        residual, jacobian, F = jax.linearize(partial(_residual, motion, cost), S, has_aux=True)
        step = _solve_linearised(_spreads(motion), F, jacobian, residual)
        return count + 1, S - step, largest(step), change

    def unfinished(carry: tuple[Any, Matrix, Scalar, Scalar]) -> Array:
        count, S, change, previous = carry
        stalled = (change >= previous) & (change < eps**0.4 * largest(S))
        return (count == 0) | ((count < 100) & (change > 10 * eps * largest(S)) & ~stalled)

    far = jnp.full((), jnp.inf, S.dtype)
    _, S, change, _ = jax.lax.while_loop(unfinished, improve, (0, S, far, far))
    return S, (change <= eps**0.4 * largest(S)) & jnp.all(jnp.isfinite(S))


def _is_stable(motion: Motion, cost: Array, S: Matrix) -> Bool[Array, ""]:
    """Stable in mean square: a positive running cost has a positive total."""
    if not _spreads(motion):
        return jnp.array(True)  # Newton's last Lyapunov equation was solved, so F is stable.
    _, jacobian, F = jax.linearize(partial(_residual, motion, cost), S, has_aux=True)
    total = _solve_linearised(True, F, jacobian, -jnp.eye(len(S)))
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(total)))


def _stabilising_start(motion: Motion, cost: Array) -> Matrix:
    """An S whose gain is stabilising, if any is.

    With jumps, it comes from a problem with a definite Q2: charge their cost at the last S and
    solve without them, until the gain holds them.
    """
    m = len(motion.drift)
    A, B = motion.drift[:, :m], motion.drift[:, m + 1 :]
    Q, cross, R = cost[:m, :m], cost[m + 1 :, :m], cost[m + 1 :, m + 1 :]
    if not _spreads(motion):
        return _by_sign_function(A, B, Q, cross, R)
    margin = jnp.where(largest(Q) > 0, largest(Q), largest(R)) * jnp.eye(m)
    Q = product(cross.T, solve_definite(R, cross)) + margin
    definite = cost.at[:m, :m].set(Q)

    def improve(carry: tuple[Any, Matrix, Array]) -> tuple[Any, Matrix, Array]:
        count, last, _ = carry
        state, control = motion.state_jumps.form(last), motion.control_jumps.form(last)
        S = _by_sign_function(A, B, Q + state, cross, R + control)
        # S is a Lyapunov function of its own closed loop once the residual is within the margin.
        slack = jnp.linalg.cholesky(0.9 * margin - _residual(motion, definite, S)[0])
        settled = largest(S - last) <= jnp.finfo(S.dtype).eps ** 0.5 * largest(S)
        return count + 1, S, jnp.all(jnp.isfinite(slack)) | settled

    start = (0, jnp.zeros_like(Q), jnp.array(False))
    return jax.lax.while_loop(lambda carry: (carry[0] < 10_000) & ~carry[2], improve, start)[1]


def _by_sign_function(A: Matrix, B: Array, Q: Matrix, cross: Array, R: Array) -> Matrix:
    """The stabilising solution without jumps, from the sign of the Hamiltonian matrix."""
    m, eps = len(A), jnp.finfo(A.dtype).eps
    shift, G = solve_definite(R, cross), product(B, solve_definite(R, B.T))
    A, Q = A - product(B, shift), Q - product(cross.T, shift)
    unit = jnp.sqrt(largest(Q) / largest(G))
    unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)

    def improve(carry: tuple[Any, Array, Scalar]) -> tuple[Any, Array, Scalar]:
        count, Z, _ = carry
        factors = jsl.lu_factor(Z)
        size = jnp.exp(jnp.mean(jnp.log(jnp.abs(jnp.diag(factors[0])))))
        new = (Z / size + size * jsl.lu_solve(factors, jnp.eye(2 * m))) / 2
        return count + 1, new, largest(new - Z) / largest(new)

    start = (0, jnp.block([[A, -G * unit], [-Q / unit, -A.T]]), jnp.ones((), A.dtype))
    _, Z, _ = jax.lax.while_loop(lambda c: (c[0] < 100) & (c[2] > eps**0.75), improve, start)
    # The stable subspace, spanned by (I, S), is the null space of sign + I.
    Z += jnp.eye(2 * m)
    q, r = jnp.linalg.qr(Z[:, m:])
    return -unit * symmetric(jsl.solve_triangular(r, product(q.T, Z[:, :m])))
