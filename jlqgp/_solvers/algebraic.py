"""The stabilising root of the algebraic Riccati equation, jumps included, and its derivative."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import lineax
from jaxtyping import Array, Bool, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.lyapunov import Linear, lyapunov, refine, with_implicit_derivative
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import Counter, Scalar, max_abs, symmetric
from jlqgp._common.status import Status
from jlqgp._equations.riccati import Hamiltonian, IncrementMoments, closed_loop
from jlqgp._equations.value import Terms
from jlqgp._problem.problem import Problem

Matrix = Float[Array, "m m"]
# The count of iterations, S, and the sizes of the last step and of the one before it.
_NewtonState = tuple[Counter, Matrix, Scalar, Scalar]


@jax.jit
def solve_algebraic(problem: Problem) -> tuple[Array, ...]:
    """S, D, the gain, the offset, the average cost and the status of the steady state."""
    terms = Terms(problem)
    increment, cost = terms(problem.t0)
    # The iterations are not differentiated. The derivative comes from the equation that they solve.
    fixed = jax.lax.stop_gradient((increment, cost))
    found, converged = _newton(*fixed, _stabilising_start(*fixed))
    F = _residual(*fixed, found)[1]
    solve = partial(_solve_linearised, _has_multiplicative_jumps(increment))
    S = with_implicit_derivative(
        lambda S: _residual(increment, cost, S)[0], found, partial(solve, F), partial(solve, F.T)
    )

    # Given S, the equation of D is linear, and that of E gives the cost a unit of time.
    hamiltonian, P = Hamiltonian(increment, cost), jnp.pad(S, (0, 1))
    slope, K = hamiltonian.minimum(P)
    D = -jnp.linalg.solve(closed_loop(increment.drift, K)[:, :-1].T, slope[:-1, -1])
    P = P.at[:-1, -1].set(D).at[-1, :-1].set(D)
    slope, K = hamiltonian.minimum(P)
    average = slope[-1, -1] / 2

    good = converged & _is_stable(*fixed, found) & jnp.isfinite(average)
    status = jnp.where(good, Status.OK, Status.NOT_STABILISABLE)
    status = jnp.where(terms.valid(problem.t0), status, Status.INVALID_INPUT)
    return S, D, K[:, :-1], -K[:, -1], average, status.astype(jnp.int32)


def _has_multiplicative_jumps(increment: IncrementMoments) -> bool:
    """Whether any jump grows with the state or the control."""
    return len(increment.state_jumps.H) + len(increment.control_jumps.H) > 0


def _residual(increment: IncrementMoments, cost: Array, S: Matrix) -> tuple[Matrix, Matrix]:
    """The right side of the equation of S, and the closed loop F."""
    slope, K = Hamiltonian(increment, cost).minimum(jnp.pad(symmetric(S), (0, 1)))
    return slope[:-1, :-1], closed_loop(increment.drift, K)[:, :-1]


def _solve_linearised(multiplicative: bool, F: Matrix, jacobian: Linear, b: Matrix) -> Matrix:
    """Invert X ↦ FᵀX + X F + the terms of the jumps. NaN unless F is stable."""
    # The shift is the geometric mean of the moduli of F's eigenvalues.
    inverse = lyapunov(-F, jnp.exp(jnp.linalg.slogdet(F)[1] / len(F)))

    def without_jumps(R: Matrix) -> Matrix:
        return -symmetric(inverse(R))

    def with_jumps(R: Matrix) -> Matrix:
        # GMRES, preconditioned by the Lyapunov solve, on a right side that is scaled to size 1.
        first = without_jumps(R)
        size = jnp.where(max_abs(first) > 0, max_abs(first), 1)
        operator = lineax.FunctionLinearOperator(
            lambda X: without_jumps(jacobian(X)), jax.eval_shape(lambda: first)
        )
        tolerance = float(jnp.finfo(F.dtype).eps) ** 0.5
        method = lineax.GMRES(tolerance, tolerance, max_steps=4, restart=30)
        return size * symmetric(method.compute(operator, first / size, {})[0])

    return refine(jacobian, with_jumps if multiplicative else without_jumps, symmetric(b))


def _newton(increment: IncrementMoments, cost: Array, S: Matrix) -> tuple[Matrix, Bool[Array, ""]]:
    """Kleinman's iteration: from any stabilising gain it descends to the stabilising solution."""
    eps = jnp.finfo(S.dtype).eps

    def improve(carry: _NewtonState) -> _NewtonState:
        count, S, change, _ = carry
        residual, jacobian, F = jax.linearize(partial(_residual, increment, cost), S, has_aux=True)
        step = _solve_linearised(_has_multiplicative_jumps(increment), F, jacobian, residual)
        return count + 1, S - step, max_abs(step), change

    def unfinished(carry: _NewtonState) -> Array:
        count, S, change, previous = carry
        # Small steps that have stopped shrinking are rounding noise: S is as good as it will get.
        stalled = (change >= previous) & (change < eps**0.4 * max_abs(S))
        return (count == 0) | ((count < 100) & (change > 10 * eps * max_abs(S)) & ~stalled)

    infinite = jnp.full((), jnp.inf, S.dtype)
    _, S, change, _ = jax.lax.while_loop(unfinished, improve, (0, S, infinite, infinite))
    return S, (change <= eps**0.4 * max_abs(S)) & jnp.all(jnp.isfinite(S))


