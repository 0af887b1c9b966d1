"""A first S for the algebraic Riccati equation, whose gain is stabilising, in balanced units."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jaxtyping import Array, Float

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.matmul import matmul, matvec
from jlqgp._common.arrays import Counter, Scalar, diagonal_of, max_abs, symmetric
from jlqgp._equations.algebraic import AlgebraicEquation, Squares, Weights
from jlqgp._equations.sizes import fastest_rate, passed_on, positive_or_least, reach_of

from .linearised import Vector

Matrix = Float[Array, "m m"]


class Balance(NamedTuple):
    """Scales that come from the problem, and change with the user's units just as S does."""

    units: Vector  # the state x is measured as units * x
    rates: Vector  # how fast each state is, in those units
    least: Vector  # a low guess at the square root of the diagonal of S


def with_definite_R2(equation: AlgebraicEquation) -> AlgebraicEquation:
    """The equation with a rough guess at R̂ in the place of each R2 that is not positive definite.

    Any definite weight leads to a stabilising gain, which is all that the start is for.
    """
    if not equation.has_noisy_control:
        return equation
    A, _, Q, _, R = _blocks(equation, equation.costs)
    links, z = jnp.abs(A).max(axis=0), A.shape[-1] + 1
    rate = positive_or_least(fastest_rate(links)[None])[0]
    S = passed_on(jnp.abs(diagonal_of(Q)).max(axis=0) / rate, reach_of(links, rate) ** 2)
    guess = jnp.abs(diagonal_of(R)) + matvec(equation.squares()[..., z:].mT, positive_or_least(S))
    guess = jax.vmap(jnp.diag)(jax.vmap(positive_or_least)(guess))
    # An R2 that is definite only by rounding counts as singular.
    margin = jnp.finfo(R.dtype).eps ** 0.5 * guess
    is_definite = jnp.all(jnp.isfinite(jnp.linalg.cholesky(R - margin)), axis=(1, 2), keepdims=True)
    costs = equation.costs.at[:, z:, z:].set(jnp.where(is_definite, R, guess))
    return dataclasses.replace(equation, costs=costs)


def balance_of(equation: AlgebraicEquation) -> Balance:
    """Units in which each row of the Hamiltonian matrix is about as large as its column.

    One set of units serves all regimes, so each entry is the greatest of any regime.
    """
    A, B, Q, cross, R = _blocks(equation, equation.costs)
    solve = jax.vmap(solve_definite)
    shift, G = solve(R, cross), jnp.abs(matmul(B, solve(R, B.mT))).max(axis=0)
    A = (jnp.abs(A) + jnp.abs(matmul(B, shift))).max(axis=0)
    Q = (jnp.abs(Q) + jnp.abs(matmul(cross.mT, shift))).max(axis=0)

    def hamiltonian(A: Matrix) -> Array:
        return jnp.block([[A, G], [Q, A.T]])

    def rate_of(A: Matrix) -> Scalar:
        rate = fastest_rate(hamiltonian(A))
        return jnp.where(rate > 0, rate, 1)

    A += jnp.sqrt(equation.squares()[..., : len(A)].max(axis=0) * rate_of(A))
    rate = rate_of(A)
    least = passed_on(jnp.sqrt(diagonal_of(Q) / rate), reach_of(A, rate))

    def row_and_column(units: Vector) -> tuple[Vector, Vector]:
        across, down = units[:, None], units[None]
        balanced = A * (across / down)
        return (balanced + G * across * down).sum(1), (balanced + Q / across / down).sum(0)

    def sweep(_: Counter, units: Vector) -> Vector:
        """Osborne's iteration, which discounts tiny entries. It is damped, as all move at once."""
        row, column = row_and_column(units)
        factor = jnp.sqrt(jnp.sqrt(column / row))  # several times faster than a power
        return units * jnp.where((row > 0) & (column > 0), factor, 1)

    units = jax.lax.fori_loop(0, 40, sweep, _least_squares_units(hamiltonian(A)))
    rates = jnp.maximum(*row_and_column(units))
    # A state that costs nothing has an S of zero, or else is unstable and gets it from Newton's
    # steps.
    least = jnp.where(least > 0, least, jnp.minimum(positive_or_least(least).min(), units.min()))
    least = jnp.maximum(least, jnp.finfo(units.dtype).eps * units)
    return Balance(units, jnp.where(rates > 0, rates, rate), least)


def _least_squares_units(H: Float[Array, "2*m 2*m"]) -> Vector:
    """Ward's scaling: units that bring the logarithms of H's entries nearest to one common value.

    It is the same in any of the user's units, and takes one solve. Osborne's iteration alone would
    need thousands of sweeps for a long chain of states.
    """
    m, present = len(H) // 2, (H > 0).astype(H.dtype)
    logs = jnp.log(jnp.where(H > 0, H, 1))

    def folded(x: Array) -> Array:
        """A costate's unit is the inverse of its state's."""
        return x[:m] - x[m:]

    laplacian = jnp.diag(present.sum(0) + present.sum(1)) - present - present.T
    surplus = folded(present.sum(0) - present.sum(1))[:, None]
    # The unknowns are the logarithms of the units, and the common value. The small diagonal settles
    # those that no entry depends on.
    normal = jnp.block(
        [[folded(folded(laplacian).T), surplus], [surplus.T, present.sum()[None, None]]]
    )
    right = jnp.append(folded(logs.sum(0) - logs.sum(1)), logs.sum())
    return jnp.exp(jnp.linalg.solve(normal + 1e-5 * jnp.eye(m + 1), right)[:m])


