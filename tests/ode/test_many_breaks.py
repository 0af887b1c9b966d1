"""Tables of more points than the default limits on steps."""

import jax
import numpy as np
import pytest
from scipy.integrate import cumulative_simpson, simpson

import jlqgp

TS = np.linspace(0, 10, 10_000)
PUSHES = 1 + 3 * np.random.default_rng(0).normal(size=len(TS))


def pushed(C):
    return jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0, C=C), jlqgp.Cost(Q2=1.0, R2=1.0), tf=10.0)


def exact_value():
    """The value from x = 1, by quadrature with S = tanh(10 − t)."""
    left = np.linspace(0, 10, 4 * len(TS) - 3)  # the time to go
    C = np.interp(10 - left, TS, PUSHES)
    D = cumulative_simpson(np.sinh(left) * C, x=left, initial=0) / np.cosh(left)
    return np.tanh(10) / 2 + D[-1] + simpson(C * D - D**2 / 2, x=left)


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_noisy_table_is_solved_at_one_time(x64):
    with jax.enable_x64(x64):
        value = jlqgp.solve(pushed(jlqgp.interpolated(TS, PUSHES)), ts=[0.0]).value(0.0, 1.0)
    assert float(value) == pytest.approx(exact_value(), rel=1e-7 if x64 else 2e-3)


@pytest.mark.slow
def test_paths_and_moments_follow_a_noisy_table_in_float32():
    with jax.enable_x64(False):
        problem = pushed(jlqgp.interpolated(TS, PUSHES))
        solution = jlqgp.solve(problem)
        paths = jlqgp.simulate(problem, solution, 1.0, key=jax.random.key(0), paths=2)
        costs = paths.expected_cost, jlqgp.moments(problem, solution, 1.0, ts=[1.0]).cost
    np.testing.assert_allclose(costs, exact_value(), rtol=2e-3)


@pytest.mark.slow
def test_gradients_reach_each_of_many_breaks():
    """Doubling has no steps to end at them, and so is independent."""
    table = jlqgp.piecewise(TS[25::50], PUSHES[:201])

    def slopes(**options):
        return jax.grad(lambda C: jlqgp.solve(pushed(C), **options).D(0.0)[0])(table).breaks

    np.testing.assert_allclose(slopes(ts=[0.0]), slopes(solver="doubling"), rtol=1e-5, atol=1e-9)
