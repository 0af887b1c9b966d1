"""Times far from zero, where float32 is coarse: at 86400 its numbers are 1/128 apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

DAY = 86400.0


@pytest.fixture(autouse=True)
def float32():
    with jax.enable_x64(False):
        yield


def at_16_hz(values):
    return jlqgp.piecewise(DAY + np.arange(1, 160) / 16, values)


def adding_up(Q2, tf=DAY + 10, t0=DAY):
    """A problem whose S is the integral of Q2, and whose cost from x = 1 is half of that."""
    return scalar(B=0.0, Q2=Q2, t0=t0, tf=tf)


@pytest.mark.parametrize(
    "values", [np.arange(160) < 80, np.arange(160) % 2], ids=["half", "every other"]
)
def test_distinct_breaks_stay_where_they_are(values):
    assert_allclose(jlqgp.solve(adding_up(at_16_hz(values))).S(DAY), 5, rtol=5e-5)


@pytest.mark.slow
def test_the_gain_the_moments_and_the_paths_see_the_same_pieces():
    prices = 1.0 + np.arange(160) % 2
    problem = scalar(R2=at_16_hz(prices), G=1.0, t0=DAY, tf=DAY + 10)
    solution, starts = jlqgp.solve(problem), DAY + np.arange(160) / 16
    assert_allclose(solution.gain(starts).ravel() * prices, solution.S(starts).ravel(), rtol=1e-6)
    assert_allclose(jlqgp.moments(problem, solution, 1.0).cost, solution.value(DAY, 1.0), rtol=1e-4)
    idle, key = adding_up(at_16_hz(prices)), jax.random.key(0)
    assert_allclose(jlqgp.simulate(idle, lambda t, x: 0 * x, 1.0, key=key).cost, 7.5, rtol=1e-5)


@pytest.mark.slow
def test_a_function_is_called_on_the_right_side_of_its_breaks():
    def pulse(t):
        return jnp.where((t >= DAY + 1) & (t < DAY + 1.125), 8.0, 0.0)

    Q2 = jlqgp.time_varying(pulse, breaks=[DAY + 1, DAY + 1.125])
    assert_allclose(jlqgp.solve(adding_up(Q2)).S(DAY), 1, rtol=1e-4)


@pytest.mark.slow
def test_a_time_that_was_not_stored_is_not_taken_for_its_neighbour():
    solution = jlqgp.solve(adding_up(1.0), ts=[DAY + 1])
    with pytest.raises(ValueError, match="not among the times"):
        solution.S(DAY + 1.0625)


def test_times_that_float32_cannot_hold_are_refused():
    with pytest.raises(ValueError, match=r"precision of float32 .* horizon of 0.1 .*enable_x64"):
        adding_up(1.0, tf=DAY + 0.1)
    with pytest.raises(ValueError, match=r"precision of float32 .* piece from 86401 to 86401.002"):
        jlqgp.piecewise([DAY + 1, DAY + 1.002], [0, 500, 0])
    assert jlqgp.piecewise([DAY + 1, DAY + 1.002], [0, 1, 2])(DAY + 2) == 2


@pytest.mark.slow
def test_a_pulse_that_is_too_short_for_the_horizon_is_refused():
    problem = adding_up(jlqgp.piecewise([1, 1.01], [0, 100, 0]), tf=DAY, t0=0.0)
    with pytest.raises(RuntimeError, match=r"precision .* pulse"):
        jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, lambda t, x: 0 * x, 1.0, key=jax.random.key(0), throw=False)
    assert paths.status == jlqgp.Status.IMPRECISE
    with jax.enable_x64(True):
        problem = adding_up(jlqgp.piecewise([1, 1.01], [0, 100, 0]), tf=DAY, t0=0.0)
        assert_allclose(jlqgp.solve(problem).S(0), 1, rtol=1e-7)
