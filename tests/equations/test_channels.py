"""Affine jumps and noises, a discount, and an R2 that is not definite."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests import ito
from tests.support import X0, affine_data, assert_slopes, build, scalar


def portfolio(Sf=2.0, R2=0.0, b=0.4, **more):
    crashes = {"H": 1.0, "rate": 0.5, "mean": -0.2, "variance": 0.01}
    noises = [{"control": 0.3}]
    return scalar(0.05, b, 0.0, R2, Sf, 3.0, noises=noises, control_jumps=[crashes], **more)


@pytest.mark.slow
def test_noise_in_proportion_to_the_state():
    steady = jlqgp.steady_state(scalar(A=0.5, noises=[{"state": 1.2}]))
    assert_allclose(steady.gain, (2.44 + np.sqrt(2.44**2 + 4)) / 2, rtol=1e-12)


@pytest.mark.parametrize(
    ("b", "rtol"), [(0.4, 1e-7), (2.5, 1e-6)], ids=["usual", "S falls by 1e-65"]
)
def test_a_portfolio_has_no_cost_of_control(b, rtol):
    solution, ts = jlqgp.solve(portfolio(b=b)), np.linspace(0, 3, 61)
    premium, risk = b - 0.5 * 0.2, 0.3**2 + 0.5 * (0.01 + 0.2**2)
    assert_allclose(
        solution.S(ts).ravel(), 2 * np.exp((0.1 - premium**2 / risk) * (3 - ts)), rtol=rtol
    )
    assert_allclose(solution.gain(ts), premium / risk, rtol=1e-7)


def test_the_error_tells_when_R_hat_stops_being_definite():
    # With no premium, S decays backward at the discount less 2 A, until R̂ = R2 + risk S is 0.
    with pytest.raises(RuntimeError, match=r"R̂ .* is not positive definite") as error:
        jlqgp.solve(portfolio(R2=-0.1, b=0.1, discount=1.1))
    time = float(re.search(r"t = ([\d.]+)", str(error.value))[1])
    assert time == pytest.approx(3 - np.log(2 * 0.115 / 0.1), abs=1e-4)
    with pytest.raises(RuntimeError, match="not positive definite at t = 3,"):
        jlqgp.solve(portfolio(Sf=0.0))


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(i, marks=pytest.mark.slow) for i in range(1, 4))]
)
def test_the_value_is_the_cost_by_the_moment_equation(seed):
    data = affine_data(seed)
    solution = jlqgp.solve(build(data))
    value = solution.value(data["t0"], X0)
    assert_allclose(value, ito.state_feedback_cost(data, solution.control, X0), rtol=1e-8)
    # No other policy does better.
    assert ito.state_feedback_cost(data, lambda t, x: solution.control(t, 1.01 * x), X0) > value


@pytest.mark.slow
def test_moments_charge_the_discounted_cost_and_leave_the_state_alone():
    data = affine_data(1)

    def policy(t, x):
        return jnp.cos(t) - x @ np.array([[1.0, 0.3], [-0.2, 0.5]])

    found, undiscounted = (
        jlqgp.moments(build(data, discount=rate), policy, X0) for rate in (0.3, 0.0)
    )
    assert_allclose(found.cost, ito.state_feedback_cost(data, policy, X0), rtol=1e-8)
    assert_allclose(found.mean(1.5), undiscounted.mean(1.5), rtol=1e-7)
    assert_allclose(found.covariance(1.5), undiscounted.covariance(1.5), rtol=1e-7)


@pytest.mark.slow
def test_a_discount_that_varies_by_time_and_regime():
    rates = jlqgp.piecewise([1.0], [0.1, 2.0]), None
    problems = [scalar(A=0.3, G=0.5, Sf=1.0, tf=2.0, discount=rate, C0=1.0) for rate in rates]
    regimes = jlqgp.Regimes(problems, [[-1, 1], [2, -2]])
    solution = jlqgp.solve(regimes)
    assert_allclose(
        jlqgp.moments(regimes, solution, 1.0).cost, solution.value(0.0, 1.0)[0], rtol=1e-7
    )
    annuity = jlqgp.solve(scalar(Q2=0.0, tf=2.0, discount=rates[0], C0=1.0, Ef=1.0)).E(0.0)
    assert_allclose(
        annuity, -np.expm1(-0.1) / 0.1 - np.exp(-0.1) * np.expm1(-2) / 2 + np.exp(-2.1), rtol=1e-8
    )


@pytest.mark.slow
def test_a_discount_shifts_A_in_steady_state():
    A, B, Q2, R2 = map(affine_data(0).get, ("A", "B", "Q2", "R2"))
    steady = jlqgp.steady_state(jlqgp.Dynamics(A, B, G=X0), jlqgp.Cost(Q2=Q2, R2=R2, discount=0.4))
    S = scipy.linalg.solve_continuous_are(A - 0.2 * np.eye(2), B, Q2, R2)
    assert_allclose(steady.S, S, rtol=1e-10)
    assert_allclose(steady.value(X0), X0 @ S @ X0 / 2 * (1 + 1 / 0.4), rtol=1e-10)
    assert_allclose(steady.average_cost, 0.4 * steady.E, rtol=1e-12)


@pytest.mark.slow
def test_gradients():
    def outputs(data):
        solution = jlqgp.solve(build(data), rtol=1e-11)
        return solution.value(0.5, X0) + solution.control(1.0, X0)[0]

    assert_slopes(outputs, affine_data(2))


@pytest.mark.slow
def test_a_batch_over_one_amplitude_and_the_discount():
    data, scales = affine_data(3), np.array([0.5, 1.0, 1.5])
    jump, noise = data["affine_jumps"][0], data["noises"][0]
    batch = eqx.tree_at(
        lambda p: (p.dynamics.jumps[0].control, p.dynamics.noises[0].state, p.cost.discount),
        build(data),
        (
            np.multiply.outer(scales, jump["control"]),
            np.multiply.outer(scales, noise["state"]),
            scales,
        ),
    )
    values = jlqgp.solve_batch(batch, ts=[0.25]).value(0.25, X0)
    jump["control"], noise["state"] = 1.5 * jump["control"], 1.5 * noise["state"]
    assert_allclose(values[2], jlqgp.solve(build(data, discount=1.5)).value(0.25, X0), rtol=1e-7)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jlqgp.AffineNoise(), "AffineNoise has no amplitude.*state="),
        (lambda: jlqgp.AffineJump(rate=1.0), "AffineJump has no amplitude"),
        (lambda: jlqgp.AffineJump(state=1.0, rate=-1.0), "AffineJump rate must be at least 0"),
        (lambda: jlqgp.Cost(R2=1.0, discount=-0.1), "discount must be at least 0, got -0.1"),
        (lambda: scalar(discount=[1, 2]), r"discount must have shape \(\)"),
        (
            lambda: scalar(noises=[{"control": [1, 2]}]),
            r"noises\[0\].control \(H2\) must have shape \(1, 1\)",
        ),
        (lambda: scalar(R2=0.0, noises=[{"state": 1.0}]), "R2 must be positive definite"),
        (lambda: jlqgp.Dynamics(0, 1, jumps=jlqgp.AffineNoise(state=1)), "Pass it in noises="),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_traced_discount_that_is_negative_is_named():
    with pytest.raises(Exception, match="discount must be at least 0"):
        jax.jit(lambda rate: jlqgp.solve(portfolio(discount=rate)).S(0.0))(-1.0).item()
