"""The steady state with a sensor."""

import control
import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests import ito
from tests.support import affine_data, assert_estimates, assert_slopes, build, relative, scalar

SENSOR = np.array([[1.0, 0.4], [0.0, 1.0]]), np.array([[0.05, 0.02], [0.02, 0.3]])


def doyle(q, output=(1, 0), **more):
    dynamics = jlqgp.Dynamics([[1, 1], [0, 1]], [0, 1], G=np.sqrt(q) * np.ones(2))
    cost = jlqgp.Cost(Q2=q * np.ones((2, 2)), R2=1.0, **more)
    return jlqgp.steady_state(dynamics, cost, sensor=jlqgp.Sensor(output, 1.0))


def test_doyles_example():
    for q in (0.01, 60.0, 1000.0):
        steady = doyle(q)
        assert_allclose([steady.gain[0], steady.filter_gain[:, 0]], 2 + np.sqrt(4 + q), rtol=1e-10)
    assert_allclose(steady.average_cost, 179_777.23, rtol=3e-8)


def test_an_unstable_mode_that_the_sensor_cannot_see():
    with pytest.raises(RuntimeError, match=r"Sensor output cannot see.*Add a row"):
        doyle(1.0, output=(0, 1))


@pytest.mark.slow
def test_against_python_control_and_scipy():
    A, B, G, Q2, R2 = map(affine_data(3, 5, 2).get, ("A", "B", "G", "Q2", "R2"))
    Cy, V = np.random.default_rng(0).normal(size=(2, 5)), SENSOR[1]
    dynamics = jlqgp.Dynamics(A, B, G=G, jumps=jlqgp.AdditiveJump(np.ones(5), 0.5, 1.0, 0.2))
    steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=Q2, R2=R2), sensor=jlqgp.Sensor(Cy, V))
    noise = G @ G.T + 0.6 * np.ones((5, 5))
    assert relative(steady.filter_gain, control.lqe(A, np.eye(5), Cy, noise, V)[0]) < 1e-8
    assert (
        relative(steady.error_covariance, scipy.linalg.solve_continuous_are(A.T, Cy.T, noise, V))
        < 1e-8
    )


@pytest.mark.slow
def test_a_discounted_value_is_the_cost_of_a_long_horizon():
    problem = scalar(A=0.5, C=1.0, G=1.0, tf=40.0, discount=0.6)
    steady = jlqgp.steady_state(problem, sensor=jlqgp.Sensor(1.0, 0.2))
    exact = jlqgp.moments(problem, steady, 2.0, covariance=steady.error_covariance).cost
    assert_allclose(steady.value(2.0), exact, rtol=1e-7)
    paths = jlqgp.simulate(
        problem,
        steady,
        2.0,
        covariance=steady.error_covariance,
        key=jax.random.key(0),
        paths=8000,
        dt=0.02,
    )
    assert_estimates(paths, exact)


@pytest.mark.slow
def test_with_multiplicative_channels_both_gains_are_stationary():
    data = affine_data(0) | {"discount": 0.0}
    steady = jlqgp.steady_state(build(data), sensor=jlqgp.Sensor(*SENSOR))
    best = np.append(ito.feedback_matrix(steady.control, 2), steady.filter_gain)

    def cost(gains):
        return ito.average_cost(
            data, ito.filtered_loop(data, SENSOR, gains[:6].reshape(2, 3), gains[6:].reshape(2, 2))
        )

    assert_allclose(steady.average_cost, cost(best), rtol=1e-10)
    ahead, behind = (
        np.array([cost(best + h * move) for move in np.eye(10)]) for h in (1e-4, -1e-4)
    )
    assert np.all(np.minimum(ahead, behind) > cost(best))
    assert_allclose((ahead - behind) / 2e-4, 0, atol=1e-6)


@pytest.mark.slow
def test_noise_that_runs_away_where_the_sensor_cannot_see():
    # The second state decays on average, but its mean square grows unless the control holds it.
    noise = jlqgp.AffineNoise(state=np.diag([0, 1.0]))
    dynamics = jlqgp.Dynamics(-0.1 * np.eye(2), np.eye(2), G=np.eye(2), noises=noise)
    cost = jlqgp.Cost(Q2=np.eye(2), R2=np.eye(2))
    assert jlqgp.steady_state(dynamics, cost, sensor=jlqgp.Sensor([0, 1], 1.0)).ok
    with pytest.raises(RuntimeError, match=r"do not settle.*in mean square"):
        jlqgp.steady_state(dynamics, cost, sensor=jlqgp.Sensor([1, 0], 1.0))

    # With no additive noise at all, the sensor's own noise sustains the error.
    calm = jlqgp.Dynamics(-0.1 * np.eye(2), np.eye(2), G=np.zeros((2, 2)), noises=noise)
    found, faint = (
        jlqgp.steady_state(each, cost, sensor=jlqgp.Sensor([0, 1], 1.0))
        for each in (calm, eqx.tree_at(lambda d: d.G, calm, 1e-6 * dynamics.G))
    )
    assert found.average_cost > 0.1
    assert_allclose(found.filter_gain, faint.filter_gain, atol=1e-8)


@pytest.mark.slow
def test_gradients_reach_the_sensor():
    def outputs(p):
        problem = scalar(A=p["A"], G=1.0, C=0.3, noises=[p["noise"]])
        steady = jlqgp.steady_state(problem, sensor=jlqgp.Sensor(p["output"], p["V"]))
        return steady.average_cost + steady.gain[0, 0] + steady.filter_gain[0, 0]

    values = {
        "A": 0.2,
        "output": 1.5,
        "V": 0.3,
        "noise": {"state": 0.5, "control": 0.3, "additive": 0.2},
    }
    assert_slopes(outputs, jax.tree.map(np.array, values))


@pytest.mark.parametrize(
    ("problem", "output", "message"),
    [
        (scalar(), jlqgp.piecewise([1], [1, 2]), "Sensor output varies with time.*output_feedback"),
        (scalar(discount=0.1, noises=[{"state": 1.0}]), 1.0, "does not support a sensor with both"),
        (jlqgp.Regimes([scalar()], 0.0), 1.0, "not supported with Regimes"),
    ],
)
def test_what_is_not_supported_is_refused(problem, output, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.steady_state(problem, sensor=jlqgp.Sensor(output, 1.0))
