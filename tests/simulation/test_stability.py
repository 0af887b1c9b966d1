"""A fixed step that is too long for some paths is reported, however few they are."""

import jax
import numpy as np
import pytest

import jlqgp
from jlqgp import Status
from tests.support import assert_mean, scalar

pytestmark = pytest.mark.slow


def no_control(t, x, regime=0):
    return 0.0


def with_a_fast_regime(rate, enters, leaves, tf):
    problems = [scalar(A=A, G=0.3, tf=tf) for A in (-1.0, -rate)]
    return jlqgp.Regimes(problems, [[-enters, enters], [leaves, -leaves]])


def run(problem, seed, dt, paths=1000):
    key = jax.random.key(seed)
    return jlqgp.simulate(problem, no_control, 1.0, key=key, dt=dt, paths=paths, throw=False)


@pytest.mark.parametrize(
    "regimes",
    [(110.0, 0.01, 0.0, 2.0), (150.0, 1e-4, 10.0, 100.0)],
    ids=["entered for good", "left within a few steps"],
)
def test_a_rare_regime_that_is_too_fast(regimes):
    problem = with_a_fast_regime(*regimes)
    assert {int(run(problem, seed, 0.02).status) for seed in range(20)} == {Status.STEP_TOO_LONG}


def test_a_rare_regime_that_is_just_slow_enough():
    problem = with_a_fast_regime(90.0, 0.01, 0.0, 2.0)
    assert_mean(run(problem, 0, 0.02).cost, jlqgp.moments(problem, no_control, 1.0).cost)


def test_a_multiplicative_noise_that_would_throw_paths_across_zero():
    problem = scalar(A=-1.0, C=1.0, noises=[{"state": 2.5}], tf=2.0)
    assert run(problem, 0, 0.25).status == Status.STEP_TOO_LONG
    assert run(problem, 0, 0.05).ok


def test_a_noise_that_turns_the_state_is_judged_in_any_units():
    def status(noise, unit):
        turn = jlqgp.AffineNoise(state=noise * np.array([[0, unit], [-1 / unit, 0]]))
        dynamics = jlqgp.Dynamics(A=-np.eye(2), B=[0, 1], noises=[turn])
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(R2=1.0), tf=1.0)
        options = {"key": jax.random.key(0), "paths": 50, "dt": 0.25, "throw": False}
        return jlqgp.simulate(problem, no_control, [0.0, 1.0], **options).status

    for unit in (1e-3, 1.0, 1e3):
        assert (status(1.5, unit), status(2.5, unit)) == (Status.OK, Status.STEP_TOO_LONG)


@pytest.mark.parametrize(("dt", "x64"), [(None, False), (0.01, False), (1e-3, True)])
def test_the_fast_start_of_a_filter_with_a_vague_prior_is_resolved(dt, x64):
    def simulated(prior):
        dynamics = jlqgp.Dynamics(A=[[0, 1], [0, 0]], B=[0, 1], G=[0, 0.4])
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(2), R2=0.3), tf=6.0)
        start = {"x0": [1.0, 0.0], "covariance": prior * np.eye(2)}
        design = jlqgp.output_feedback(problem, jlqgp.Sensor([[1, 0]], 0.02), **start)
        options = {"key": jax.random.key(0), "dt": dt, "paths": 4000}
        return jlqgp.simulate(problem, design, **start, **options).cost, design.cost

    with jax.enable_x64(x64):
        assert_mean(simulated(1e4)[0], 11_577)
        assert_mean(*simulated(30.0))
        if x64:
            assert_mean(*simulated(1e8))
        else:
            with pytest.raises(RuntimeError, match="vague prior"):
                simulated(1e8)
