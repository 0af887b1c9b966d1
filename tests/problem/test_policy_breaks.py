"""Jumps and pulses in time of a policy's functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jlqgp
from jlqgp._problem.coefficients import varying_in
from jlqgp._solvers.feedback import as_feedback

KEY = jax.random.key(0)
END = 24.0
ENDS = np.array([21.31, 21.32])
HEIGHT = 100.0


def build():
    return jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0), jlqgp.Cost(R2=0.01, Df=1.0), tf=END)


def push(ends, t):
    return jnp.where((t > ends[0]) & (t < ends[1]), HEIGHT, 0.0)


def policy(ends, t, x):
    return push(ends, t) - x


def exact_final(ends):
    """x at tf, from 0."""
    return HEIGHT * (jnp.exp(ends[1] - END) - jnp.exp(ends[0] - END))


def assert_matches(final, rtol):
    found, expected = (jax.value_and_grad(f)(ENDS) for f in (final, exact_final))
    np.testing.assert_allclose(found[0], expected[0], rtol=rtol)
    np.testing.assert_allclose(found[1], expected[1], rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_moments_count_a_pulse_and_move_with_its_ends(x64):
    def final(ends):
        return jlqgp.moments(build(), eqx.Partial(policy, ends), 0.0).mean(END)[0]

    with jax.enable_x64(x64):
        assert_matches(jax.jit(final) if x64 else final, 1e-6 if x64 else 2e-3)


@pytest.mark.slow
def test_each_regime_has_a_pulse_of_its_own():
    stuck = jlqgp.Regimes([build(), build()], np.zeros((2, 2)))

    def final(ends):
        table = jnp.stack([ends - 10, ends])
        found = jlqgp.moments(stuck, lambda t, x, i: policy(table[i], t, x), 0.0, regime=1)
        return found.mean(END)[0]

    assert_matches(final, 1e-6)


@pytest.mark.slow
def test_a_held_pulse_counts_only_at_its_samples():
    def final(ends):
        return jlqgp.moments(build(), lambda t, x: push(ends, t), 0.0, hold=4.0).mean(END)[0]

    for ends, expected in (([7.999, 8.001], 4 * HEIGHT), ([8.0, 8.001], 4 * HEIGHT), (ENDS, 0)):
        value, slopes = jax.value_and_grad(final)(jnp.array(ends))
        np.testing.assert_allclose([value, *slopes], [expected, 0, 0], atol=1e-6)


@pytest.mark.slow
def test_moments_refuse_a_policy_that_is_not_affine_for_a_moment():
    with pytest.raises(ValueError, match="not affine"):
        jlqgp.moments(build(), lambda t, x: push(ENDS, t) * x**2 - x, 1.0)


@pytest.mark.slow
def test_a_policy_with_too_many_jumps_is_named():
    def cost(period):
        return jlqgp.moments(build(), lambda t, x: (t % period < period / 4) - x, 0.0).cost

    with pytest.raises(Exception, match="The policy jumps or has a kink more often"):
        jax.jit(cost)(0.06).block_until_ready()


@pytest.mark.slow
@pytest.mark.parametrize("dt", [None, 0.05])
def test_a_simulation_counts_a_pulse_and_its_ends_once(dt):
    def final(ends):
        law = eqx.Partial(policy, ends)
        return jlqgp.simulate(build(), law, 0.0, key=KEY, paths=1, dt=dt).final.mean()

    assert_matches(final, 1e-2)


@pytest.mark.slow
def test_a_simulation_counts_a_pulse_in_the_drift_of_a_memory():
    def final(ends):
        law = jlqgp.DynamicPolicy(
            lambda t, x, memory: 0 * x, 0.0, drift=lambda t, x, memory, u: policy(ends, t, memory)
        )
        paths = jlqgp.simulate(build(), law, 0.0, key=KEY, paths=1, dt=0.05, ts=[END], hold=6.0)
        return paths.memory.mean()

    assert_matches(final, 1e-2)


@pytest.mark.slow
def test_a_smooth_pulse_in_a_policy_counts():
    width = 0.01

    def law(t, x):
        return jnp.exp(-(((t - 21.3) / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi)) - x

    expected = np.exp(21.3 - END + width**2 / 2)
    assert jlqgp.moments(build(), law, 0.0).mean(END)[0] == pytest.approx(expected, rel=1e-6)
    for dt in (None, 0.05):
        paths = jlqgp.simulate(build(), law, 0.0, key=KEY, paths=1, dt=dt)
        assert paths.final.item() == pytest.approx(expected, rel=1e-2)


@pytest.mark.slow
def test_the_steps_of_a_solver_within_a_policy_are_no_breaks():
    solution = jlqgp.solve(build())
    wrapped = as_feedback(lambda t, x: solution.control(t, x) / 2, build(), jnp.zeros(1), 1)
    assert not varying_in(wrapped.with_found_breaks(build()))

    def solve_ahead(t, x):
        ahead = eqx.tree_at(lambda problem: problem.t0, build(), t - 1)
        return jlqgp.solve(ahead).control(t, x)

    assert not varying_in(
        as_feedback(solve_ahead, build(), jnp.zeros(1), 1).with_found_breaks(build())
    )
