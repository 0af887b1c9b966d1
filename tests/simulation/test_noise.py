"""Noise that multiplies the state or the control, and discounted paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import X0, affine_data, assert_estimates, assert_mean, build, scalar

KEY = jax.random.key(0)


def test_geometric_brownian_motion_is_lognormal():
    problem = scalar(A=0.1, Q2=0.0, Df=1.0, noises=[{"state": 0.5}, {"control": 0.3}], discount=0.4)
    paths = jlqgp.simulate(problem, lambda t, x: -x, 1.0, key=KEY, paths=20_000, dt=0.02)
    logs, variance = np.log(paths.final[:, 0]), 0.5**2 + 0.3**2
    centred = logs - (0.1 - 1 - variance / 2)
    assert_mean(np.column_stack([centred, centred**2, centred**3]), [0, variance, 0])
    rate = 2 * (0.1 - 1) + variance - 0.4  # of the discounted mean square
    assert_estimates(paths, np.expm1(rate) / rate / 2 + np.exp(0.1 - 1 - 0.4))


@pytest.mark.slow
def test_the_cost_is_the_value_with_and_without_the_variate():
    problem = build(affine_data(0))
    solution = jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, solution, X0, key=KEY, paths=20_000, control_variate=solution)
    assert_mean(paths.cost, solution.value(0.25, X0))
    assert_estimates(paths, solution.value(0.25, X0))
    assert paths.standard_error < paths.cost.std() / 20_000**0.5 / 4


@pytest.mark.slow
def test_weak_order_two_for_channels_that_do_not_commute():
    noises = [{"state": [[0, 1], [0, 0]]}, {"control": [0, 1], "additive": [0.3, 0]}]
    data = {
        "A": np.zeros((2, 2)),
        "B": [0, 0],
        "G": [0.5, -0.5],
        "R2": 1e-12,
        "Sf": np.eye(2),
        "tf": 1.0,
    }
    problem = build(data, noises=noises)

    def policy(t, x):
        return 1.2 * x[0]

    exact = jlqgp.moments(problem, policy, X0).cost
    coarse, fine = (
        jlqgp.simulate(problem, policy, X0, key=KEY, paths=2_000_000, dt=dt)
        for dt in (1 / 2, 1 / 4)
    )
    errors = exact - np.array([coarse.expected_cost, fine.expected_cost])
    assert errors[0] > 12 * fine.standard_error
    assert abs(errors[1]) < errors[0] / 3 + 2 * fine.standard_error


@pytest.mark.slow
def test_the_steps_follow_noise_that_is_faster_than_the_drift():
    # It turns the state round at random, and the drift undoes what that adds to the radius.
    turning = build(
        {"A": -2 * np.eye(2), "B": [0, 0], "R2": 1.0, "Sf": np.eye(2), "tf": 3.0},
        noises=[{"state": [[0, 2], [-2, 0]]}],
    )
    paths = jlqgp.simulate(turning, lambda t, x: 0.0, X0, key=KEY, paths=2000, steps=1)
    assert_allclose(paths.expected_cost, X0 @ X0 / 2, rtol=0.03)


@pytest.mark.slow
def test_the_gradient_is_that_of_the_exact_cost():
    def problem(p):
        jump = {
            "state": p[0],
            "control": 0.2,
            "additive": p[1],
            "rate": 1.0,
            "mean": 0.5,
            "variance": 0.2,
        }
        return scalar(
            Sf=1.0, noises=[{"state": p[2], "control": p[3]}], affine_jumps=[jump], discount=p[4]
        )

    def policy(t, x):
        return 0.3 - 0.8 * x

    def simulated(p, key):
        return jlqgp.simulate(problem(p), policy, 1.0, key=key, paths=2000, dt=0.02).expected_cost

    p, slope = jnp.array([-0.3, 0.4, 0.5, 0.4, 0.6]), jax.jit(jax.grad(simulated))
    exact = jax.grad(lambda p: jlqgp.moments(problem(p), policy, 1.0).cost)(p)
    assert_mean([slope(p, key) for key in jax.random.split(KEY, 20)], exact)


@pytest.mark.slow
def test_scattered_starts_depend_on_the_key_and_the_path_alone():
    data = {"A": np.zeros((2, 2)), "B": [0, 0], "R2": 1.0, "tf": 1.0}
    singular = np.array([[4.0, 2.0], [2.0, 1.0]])
    few, many = (
        jlqgp.simulate(
            build(data), lambda t, x: 0.0, X0, covariance=singular, key=KEY, paths=paths, dt=1.0
        ).final
        for paths in (240, 4800)
    )
    assert_allclose(few, many[:240])
    assert_allclose(many[:, 0] - X0[0], 2 * (many[:, 1] - X0[1]), atol=1e-12)
    assert_mean((many - X0) ** 2, [4, 1])
