"""The linear equations of a steady state: FᵀX + X F, and any coupling, equal to a given matrix."""

from functools import partial

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import lineax
from jaxtyping import Array, Float

from jlqgp._backend.lyapunov import Linear, lyapunov, refine, with_implicit_derivative
from jlqgp._backend.matmul import matmul
from jlqgp._common.arrays import max_abs, symmetric
from jlqgp._equations.algebraic import Squares

Vector = Float[Array, " m"]
_MOST_FACTORED = 1024  # unknowns up to which the equations of several regimes are solved directly


def in_units(F: Squares, units: Vector) -> Squares:
    return F * (units[:, None] / units[None])


def solve_linearised(
    is_coupled: bool, F: Squares, units: Vector, operator: Linear, b: Squares
) -> Squares:
    """The X with `operator(X) = b`, found in these units. Uncoupled, it needs a stable F."""
    F, size = in_units(F, units), jnp.outer(units, units)

    def scaled(X: Squares) -> Squares:
        return operator(X * size) / size

    # The shift is the geometric mean of the moduli of F's eigenvalues.
    shift = jnp.exp(jnp.linalg.slogdet(F)[1] / len(units))[:, None, None]
    if len(F) > 1 and F.size <= _MOST_FACTORED:
        inverse = _by_factoring(scaled, F, shift)
    else:
        solve = lyapunov(-F, shift)
        inverse = lambda R: -symmetric(solve(R))  # noqa: E731
        inverse = partial(_by_gmres, scaled, inverse) if is_coupled else inverse
    return size * refine(scaled, inverse, symmetric(b) / size)


def _by_factoring(operator: Linear, like: Squares, rate: Array) -> Linear:
    """The inverse by LU factors. Unlike GMRES, it is not slowed by a fast switching of regimes."""

    def column(unit: Squares) -> Array:
        # The operator sees only the symmetric part, so the other gets an equation of its own.
        return (operator(symmetric(unit)) + rate * (unit - unit.mT)).ravel()

    factors = jsl.lu_factor(jax.vmap(column, 0, 1)(jnp.eye(like.size).reshape(-1, *like.shape)))
    return lambda R: symmetric(jsl.lu_solve(factors, R.ravel()).reshape(R.shape))


def _by_gmres(operator: Linear, uncoupled_inverse: Linear, R: Squares) -> Squares:
    """GMRES, preconditioned by the Lyapunov solve, on a right side that is scaled to size 1."""
    first = uncoupled_inverse(R)
    largest = jnp.where(max_abs(first) > 0, max_abs(first), 1)
    preconditioned = lineax.FunctionLinearOperator(
        lambda X: uncoupled_inverse(operator(X)), jax.ShapeDtypeStruct(first.shape, first.dtype)
    )
    tolerance = float(jnp.finfo(R.dtype).eps) ** 0.5
    method = lineax.GMRES(tolerance, tolerance, max_steps=4, restart=30)
    return largest * symmetric(method.compute(preconditioned, first / largest, {})[0])


def as_root(
    residual: Linear, root: Squares, is_coupled: bool, F: Squares, units: Vector
) -> Squares:
    """The root of the residual, with its derivative. The residual's Jacobian is close to F's."""
    solve, (F, units) = partial(solve_linearised, is_coupled), jax.lax.stop_gradient((F, units))
    return with_implicit_derivative(
        residual, root, partial(solve, F, units), partial(solve, F.mT, 1 / units)
    )


def solve_lyapunov(
    F: Float[Array, "m m"], Q: Float[Array, "m m"], units: Vector
) -> Float[Array, "m m"]:
    """The X with FᵀX + X F + Q = 0, for a stable F. Its entries are about as large as `units`²."""

    def operator(F: Array, X: Squares) -> Squares:
        return 2 * symmetric(matmul(symmetric(X), F))

    fixed, source, units = jax.lax.stop_gradient((F[None], Q[None], units))
    root = solve_linearised(False, fixed, units, partial(operator, fixed), -source)
    return as_root(lambda X: operator(F, X) + symmetric(Q), root, False, fixed, units)[0]
