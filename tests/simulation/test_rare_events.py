"""Rare jumps and switches: their part of a mean, and the slope in a rate that is near 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from tests.support import assert_mean, scalar

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 32)


def feedback(t, x, regime=0):
    return -x


def kicked(rate, size=1.0, tf=2.0):
    return scalar(G=0.3, tf=tf, additive_jumps=[{"H": size, "rate": rate}])


def run(problem, key=KEY, x0=1.0, **options):
    return jlqgp.simulate(problem, feedback, x0, key=key, **{"dt": 0.04} | options)


def exact_cost(problem):
    return jlqgp.moments(problem, feedback, 1.0).cost


@pytest.mark.parametrize("x64", [False, True])
def test_two_errors_cover_the_cost_of_a_rare_large_jump(x64):
    with jax.enable_x64(x64):
        problem = kicked(1e-4, 100.0, tf=4.0)
        samples = [run(problem, jax.random.key(i)) for i in range(100)]
        costs, errors = np.array([(p.expected_cost, p.standard_error) for p in samples]).T
    assert_mean(costs, 2.417)
    assert np.mean(np.abs(costs - 2.417) < 2 * errors) >= 0.9
    assert errors.mean() < 0.3  # a plain sample's true error is 2.9


def test_the_paths_stay_a_plain_sample_and_every_estimate_counts_the_jump():
    problem, options = kicked(1e-7, 100.0), {"paths": 4000, "ts": [2.0]}
    paths = run(problem, **options)
    assert_array_equal(paths.x, run(kicked(0.0, 100.0), **options).x)
    # Each of the 500 tilted paths has the weight of one jump with a chance of 1 / e.
    tolerance = 4 * np.sqrt((np.e - 1) / 500)
    assert_allclose(paths.expect(lambda p: p.jumps), 2e-7, rtol=tolerance)
    assert_allclose(paths.expect(lambda p: p.x[:, 0] > 10), 2e-7, rtol=tolerance)
    # The worst 4e-7 of all paths are those with the jump, and as many without. A jump at the time
    # 2 − s costs about 5000 (1 − e⁻²ˢ).
    assert_allclose(paths.cvar(1 - 4e-7), 5000 * (1 - (1 - np.exp(-4)) / 4) / 2, rtol=tolerance)


def test_jit_vmap_and_the_chunks_change_nothing():
    rates = jnp.array([0.0, 1e-3, 1.0])
    estimate = jax.jit(jax.vmap(lambda rate: run(kicked(rate, 10.0), paths=300)))(rates)
    for i, rate in enumerate(rates):
        alone = run(kicked(rate, 10.0), paths=300, memory=4e5)
        assert_allclose(estimate.cost[i], alone.cost, rtol=1e-9)
        assert_allclose(estimate.expected_cost[i], alone.expected_cost, rtol=1e-9)
        assert_allclose(estimate.standard_error[i], alone.standard_error, rtol=1e-9)


def test_a_rare_regime_and_a_jump_that_is_rare_because_its_regime_is_brief():
    calm, storm = scalar(G=0.3, tf=2.0), scalar(G=0.3, tf=2.0, C0=1e5)
    brief = kicked(0.05, 300.0)
    for regimes in (
        jlqgp.Regimes([calm, storm], [[-1e-5, 1e-5], [0, 0]]),
        jlqgp.Regimes([calm, brief], [[-1, 1], [100, -100]]),
    ):
        paths, exact = run(regimes, paths=16_000), exact_cost(regimes)
        assert exact > 3 * exact_cost(calm)
        assert abs(paths.expected_cost - exact) < 4 * paths.standard_error < 0.5 * exact


def test_an_event_that_cannot_happen_moves_no_path():
    # A queue is served only while it has a customer, and its cost is not defined below 0.
    served = jlqgp.state_dependent(lambda t, x: jnp.where(x[0] > 0.5, 1.0, 0.0))
    jumps = [{"H": 1.0, "rate": 1e-4}, {"H": -1.0, "rate": served}]
    wait = jlqgp.state_dependent(lambda t, x: jnp.sqrt(x[0]))
    paths = run(scalar(B=0.0, Q2=0.0, R2=1e-9, C0=wait, additive_jumps=jumps), x0=0.0, paths=4000)
    assert abs(paths.expected_cost - 1e-4 / np.e) < 4 * paths.standard_error < 0.5e-4


@pytest.mark.parametrize("x64", [False, True])
def test_the_slope_in_a_rate_has_the_same_error_all_the_way_to_zero(x64):
    with jax.enable_x64(x64):

        def estimates(rate, key):
            paths = run(kicked(rate), key)
            return jnp.stack([paths.expected_cost, paths.cost.mean(), paths.jumps.mean()])

        slopes, exact = jax.jit(jax.jacrev(estimates)), jax.grad(lambda r: exact_cost(kicked(r)))
        for rate in (0.0, 1e-12, 1e-6, 1e-2):
            found = np.array([slopes(rate, key) for key in KEYS])
            assert_mean(found, np.array([exact(rate), exact(rate), 2]))
            assert found[:, 0].std() < 0.25 * exact(rate)
        value = jax.value_and_grad(lambda rate: run(kicked(rate)).expected_cost)(0.0)[0]
        assert_allclose(value, run(kicked(0.0)).expected_cost, rtol=1e-6)


ZEROS = {
    "a piece": lambda r: kicked(jlqgp.piecewise([1.0], jnp.stack([r, 2.0]))),
    "a function": lambda r: kicked(jlqgp.time_varying(lambda t: r * t)),
    "a generator": lambda r: jlqgp.Regimes(
        [kicked(1.0), scalar(C=2.0, tf=2.0)], jnp.array([[-r, r], [1, -1]])
    ),
}


@pytest.mark.parametrize("make", ZEROS.values(), ids=ZEROS)
def test_the_slope_in_a_rate_of_zero(make):
    slope = jax.jit(jax.grad(lambda r, key: run(make(r), key, paths=4000).expected_cost))
    found = [slope(0.0, key) for key in KEYS]
    assert_mean(found, jax.grad(lambda r: exact_cost(make(r)))(0.0))
    assert np.std(found) < 0.3 * np.mean(found)


def test_the_slope_in_a_factor_of_zero_on_a_rate_that_depends_on_the_state():
    def count(factor, key):
        rate = jlqgp.state_dependent(lambda t, x: factor * x[0] ** 2)
        return run(kicked(rate), key).jumps.mean()

    # With no jump the cost is the integral of x², and so is the slope of the count.
    slope = jax.jit(jax.grad(count))
    assert_mean([slope(0.0, key) for key in KEYS], exact_cost(kicked(0.0)))


def test_the_second_derivative_in_a_rate_of_zero():
    curvature = jax.jit(jax.hessian(lambda r, key: run(kicked(r), key, paths=4000).expected_cost))
    # The mean is linear in the rate, by 1 − e⁻ᵗ, and the variance has no curvature.
    assert_mean([curvature(0.0, key) for key in KEYS], 1 + 4 * np.exp(-2) - np.exp(-4))


def test_a_hazard_that_is_zero_near_the_start_and_rare_further_on():
    def estimate(level, key):
        rate = jlqgp.state_dependent(lambda t, x: jnp.where(x[0] > 5, level, 0.0))
        problem = scalar(B=0.0, C=10.0, additive_jumps=[{"H": 0.0, "rate": rate}])
        return run(problem, key, 0.0, dt=0.01).expect(lambda p: p.jumps[:, 0])

    both = jax.jit(jax.value_and_grad(estimate))
    found = np.array([both(1e-6, key) for key in KEYS])
    assert_mean(found, np.array([0.5e-6, 0.5]))
    assert np.all(found.std(axis=0) < 0.3 * found.mean(axis=0))


def test_a_rare_switch_behind_one_that_is_merely_unlikely():
    problems = [scalar(G=0.3, C0=fine) for fine in (0.0, 0.0, 1e6)]
    chain = jlqgp.Regimes(problems, [[-0.05, 0.05, 0], [0, -1e-3, 1e-3], [0, 0, 0]])
    samples = [run(chain, key, paths=4000) for key in KEYS]
    costs, errors = np.array([(p.expected_cost, p.standard_error) for p in samples]).T
    assert np.mean(np.abs(costs - exact_cost(chain)) < 2 * errors) >= 0.85
    assert errors.mean() < 0.3 * exact_cost(chain)
