"""Paths far from the origin in float32, where a step may be smaller than a state's rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def no_control(t, x):
    return 0.0


@pytest.mark.parametrize("steps", [1000, 5000, 10_000, 90_000])
def test_a_room_cools_however_short_the_steps(steps):
    room = scalar(A=-0.001, C=0.283, tf=10.0)
    final = jlqgp.simulate(room, no_control, 293.0, key=KEY, paths=1, dt=10 / steps).final
    assert_allclose(final - 293, 10 * np.expm1(-0.01), rtol=5e-4)


@pytest.mark.slow
def test_a_level_leaks_beside_a_state_that_needs_short_steps():
    dynamics = jlqgp.Dynamics(A=[[0, 0], [0, -100.0]], B=[0, 1], C=[-1, 0])
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(R2=1.0), tf=10.0)
    final = jlqgp.simulate(problem, no_control, [1e4, 1], key=KEY, paths=1).final
    assert_allclose(final[0, 0] - 1e4, -10, rtol=2e-4)


@pytest.mark.slow
def test_jumps_and_a_memory_that_move_by_less_than_their_rounding():
    drips = scalar(additive_jumps=[{"H": 1e-4, "rate": 1000.0}], tf=10.0)
    clock = jlqgp.DynamicPolicy(lambda t, x, m: 0.0, 1e4, drift=lambda t, x, m, u: jnp.ones(1) / 8)
    paths = jlqgp.simulate(drips, clock, 1e4, key=KEY, paths=4, dt=1e-3, ts=[10.0])
    assert_allclose(paths.final - 1e4, 1e-4 * paths.jumps, atol=1e-3)
    assert_allclose(paths.memory - 1e4, 1.25, atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_shift_changes_neither_the_cost_nor_its_gradient(seed):
    rng = np.random.default_rng(seed)
    gain, noise, rate = rng.uniform(0.5, 2, 3)
    spread = noise / np.sqrt(2 * gain)

    def cost(gain, centre):
        kicks = [{"H": spread / 2, "rate": rate, "mean": 0.0, "variance": 1.0}]
        problem = scalar(G=noise, additive_jumps=kicks, x_ref=centre, tf=3.0)
        policy = jax.tree_util.Partial(lambda k, c, t, x: -k * (x - c), gain, centre)
        return jlqgp.simulate(
            problem, policy, centre + 1, key=KEY, paths=200, dt=1e-3
        ).expected_cost

    both = jax.value_and_grad(cost)
    for times in (1e2, 5e3, 1e5):
        shifted = both(gain, np.round(times * spread))
        assert_allclose(shifted, both(gain, 0.0), rtol=0, atol=5e-3 * shifted[0])
