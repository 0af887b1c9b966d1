"""The matrix product and the Cholesky solve, against NumPy and plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.inverse import inverse
from jlqgp._backend.matmul import matmul


@pytest.mark.parametrize(
    "shape", [(3, 1, 4), (2, 3, 5), (9, 30, 10), (5, 70, 11), (60, 50, 51), (2, 0, 3)], ids=str
)
def test_products_and_their_derivatives(shape):
    normal = np.random.default_rng(0).normal
    a, b = normal(size=shape[:2]), normal(size=shape[1:])

    def derivatives(multiply):
        gradient = jax.grad(lambda a, b: jnp.sum(jnp.sin(multiply(a, b))), (0, 1))
        second = jax.grad(lambda *x: sum(jnp.sum(g**2) for g in gradient(*x)), (0, 1))
        pair = jax.vmap(gradient, (0, None))(jnp.stack([a, -2 * a]), b)
        return multiply(a, b), jax.jvp(gradient, (a, b), (a, b)), second(a, b), pair

    got, expected = jax.jit(lambda: (derivatives(matmul), derivatives(jnp.matmul)))()
    assert_allclose(got[0], a @ b, atol=1e-13)
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9, atol=1e-9), got, expected)


@pytest.mark.parametrize("n", [1, 2, 7, 15])
def test_definite_systems_keep_their_digits_and_refuse_others(n):
    normal = np.random.default_rng(n).normal
    turn = np.linalg.qr(normal(size=(n, n)))[0]
    R, x = turn * np.geomspace(1, 1e-9, n) @ turn.T, normal(size=(n, 3))
    solve = jax.jit(lambda R, rhs: jax.jvp(solve_definite, (R, rhs), (R, 3 * rhs)))
    found, slope = solve(R, R @ x)
    # An explicit inverse would be wrong here in the seventh digit.
    assert_allclose(x.T @ R @ found, x.T @ R @ x, atol=1e-11)
    assert_allclose(slope, 2 * x, atol=1e-4)
    assert np.isnan(solve(R - 2 * np.outer(turn[:, 0], turn[:, 0]), x)[0]).any()


@pytest.mark.parametrize("n", [1, 5, 70])
def test_an_inverse_that_needs_pivots_is_accurate_in_any_units(n):
    random = np.random.default_rng(n)
    plain = random.normal(size=(2, n, n))
    plain[:, 0, : n - 1] = 0
    units = 10 ** random.uniform(-20, 20, n)
    scaled = units[:, None] * plain / units
    one, both = inverse(scaled[0], units), jax.vmap(inverse, (0, None))(scaled, units)
    found = np.array([one, *both]) / units[:, None] * units
    assert_allclose(found, np.linalg.inv(plain)[[0, 0, 1]], atol=1e-11)
