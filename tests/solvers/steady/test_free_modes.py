"""Steady states with modes that do not matter, against problems that leave those modes out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, solve_continuous_are

import jlqgp

pytestmark = pytest.mark.slow

ERROR = np.array([1.0, -1.0])
FREE = {
    "walks": [[0, 0], [0, 0]],
    "ramp": [[0, 1], [0, 0]],
    "wave": [[0, 2], [-2, 0]],
    "one decays": [[0, 1], [0, -1]],
}


def build(A, B, G, Q2, C2=(0.0, 0.0)):
    """Every problem of two states has the same shapes, so that they share their compiled code."""
    dynamics = jlqgp.Dynamics(jnp.array(A, float), jnp.array(B, float), G=jnp.diag(jnp.array(G)))
    cost = jlqgp.Cost(Q2=jnp.array(Q2, float), R2=1.0, C2=jnp.array(C2))
    return jlqgp.Problem(dynamics, cost, 60.0)


def tracking(lag=0.0, ratio=1.0, weight=4.0):
    """x follows `ratio` times a random walk. Only the effort beyond that of staying there costs."""
    error, effort = jnp.array([1, -ratio]), jnp.array([0, lag * ratio])
    Q2 = weight * jnp.outer(error, error) + jnp.outer(effort, effort)
    return build([[-lag, 0], [0, 0]], [1, 0], [0.3, 0.5], Q2, -2 * effort)


def motor():
    return build([[0, 1], [0, -0.5]], [0, 1], [0.0, 0.5], np.diag([0, 2]))


@pytest.mark.parametrize("lag", [0.0, 0.7])
def test_tracking_a_random_walk(lag):
    steady = jlqgp.steady_state(tracking(lag))
    s = np.sqrt(lag**2 + 4) - lag
    assert_allclose(steady.S, s * np.outer(ERROR, ERROR), rtol=1e-10)
    assert_allclose(steady.gain[0], s * ERROR - [0, lag], rtol=1e-10)
    assert_allclose(steady.average_cost, s * 0.34 / 2, rtol=1e-10)


def test_two_carts_of_which_only_the_distance_costs_get_no_false_root_from_rounding():
    # One control for each, so that it could hold their common position.
    for seed in range(20):
        row = np.random.default_rng(seed).normal(size=2)
        dynamics = jlqgp.Dynamics(np.zeros((2, 2)), np.eye(2))
        steady = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=np.outer(row, row), R2=np.eye(2)))
        assert_allclose(steady.S, np.outer(row, row) / np.linalg.norm(row), rtol=1e-11)


def test_an_angle_that_is_neither_seen_nor_costed():
    steady = jlqgp.steady_state(motor(), sensor=jlqgp.Sensor([0, 1], 0.1))
    s, speed = 1.0, 0.1 * (np.sqrt(0.25 + 2.5) - 0.5)
    cross = speed / (0.5 + speed / 0.1)
    assert_allclose(steady.gain[0], [0, s], atol=1e-12)
    assert_allclose(steady.error_covariance, [[np.inf, cross], [cross, speed]], rtol=1e-10)
    assert_allclose(steady.filter_gain[:, 0], [cross / 0.1, speed / 0.1], rtol=1e-10)
    assert_allclose(steady.average_cost, (0.25 * s + s**2 * speed) / 2, rtol=1e-10)


@pytest.mark.parametrize(
    ("problem", "output"),
    [(tracking(), ERROR), (motor(), [1.0, 0.0])],
    ids=["only the distance is seen", "the angle is seen"],
)
def test_a_filter_is_the_limit_of_the_finite_horizon(problem, output):
    sensor = jlqgp.Sensor(output, 0.1)
    steady = jlqgp.steady_state(problem, sensor=sensor)
    finite = jlqgp.output_feedback(problem, sensor, np.zeros(2))
    assert_allclose(steady.gain, finite.gain(30.0), atol=1e-6)
    assert_allclose(steady.filter_gain, finite.filter_gain(30.0), rtol=1e-6)
    early, late = finite.error_covariance([30.0, 60.0])
    limit = np.where(late > 1.5 * early, np.inf, late)
    assert_allclose(steady.error_covariance, limit, rtol=1e-6)


def test_a_bias_that_no_noise_moves():
    problem = build([[-1, 1], [0, 0]], [1, 0], [1.0, 0.0], np.diag([1, 1]), [0.0, 2.0])
    steady = jlqgp.steady_state(problem, sensor=jlqgp.Sensor([1, 0], 1.0))
    assert_allclose(steady.gain[0], [np.sqrt(2) - 1, 1], rtol=1e-10)
    assert_allclose(steady.filter_gain[:, 0], [np.sqrt(2) - 1, 0], atol=1e-12)


@pytest.mark.parametrize(
    ("problem", "output", "message"),
    [
        (build([[-1, 0], [0, 0]], [1, 0], [1.0, 1.0], np.outer(ERROR, ERROR)), None, "for ever"),
        (build([[-1, 1e-6], [0, 0]], [1, 0], [1.0, 1.0], np.diag([1, 0])), None, "for ever"),
        (build([[-1, 0], [0, 0]], [1, 0], [1.0, 1.0], np.diag([1, 1e-20])), None, "for ever"),
        (build([[0, 1], [0, -1]], [0, 1], [1.0, 1.0], np.eye(2)), [0, 1], "cannot see"),
        (tracking(), [1, 0], "cannot see"),
        (build([[5, 1], [0, -1]], [0, 1], [1.0, 1.0], np.diag([0, 1])), [0, 1], "outgrows"),
    ],
    ids=["effort", "weak link", "weak cost", "costed angle", "unseen target", "runaway"],
)
def test_what_has_no_limit_is_refused(problem, output, message):
    with pytest.raises(RuntimeError, match=message):
        jlqgp.steady_state(problem, sensor=output and jlqgp.Sensor(output, 1.0))


def test_an_unstable_free_mode_is_held_if_it_can_be_and_is_left_if_not():
    def solve(B):
        return jlqgp.steady_state(build(np.diag([0, 1]), B, [1.0, 1.0], np.diag([1, 0])))

    held = solve_continuous_are(np.diag([0, 1]), np.ones((2, 1)), np.diag([1, 0]), 1)
    assert_allclose(solve([1, 1]).S, held, rtol=1e-10)
    assert_allclose(solve([1, 0]).S, np.diag([1, 0]), atol=1e-12)


def test_gradients_follow_a_mode_that_turns():
    def outputs(p):
        steady = jlqgp.steady_state(tracking(0.0, *p), sensor=jlqgp.Sensor([1, -p[0]], 0.1))
        return steady.average_cost + steady.gain[0, 1] + steady.filter_gain[0, 0]

    def closed_form(p):
        ratio, weight = p
        noise = 0.09 + 0.25 * ratio**2
        error = jnp.sqrt(0.1 * noise)
        cost = (jnp.sqrt(weight) * noise + weight * error) / 2
        return cost - ratio * jnp.sqrt(weight) + 0.09 / error

    p = np.array([1.3, 4.0])
    assert_allclose(jax.jit(jax.grad(outputs))(p), jax.grad(closed_form)(p), rtol=1e-9)


def test_second_derivatives_follow_a_free_mode():
    def cost(p):
        return jlqgp.steady_state(tracking(*p)).average_cost

    def closed_form(p):
        lag, ratio, weight = p
        return (jnp.sqrt(lag**2 + weight) - lag) * (0.09 + 0.25 * ratio**2) / 2

    p = np.array([0.7, 1.3, 4.0])
    assert_allclose(jax.jit(jax.hessian(cost))(p), jax.hessian(closed_form)(p), rtol=1e-8)


def cost_of_motor(weights, throw=True):
    problem = build([[0, 1], [0, -0.5]], [0, 1], [0.0, 0.5], jnp.diag(weights))
    return jlqgp.steady_state(problem, throw=throw).average_cost


@pytest.mark.parametrize(
    "differentiate",
    [jax.grad, lambda f: jax.grad(jax.jit(f)), jax.jacfwd],
    ids=["reverse", "reverse over jit", "forward"],
)
def test_a_weight_on_a_free_mode_has_no_derivative_and_the_other_has(differentiate):
    # The cost is (√(1/4 + q) − 1/2) / 8, for q = weights[1] + 2 √weights[0].
    assert_allclose(differentiate(cost_of_motor)(jnp.array([0.0, 2.0])), [np.nan, 1 / 24])


def test_a_derivative_that_has_no_entry_left_is_refused():
    def cost(angle, throw=True):
        return cost_of_motor(jnp.array([angle, 2.0]), throw)

    with pytest.raises(RuntimeError, match="no derivative"):
        jax.grad(cost)(0.0)
    with pytest.raises(RuntimeError, match="no derivative"):
        jax.jvp(cost, (0.0,), (1.0,))
    assert np.isnan(jax.grad(cost)(0.0, False))
    assert np.isnan(jax.grad(jax.checkpoint(cost))(0.0))


@pytest.mark.parametrize("double", [False, True])
def test_each_member_of_a_batch_is_judged_alone_and_so_is_each_mix_of_entries(double):
    def cost(p):
        Q2 = p[1] * jnp.outer(jnp.array([1, -p[2]]), jnp.array([1, -p[2]]))
        Q2 = Q2.at[1, 1].add(p[0])
        return jlqgp.steady_state(build(np.zeros((2, 2)), [0, 1], [0.3, 0.5], Q2))

    def closed_form(p):
        return jnp.sqrt(p[1]) * (0.09 + 0.25 * p[2] ** 2) / (2 * p[2])

    def total(ps):
        return jax.vmap(cost)(ps).average_cost.sum()

    ps = np.array([[0.0, 4.0, 1.3], [0.0, 1e-3, 20.0]])
    with jax.enable_x64(double):
        found = np.asarray(jax.jit(jax.grad(total))(ps))
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found[:, 1:], jax.vmap(jax.grad(closed_form))(ps)[:, 1:], rtol=1e-3)


def test_the_gradient_of_a_whole_problem_keeps_the_entries_that_leave_a_mode_free():
    def cost(problem, sensor):
        return jlqgp.steady_state(problem, sensor=sensor).average_cost

    found, of_sensor = jax.grad(cost, (0, 1))(motor(), jlqgp.Sensor([0, 1], 0.1))
    alone = jlqgp.Problem(jlqgp.Dynamics(-0.5, 1.0, G=0.5), jlqgp.Cost(Q2=2.0, R2=1.0), 60.0)
    slopes, of_speed = jax.grad(cost, (0, 1))(alone, jlqgp.Sensor(1.0, 0.1))
    assert_allclose(found.dynamics.A, [[0, 0], [np.nan, slopes.dynamics.A]], atol=1e-12)
    assert_allclose(found.dynamics.B, [0, slopes.dynamics.B], atol=1e-12)
    assert_allclose(found.cost.Q2, [[np.nan, np.nan], [np.nan, slopes.cost.Q2]])
    assert_allclose(found.cost.R2, slopes.cost.R2)
    assert_allclose(of_sensor.output, [np.nan, of_speed.output])


@pytest.mark.parametrize("double", [False, True])
def test_free_modes_of_every_kind_in_any_coordinates(double):
    @jax.jit
    def solve(A, B, G, Q2):
        return jlqgp.steady_state(jlqgp.Dynamics(A, B, G=G), jlqgp.Cost(Q2=Q2, R2=1.0))

    for seed in range(48):
        rng = np.random.default_rng(seed)
        a, b, c = rng.normal(size=(3, 3)) - np.eye(3), *rng.normal(size=(2, 3, 1))
        is_moved, is_mixed = seed // 4 % 2, seed // 8 % 2
        A = block_diag(a, [*FREE.values()][seed % 4])
        A[3:, :3] = is_moved * rng.normal(size=(2, 3))
        B, G = np.vstack([b, is_moved * rng.normal(size=(2, 1))]), rng.normal(size=(5, 5))
        turn = np.linalg.qr(rng.normal(size=(5, 5)))[0] if is_mixed else np.eye(5)
        T = 10 ** rng.uniform(-3, 3, (5, 1)) * turn
        back = np.linalg.inv(T)
        seen = c.T @ back[:3]
        with jax.enable_x64(double):
            steady = solve(T @ A @ back, T @ B, T @ G, seen.T @ seen)
        S = block_diag(solve_continuous_are(a, b, c @ c.T, 1), np.zeros((2, 2)))
        tolerance = 1e-9 if double else 1e-3
        gain = B.T @ S
        assert_allclose(np.asarray(steady.gain) @ T, gain, 0, tolerance * np.abs(gain).max())
        assert_allclose(steady.average_cost, np.trace(G.T @ S @ G) / 2, rtol=tolerance)


def test_regimes_and_noise_on_the_control_beside_an_angle():
    def member(drag, has_angle):
        part = slice(1 - has_angle, None)
        noise = jlqgp.AffineNoise(control=np.array([0.1, 0.3])[part])
        A = np.array([[0, 1], [0, -drag]])[part, part]
        dynamics = jlqgp.Dynamics(A, np.array([0, 1.0])[part], G=np.ones(2)[part], noises=noise)
        cost = jlqgp.Cost.tracking(Q2=np.diag([0, 2.0])[part, part], R2=1.0, x_ref=np.ones(2)[part])
        return jlqgp.Problem(dynamics, cost, 60.0)

    def switch(has_angle):
        return jlqgp.Regimes([member(0.5, has_angle), member(2, has_angle)], [[-1, 1], [2, -2]])

    steady, finite = jlqgp.steady_state(switch(True)), jlqgp.solve(switch(False))
    assert_allclose(steady.control([50.0, 0.4]), finite.control(0.0, 0.4), rtol=1e-6)
    assert_allclose(steady.average_cost, (finite.E(0.0) - finite.E(20.0)) / 20, rtol=1e-6)


@pytest.mark.parametrize("output", [[0.0, 1.0], [1.0, 0.0]], ids=["unseen", "seen"])
def test_a_filter_with_noise_on_the_control_beside_an_angle(output):
    noise = jlqgp.AffineNoise(control=[0.1, 0.3])
    dynamics = jlqgp.Dynamics([[0, 1], [0, -0.5]], [0, 1], G=[0, 0.5], noises=noise)
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.diag([0, 2]), R2=0.5, Q1=[0, -6]), 60.0)
    sensor = jlqgp.Sensor(output, 0.1)
    steady = jlqgp.steady_state(problem, sensor=sensor)
    finite = jlqgp.output_feedback(problem, sensor, np.zeros(2))
    assert_allclose(steady.control([9.0, 1.0]), finite.control(30.0, [9.0, 1.0]), rtol=1e-5)
    assert_allclose(steady.filter_gain, finite.filter_gain(30.0), rtol=1e-5)
