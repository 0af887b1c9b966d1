import control
import jax
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests.support import X0, assert_gradients, build, differences, random_data, relative, scalar


def steady(problem, **options):
    return jlqgp.steady_state(problem.dynamics, problem.cost, **options)


@pytest.mark.parametrize("seed", range(5))
def test_against_python_control_and_scipy(seed):
    A, B, Q2, R2, C2 = map(random_data(seed, 6, 3).get, ("A", "B", "Q2", "R2", "C2"))
    system = control.ss(A, B, np.eye(6), 0)
    result = jlqgp.steady_state(system, jlqgp.Cost(Q2=Q2, R2=R2, C2=C2))
    K, S, _ = control.lqr(system, Q2, R2, C2 / 2)
    assert relative(result.S, S) < 1e-8
    assert relative(result.gain, K) < 1e-8
    assert relative(result.S, scipy.linalg.solve_continuous_are(A, B, Q2, R2, s=C2 / 2)) < 1e-8


def test_a_discrete_system_is_refused():
    with pytest.raises(ValueError, match="discrete time"):
        jlqgp.Dynamics.from_statespace(control.ss(1, 1, 1, 0, dt=0.1))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_with_jumps_it_is_the_limit_of_long_horizons(seed):
    problem = build(random_data(seed), tf=200.0)
    result, sol = steady(problem), jlqgp.solve(problem)
    assert_allclose(result.S, sol.S(1), rtol=1e-6)
    assert_allclose(result.D, sol.D(1), rtol=1e-6)
    assert_allclose(result.control(X0), sol.control(1, X0), rtol=1e-6)
    assert_allclose(result.average_cost, (sol.E(1) - sol.E(51)) / 50, rtol=1e-6)


@pytest.mark.parametrize(("A", "Q2", "S"), [(1, 0, 2), (-1, 0, 0), (-2, -3, -1), (2, -3, 3)])
def test_it_picks_the_stabilising_root(A, Q2, S):
    assert_allclose(steady(scalar(A=A, Q2=Q2)).S, S, atol=1e-12)


def noisy(A=1.0, Q2=1.0, state=0.0, control=0.0):
    """0 = (2 A + state) S + Q2 − S² / (1 + control S)."""
    jump = {"H": 1.0, "mean": 0.0, "variance": 1.0}
    return scalar(
        A=A, Q2=Q2, state_jumps=[jump | {"rate": state}], control_jumps=[jump | {"rate": control}]
    )


def test_stability_is_in_mean_square():
    # The mean decays without control, but the variance does not, so S = 0 will not do.
    assert_allclose(steady(noisy(A=-1.0, Q2=0.0, state=3.0)).S, 1, rtol=1e-10)
    assert_allclose(steady(noisy(A=-1.0, Q2=0.0, state=1.0)).S, 0, atol=1e-12)
    # Control noise of 1/2 is the most that can be borne.
    assert_allclose(steady(noisy(Q2=0.0, control=0.499)).S, 2 / (1 - 0.998), rtol=1e-9)


@pytest.mark.parametrize(
    "problem",
    [scalar(A=1.0, B=0.0), scalar(Q2=0.0), scalar(Q2=-1.0), noisy(control=0.6), noisy(Q2=-2.0)],
    ids=["uncontrollable", "free marginal mode", "no minimum", "control noise", "noisy no minimum"],
)
def test_it_says_when_there_is_no_solution(problem):
    with pytest.raises(RuntimeError, match="No stabilising solution"):
        steady(problem)
    result = steady(problem, throw=False)
    assert result.status == jlqgp.Status.NOT_STABILISABLE
    assert np.isnan(result.S).all()


def test_coefficients_that_vary():
    with pytest.raises(ValueError, match="Q2 varies with time"):
        steady(scalar(Q2=jlqgp.piecewise([1], [1, 2])))
    problem = scalar(Q2=jlqgp.state_dependent(lambda t, x: x**2))
    with pytest.raises(ValueError, match="Q2 depends on the state"):
        steady(problem)
    assert_allclose(steady(problem, state=3.0).S, 3)


@pytest.mark.parametrize("dropped", [(), ("state_jumps", "control_jumps")], ids=["jumps", "none"])
@pytest.mark.slow
def test_gradients(dropped):
    data = {k: v for k, v in random_data(1).items() if k not in dropped}

    @jax.jit
    def outputs(data):
        result = steady(build(data))
        return result.average_cost + result.S[0, 1] + result.D[0] + result.control(X0)[1]

    assert_gradients(jax.jit(jax.grad(outputs))(data), differences(outputs, data))


def in_other_units(factor, rate):
    """S with the second state in units `factor` times smaller, converted back."""
    T, V = np.diag([1, factor]), np.diag([1, 1 / factor])
    jump = jlqgp.StateJump(T @ [[0.1, 0.3], [-0.2, 0.2]] @ V, rate)
    dynamics = jlqgp.Dynamics(T @ [[1, 1], [0.5, -1]] @ V, T @ [1, 0.2], jumps=[jump])
    return T @ np.asarray(jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=V @ V, R2=1)).S) @ T


@pytest.mark.parametrize(
    ("double", "factor"),
    [(True, 1e5), (True, 1e-8), (False, 1e3)],
)
@pytest.mark.slow
def test_a_state_in_other_units(double, factor):
    A, B = np.array([[1, 1], [0.5, -1]]), np.array([[1], [0.2]])
    with jax.enable_x64(double):
        idle, busy, natural = (
            in_other_units(factor, 0),
            in_other_units(factor, 1),
            in_other_units(1, 1),
        )
    tolerance = 1e-12 if double else 1e-5
    assert_allclose(idle, scipy.linalg.solve_continuous_are(A, B, np.eye(2), 1), rtol=tolerance)
    assert_allclose(idle[1, 1], 0.830054, rtol=1e-5)
    assert_allclose(busy, natural, rtol=tolerance)


@pytest.mark.slow
def test_an_unstable_mode_that_costs_next_to_nothing_in_float32():
    with jax.enable_x64(False):
        dynamics = jlqgp.Dynamics([[0, 1], [14, -0.2]], [0, 2])
        gain = jlqgp.steady_state(dynamics, jlqgp.Cost(Q2=1e-12 * np.eye(2), R2=1)).gain
    # The least effort mirrors the unstable eigenvalue.
    assert_allclose(gain, [[14, np.sqrt(14.01) - 0.1]], rtol=1e-5)


@pytest.mark.slow
def test_it_says_when_precision_is_the_cause():
    def twins():
        """Two unstable modes that are so alike that one control can hardly tell them apart."""
        return jlqgp.Dynamics(np.diag([1, 1 + 2**-14]), [1, 1]), jlqgp.Cost(Q2=np.eye(2), R2=1)

    assert jlqgp.steady_state(*twins()).ok
    with jax.enable_x64(False):
        assert jlqgp.steady_state(*twins(), throw=False).status == jlqgp.Status.IMPRECISE
        with pytest.raises(RuntimeError, match=r"precision .* is too low.*jax_enable_x64"):
            jlqgp.steady_state(*twins())
        with pytest.raises(RuntimeError, match="No stabilising solution"):
            jlqgp.steady_state(jlqgp.Dynamics(np.eye(2), [1, 1]), twins()[1])


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_free_marginal_mode_is_refused_with_jumps_too(rate):
    result = steady(noisy(A=0.0, Q2=0.0, control=rate), throw=False)
    assert result.status == jlqgp.Status.NOT_STABILISABLE
