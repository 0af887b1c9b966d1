import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from tests.support import KINDS, X0, assert_mean, build, differences, random_data, scalar

KEY = jax.random.key(0)


def idle(t, x):
    return 0.0


@pytest.mark.parametrize(
    "kind", [*(pytest.param(kind, marks=pytest.mark.slow) for kind in (*KINDS, "diffusion")), "all"]
)
def test_paths_against_the_value_and_the_moments(kind):
    data = random_data(1)
    for name in KINDS:
        data[name][0]["rate"] *= kind in (name, "all")
    data["G"] *= kind in ("diffusion", "all")
    problem, ts = build(data), [1.0, 1.75]
    sol = jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, sol, X0, key=KEY, paths=10_000, ts=ts)
    exact = jlqgp.moments(problem, sol, X0)
    assert_mean(paths.cost, sol.value(0.25, X0))
    assert_mean(paths.cost, exact.cost)
    assert_mean(paths.x, exact.mean(ts))
    assert_mean((paths.final - exact.mean(1.75)) ** 2, np.diag(exact.covariance(1.75)))
    assert_allclose(paths.u[:, 0], sol.control(1.0, paths.x[:, 0]), atol=1e-10)
    rates = np.concatenate([data[name][0]["rate"] for name in KINDS])
    assert_array_equal(paths.jumps.sum(0) > 0, rates > 0)


@pytest.mark.parametrize(
    "changes", [{}, {"Sf": 1e6}, {"Q2": 1e4}, {"tf": 100.0}], ids=["plain", "Sf", "fast", "long"]
)
@pytest.mark.slow
def test_steps_follow_the_closed_loop(changes):
    problem = scalar(A=0.5, **changes)
    sol = jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, sol, 1.0, key=KEY, paths=1)
    assert_allclose(paths.cost, sol.value(0, 1.0), rtol=1e-4)


@pytest.mark.slow
def test_what_is_too_stiff_names_the_setting():
    problem = scalar(A=-1e7)
    with pytest.raises(RuntimeError, match="Raise max_steps"):
        jlqgp.simulate(problem, jlqgp.solve(problem), 1.0, key=KEY, paths=1)


@pytest.mark.slow
def test_jump_times_are_exact_on_the_coarsest_grid():
    # One jump at time s leaves x = (1, 1 − s).
    dynamics = jlqgp.Dynamics([[0, 0], [1, 0]], [0, 0], jumps=jlqgp.AdditiveJump([1, 0], 1.0))
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(R2=1), 1.0)
    coarse, fine = (
        jlqgp.simulate(problem, idle, [0, 0], key=KEY, paths=4000, steps=steps) for steps in (1, 37)
    )
    assert_allclose(coarse.final, fine.final, atol=1e-12)
    once = np.asarray(coarse.final)[np.asarray(coarse.jumps[:, 0]) == 1]
    assert scipy.stats.kstest(once[:, 1], "uniform").pvalue > 1e-3


@pytest.mark.slow
def test_rates_that_depend_on_the_state_and_on_time():
    # A population with births at rate x, and immigrants at a rate that rises and falls.
    births = {"H": 1.0, "rate": jlqgp.state_dependent(lambda t, x: x[0])}
    arrivals = {"H": 1.0, "rate": jlqgp.time_varying(lambda t: 6 * t * (1 - t))}
    problem = scalar(additive_jumps=[births, arrivals])
    paths = jlqgp.simulate(problem, idle, 1.0, key=KEY, paths=20_000)
    assert_mean(paths.final[:, 0], np.e + 6 * (3 - np.e))
    assert_mean(paths.jumps[:, 1], 1.0)
    assert_mean(paths.jumps.sum(1) == 0, np.exp(-2))


