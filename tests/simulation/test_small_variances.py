"""The slope in a mark's variance, and in the covariance of the start, at and near 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_mean, build, scalar

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 24)
SPRING = {"A": [[0, 1], [-1, -0.5]], "B": [0, 1], "G": [0, 0.3], "Q2": np.eye(2), "R2": 1, "tf": 2}


def feedback(t, x):
    return -x[-1]


def kicked(variance, rate=1.0, **more):
    return scalar(tf=2.0, additive_jumps=[{"H": 1.0, "rate": rate, "variance": variance} | more])


def run(problem, key=KEY, x0=1.0, **options):
    return jlqgp.simulate(problem, feedback, x0, key=key, **{"dt": 0.02} | options)


@pytest.mark.parametrize("x64", [False, True])
def test_the_slope_in_a_marks_variance_has_the_same_error_all_the_way_to_zero(x64):
    def estimates(variance, key):
        paths = run(kicked(variance), key)
        squared = paths.expect(lambda p: p.final[:, 0] ** 2)
        return jnp.stack([paths.expected_cost, paths.cost.mean(), squared])

    of_cost, of_square = 1 - (1 - np.exp(-4)) / 4, (1 - np.exp(-4)) / 2
    with jax.enable_x64(x64):
        slopes = jax.jit(jax.jacrev(estimates))
        for variance in (0.0, 1e-12, 1e-6, 0.01, 0.5):
            found = np.array([slopes(variance, key) for key in KEYS])
            assert_mean(found, np.array([of_cost, of_cost, of_square]))
            assert found[:, 0].std() < 0.15 * of_cost


def uniform(key, mean, variance):
    return mean + jnp.sqrt(3 * variance) * jax.random.uniform(key, minval=-1)


ZEROS = {
    "a sampler": lambda v: kicked(v, sampler=uniform),
    "a piece": lambda v: kicked(jlqgp.piecewise([1.0], jnp.stack([v, 1.0]))),
    "a function": lambda v: kicked(jlqgp.time_varying(lambda t: v * t), mean=0.0),
    "a rare jump": lambda v: kicked(v, rate=1e-5),
}


@pytest.mark.parametrize("make", ZEROS.values(), ids=ZEROS)
def test_the_slope_in_a_variance_of_zero(make):
    slope = jax.jit(jax.grad(lambda v, key: run(make(v), key, paths=2000).expected_cost))
    found = [slope(0.0, key) for key in KEYS]
    assert_mean(found, jax.grad(lambda v: jlqgp.moments(make(v), feedback, 1.0).cost)(0.0))
    assert np.std(found) < 0.3 * np.mean(found)


@pytest.mark.parametrize("x64", [False, True])
def test_the_slope_in_a_singular_covariance(x64):
    with jax.enable_x64(x64):
        problem, x0 = build(SPRING), [1.0, 0.0]
        slope = jax.jit(jax.grad(lambda C: run(problem, KEY, x0, covariance=C).expected_cost))
        exact = jax.grad(lambda C: jlqgp.moments(problem, feedback, x0, covariance=C).cost)
        for C in (np.zeros((2, 2)), np.ones((2, 2)), np.diag([1.0, 0]), 1e-6 * np.eye(2)):
            assert_allclose(slope(C), exact(C), atol=0.02)


def test_a_chance_follows_the_variance_of_a_start_that_has_none():
    problem = scalar(B=0.0, G=1.0)

    def chance(variance, key):
        paths = run(problem, key, 0.0, covariance=variance, paths=8000, dt=0.5)
        return paths.expect(lambda p: p.final[:, 0] > 1)

    slope = jax.jit(jax.grad(chance))
    assert_mean([slope(0.0, key) for key in KEYS], scipy.stats.norm.pdf(1) / 2)


def test_a_whole_problem_has_every_slope_outside_jit():
    problem = kicked(0.0)
    found = jax.grad(lambda p: run(p, paths=16_000).expected_cost)(problem).dynamics.jumps[0]
    exact = jax.grad(lambda p: jlqgp.moments(p, feedback, 1.0).cost)(problem).dynamics.jumps[0]
    assert_allclose(jax.tree.leaves(found), jax.tree.leaves(exact), rtol=0.1)


def test_what_the_pairs_cannot_give_is_refused():
    spread = jax.jit(jax.grad(lambda v: run(kicked(v), paths=8000).final.var()))
    assert_allclose(spread(0.5), (1 - np.exp(-4)) / 2, rtol=0.15)
    with pytest.raises(Exception, match="variance near 0"):
        spread(0.0).block_until_ready()
    with pytest.raises(Exception, match="no second derivative"):
        jax.hessian(lambda v: run(kicked(v), paths=16).expected_cost)(0.0)
    root = scalar(B=0.0, C0=jlqgp.state_dependent(lambda t, x: jnp.sqrt(x[0])))
    with pytest.raises(RuntimeError, match="nudged"):
        jax.grad(lambda v: run(root, x0=0.0, covariance=v, paths=16).expected_cost)(0.0)


def test_the_nudge_of_a_start_ignores_how_far_the_paths_travel():
    def penalty(variance, key):
        problem = scalar(B=0.0, C=1000.0, G=0.5)
        paths = run(problem, key, 0.0, covariance=variance, dt=0.5)
        return paths.expect(lambda p: 1 - jnp.exp(-((p.final[:, 0] - 1000) ** 2) / 2))

    with jax.enable_x64(False):
        slope = jax.jit(jax.grad(penalty))
        assert_mean([slope(0.0, key) for key in KEYS], 1.25**-1.5 / 2)
