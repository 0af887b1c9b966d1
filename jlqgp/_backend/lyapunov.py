"""Lyapunov equations by matrix products, iterative refinement, and implicit differentiation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Inexact

from jlqgp._common.arrays import Counter, max_abs

from .matmul import matmul

Linear = Callable[[Array], Array]


def lyapunov(
    M: Inexact[Array, "*batch m m"], shift: Array
) -> Callable[[Inexact[Array, "*batch m m"]], Inexact[Array, "*batch m m"]]:
    """A function from R to the X with MᵀX + X M = R.

    It returns NaN unless M's eigenvalues have positive real parts. This is Smith's doubling method,
    which unlike a Schur form runs on every backend. It is quickest with `shift` at the geometric
    middle of the spectrum.
    """
    eye, info = jnp.eye(M.shape[-1], dtype=M.dtype), jnp.finfo(M.dtype)
    W = jnp.linalg.inv(M + shift * eye)

    def unfinished(carry: tuple[Counter, Array, Array]) -> Array:
        doublings, T, _ = carry
        return (doublings < info.nmant - 2) & (max_abs(T) > info.eps) & (max_abs(T) < jnp.inf)

    def double(carry: tuple[Counter, Array, Array]) -> tuple[Counter, Array, Array]:
        doublings, T, X = carry
        return doublings + 1, matmul(T, T), X + matmul(T.mT, matmul(X, T))

    def solve(R: Array) -> Array:
        # The Cayley transform T = I − 2 shift W turns the equation into X = first + TᵀX T. Each
        # doubling then sums twice as many terms of that series.
        first = 2 * shift * matmul(W.mT, matmul(R, W))
        _, T, X = jax.lax.while_loop(unfinished, double, (0, eye - 2 * shift * W, first))
        return jnp.where(max_abs(T) <= info.eps, X, jnp.nan)

    return solve


def refine(operator: Linear, approximate_inverse: Linear, b: Array) -> Array:
    """Solve `operator(x) = b` by iterative refinement; NaN if that does not converge."""
    eps = jnp.finfo(b.dtype).eps

    def unfinished(carry: tuple[Counter, Array, Array, Array]) -> Array:
        count, x, change, previous = carry
        # Small steps that have stopped shrinking are rounding noise: x is as good as it will get.
        stalled = (change >= previous) & (change < eps**0.4 * max_abs(x))
        return (count == 0) | ((count < 200) & (change > eps**0.75 * max_abs(x)) & ~stalled)

    def improve(carry: tuple[Counter, Array, Array, Array]) -> tuple[Counter, Array, Array, Array]:
        count, x, change, _ = carry
        step = approximate_inverse(b - operator(x))
        return count + 1, x + step, max_abs(step), change

    infinite = jnp.full((), jnp.inf, b.dtype)
    _, x, change, _ = jax.lax.while_loop(
        unfinished, improve, (0, jnp.zeros_like(b), infinite, infinite)
    )
    return jnp.where(change <= eps**0.4 * max_abs(x), x, jnp.nan)


def with_implicit_derivative(
    residual: Linear,
    root: Array,
    solve: Callable[[Linear, Array], Array],
    transposed_solve: Callable[[Linear, Array], Array],
) -> Array:
    """`root`, with the derivatives that keep `residual` zero, by the implicit function theorem.

    `solve(jacobian, b)` inverts the residual's Jacobian, and `transposed_solve` its transpose.
    """
    return jax.lax.custom_root(
        residual,
        jax.lax.stop_gradient(root),
        lambda _, found: found,
        lambda jacobian, b: jax.lax.custom_linear_solve(jacobian, b, solve, transposed_solve),
    )