@pytest.mark.slow
def test_marks_bounds_and_a_start_for_each_path():
    def sampler(key, mean, variance):
        return mean * jax.random.exponential(key)

    jump = {"H": 1.0, "rate": 2.0, "mean": 0.5, "variance": 0.25, "sampler": sampler}
    x0 = np.arange(5000.0)[:, None] + 1
    paths = jlqgp.simulate(
        scalar(additive_jumps=[jump]),
        lambda t, x: -x,
        x0,
        key=KEY,
        paths=5000,
        bounds=(-0.25, None),
        ts=[0.5, 0.0],
    )
    assert_array_equal(paths.u, -0.25)
    assert_array_equal(paths.x[:, 1], x0)
    marks = np.asarray(paths.final - x0 + 0.25)[np.asarray(paths.jumps) == 1]
    assert scipy.stats.kstest(marks, "expon", (0, 0.5)).pvalue > 1e-3


@pytest.mark.slow
def test_a_path_does_not_depend_on_how_many_there_are_and_memory_is_bounded():
    problem = scalar(G=1.0, additive_jumps=[{"H": 1.0, "rate": 2.0}])
    few, many = (
        jax.jit(lambda p, n=n: jlqgp.simulate(p, idle, 0.0, key=KEY, paths=n, throw=False).cost)
        .lower(problem)
        .compile()
        for n in (10, 20_000)
    )
    assert_allclose(few(problem), many(problem)[:10], rtol=1e-12)
    # Keeping the state at each step would take 100 numbers a path.
    assert many.memory_analysis().temp_size_in_bytes < 30 * 8 * 20_000


@pytest.mark.slow
def test_gradients_carry_the_score_function():
    def problem(p):
        rate = jlqgp.piecewise(p["break"][None], p["rates"])
        jump = {"H": 0.5, "rate": rate, "mean": p["mean"], "variance": p["variance"]}
        return scalar(G=p["G"], Sf=1.0, tf=p["tf"], state_jumps=[jump])

    def exact(p):
        result = jlqgp.moments(problem(p), lambda t, x: -p["gain"] * x, 1.0)
        return result.cost + result.covariance(p["tf"])[0, 0] + result.mean(p["tf"])[0] ** 2

    @jax.jit
    @jax.grad
    def sampled(p, key):
        policy = lambda t, x: -p["gain"] * x  # noqa: E731
        paths = jlqgp.simulate(problem(p), policy, 1.0, key=key, paths=2048, steps=25, ts=[0.4])
        return paths.cost.mean() + paths.expect(lambda paths: paths.final[:, 0] ** 2)

    p = {"break": 0.4, "rates": [2.0, 0.5], "mean": 0.6, "variance": 0.1, "G": 0.3, "tf": 1.0}
    p = {name: np.array(value) for name, value in (p | {"gain": 0.7}).items()}
    draws = [sampled(p, key) for key in jax.random.split(KEY, 30)]
    expected = differences(jax.jit(exact), p)
    for name in p:
        samples = np.array([draw[name] for draw in draws])
        assert_mean(samples, expected[name])
        assert np.all(samples.std(0) / 30**0.5 < 0.05 * np.abs(expected[name])), name