def _is_stable(increment: IncrementMoments, cost: Array, S: Matrix) -> Bool[Array, ""]:
    """Whether S's closed loop is stable in mean square: a positive cost has a positive total."""
    if not _has_multiplicative_jumps(increment):
        return jnp.array(True)  # Newton's last Lyapunov equation was solved, so F is stable.
    _, jacobian, F = jax.linearize(partial(_residual, increment, cost), S, has_aux=True)
    total = _solve_linearised(True, F, jacobian, -jnp.eye(len(S)))
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(total)))


def _stabilising_start(increment: IncrementMoments, cost: Array) -> Matrix:
    """An S whose gain is stabilising, if any gain is.

    Without multiplicative jumps it is the solution itself. With them, it comes from a problem with
    a definite Q2. Each round adds the jumps' cost at the last S to the weights and solves without
    jumps, until the gain stabilises the system with its jumps.
    """
    m = len(increment.drift)
    A, B = increment.drift[:, :m], increment.drift[:, m + 1 :]
    Q, cross, R = cost[:m, :m], cost[m + 1 :, :m], cost[m + 1 :, m + 1 :]
    if not _has_multiplicative_jumps(increment):
        return _by_sign_function(A, B, Q, cross, R)
    margin = jnp.where(max_abs(Q) > 0, max_abs(Q), max_abs(R)) * jnp.eye(m)
    Q = matmul(cross.T, solve_definite(R, cross)) + margin
    definite = cost.at[:m, :m].set(Q)

    def improve(carry: tuple[Counter, Matrix, Array]) -> tuple[Counter, Matrix, Array]:
        count, last, _ = carry
        state, control = increment.state_jumps.form(last), increment.control_jumps.form(last)
        S = _by_sign_function(A, B, Q + state, cross, R + control)
        # S is a Lyapunov function of its own closed loop once the residual is within the margin.
        slack = jnp.linalg.cholesky(0.9 * margin - _residual(increment, definite, S)[0])
        settled = max_abs(S - last) <= jnp.finfo(S.dtype).eps ** 0.5 * max_abs(S)
        return count + 1, S, jnp.all(jnp.isfinite(slack)) | settled

    def unfinished(carry: tuple[Counter, Matrix, Array]) -> Array:
        count, _, done = carry
        return (count < 10_000) & ~done

    _, S, _ = jax.lax.while_loop(unfinished, improve, (0, jnp.zeros_like(Q), jnp.array(False)))
    return S


def _by_sign_function(A: Matrix, B: Array, Q: Matrix, cross: Array, R: Array) -> Matrix:
    """The stabilising solution without jumps, from the sign of the Hamiltonian matrix."""
    m, eps = len(A), jnp.finfo(A.dtype).eps
    # Completing the square in u removes the cross weight.
    shift, G = solve_definite(R, cross), matmul(B, solve_definite(R, B.T))
    A, Q = A - matmul(B, shift), Q - matmul(cross.T, shift)
    # Measuring S in this unit balances the two off-diagonal blocks.
    unit = jnp.sqrt(max_abs(Q) / max_abs(G))
    unit = jnp.where((unit > 0) & (unit < jnp.inf), unit, 1)

    def improve(carry: tuple[Counter, Array, Scalar]) -> tuple[Counter, Array, Scalar]:
        count, Z, _ = carry
        # Newton's iteration for the sign function, scaled by the determinant to converge sooner.
        factors = jsl.lu_factor(Z)
        size = jnp.exp(jnp.mean(jnp.log(jnp.abs(jnp.diag(factors[0])))))
        new = (Z / size + size * jsl.lu_solve(factors, jnp.eye(2 * m))) / 2
        return count + 1, new, max_abs(new - Z) / max_abs(new)

    def unfinished(carry: tuple[Counter, Array, Scalar]) -> Array:
        count, _, change = carry
        return (count < 100) & (change > eps**0.75)

    start = (0, jnp.block([[A, -G * unit], [-Q / unit, -A.T]]), jnp.ones((), A.dtype))
    _, Z, _ = jax.lax.while_loop(unfinished, improve, start)
    # The stable subspace, spanned by (I, S), is the null space of sign + I.
    Z += jnp.eye(2 * m)
    q, r = jnp.linalg.qr(Z[:, m:])
    return -unit * symmetric(jsl.solve_triangular(r, matmul(q.T, Z[:, :m])))
