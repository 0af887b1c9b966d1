"""A filter and a regulator over a finite horizon."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jlqgp
from tests import ito
from tests.support import X0, affine_data, assert_estimates, assert_slopes, build, relative, scalar

SENSOR = np.array([[1.0, 0.4]]), np.array([[0.05]])
P0 = np.array([[0.3, 0.1], [0.1, 0.2]])


def additive(data):
    """The problem without what multiplies the state or the control."""
    jump = {k: v for k, v in data["affine_jumps"][0].items() if k not in ("state", "control")}
    return data | {"affine_jumps": [jump], "noises": data["noises"][2:]}


def designed(data, sensor=SENSOR, **options):
    return jlqgp.output_feedback(build(data), jlqgp.Sensor(*sensor), X0, covariance=P0, **options)


def gains_of(regulator, filtered=None):
    def gains(t):
        U = ito.feedback_matrix(lambda x: regulator.control(t, x), 2)
        return U, np.asarray((filtered or regulator).filter_gain(t))

    return gains


@pytest.mark.slow
def test_with_additive_noise_the_gains_are_those_of_kalman_and_of_solve():
    data, (Cy, V), ts = additive(affine_data(0)), SENSOR, np.array([0.25, 0.4, 1.0, 1.75])
    controller, (drift, channels, *_) = designed(data), ito.matrices(data)
    A, noise = drift[:, :2], sum(H @ H.T for H in channels)

    def riccati(t, flat):
        P = flat.reshape(2, 2)
        return (A @ P + P @ A.T + noise - P @ Cy.T @ Cy @ P / V).ravel()

    P = solve_ivp(
        riccati, ts[[0, -1]], P0.ravel(), "DOP853", ts, rtol=1e-13, atol=1e-15
    ).y.T.reshape(-1, 2, 2)
    assert relative(controller.error_covariance(ts), P) < 1e-8
    assert relative(controller.filter_gain(ts), P @ Cy.T / V) < 1e-8
    assert relative(controller.gain(ts), jlqgp.solve(build(data)).gain(ts)) < 1e-8
    exact = ito.output_feedback_cost(data, SENSOR, gains_of(controller), X0, P0)
    assert_allclose(controller.cost, exact, rtol=1e-8)


@pytest.mark.slow
def test_it_tends_to_solve_from_above_as_the_sensor_improves():
    problem = scalar(A=0.5, G=1.0, Sf=1.0)
    least = jlqgp.moments(problem, jlqgp.solve(problem), 1.0, covariance=1.0).cost
    sensors = [jlqgp.Sensor(1.0, V) for V in (1e-4, 1e-6, 1e-8, 1e-10)]
    excess = np.array(
        [jlqgp.output_feedback(problem, s, 1.0, covariance=1.0).cost - least for s in sensors]
    )
    assert excess[-1] > 0
    assert_allclose(excess[:-1] / excess[1:], 10, rtol=0.05)  # as the root of the noise


@pytest.mark.slow
def test_with_multiplicative_channels_both_gains_are_stationary():
    data = affine_data(1)
    controller = designed(data)

    def cost(gains):
        return ito.output_feedback_cost(data, SENSOR, gains, X0, P0)

    best, rng = gains_of(controller), np.random.default_rng(0)
    assert_allclose(controller.cost, cost(best), rtol=1e-8)
    assert (
        cost(gains_of(jlqgp.solve(build(data)), designed(additive(data)))) > controller.cost + 1e-3
    )
    for which, shape in enumerate([(2, 3), (2, 1)]):
        level, trend = 1e-3 * rng.normal(size=(2, *shape))

        def moved(t, sign, which=which, level=level, trend=trend):
            return [
                g + sign * (level + t * trend) if i == which else g for i, g in enumerate(best(t))
            ]

        ahead, behind = (cost(lambda t, sign=sign: moved(t, sign)) - cost(best) for sign in (1, -1))
        # At a stationary point, all of the change is of second order.
        assert abs(ahead - behind) < 0.01 * (ahead + behind)


@pytest.mark.slow
def test_it_is_a_policy_for_moments_and_simulate():
    data = affine_data(1)
    problem, controller = build(data), designed(data)
    assert_allclose(
        jlqgp.moments(problem, controller, X0, covariance=P0).cost, controller.cost, rtol=1e-7
    )
    paths = jlqgp.simulate(
        problem,
        controller,
        X0,
        covariance=P0,
        key=jax.random.key(0),
        paths=30_000,
        dt=0.01,
        ts=[1.0],
    )
    assert_estimates(paths, controller.cost)
    squares = np.asarray(paths.x - paths.memory)[:, 0] ** 2
    errors = np.abs(squares.mean(0) - np.diag(controller.error_covariance(1.0)))
    assert np.all(errors < 4 * squares.std(0) / len(squares) ** 0.5)


@pytest.mark.slow
def test_a_sensor_that_varies_far_from_time_zero_and_a_held_control():
    t0 = 1000.0
    sensor = jlqgp.Sensor(jlqgp.time_varying(jnp.cos), jlqgp.piecewise([t0 + 0.6], [0.05, 1.0]))
    problem = scalar(
        A=jlqgp.interpolated([t0, t0 + 1], [1.0, -1.0]), G=1.0, Sf=3.0, t0=t0, tf=t0 + 1
    )
    controller = jlqgp.output_feedback(problem, sensor, 1.0)
    before, after = controller.filter_gain(t0 + np.array([0.6 - 1e-9, 0.6])).ravel()
    assert_allclose(before / after, 20, rtol=1e-6)
    held = jlqgp.moments(problem, controller, 1.0, hold=0.25).cost
    assert held > 1.01 * controller.cost
    paths = jlqgp.simulate(
        problem, controller, 1.0, key=jax.random.key(0), paths=400_000, hold=0.25, dt=0.01
    )
    assert_estimates(paths, held)


@pytest.mark.slow
@pytest.mark.parametrize(
    "noises", [[], [{"state": 0.5, "control": 0.4}]], ids=["additive", "multiplicative"]
)
def test_gradients_reach_the_sensor(noises):
    def outputs(p):
        problem = scalar(
            A=p["A"], G=1.0, C=0.3, Sf=1.0, tf=p["tf"], discount=p["discount"], noises=p["noises"]
        )
        sensor = jlqgp.Sensor(p["output"], p["V"])
        found = jlqgp.output_feedback(
            problem, sensor, p["x0"], covariance=p["P0"], rtol=1e-11, max_steps=128
        )
        return found.cost + found.gain(0.3)[0, 0] + found.filter_gain(0.6)[0, 0]

    values = {"A": 0.5, "tf": 1.0, "discount": 0.2, "output": 1.5, "V": 0.3, "x0": 1.0, "P0": 0.5}
    assert_slopes(outputs, jax.tree.map(np.array, values | {"noises": noises}))


@pytest.mark.slow
def test_a_gradient_passes_from_a_design_into_a_solve_and_a_simulation():
    def outputs(p):
        problem = scalar(G=1.0, Sf=p["Sf"], noises=[{"state": 0.5}])
        found = jlqgp.output_feedback(problem, jlqgp.Sensor(1.0, 0.3), 1.0, rtol=1e-11)
        follower = scalar(Q2=jlqgp.time_varying(lambda t: 1 + found.gain(t) ** 2))
        paths = jlqgp.simulate(problem, found, 1.0, key=jax.random.key(0), paths=16, dt=0.05)
        return jlqgp.solve(follower, rtol=1e-11).value(0.0, 1.0) + paths.expected_cost

    assert_slopes(outputs, {"Sf": np.array(1.0)})


@pytest.mark.parametrize(
    ("problem", "sensor", "message"),
    [
        (scalar(), lambda: jlqgp.Sensor([[1, 2]], 1.0), r"Sensor output must have shape \(1, 1\)"),
        (
            scalar(),
            lambda: jlqgp.Sensor(1.0, np.eye(2)),
            r"Sensor output must have shape \(2, 1\).*covariance tells",
        ),
        (
            scalar(),
            lambda: jlqgp.Sensor(1.0, 0.0),
            "Sensor covariance must be positive definite.*noise",
        ),
        (scalar(), lambda: (1.0, 1.0), "sensor must be a jlqgp.Sensor"),
        (
            scalar(),
            lambda: jlqgp.Sensor(jlqgp.state_dependent(jnp.add), 1),
            "output depends on the state",
        ),
        (
            scalar(G=jlqgp.state_dependent(jnp.add)),
            lambda: jlqgp.Sensor(1, 1),
            "G depends.*AffineNoise",
        ),
        (jlqgp.Regimes([scalar()], 0.0), lambda: jlqgp.Sensor(1, 1), "not supported with Regimes"),
    ],
)
def test_bad_input(problem, sensor, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.output_feedback(problem, sensor(), 1.0)


@pytest.mark.slow
def test_the_hessian_with_noise_on_the_control():
    def cost(p):
        problem = scalar(A=p[0], G=0.5, noises=[{"control": p[1]}])
        return jlqgp.output_feedback(problem, jlqgp.Sensor(1.0, 0.2), 1.0).cost

    def second_difference(a, b):
        return (cost(at + a + b) - cost(at + a - b) - cost(at - a + b) + cost(at - a - b)) / 4e-4

    at, moves = np.array([0.2, 0.4]), 0.01 * np.eye(2)
    expected = [[second_difference(a, b) for a in moves] for b in moves]
    assert_allclose(jax.jit(jax.hessian(cost))(at), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("is_multiplicative", [False, True])
def test_a_vague_prior_in_float32(is_multiplicative):
    def compute_costs(prior):
        noises = [jlqgp.AffineNoise(control=[0, 0.3])] if is_multiplicative else []
        dynamics = jlqgp.Dynamics(A=[[0, 1], [0, 0]], B=[0, 1], G=[0, 0.4], noises=noises)
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(2), R2=0.3), tf=6.0)
        start = {"x0": [1.0, 0.0], "covariance": prior * np.eye(2)}
        controller = jlqgp.output_feedback(problem, jlqgp.Sensor([1, 0], 0.02), **start)
        return np.array([controller.cost, jlqgp.moments(problem, controller, **start).cost])

    for prior in (1e4, 1e6):
        expected = compute_costs(prior)[1]
        with jax.enable_x64(False):
            assert_allclose(compute_costs(prior), expected, rtol=1e-3)
