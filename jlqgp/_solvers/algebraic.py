"""The stabilising root of the algebraic Riccati equation, jumps included, and its derivative.

Entry (i, j) of S is always judged against √(Sᵢᵢ Sⱼⱼ), so the units of the states do not matter.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import lineax
from jaxtyping import Array, Bool, Int

from jlqgp._backend.lyapunov import Linear, lyapunov, refine, with_implicit_derivative
from jlqgp._backend.modes import in_plain_mode
from jlqgp._common.arrays import Counter, Scalar, diagonal_of, max_abs, symmetric
from jlqgp._common.status import Status
from jlqgp._equations.riccati import Hamiltonian, IncrementMoments, closed_loop
from jlqgp._equations.value import Terms
from jlqgp._problem.problem import Problem

from .stabilising_start import Matrix, Vector, balance_of, residual, stabilising_start


@jax.jit
@in_plain_mode
def solve_algebraic(problem: Problem) -> tuple[Array, ...]:
    """S, D, the gain, the offset, the average cost and the status of the steady state."""
    terms = Terms(problem)
    increment, cost = terms(problem.t0)
    # The iterations are not differentiated. The derivative comes from the equation that they solve.
    fixed = jax.lax.stop_gradient((increment, cost))
    found, units, status = _root(*fixed)
    F, solve = residual(*fixed, found)[1], partial(_solve_linearised, increment.is_multiplicative)
    S = with_implicit_derivative(
        lambda S: residual(increment, cost, S)[0],
        found,
        partial(solve, F, units),
        partial(solve, F.T, 1 / units),
    )

    # Given S, the equation of D is linear, and that of E gives the cost a unit of time.
    hamiltonian, P = Hamiltonian(increment, cost), jnp.pad(S, (0, 1))
    slope, K = hamiltonian.minimum(P)
    balanced = _in_units(closed_loop(increment.drift, K)[:, :-1], units)
    D = -units * jnp.linalg.solve(balanced.T, slope[:-1, -1] / units)
    P = P.at[:-1, -1].set(D).at[-1, :-1].set(D)
    slope, K = hamiltonian.minimum(P)
    average = slope[-1, -1] / 2

    status = jnp.where((status == 0) & ~jnp.isfinite(average), Status.INVALID_INPUT.value, status)
    status = jnp.where(terms.valid(problem.t0), status, Status.INVALID_INPUT.value)
    return S, D, K[:, :-1], -K[:, -1], average, status.astype(jnp.int32)


@in_plain_mode
def has_root_in_float64(problem: Problem) -> bool:
    """Whether a problem in float32, outside any transformation, would be solved in float64."""
    coefficients = Terms(problem)(problem.t0)
    with jax.enable_x64(True):
        return bool(jax.jit(_root)(*jax.tree.map(lambda x: x.astype(float), coefficients))[2] == 0)


def _root(increment: IncrementMoments, cost: Array) -> tuple[Matrix, Vector, Int[Array, ""]]:
    """The stabilising solution S, the units in which its diagonal is 1, and the status."""
    balance = balance_of(increment, cost)
    last = _newton(increment, cost, stabilising_start(increment, cost, balance), balance.least)
    S, units = last.S, _units_of(last.S, balance.least)
    # Where the root is on the edge of stability, each of Newton's steps gains only a constant
    # factor.
    exists = (
        jnp.all(jnp.isfinite(S)) & (last.slow_steps < 5) & _is_stable(increment, cost, S, units)
    )
    is_precise = last.change <= jnp.finfo(S.dtype).eps ** 0.4
    status = jnp.where(is_precise, Status.OK.value, Status.IMPRECISE.value)
    return S, units, jnp.where(exists, status, Status.NOT_STABILISABLE.value)


def _units_of(S: Matrix, least: Vector) -> Vector:
    """The square roots of the diagonal of S, and `least` where that is more."""
    return jnp.maximum(jnp.sqrt(jnp.abs(diagonal_of(S))), least)


def _in_units(F: Matrix, units: Vector) -> Matrix:
    return F * (units[:, None] / units[None])


def _solve_linearised(
    multiplicative: bool, F: Matrix, units: Vector, jacobian: Linear, b: Matrix
) -> Matrix:
    """Invert X ↦ FᵀX + X F + the terms of the jumps, in the given units. NaN unless F is stable."""
    F, size = _in_units(F, units), jnp.outer(units, units)
    # The shift is the geometric mean of the moduli of F's eigenvalues.
    inverse = lyapunov(-F, jnp.exp(jnp.linalg.slogdet(F)[1] / len(F)))

    def operator(X: Matrix) -> Matrix:
        return jacobian(X * size) / size

    def without_jumps(R: Matrix) -> Matrix:
        return -symmetric(inverse(R))

    def with_jumps(R: Matrix) -> Matrix:
        # GMRES, preconditioned by the Lyapunov solve, on a right side that is scaled to size 1.
        first = without_jumps(R)
        largest = jnp.where(max_abs(first) > 0, max_abs(first), 1)
        preconditioned = lineax.FunctionLinearOperator(
            lambda X: without_jumps(operator(X)), jax.ShapeDtypeStruct(first.shape, first.dtype)
        )
        tolerance = float(jnp.finfo(F.dtype).eps) ** 0.5
        method = lineax.GMRES(tolerance, tolerance, max_steps=4, restart=30)
        return largest * symmetric(method.compute(preconditioned, first / largest, {})[0])

    return size * refine(
        operator, with_jumps if multiplicative else without_jumps, symmetric(b) / size
    )


class _Iterate(NamedTuple):
    """The state of Newton's iteration. The sizes of steps are relative to those of S."""

    steps: Counter
    S: Matrix
    change: Scalar  # the size of the last step
    previous: Scalar  # and of the one before it
    slow_steps: Counter  # how many steps in a row have shrunk, but by less than a factor of 10


