import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jlqgp
from tests.support import REFERENCE, X0, build, forward_moments, random_data, relative, scalar


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_cases(name):
    data, expected = REFERENCE[name]["problem"], REFERENCE[name]["at_time_0"]
    sol = jlqgp.solve(build(data))
    got = {"S": sol.S(0), "D": sol.D(0), "E": sol.E(0)}
    got |= {"control": sol.control(0, data["x0"]), "value": sol.value(0, data["x0"])}
    for key, value in got.items():
        assert_allclose(value, expected[key], rtol=0, atol=1e-7)


@pytest.mark.slow
def test_float32_has_tolerances_that_suit_it():
    case = REFERENCE["three_states"]
    with jax.enable_x64(False):
        problem = build(case["problem"])
        S = jlqgp.solve(problem).S(0)
        with pytest.raises(ValueError, match="jax_enable_x64"):
            jlqgp.solve(problem, rtol=1e-8)
    assert S.dtype == np.float32
    assert relative(S, case["at_time_0"]["S"]) < 1e-4


@pytest.mark.parametrize("seed", range(4))
def test_value_is_the_cost_of_the_closed_loop(seed):
    data = random_data(seed)
    sol = jlqgp.solve(build(data))
    assert_allclose(sol.value(0.25, X0), forward_moments(data, sol.control, X0)[2], rtol=1e-8)


@pytest.mark.slow
def test_kernels_for_large_problems():
    data, x0 = random_data(0, m=14, n=7), np.ones(14)
    sol = jlqgp.solve(build(data))
    assert_allclose(sol.value(0.25, x0), forward_moments(data, sol.control, x0)[2], rtol=1e-8)


@pytest.mark.slow
def test_tracking_with_drift_and_cross_term():
    data = random_data(5)
    x_ref, u_ref = (lambda t: jnp.array([jnp.sin(2 * t), 1 + t])), np.array([0.3, -0.2])
    sol = jlqgp.solve(build(data, x_ref=jlqgp.time_varying(x_ref), u_ref=u_ref))
    path = jax.jit(x_ref)
    cost = forward_moments(data, sol.control, X0, lambda t: np.asarray(path(t)), lambda t: u_ref)[2]
    assert_allclose(sol.value(0.25, X0), cost, rtol=1e-8)


def test_reading_between_steps():
    ts = np.linspace(0, 3, 101)
    sol = jlqgp.solve(scalar(tf=3.0))
    S = np.tanh(3 - ts)
    assert_allclose(sol.S(ts)[:, 0, 0], S, atol=1e-7)
    assert_allclose(sol.gain(ts)[:, 0, 0], S, atol=1e-7)
    assert_allclose(sol.control(ts, ts[:, None])[:, 0], -S * ts, atol=3e-7)
    assert_allclose(sol.value(0.0, ts[:, None]), S[0] * ts**2 / 2, atol=1e-7)


def test_stored_times_in_any_order():
    ts = np.array([0.7, 0.0, 1.0, 0.7, 0.2])
    sol = jlqgp.solve(scalar(), ts=ts)
    assert_allclose(sol.S(ts).ravel(), np.tanh(1 - ts), atol=1e-7)
    with pytest.raises(ValueError, match=r"t = 0\.5 is not among the times ts"):
        sol.S(0.5)


@pytest.mark.parametrize("solver", [diffrax.Tsit5(), diffrax.Kvaerno5()], ids=["tsit", "kvaerno"])
@pytest.mark.slow
def test_solvers_of_diffrax(solver):
    assert_allclose(jlqgp.solve(scalar(), solver=solver).S(0), np.tanh(1), rtol=1e-7)


@pytest.mark.slow
def test_every_kind_of_coefficient_against_scipy():
    problem = scalar(
        A=jlqgp.time_varying(jnp.sin),
        B=jlqgp.interpolated([1.2, 2.0], [1.0, 2.0]),
        Q2=jlqgp.piecewise([1.5, 2.5], [1.0, 4.0, 0.5]),
        R2=jlqgp.state_dependent(lambda t, x: t + x[0] ** 2),
        Sf=jlqgp.time_varying(lambda t: t),
        state_jumps=[
            {
                "H": 0.5,
                "rate": jlqgp.piecewise([1.5], [0.0, 2.0]),
                "mean": jlqgp.time_varying(lambda t: jnp.where(t <= 2.2, 1.0, -1.0), breaks=[2.2]),
                "variance": jlqgp.interpolated([0, 3], [0, 3]),
            }
        ],
        t0=1.0,
        tf=3.0,
    )

    def slope(t, S):
        rate, Q = 2 * (t > 1.5), np.select([t < 1.5, t < 2.5], [1, 4], 0.5)
        growth = 2 * np.sin(t) + rate * (np.sign(2.2 - t) + (t + 1) / 4)
        return -(growth * S + Q - np.interp(t, [1.2, 2], [1, 2]) ** 2 * S**2 / (t + 4))

    expected = solve_ivp(slope, (3, 1), [3.0], rtol=1e-12, atol=1e-13).y[0, -1]
    assert_allclose(jlqgp.solve(problem, state=2.0).S(1.0), expected, rtol=1e-8)