@pytest.mark.slow
def test_failures_on_the_way():
    square = jlqgp.state_dependent(lambda t, x: x)
    rate = jlqgp.state_dependent(lambda t, x: x[0])
    problem = scalar(A=square, C=-0.1, tf=2.0, additive_jumps=[{"H": 0.0, "rate": rate}])
    with pytest.raises(ValueError, match=r"jumps\[0\].rate at t = 0.1\d* must be at least 0"):
        jlqgp.simulate(problem, idle, 0.011, key=KEY, paths=2)
    paths = jlqgp.simulate(problem, idle, 0.011, key=KEY, paths=2, throw=False)
    assert not paths.ok
    assert np.isnan(paths.cost).all()
    with pytest.raises(RuntimeError, match=r"overflowed.*t = 1\.0"):
        jlqgp.simulate(scalar(A=square, tf=2.0), idle, 1.0, key=KEY, paths=2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"policy": lambda t, x: jnp.ones(2)}, r"policy must return shape \(1,\)"),
        ({"policy": lambda x: x}, r"called as \(t, x\) -> u"),
        ({"policy": 1.0}, "policy must be a Solution"),
        ({"x0": [1.0, 2.0]}, r"x0 must have shape \(1,\)"),
        ({"x0": np.ones((3, 1))}, "set paths=3 to draw a path from each row"),
        ({"x0": np.nan}, "x0 must be finite"),
        ({"key": 0}, r"jax.random.key\(0\)"),
        ({"paths": 0}, "paths must be"),
        ({"bounds": (1, -1)}, "lower ≤ upper"),
        ({"bounds": (lambda t, x: x, 0)}, r"lower ≤ upper, got 1\.0 and 0\.0 at t = 0 and x = "),
        ({"bounds": (np.inf, None)}, "-inf below"),
        ({"bounds": (lambda t, x: jnp.zeros(3), None)}, r"bounds must have shape \(1,\)"),
        ({"bounds": (lambda x: x, None)}, r"bounds: its function failed when called as fn\(t, x\)"),
        ({"bounds": lambda t, x: x}, r"bounds: .*a pair"),
        ({"slope_width": 0.0}, "slope_width must be one positive distance"),
        ({"ts": [2.0]}, "ts must lie in the horizon"),
        ({"regime": 1}, "regime must be an integer from 0 to 0"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.simulate(scalar(), **{"policy": idle, "x0": 1.0, "key": KEY} | changes)


def test_a_solution_must_cover_the_horizon():
    with pytest.raises(ValueError, match=r"solved on \[0, 1\]"):
        jlqgp.simulate(scalar(tf=2.0), jlqgp.solve(scalar()), 1.0, key=KEY)
    with pytest.raises(ValueError, match="solved with ts="):
        jlqgp.simulate(scalar(), jlqgp.solve(scalar(), ts=np.linspace(0, 1, 5)), 1.0, key=KEY)


KEYS = {
    "threefry": lambda: jax.random.key(0),
    "rbg": lambda: jax.random.key(0, impl="rbg"),
    "unsafe_rbg": lambda: jax.random.key(0, impl="unsafe_rbg"),
    "raw": lambda: jax.random.PRNGKey(0),
    "raw rbg": lambda: jax.random.PRNGKey(0, impl="rbg"),
}


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.slow
def test_every_kind_of_key_agrees_with_the_moments(kind):
    kicks = jlqgp.AdditiveJump([0, 1], rate=2.0, mean=0.0, variance=0.25)
    dynamics = jlqgp.Dynamics([[0, 1], [-1, 0]], [0, 1], G=[0, 0.3], jumps=kicks)
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(2), R2=1), tf=5.0)
    solution = jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, solution, X0, key=KEYS[kind](), paths=4000)
    assert_mean(paths.cost, jlqgp.moments(problem, solution, X0).cost)
    assert_mean(paths.jumps, 10)
    assert_mean((paths.jumps - 10) ** 2, 10)


@pytest.mark.slow
def test_bounds_that_depend_on_time_and_the_state_and_their_gradient():
    # The control would be −10. It is held to −k x for one unit of time, and then to −0.1.
    def final(k):
        lower = lambda t, x: jnp.where(t < 3, -k * x, -0.1)  # noqa: E731
        bounds = jlqgp.state_dependent(lower, breaks=[3.0]), jlqgp.piecewise([3.5], [np.inf, 1.0])
        options = {"key": KEY, "paths": 1, "dt": 0.007, "bounds": bounds}
        paths = jlqgp.simulate(scalar(t0=2.0, tf=4.0), lambda t, x: -10.0, 1.0, **options)
        return paths.final[0, 0]

    assert_allclose(jax.value_and_grad(final)(0.5), [np.exp(-0.5) - 0.1, -np.exp(-0.5)], rtol=1e-4)


@pytest.mark.slow
def test_bounds_that_cross_on_the_way_are_named():
    with pytest.raises(ValueError, match=r"At t = 0\.[45].*bounds has lower ≤ upper"):
        jlqgp.simulate(scalar(), idle, 1.0, key=KEY, dt=0.01, bounds=lambda t, x: (t, 0.5))