def stabilising_start(equation: AlgebraicEquation, balance: Balance) -> Squares:
    """An S whose gain is stabilising, if any gain is.

    Without coupling it is the solution itself. With it, it comes from a problem with a definite Q2.
    Each round adds what the channels and the other regimes cost at the last S to the weights, and
    solves without them, until the gain stabilises the whole system.
    """

    def uncoupled(costs: Weights) -> Squares:
        solve = functools.partial(_by_sign_function, units=balance.units)
        return jax.vmap(solve)(*_blocks(equation, costs))

    if not equation.is_coupled:
        return uncoupled(equation.costs)
    *_, cross, R = _blocks(equation, equation.costs)
    margin, m = jnp.diag(balance.rates * balance.units**2), len(balance.units)
    Q = matmul(cross.mT, jax.vmap(solve_definite)(R, cross)) + margin
    definite = dataclasses.replace(equation, costs=equation.costs.at[:, :m, :m].set(Q))

    def improve(carry: tuple[Counter, Squares, Array]) -> tuple[Counter, Squares, Array]:
        count, last, _ = carry
        S = uncoupled(definite.costs + equation.coupling(last))
        # S is a Lyapunov function of its own closed loop once the residual is within the margin.
        slack = jnp.linalg.cholesky(0.9 * margin - definite.residual(S)[0])
        root = jnp.sqrt(diagonal_of(S))
        change = max_abs((S - last) / (root[:, :, None] * root[:, None, :]))
        settled = change <= jnp.finfo(S.dtype).eps ** 0.5
        return count + 1, S, jnp.all(jnp.isfinite(slack)) | settled | ~jnp.all(jnp.isfinite(S))

    def unfinished(carry: tuple[Counter, Squares, Array]) -> Array:
        count, _, done = carry
        return (count < 10_000) & ~done

    _, S, _ = jax.lax.while_loop(unfinished, improve, (0, jnp.zeros_like(Q), jnp.array(False)))
    return S


def _blocks(equation: AlgebraicEquation, costs: Weights) -> tuple[Array, ...]:
    """A, B, Q, the cross weight and R of each regime."""
    drift = equation.damped_drifts
    x, u = slice(drift.shape[1]), slice(drift.shape[1] + 1, None)
    return drift[..., x], drift[..., u], costs[:, x, x], costs[:, u, x], costs[:, u, u]


def _by_sign_function(
    A: Matrix, B: Array, Q: Matrix, cross: Array, R: Array, units: Vector
) -> Matrix:
    """The stabilising solution without coupling, from the sign of the Hamiltonian matrix."""
    m, eps = len(A), jnp.finfo(A.dtype).eps
    # Completing the square in u removes the cross weight.
    shift, G = solve_definite(R, cross), matmul(B, solve_definite(R, B.T))
    A, Q = A - matmul(B, shift), Q - matmul(cross.T, shift)

    def in_units(Z: Array, units: Vector) -> Array:
        both = jnp.concatenate([units, 1 / units])
        return Z * both[:, None] / both[None]

    def improve(carry: tuple[Counter, Array, Scalar]) -> tuple[Counter, Array, Scalar]:
        count, Z, _ = carry
        # Newton's iteration for the sign function, scaled by the determinant to converge sooner.
        factors = jsl.lu_factor(Z)
        size = jnp.exp(jnp.mean(jnp.log(jnp.abs(jnp.diag(factors[0])))))
        new = (Z / size + size * jsl.lu_solve(factors, jnp.eye(2 * m))) / 2
        return count + 1, new, max_abs(new - Z) / max_abs(new)

    def unfinished(carry: tuple[Counter, Array, Scalar]) -> Array:
        count, _, change = carry
        return (count < 100) & (change > eps**0.75) & (change < jnp.inf)

    start = (0, in_units(jnp.block([[A, -G], [-Q, -A.T]]), units), jnp.ones((), A.dtype))
    _, Z, _ = jax.lax.while_loop(unfinished, improve, start)
    # A large S would be lost to rounding below. The sign's upper right block is twice the closed
    # loop's Gramian, whose inverse bounds S, so it gives units in which S is not large.
    gramian = jnp.abs(diagonal_of(Z[:m, m:]))
    change = jnp.where(gramian > 0, jnp.clip(gramian, eps**2, 1) ** -0.5, 1)

    def read(_: Counter, carry: tuple[Vector, Matrix]) -> tuple[Vector, Matrix]:
        change = carry[0]
        # The stable subspace, spanned by (I, S), is the null space of sign + I.
        shifted = in_units(Z, change) + jnp.eye(2 * m)
        q, r = jnp.linalg.qr(shifted[:, m:])
        S = -symmetric(jsl.solve_triangular(r, matmul(q.T, shifted[:, :m])))
        # For a stable state that the control barely reaches, that bound is so loose that S is lost
        # for being small. The next reading is in units that suit this one.
        closer = jnp.clip(change * jnp.sqrt(jnp.abs(diagonal_of(S)) + eps), 1, change)
        return closer, S * jnp.outer(units * change, units * change)

    return jax.lax.fori_loop(0, 3, read, (change, jnp.zeros_like(A)))[1]