@pytest.mark.parametrize(
    ("breaks", "values"),
    [
        ([0.0, 0.4], [9, 1, 2]),
        ([0.4, 1.0], [1, 2, 9]),
        ([0.4, 0.4], [1, 9, 2]),
        ([-1.0, 0.4], [9, 1, 2]),
        ([0.4, 7.0], [1, 2, 9]),
    ],
)
@pytest.mark.slow
def test_a_break_that_cuts_nothing_changes_nothing(breaks, values):
    ts = np.array([0.0, 0.2, 0.4, 0.7, 1.0])
    plain, other = (
        jlqgp.solve(scalar(R2=R2, Sf=R2))
        for R2 in (jlqgp.piecewise([0.4], [1, 2]), jlqgp.piecewise(breaks, values))
    )
    assert_allclose(other.gain(ts), plain.gain(ts), rtol=1e-10)


@pytest.mark.slow
def test_a_jump_that_was_not_declared_is_still_found():
    pulse = jlqgp.time_varying(lambda t: jnp.where((t > 0.3) & (t < 0.35), 1.0, 0.0))
    assert_allclose(jlqgp.solve(scalar(B=0.0, Q2=pulse)).S(0), 0.05, rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_the_unit_of_cost_does_not_matter(unit):
    sol = jlqgp.solve(scalar(Q2=400 * unit, R2=unit))
    ts = np.linspace(0, 1, 101)
    assert_allclose(sol.gain(ts).ravel(), 20 * np.tanh(20 * (1 - ts)), atol=2e-6)


def test_indefinite_cost():
    assert_allclose(jlqgp.solve(scalar(Q2=-1.0)).S(0), -np.tan(1), rtol=1e-8)


@pytest.mark.parametrize("tf", [1.0, 2000.0])
def test_an_unstable_mode_that_costs_nothing(tf):
    assert jlqgp.solve(scalar(A=1.0, Q2=0.0, tf=tf)).S(0) == 0


def test_rounding_asymmetry_is_accepted():
    data, skew = random_data(0), np.array([[0, 4e-16], [0, 0]])
    sol = jlqgp.solve(build(data, Q2=data["Q2"] + skew, R2=data["R2"] + skew))
    assert_allclose(sol.S(0.25), jlqgp.solve(build(data)).S(0.25), rtol=1e-12)


@pytest.mark.parametrize("name", ["E", "S", "gain"])
@pytest.mark.slow
def test_reading_many_times_takes_memory_like_the_output(name):
    sol, ts = jlqgp.solve(build(random_data(0))), jnp.linspace(0.25, 1.75, 100_000)
    one = getattr(jlqgp.Solution, name)
    for reader in (one, jax.vmap(one, (None, 0))):
        compiled = jax.jit(reader).lower(sol, ts).compile()
        # A few dozen numbers a time; a copy of the stored steps for each would be 100,000.
        assert compiled.memory_analysis().temp_size_in_bytes < 64 * ts.nbytes
        assert_allclose(compiled(sol, ts)[-1], one(sol, 1.75), rtol=1e-12)


@pytest.mark.parametrize(("double", "rate"), [(True, 50.0), (False, 25.0)])
@pytest.mark.slow
def test_what_decays_by_many_orders_may_grow_again(double, rate):
    with jax.enable_x64(double):
        problem = scalar(A=jlqgp.piecewise([1.0], [rate, -rate]), B=0.0, Q2=0.0, Sf=1.0, tf=2.0)
        mirrored = scalar(A=jlqgp.piecewise([1.0], [-rate, rate]), B=0.0, Q2=0.0, Sf=1.0, tf=2.0)
        found = (
            jlqgp.solve(problem).S(0).item(),
            jlqgp.moments(mirrored, lambda t, x: 0 * x, 1.0).cost,
        )
    assert_allclose(found, (1, 0.5), rtol=1e-6 if double else 1e-3)


@pytest.mark.slow
def test_an_undeclared_pulse_on_a_cost_of_zero():
    Q2 = jlqgp.time_varying(lambda t: jnp.where((t > 0.51) & (t < 0.54), 100.0, 0.0))
    assert_allclose(jlqgp.solve(scalar(B=0.0, Q2=Q2)).S(0), 3, rtol=1e-6)


@pytest.mark.slow
def test_dense_output_takes_little_room_unless_it_needs_more():
    m = 16

    def solve(tf):
        eye = np.eye(m)
        return jlqgp.solve(build({"A": 0 * eye, "B": eye, "Q2": eye, "R2": eye, "tf": tf}))

    short, long = solve(1.0), solve(1000.0)
    assert sum(x.nbytes for x in jax.tree.leaves(short)) < 5e6
    assert 200 < long.steps < 1000
    assert_allclose([short.S(0.5)[0, 0], long.S(999.0)[0, 0]], np.tanh([0.5, 1]), rtol=1e-6)
