"""The stationary law, against SciPy's Lyapunov solver, closed forms and long horizons."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_slopes, build, forward_moments, random_data, scalar

slow = pytest.mark.slow


def plant(m):
    data = {k: v for k, v in random_data(m, m).items() if not k.endswith("jumps")}
    S = scipy.linalg.solve_continuous_are(data["A"], data["B"], np.eye(m), np.eye(2))
    return data, data["B"].T @ S


@pytest.mark.parametrize("m", [3, pytest.param(12, marks=slow)])
def test_against_scipys_lyapunov_solver(m):
    data, K = plant(m)
    found = jlqgp.steady_moments(build(data), lambda t, x: 0.5 - K @ x)
    F = data["A"] - data["B"] @ K
    mean = -np.linalg.solve(F, data["C"] + data["B"] @ [0.5, 0.5])
    C = scipy.linalg.solve_continuous_lyapunov(F, -data["G"] @ data["G"].T)
    u = 0.5 - K @ mean
    form = data["Q2"] + K.T @ data["R2"] @ K - data["C2"] @ K
    of_mean = mean @ data["Q2"] @ mean + u @ data["R2"] @ u + mean @ data["C2"] @ u
    cost = (np.sum(form * C) + of_mean) / 2 + data["Q1"] @ mean + data["R1"] @ u + data["C0"]
    assert_allclose(found.mean, mean, rtol=1e-9)
    assert_allclose(found.covariance, C, rtol=0, atol=1e-9 * np.abs(C).max())
    assert_allclose(found.average_cost, cost, rtol=1e-9)


@slow
def test_jumps_of_every_kind_against_a_long_horizon():
    data = random_data(1)
    steady = jlqgp.steady_state(build(data))
    found = jlqgp.steady_moments(build(data), steady)
    ends = (
        forward_moments(data | {"tf": tf}, lambda t, x: steady.control(x), [0, 0])
        for tf in (40, 41)
    )
    (_, _, earlier), (mean, covariance, later) = ends
    assert_allclose(found.mean, mean, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-6)
    assert_allclose([found.average_cost, steady.average_cost], later - earlier, rtol=1e-6)


@slow
@pytest.mark.parametrize("m", [2, 9])
def test_gradients_reach_the_plant_and_the_gain(m):
    data, K = plant(m)

    def measure(given):
        problem = build(data, A=given["A"], G=given["G"], C=given["C"])
        found = jlqgp.steady_moments(problem, lambda t, x: -given["K"] @ x)
        return found.average_cost + found.covariance[0, 1]

    assert_slopes(measure, {"K": K} | {name: data[name] for name in "AGC"}, 1e-4, 1e-6)


@slow
def test_the_hessian_in_a_gain():
    def cost(k):  # (1 + k²) / 4k
        return jlqgp.steady_moments(scalar(G=1.0), lambda t, x: -k * x).average_cost

    assert_allclose(jax.jit(jax.hessian(cost))(2.0), 1 / 16, rtol=1e-9)


@slow
def test_a_regime_that_is_unstable_alone_and_its_rate():
    def find(leaving):
        regimes = [scalar(A=-1.0, C=1.0, G=0.5), scalar(A=0.5, C=-2.0, G=0.5)]
        problem = jlqgp.Regimes(regimes, jnp.array([[-0.5, 0.5], [leaving, -leaving]]))
        return jlqgp.steady_moments(problem, lambda t, x, regime: 0 * x, throw=False)

    def by_hand(leaving):
        flows = np.array([[-0.5, leaving], [0.5, -leaving]])
        p, A, C = np.array([leaving, 0.5]) / (leaving + 0.5), np.diag([-1, 0.5]), np.array([1, -2])
        means = -np.linalg.solve(A + flows, C * p)
        seconds = -np.linalg.solve(2 * A + flows, 2 * C * means + 0.25 * p)
        return means.sum(), seconds.sum() - means.sum() ** 2, seconds.sum() / 2

    found = find(3.0)
    assert_allclose([found.mean[0], found.covariance[0, 0], found.average_cost], by_hand(3.0))
    slope = jax.jit(jax.grad(lambda leaving: find(leaving).average_cost))(3.0)
    assert_allclose(slope, (by_hand(3.0001)[2] - by_hand(2.9999)[2]) / 2e-4, rtol=1e-6)
    assert find(1.0).status == jlqgp.Status.UNSTABLE  # though its mean would settle


@slow
def test_a_chain_that_ends_in_one_of_two_classes():
    def cost(rate, regime):
        generator = jnp.array([[-1 - rate, rate, 0, 1], [0, -1, 1, 0], [0, 3, -3, 0], [0, 0, 0, 0]])
        problem = jlqgp.Regimes([scalar(C0=C0) for C0 in (9.0, 4.0, 8.0, 1.0)], generator)
        return jlqgp.steady_moments(problem, lambda t, x, regime: -x, regime=regime).average_cost

    # The pair costs 5, and from regime 0 it is reached with the chance rate / (1 + rate).
    assert_allclose([cost(3.0, regime) for regime in range(4)], [4, 5, 5, 1], rtol=1e-12)
    assert_allclose(jax.jit(jax.grad(cost))(3.0, 0), 4 / 16, rtol=1e-12)


@slow
def test_a_filter_on_another_plant_against_the_joint_lyapunov_equation():
    steady = jlqgp.steady_state(scalar(A=0.5, G=1.0), sensor=jlqgp.Sensor(1.0, 0.25))
    K, L = steady.gain.item(), steady.filter_gain.item()
    F = np.array([[0.7, -K], [L, 0.5 - K - L]])
    C = scipy.linalg.solve_continuous_lyapunov(F, -np.diag([1, 0.25 * L**2]))
    found = jlqgp.steady_moments(scalar(A=0.7, G=1.0), steady)
    assert_allclose(found.covariance, C[:1, :1], rtol=1e-9)
    assert_allclose(found.average_cost, (C[0, 0] + K**2 * C[1, 1]) / 2, rtol=1e-9)


@slow
def test_far_from_the_origin_and_in_odd_units_in_float32():
    with jax.enable_x64(False):
        room = scalar(G=0.05, x_ref=293.0)
        found = jlqgp.steady_moments(room, jlqgp.steady_state(room))
        assert_allclose([found.average_cost, found.covariance.item()], 0.00125, rtol=1e-4)
        spring = build({"A": [[0, 1e4], [-1e-4, -1]], "B": [0, 1], "G": [0, 1], "R2": 1, "tf": 1})
        found = jlqgp.steady_moments(spring, lambda t, x: 0 * x[0])
        assert_allclose(np.diag(found.covariance), [0.5e8, 0.5], rtol=1e-4)


@slow
@pytest.mark.parametrize(
    ("problem", "policy", "error", "message"),
    [
        (scalar(G=1.0), lambda t, x: 0.1 * x, RuntimeError, "not stable in mean square"),
        (scalar(G=1.0), lambda t, x: 0.0 * x, RuntimeError, "not stable in mean square"),
        (scalar(noises=[{"state": 1.5}]), lambda t, x: -x, RuntimeError, "not stable in mean"),
        (
            build({"A": [[0.3, 1.1], [-0.7, -0.3]], "B": [0, 1], "G": [0, 1], "R2": 1, "tf": 1}),
            lambda t, x: 0 * x[0],
            RuntimeError,
            "not stable in mean square|edge of stability",
        ),
        (scalar(G=1.0), lambda t, x: -(1 + t) * x, ValueError, "not constant in time"),
        (scalar(G=1.0), lambda t, x: -jnp.clip(x, -1, 1), ValueError, "not affine"),
        (scalar(C=jlqgp.time_varying(jnp.sin)), lambda t, x: -x, ValueError, "C varies with time"),
    ],
)
def test_what_has_no_stationary_law_is_refused(problem, policy, error, message):
    with pytest.raises(error, match=message):
        jlqgp.steady_moments(problem, policy)