def _newton(increment: IncrementMoments, cost: Array, S: Matrix, least: Vector) -> _Iterate:
    """Kleinman's iteration: from any stabilising gain it descends to the stabilising solution."""
    eps = jnp.finfo(S.dtype).eps

    def improve(old: _Iterate) -> _Iterate:
        slope, jacobian, F = jax.linearize(partial(residual, increment, cost), old.S, has_aux=True)
        step = _solve_linearised(
            increment.is_multiplicative, F, _units_of(old.S, least), jacobian, slope
        )
        S = old.S - step
        units = _units_of(S, least)
        change = max_abs(step / jnp.maximum(jnp.outer(units, units), jnp.abs(S)))
        is_slow = (change < old.change) & (change > old.change / 10)
        return _Iterate(
            old.steps + 1, S, change, old.change, jnp.where(is_slow, old.slow_steps + 1, 0)
        )

    def unfinished(now: _Iterate) -> Bool[Array, ""]:
        # Small steps that have stopped shrinking are rounding noise: S is as good as it will get.
        stalled = (now.change >= now.previous) & (now.change < eps**0.4)
        is_moving = (now.change > 10 * eps) & (now.change < jnp.inf) & ~stalled
        return (now.steps == 0) | ((now.steps < 100) & is_moving)

    infinite = jnp.full((), jnp.inf, S.dtype)
    return jax.lax.while_loop(unfinished, improve, _Iterate(0, S, infinite, infinite, 0))


def _is_stable(
    increment: IncrementMoments, cost: Array, S: Matrix, units: Vector
) -> Bool[Array, ""]:
    """Whether S's closed loop is stable in mean square: a positive cost has a positive total."""
    if not increment.is_multiplicative:
        return jnp.array(True)  # Newton's last Lyapunov equation was solved, so F is stable.
    _, jacobian, F = jax.linearize(partial(residual, increment, cost), S, has_aux=True)
    total = _solve_linearised(True, F, units, jacobian, -jnp.diag(units**2))
    return jnp.all(jnp.isfinite(jnp.linalg.cholesky(total)))
