import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jlqgp
from tests.support import X0, assert_mean, build, random_data, scalar

GENERATOR = np.array([[-1.0, 1.0], [2.5, -2.5]])


def switching(generator=GENERATOR):
    return jlqgp.Regimes([scalar(A=1.0, B=0.0), scalar(A=-1.0, Q2=3.0)], generator)


def by_scipy(generator):
    def slope(_, S):
        return np.array([2, -2]) * S + [1, 3] - [0, 1] * S**2 + generator @ S

    return solve_ivp(slope, (0, 1), np.zeros(2), "Radau", rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("speed", [1.0, pytest.param(1e4, marks=pytest.mark.slow)])
def test_against_scipy(speed):
    S = jlqgp.solve(switching(speed * GENERATOR)).S(0)
    assert_allclose(S.ravel(), by_scipy(speed * GENERATOR), rtol=1e-7)


@pytest.mark.slow
def test_gradient_of_a_switching_rate():
    def S(speed):
        return jlqgp.solve(switching(speed * GENERATOR)).S(0)[0, 0, 0]

    expected = (by_scipy(1.001 * GENERATOR) - by_scipy(0.999 * GENERATOR))[0] / 0.002
    assert_allclose(jax.jit(jax.grad(S))(1.0), expected, rtol=1e-5)


@pytest.mark.slow
def test_value_moments_and_paths_agree():
    regime = 1
    calm = {
        k: v for k, v in random_data(3).items() if k not in ("G", "state_jumps", "control_jumps")
    }
    generator = jlqgp.piecewise([1.0], [GENERATOR, 2 * GENERATOR])
    problem = jlqgp.Regimes([build(random_data(1)), build(calm)], generator)
    sol = jlqgp.solve(problem)
    exact = jlqgp.moments(problem, sol, X0, regime=regime)
    paths = jlqgp.simulate(
        problem, sol, X0, key=jax.random.key(0), paths=10_000, regime=regime, ts=[1.0]
    )
    assert_allclose(exact.cost, sol.value(0.25, X0)[regime], rtol=1e-7)
    assert_mean(paths.cost, exact.cost)
    assert_mean(paths.x[:, 0], exact.mean(1.0))
    assert_mean((paths.x[:, 0] - exact.mean(1.0)) ** 2, np.diag(exact.covariance(1.0)))
    assert_mean(paths.regime[:, 0], scipy.linalg.expm(0.75 * GENERATOR)[regime, 1])


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        ([[-1, 1], [1, 0]], r"row of generator must sum to 0, got sums \[0., 1.\].*diagonal"),
        ([[1, -1], [1, -1]], "at least 0 off its diagonal"),
        (np.zeros((3, 3)), r"generator must have shape \(2, 2\)"),
    ],
)
def test_bad_generators(generator, message):
    with pytest.raises(ValueError, match=message):
        switching(generator)


def test_regimes_must_match():
    with pytest.raises(ValueError, match="same t0 and tf"):
        jlqgp.Regimes([scalar(), scalar(tf=2.0)], GENERATOR)
    with pytest.raises(ValueError, match=r"same \(states, controls\)"):
        jlqgp.Regimes([scalar(), build(random_data(0), t0=0.0, tf=1.0)], GENERATOR)
