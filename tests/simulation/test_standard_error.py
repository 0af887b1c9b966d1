"""Two standard errors cover the true cost, or else a warning is given."""

import warnings

import jax
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

pytestmark = pytest.mark.slow


def judge(problem, policy, exact, runs=200):
    """For each of many runs, whether it covers the exact cost, and whether it warned."""
    found = []
    for i in range(runs):
        paths = jlqgp.simulate(problem, policy, 1.0, key=jax.random.key(i), dt=0.02)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            covers = abs(paths.expected_cost - exact) < 2 * paths.standard_error
        found.append((covers, len(caught)))
    return np.array(found, bool).T


@pytest.mark.parametrize("x64", [False, True])
def test_multiplicative_noise_up_to_two(x64):
    quiet = []
    with jax.enable_x64(x64):
        for strength in (0.25, 0.5, 0.75, 1.0, 2.0):
            problem = scalar(tf=3.0, noises=[{"state": strength}])
            solution = jlqgp.solve(problem)
            covers, warns = judge(problem, solution, solution.value(0.0, 1.0))
            assert covers.mean() >= 0.9  # as under jit, which cannot warn
            assert warns.mean() > 0.95 if strength == 2 else strength > 0.5 or warns.mean() < 0.1
            quiet += list(covers[~warns])
    assert np.mean(quiet) >= 0.9


def test_a_mean_that_no_sample_comes_near_is_always_in_doubt():
    problem, policy = scalar(tf=3.0, noises=[{"state": 2.0}]), lambda t, x: -x
    covers, warns = judge(problem, policy, (np.exp(6) - 1) / 2, runs=20)
    assert covers.mean() < 0.5
    assert warns.all()
    assert "or more" in repr(jlqgp.simulate(problem, policy, 1.0, key=jax.random.key(0), dt=0.02))


@pytest.mark.parametrize("rate", [1e-3, 0.01, 0.1])
def test_large_jumps_on_either_side_of_being_rare(rate):
    jump = {"H": 10.0, "rate": rate, "mean": 0.0, "variance": 1.0}
    problem, policy = scalar(G=0.3, tf=4.0, additive_jumps=[jump]), lambda t, x: -x
    covers, warns = judge(problem, policy, jlqgp.moments(problem, policy, 1.0).cost)
    assert covers[~warns].mean() >= 0.9
    assert warns.mean() < 0.1


def test_an_ordinary_error_is_that_of_the_textbook():
    paths = jlqgp.simulate(scalar(G=1.0), lambda t, x: -x, 1.0, key=jax.random.key(0), dt=0.1)
    assert_allclose(paths.standard_error, scipy.stats.sem(paths.cost))
