"""Held controls, and policies with a memory of their own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_mean, differences, scalar

KEY = jax.random.key(0)


def held_cost(gain, hold, tf=2.0, spread=0.75):
    """The expected cost of dx = u dt + noise from x = 1, with u = −gain x at each sample."""
    square, cost = 1.0, 0.0
    for start in np.arange(0, tf - 1e-9, hold):
        h = min(hold, tf - start)
        cost += square * (h - gain * h**2 + gain**2 * h**3 / 3 + gain**2 * h) + spread * h**2 / 2
        square = square * (1 - gain * h) ** 2 + spread * h
    return cost / 2


def noisy():
    return scalar(
        G=0.5, tf=2.0, additive_jumps=[{"H": 1.0, "rate": 2.0, "mean": 0.0, "variance": 0.25}]
    )


@pytest.mark.slow
def test_a_held_control_and_its_gradient_against_a_recursion():
    @jax.jit
    @jax.value_and_grad
    def sampled(p, key):
        options = {"paths": 2048, "dt": 0.02, "hold": p[1]}
        return jlqgp.simulate(
            noisy(), lambda t, x: -p[0] * x, 1.0, key=key, **options
        ).expected_cost

    p = np.array([1.5, 0.45])
    values, gradients = zip(*(sampled(p, key) for key in jax.random.split(KEY, 30)), strict=True)
    assert_mean(values, held_cost(*p))
    assert_mean(gradients, differences(lambda p: held_cost(*p), p))


@pytest.mark.slow
def test_the_control_is_that_of_the_latest_sample():
    problem = scalar(G=1.0, t0=3.0, tf=4.0, R2=jlqgp.piecewise([3.6], [1.0, 0.1]))
    solution, ts = jlqgp.solve(problem), 3 + np.arange(11) / 10
    for hold, latest in (
        (0.3, [0, 0, 0, 3, 3, 3, 6, 6, 6, 9, 9]),
        (0.5, [0] * 5 + [5] * 6),
        (7.0, [0] * 11),
    ):
        paths = jlqgp.simulate(
            problem, solution, 1.0, key=KEY, paths=5, ts=ts, hold=hold, bounds=(-1, 1)
        )
        # A sample at the break has the new weight, though rounding may put its time just before.
        sampled = np.clip(solution.control(ts[latest] + 1e-12, paths.x[:, latest]), -1, 1)
        assert_allclose(paths.u, sampled, atol=1e-9)


@pytest.mark.slow
def test_a_continuous_filter_against_the_moments_of_state_and_estimate():
    a, noise, sensor, L, K = 0.5, 0.6, 0.4, 2.0, 1.8

    def exact(L):
        dynamics = jlqgp.Dynamics([[a, 0], [L, a - L]], [1, 1], G=np.diag([noise, L * sensor]))
        both = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.diag([1.0, 0]), R2=1), 2.0)
        return jlqgp.moments(both, lambda t, y: -K * y[1], [1.0, 0.0])

    @jax.jit
    def sampled(L, key):
        policy = jlqgp.DynamicPolicy(
            lambda t, x, estimate: -K * estimate,
            memory=0.0,
            drift=lambda t, x, estimate, u: a * estimate + u + L * (x - estimate),
            noise=L * sensor,
        )
        return jlqgp.simulate(
            scalar(A=a, G=noise, tf=2.0), policy, 1.0, key=key, paths=1024, ts=[1.0], dt=0.02
        )

    paths, moments = sampled(L, KEY), exact(L)
    assert_mean(paths.cost, moments.cost)
    assert_mean((paths.memory[:, 0, 0] - moments.mean(1.0)[1]) ** 2, moments.covariance(1.0)[1, 1])
    assert_allclose(paths.u, -K * paths.memory)
    slope = jax.jit(jax.grad(lambda L, key: sampled(L, key).expected_cost))
    assert_mean(
        [slope(L, key) for key in jax.random.split(KEY, 30)],
        differences(lambda L: exact(L).cost, L),
    )


@pytest.mark.slow
def test_an_update_sees_each_sample_with_a_key_of_its_own_and_the_regime():
    def update(t, x, memory, u, key, regime):
        return jnp.array([memory[0] + 1, memory[1] + jax.random.normal(key), u[0], regime])

    policy = jlqgp.DynamicPolicy(
        lambda t, x, memory, regime: memory[0], jnp.zeros(4), update=update
    )
    problem = jlqgp.Regimes([scalar(), scalar()], [[-1.0, 1], [1, -1]])
    paths = jlqgp.simulate(problem, policy, 0.0, key=KEY, paths=4000, hold=0.25, ts=[0.5, 1.0])
    assert_allclose(paths.final, (1 + 2 + 3 + 4) / 4)
    assert_allclose(paths.memory[0, :, [0, 2]], [[3, 4], [2, 3]])
    assert_mean(paths.memory[:, :, 1] ** 2, [3, 4])
    assert_allclose(paths.memory[:, 0, 3], paths.regime[:, 0])


def read(t, x, memory):
    return memory[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"control": 1.0}, r"control must be a function \(t, x, memory\)"),
        ({"control": lambda t, x: x}, r"called as control\(t, x, memory\)"),
        ({"control": lambda t, x, memory: memory}, r"control must have shape \(1,\)"),
        ({"memory": np.eye(2)}, "memory must be a vector"),
        ({"memory": [np.nan]}, "memory must be finite"),
        ({"drift": lambda t, x, memory, u: u}, r"drift must have shape \(2,\)"),
        ({"noise": np.eye(3)}, r"noise must have shape \(2, noises\)"),
        ({"update": lambda t, x, memory, u, key: memory}, "Pass hold="),
    ],
)
def test_bad_policies(arguments, message):
    arguments = {"control": read, "memory": [0.0, 0.0]} | arguments
    with pytest.raises(ValueError, match=message):
        jlqgp.simulate(scalar(), jlqgp.DynamicPolicy(**arguments), 0.0, key=KEY)


@pytest.mark.parametrize("name", ["dt", "hold"])
@pytest.mark.parametrize("value", [0, -0.1, np.nan, np.inf, [0.1, 0.2], True, "short"])
def test_a_length_of_time_that_is_not_positive_is_named(name, value):
    with pytest.raises(ValueError, match=f"{name} must be"):
        jlqgp.simulate(scalar(), lambda t, x: x, 0.0, key=KEY, **{name: value})


@pytest.mark.slow
def test_a_traced_length_of_time_is_checked_too():
    @jax.jit
    def status(dt, hold):
        return jlqgp.simulate(
            scalar(), lambda t, x: x, 0.0, key=KEY, paths=1, dt=dt, hold=hold, throw=False
        ).status

    found = [
        jlqgp.Status(int(status(*pair))).name
        for pair in ((0.1, 0.3), (0.0, 0.3), (0.1, -1.0), (0.1, 1e-9))
    ]
    assert found == ["OK", "INVALID_INPUT", "INVALID_INPUT", "MAX_STEPS"]
