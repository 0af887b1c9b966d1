"""Gradients across the edges of subdomains, against the backward equation and closed forms."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jlqgp
from tests.support import assert_mean, differences, scalar

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def by_side(values, t, x):
    return jnp.where(x[0] < 0, values[0], values[1])


def sided(values):
    return jlqgp.state_dependent(eqx.Partial(by_side, jnp.asarray(values, float)))


def above(edge, x):
    return x[0] >= edge


def stock(Q1=(0, 0), G=0.5):
    return scalar(
        G=G, Q2=sided([10, 1]), Q1=sided(Q1), tf=4.0, additive_jumps=[{"H": -1.0, "rate": 0.5}]
    )


def cost_by_pde(p, G=0.5, cells=80, steps=8000):
    """The cost from x = 0 under the policy with Q1 = p[:2] and its edge at p[2]."""
    x, dt = (np.arange(-7 * cells, 3 * cells) + 0.5) / cells, 4 / steps

    def control(Q2, Q1):
        def riccati(t, y):
            return [Q2 - y[0] ** 2, Q1 - 0.5 * y[0] - y[0] * y[1]]

        to_go = (np.arange(steps) + 0.5) * dt
        return solve_ivp(riccati, (0, 4), [0, 0], t_eval=to_go, rtol=1e-10, atol=1e-12).y.T

    share, v = np.clip((x - p[2]) * cells + 0.5, 0, 1), np.zeros_like(x)  # of a cell above the edge
    for (S0, D0), (S1, D1) in zip(control(10, p[0]), control(1, p[1]), strict=True):
        low, high = -S0 * x - D0, -S1 * x - D1
        padded = np.pad(v, 1, "reflect", reflect_type="odd")
        slope, curvature = np.gradient(v, 1 / cells), np.diff(padded, 2) * cells**2
        running = np.where(x < 0, 10, 1) * x**2 + (1 - share) * low**2 + share * high**2
        jumped = np.concatenate([np.full(cells, v[0]), v[:-cells]])
        drift = (1 - share) * low + share * high
        v = v + dt * (running / 2 + drift * slope + G**2 / 2 * curvature + 0.5 * (jumped - v))
    return np.interp(0, x, v)


def sampled_gradient(p, batches, paths, dt, **renewal):
    @jax.jit
    @jax.grad
    def gradient(p, key):
        policy = jlqgp.QuasiPolicy(stock(p[:2]), subdomain=eqx.Partial(above, p[2]), **renewal)
        return jlqgp.simulate(stock(), policy, 0.0, key=key, paths=paths, dt=dt).expected_cost

    draws = np.array([gradient(p, key) for key in jax.random.split(KEY, batches)])
    return draws.mean(axis=0), draws.std(axis=0, ddof=1) / batches**0.5


def test_the_weights_and_the_edge_of_two_subdomains_in_noise():
    exact = differences(cost_by_pde, np.zeros(3), 1e-3)
    assert_allclose(exact[:2], [0.111, 1.119], rtol=0.01)
    mean, error = sampled_gradient(np.zeros(3), 32, 4096, None, states=[-1.0, 1.0])
    assert np.all(error[:2] < 0.01 * exact[:2])
    assert_allclose(mean[:2], exact[:2], rtol=0.03)
    assert abs(mean[2] - exact[2]) < 0.03 * abs(exact[2]) + 4 * error[2]


def test_paths_that_solve_for_themselves():
    exact = differences(cost_by_pde, np.zeros(3), 1e-3)
    mean, error = sampled_gradient(np.zeros(3), 16, 256, 0.02, max_steps=32, rtol=1e-5)
    # Without the crossings it would be 1.238.
    assert abs(mean[1] - exact[1]) < 4 * error[1] < 0.08


def pushed(p, x0, direction):
    """No noise, and the control `p[0]` below the edge `direction @ x = p[2]`, `p[1]` above it."""

    def push(p, t, x):
        return -jnp.where(direction @ x < p[2], p[0], p[1])

    def problem(**weights):
        dynamics = jlqgp.Dynamics(np.zeros((2, 2)), [1, 0], C=[0, 0.3])
        return jlqgp.Problem(dynamics, jlqgp.Cost(R2=1, **weights), 2.0)

    policy = jlqgp.QuasiPolicy(
        problem(R1=jlqgp.state_dependent(eqx.Partial(push, p))),
        subdomain=eqx.Partial(lambda edge, x: direction @ x >= edge, p[2]),
        states=[-100 * direction, 100 * direction],
    )
    return jlqgp.simulate(problem(Df=[3.0, 0]), policy, x0, key=KEY, paths=1, dt=0.002).cost[0]


@pytest.mark.parametrize("after", [3.0, 0.2, -0.6], ids=["faster", "slower", "sliding"])
def test_a_slanted_edge_with_no_noise(after):
    direction = np.array([1.0, 0.5])

    def exact(inputs):
        (u0, u1, edge), x0 = inputs
        reached = (edge - direction @ x0) / (u0 + 0.15)
        # A path that slides along the edge has each side's control for a share of the time.
        share = 1 if u1 + 0.15 > 0 else (u0 + 0.15) / (u0 - u1)
        rates = [u**2 / 2 + 3 * u for u in (u0, u1)]
        return (
            3 * x0[0]
            + reached * rates[0]
            + (2 - reached) * ((1 - share) * rates[0] + share * rates[1])
        )

    inputs = np.array([1.0, after, 0.1]), np.array([-0.7, 0.2])
    value, gradient = PUSHED(inputs, direction)
    assert_allclose(value, exact(inputs), rtol=0.01, atol=0.01)
    for got, expected in zip(gradient, differences(exact, inputs), strict=True):
        assert_allclose(got, expected, rtol=0.02, atol=0.02)


PUSHED = jax.jit(jax.value_and_grad(lambda inputs, direction: pushed(*inputs, direction)))


@pytest.mark.parametrize("how", ["subdomains", "slope_width", "both"])
def test_a_rate_a_drift_and_a_cost_that_step_where_the_paths_cross(how):
    # Above 0 the path falls at speed 1, pays 2, and has jumps that cost 1 each, at rate 3. Below it
    # falls at `speed`, and pays nothing. Differences need noise to judge a step in speed.
    jumps, speed = (
        jlqgp.AdditiveJump([0, 1.0], rate=sided([0, 3])),
        1.5 if how == "subdomains" else 1,
    )
    drift = jlqgp.state_dependent(lambda t, x: jnp.array([jnp.where(x[0] < 0, -speed, -1.0), 0]))
    dynamics = jlqgp.Dynamics(np.zeros((2, 2)), np.zeros((2, 1)), drift, jumps=jumps)
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(R2=1.0, C0=sided([0, 2]), Df=[1.0, 1.0]), 1.0)
    policy = jlqgp.QuasiPolicy(problem, subdomain=eqx.Partial(above, 0.0), states=[[-1, 0], [1, 0]])

    @jax.jit
    @jax.grad
    def gradient(start, key):
        x0 = np.column_stack([np.linspace(-0.1, 0.1, 4800), np.zeros(4800)]) + jnp.array([start, 0])
        options = {"key": key, "paths": 4800, "dt": 0.005}
        options |= {} if how == "subdomains" else {"slope_width": 0.03}
        own = (lambda t, x: 0.0) if how == "slope_width" else policy
        return jlqgp.simulate(problem, own, x0, **options).expected_cost

    draws = np.array([gradient(0.5, key) for key in jax.random.split(KEY, 32)])
    assert_mean(draws, 2 + 3 + speed)
    assert draws.std() / 32**0.5 < 0.15
