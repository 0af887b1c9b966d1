import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import X0, build, forward_moments, random_data, scalar


def affine(t, x):
    return x @ jnp.array([[-1.0, 0.3], [0.2, -0.5]]) * t + jnp.array([0.2, -0.1])


@pytest.mark.parametrize("seed", range(2))
def test_any_affine_policy_against_scipy(seed):
    data = random_data(seed)
    result = jlqgp.moments(build(data), affine, X0)
    mean, covariance, cost = forward_moments(data, jax.jit(affine), X0)
    assert_allclose(result.mean(1.75), mean, rtol=1e-7)
    assert_allclose(result.covariance(1.75), covariance, rtol=1e-7)
    assert_allclose(result.cost, cost, rtol=1e-8)


@pytest.mark.slow
def test_the_optimal_policy_from_a_random_start():
    problem, spread = build(random_data(0)), np.array([[0.5, 0.1], [0.1, 0.2]])
    sol = jlqgp.solve(problem)
    cost = jlqgp.moments(problem, sol, X0, covariance=spread, ts=[1.0]).cost
    assert_allclose(cost, sol.value(0.25, X0) + np.sum(sol.S(0.25) * spread) / 2, rtol=1e-8)


def decay(t, x):
    return -x


@pytest.mark.parametrize("A", [0.0, -1e6], ids=["plain", "stiff"])
@pytest.mark.slow
def test_a_large_mean_costs_the_variance_no_digits(A):
    result, rate = jlqgp.moments(scalar(A=A, C=1e8, G=1.0), decay, 1e8), 1 - A
    assert_allclose(result.covariance(1.0), -np.expm1(-2 * rate) / (2 * rate), rtol=1e-6)


@pytest.mark.slow
def test_the_optimal_gain_is_a_stationary_point():
    def cost(factor):
        # With Sf = 1 the optimal gain is 1 at every time.
        return jlqgp.moments(scalar(Sf=1.0, G=0.5), lambda t, x: -factor * x, 1.0).cost

    slope = jax.jit(jax.grad(cost))
    assert abs(slope(1.0)) < 1e-8
    assert slope(0.9) < -0.01 < 0.01 < slope(1.1)


def test_what_has_no_exact_moments_is_refused():
    with pytest.raises(ValueError, match="not affine"):
        jlqgp.moments(scalar(), lambda t, x: jnp.clip(-x, -5, 5), 1.0)
    with pytest.raises(ValueError, match=r"A depends on the state.*simulate"):
        jlqgp.moments(scalar(A=jlqgp.state_dependent(lambda t, x: x)), decay, 1.0)
    with pytest.raises(ValueError, match="covariance must be positive semidefinite"):
        jlqgp.moments(scalar(), decay, 1.0, covariance=-1.0)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
@pytest.mark.slow
def test_a_policy_that_is_not_affine_is_caught_in_any_units(unit):
    """It is affine at the end of the horizon, and far from the start, which is zero."""

    def policy(unit, t, x):
        return (1 - t > 0.3) * unit * jnp.clip(-x / unit, -1, 1)

    with pytest.raises(ValueError, match="not affine"):
        jlqgp.moments(scalar(G=unit), jax.tree_util.Partial(policy, unit), 0.0)
