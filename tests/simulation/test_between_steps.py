"""Bands of states and smooth pulses that a path passes in less than a default step."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_mean, scalar

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
PLACES = np.random.default_rng(0).uniform(0.2, 1.8, 4)


def rest(t, x):
    return 0 * x


def band(place, width, t, x):
    return jnp.where(jnp.abs(x[0] - place) < width / 2, 1 / width, 0.0)


def bell(place, width, t, x):
    return jnp.exp(-(((t - place) / width) ** 2)) / (width * np.pi**0.5)


@pytest.mark.parametrize("x64", [False, True])
def test_a_band_in_which_jumps_happen_and_time_costs(x64):
    with jax.enable_x64(x64):
        for place, width in zip(PLACES, (0.05, 0.05, 0.005, 0.001), strict=True):
            inside = jlqgp.state_dependent(eqx.Partial(band, place, width))
            jumps = [{"H": 0.0, "rate": inside}]
            problem = scalar(C=1.0, Q2=0.0, C0=inside, tf=2.0, additive_jumps=jumps)
            paths = jlqgp.simulate(problem, rest, 0.0, key=KEY, paths=4000)
            assert_mean(paths.jumps, 1.0)
            assert_allclose(paths.expected_cost, 1.0, rtol=0.01)


def test_a_band_that_the_paths_reach_at_different_times():
    jumps = [{"H": 0.0, "rate": jlqgp.state_dependent(eqx.Partial(band, 1.0, 0.005))}]
    problem = scalar(C=1.0, tf=2.0, additive_jumps=jumps)
    assert_mean(jlqgp.simulate(problem, rest, 0.0, covariance=0.04, key=KEY, paths=4000).jumps, 1)


def test_a_smooth_pulse_in_the_policy():
    for place, width in zip(PLACES, (1e-2, 1e-3, 2e-4, 2e-4), strict=True):
        policy = eqx.Partial(bell, place, width)
        paths = jlqgp.simulate(scalar(tf=2.0), policy, 0.0, key=KEY, paths=2)
        assert_allclose(paths.final, 1.0, rtol=1e-3)
