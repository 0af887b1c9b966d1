"""The steady state of regimes, of affine channels, and of an R2 that is not definite."""

import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests.support import X0, affine_data, assert_estimates, assert_slopes, build, scalar

pytestmark = pytest.mark.slow


def switching(members, rates, **changes):
    return jlqgp.Regimes(
        [build(data, **changes) for data in members], rates - np.eye(len(members)) * rates.sum(1)
    )


@pytest.mark.parametrize("discount", [0.0, 0.3])
def test_regimes_are_the_limit_of_long_horizons(discount):
    members = [affine_data(0), affine_data(2) | {"B": np.zeros((2, 2))}]
    regimes = switching(members, np.array([[0, 0.5], [4.0, 0]]), tf=200.0, discount=discount)
    steady, long = jlqgp.steady_state(regimes, regime=1), jlqgp.solve(regimes)
    assert_allclose(steady.S, long.S(1), rtol=1e-6)
    assert_allclose(steady.D, long.D(1), rtol=1e-6)
    assert_allclose(steady.control([X0, 2 * X0]), long.control(1, [X0, 2 * X0]), rtol=1e-6)
    if discount:
        assert_allclose(steady.value(X0), long.value(1, X0), rtol=1e-6)
        assert_allclose(steady.average_cost, discount * long.E(1)[1], rtol=1e-6)
    else:
        assert_allclose(steady.average_cost, (long.E(1) - long.E(51)) / 50, rtol=1e-6)
        assert np.isinf(steady.E).all()


def machine(A=0.5, failure=1.0, repair=2.0):
    return jlqgp.Regimes(
        [scalar(A, B, G=1.0, C=0.5, tf=4.0) for B in (1.0, 0.0)],
        [[-failure, failure], [repair, -repair]],
    )


def test_a_machine_that_is_down_too_long_is_refused():
    # While it is down, the mean square grows at the rate 2 A, which the repair must beat.
    assert jlqgp.steady_state(machine(repair=1.001)).ok
    with pytest.raises(RuntimeError, match=r"No stabilising solution.*in mean square"):
        jlqgp.steady_state(machine(repair=0.999))


@pytest.mark.parametrize("rate", [1e3, 1e7])
def test_fast_switching_averages_the_regimes(rate):
    # The control acts half of the time: 0 = 2 A S + 1 − S² / 2.
    S = jlqgp.steady_state(machine(-0.5, rate, rate)).S
    assert_allclose(S, np.sqrt(3) - 1, rtol=3 / rate)


def test_a_discount_is_not_lost_beside_fast_switches():
    problem = scalar(0.5, 1.0, G=1.0, C=0.5, tf=4.0, discount=1e-9)
    regimes = jlqgp.Regimes([problem, problem], [[-1e8, 1e8], [2e8, -2e8]])
    # With no discount, S = φ and D = φ / √5, so the cost per unit of time is known.
    S = (1 + np.sqrt(5)) / 2
    D = S * 0.5 / (S - 0.5)
    steady = jlqgp.steady_state(regimes)
    assert_allclose(steady.D, D, rtol=1e-8)
    assert_allclose(1e-9 * steady.E, S / 2 + 0.5 * D - D**2 / 2, rtol=1e-8)


def test_a_chain_that_may_end_in_either_of_two_regimes():
    problems = [scalar(C0=cost) for cost in (100.0, 1.0, 5.0)]
    regimes = jlqgp.Regimes(problems, [[-4, 3, 1], [0, 0, 0], [0, 0, 0]])
    averages = [jlqgp.steady_state(regimes, regime=i).average_cost for i in range(3)]
    assert_allclose(averages, [2, 1, 5], rtol=1e-12)


def test_many_states_in_two_like_regimes():
    data = {k: v for k, v in affine_data(0, 24, 24).items() if k in ("A", "B", "Q2", "R2", "tf")}
    steady = jlqgp.steady_state(switching([data, data], np.array([[0, 3.0], [5.0, 0]])))
    assert_allclose(
        steady.S[1],
        scipy.linalg.solve_continuous_are(*map(data.get, ("A", "B", "Q2", "R2"))),
        atol=1e-9,
    )


def test_it_is_a_policy_and_a_control_variate():
    regimes = machine(A=0.1)
    steady = jlqgp.steady_state(regimes)
    paths = jlqgp.simulate(
        regimes, steady, 1.0, key=jax.random.key(0), paths=4000, dt=0.02, control_variate=steady
    )
    assert_estimates(paths, jlqgp.moments(regimes, steady, 1.0).cost)
    assert paths.standard_error < paths.cost.std() / 4000**0.5 / 2


@pytest.mark.parametrize("R2", [0.0, -0.01, 1e-30, 0.5])
def test_noise_on_the_control_stands_in_for_R2(R2):
    # 0 = 2 A S + 1 − S² / (R2 + S / 4)
    steady = jlqgp.steady_state(scalar(A=1.0, R2=R2, noises=[{"control": 0.5}]))
    assert_allclose(steady.S, max(np.roots([-0.5, 2 * R2 + 0.25, R2])), rtol=1e-12)


def test_an_R2_that_the_noise_cannot_make_up_for():
    with pytest.raises(RuntimeError, match=r"R̂ .* must be positive definite"):
        jlqgp.steady_state(scalar(A=1.0, R2=-0.1, noises=[{"control": 0.5}]))


def test_gradients():
    def outputs(p):
        members = [
            p["member"],
            {k: v for k, v in affine_data(2).items() if k not in ("noises", "affine_jumps")},
        ]
        steady = jlqgp.steady_state(switching(members, p["rates"] * (1 - np.eye(2))))
        return steady.average_cost + steady.value(X0)[1] + steady.control(X0)[0, 1]

    assert_slopes(outputs, {"member": affine_data(0), "rates": np.array([[1, 0.5], [2.0, 1]])})
