"""`optimize` against the HJB equation on a grid: a quick form of experiments/optimality_gaps.py."""

import functools
import json
import runpy
import subprocess
import sys
import warnings
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.stats import norm

import jlqgp
from tests.support import ROOT, compilations, scalar

KEY, FRESH = jax.random.key(0), jax.random.key(1)
Grid = runpy.run_path(str(ROOT / "experiments/hjb_grid.py"))["Grid"]
HARD = runpy.run_path(str(ROOT / "experiments/hard_problems.py"))
pytestmark = pytest.mark.slow


class Model(NamedTuple):
    """A family of problems with one shape, which therefore compile once."""

    growth: float = 0.0
    cubic: float = 0.0
    push: float = 0.0
    noise: float = 0.3
    rate: float = 0.0
    mean: float = 0.0
    spring: float = 0.0
    quartic: float = 0.0
    kink: float = 0.0
    fine: float = 0.0
    short: float = 0.0  # the final cost of ending below 2
    effort: float = 1.0
    final: float = 0.0
    lower: float = -np.inf
    upper: float = np.inf
    by_state: float = 0.0  # how much of the state is added to the upper bound
    factored: float = 0.0  # 1 for A(x) x and Q2(x), and 0 for C(x) and C0(x)
    tf: float = 3.0
    x0: tuple = (0.0, 0.0)
    units: tuple = (1.0, 1.0, 1.0, 1.0)  # of the state, the control, the cost and time

    def problem(self):
        x, u, cost, t = self.units
        functions = _A, _C, _Q2, _C0, _Ef
        A, C, Q2, C0, Ef = (jlqgp.state_dependent(eqx.Partial(f, self)) for f in functions)
        jump = jlqgp.AdditiveJump(x, self.rate / t, self.mean, 0.09)
        dynamics = jlqgp.Dynamics(A, x / u / t, C, self.noise * x / t**0.5, jump)
        final = {"Sf": self.final * cost / x**2, "Df": -self.final * cost / x}
        weights = jlqgp.Cost(Q2=Q2, C0=C0, Ef=Ef, R2=self.effort * cost / t / u**2, **final)
        return jlqgp.Problem(dynamics, weights, self.tf * t)

    def bounds(self):
        return self.lower * self.units[1], eqx.Partial(_upper, self)

    def starts(self):
        return np.array(self.x0)[:, None] * self.units[0]


def _A(m, t, x):
    return m.factored * (m.growth - m.cubic * (x / m.units[0]) ** 2) / m.units[3]


def _C(m, t, x):
    y = x / m.units[0]
    return (m.push + (1 - m.factored) * (m.growth * y - m.cubic * y**3)) * m.units[0] / m.units[3]


def _Q2(m, t, x):
    y = x / m.units[0]
    return m.factored * (m.spring + m.quartic * y**2) * m.units[2] / m.units[3] / m.units[0] ** 2


def _C0(m, t, x):
    y = x[0] / m.units[0]
    smooth = (1 - m.factored) * (m.spring + m.quartic * y**2) * y**2 / 2
    rough = m.kink * jnp.where(y < 0, -10 * y, y) + jnp.where(y > 1, m.fine, 0)
    return (smooth + rough) * m.units[2] / m.units[3]


def _Ef(m, t, x):
    return jnp.where(x[0] < 2 * m.units[0], m.short, 0) * m.units[2]


def _upper(m, t, x):
    return (m.upper + m.by_state * jnp.abs(x / m.units[0])) * m.units[1]


STOCK = Model(push=-1.0, rate=0.5, mean=-1.0, kink=1.0, effort=0.2, lower=0.0, upper=2.5, tf=5.0)
WELL = Model(
    growth=1.0, cubic=1.0, noise=0.4, rate=1.0, spring=0.5, final=4.0, lower=-3.0
)._replace(upper=0.2, by_state=1.0, tf=2.0, x0=(-1.2, -0.4))
FINE = Model(push=0.6, noise=0.4, fine=5.0, tf=4.0)


@functools.cache
def optimised(model, budget=0.3):
    return jlqgp.optimize(
        model.problem(), model.starts(), key=KEY, bounds=model.bounds(), budget=budget
    )


@functools.cache
def grid_of(model, low=-4.0):
    axes = [(low - 0.02, 3.98, round((4 - low) / 0.04) + 1)]
    return Grid(model.problem(), model.bounds(), axes)


def paths_of(model, policy, count=960, **options):
    x0 = np.resize(model.starts(), (count, 1))
    options = {"key": FRESH, "paths": count, "dt": model.tf * model.units[3] / 400} | options
    return jlqgp.simulate(model.problem(), policy, x0, **options)


def gap(model, policy, grid):
    """By how much of its size the optimum is exceeded."""
    x, u, _, t = model.units
    paths = paths_of(model, policy, ts=grid.ts * t)
    excess = grid.excess(np.asarray(paths.x) / x, np.asarray(paths.u) / u, np.asarray(paths.regime))
    return excess.mean() / abs(grid.optimum(np.array(model.x0)[:, None]))


def test_a_stock_with_a_kink_and_what_is_reported_of_it():
    best, grid = optimised(STOCK), grid_of(STOCK, -12.0)
    assert_allclose(grid.optimum([0.0]), 8.537, rtol=0.002)
    assert gap(STOCK, best, grid) < 0.005
    assert best.settled
    assert 0 < best.standard_error < 0.006 * best.cost
    assert abs(best.cost - 8.537) < 4 * best.standard_error + 0.005 * 8.537
    # Frozen at 0, the cost has no slope, so nothing is made: ∫ 10 × 1.5 t dt, and a little for
    # noise.
    assert_allclose(best.frozen_cost, 187.5, rtol=0.015)
    other = paths_of(STOCK, best, ts=grid.ts)
    assert abs(best.cost - other.expected_cost) < 4 * np.hypot(
        best.standard_error, other.standard_error
    )
    assert repr(best).startswith("OptimizedPolicy(cost 8.")
    matplotlib.use("agg")
    assert [line.get_label() for line in best.plot().lines] == ["x[0]", "u[0]"]


def test_other_units_change_nothing_and_compile_nothing():
    optimised(STOCK)
    model = STOCK._replace(units=(1e3, 1e-3, 1e-3, 1e3))
    with compilations() as seen:
        best = optimised(model)
    assert not seen
    assert gap(model, best, grid_of(STOCK, -12.0)) < 0.005


def test_a_sample_of_starts_a_moving_bound_and_two_ways_to_write_a_model():
    plain, factored = optimised(WELL), optimised(WELL._replace(factored=1.0))
    assert gap(WELL, plain, grid_of(WELL)) < 0.005
    # The two searches differ by rounding, which Adam amplifies where the cost is flat.
    assert gap(WELL, factored, grid_of(WELL)) < 0.005
    assert_allclose(
        *(paths_of(WELL, policy).expected_cost for policy in (plain, factored)), rtol=0.002
    )
    assert float(plain.frozen_cost) != pytest.approx(float(factored.frozen_cost), rel=1e-3)
    far = np.linspace(-50, 50, 1001)[:, None]
    u = plain(np.linspace(0, 2, 9)[:, None], far)
    assert u.shape == (9, 1001, 1)
    assert np.all((u >= -3) & (u <= 0.2 + np.abs(far)))
    assert_allclose(plain(0.7, 0.0), 0.2)  # the bound is active on the hill


def test_the_gradient_at_the_fixed_policy_is_that_of_the_optimum():
    # Its cost is a step and nothing else, which no derivative sees.
    best = optimised(FINE, 1.0)  # The gradient feels the first order of the policy's error.
    assert gap(FINE, best, grid_of(FINE)) < 0.01

    def cost(push, effort, key):
        model = FINE._replace(push=push, effort=effort)
        return paths_of(model, best, key=key, slope_width=0.05, throw=False).expected_cost

    gradient = jax.jit(jax.grad(cost, (0, 1)))
    draws = np.array([gradient(0.6, 1.0, key) for key in jax.random.split(FRESH, 24)])
    for name, own in zip(("push", "effort"), draws.T, strict=True):
        models = (FINE._replace(**{name: getattr(FINE, name) + h}) for h in (0.02, -0.02))
        exact = np.subtract(*(grid_of(model).optimum([0.0]) for model in models)) / 0.04
        assert abs(own.mean() - exact) < 4 * own.std(ddof=1) / 24**0.5 + 0.03 * exact


def test_a_frozen_problem_with_no_solution_is_no_obstacle():
    ridge = Model(noise=0.5, spring=-4.0, quartic=1.0, factored=1.0, tf=4.0, x0=(0.7, 0.7))
    best = optimised(ridge)
    assert np.isnan(best.frozen_cost)
    assert gap(ridge, best, grid_of(ridge)) < 0.005


def test_a_frozen_policy_that_is_optimal_is_never_lost_and_a_small_budget_says_so():
    linear = Model(spring=1.0, factored=1.0, x0=(1.0, 1.0))
    with pytest.warns(UserWarning, match="not settled within a budget of 0.04"):
        best = optimised(linear, 0.04)
    assert not best.settled
    assert "not settled" in repr(best)
    assert best.cost <= best.frozen_cost
    exact = np.tanh(3) / 2 + 0.09 * np.log(np.cosh(3)) / 2
    assert abs(best.cost - exact) < 4 * best.standard_error
    assert_allclose(jax.jit(lambda policy: policy(0.0, 1.0))(best), -np.tanh(3), rtol=0.1)


def test_a_cost_with_no_minimum_and_paths_that_overflow_are_refused():
    with pytest.raises(RuntimeError, match="The cost has no minimum"):
        optimised(Model(spring=-4.0), 1.0)
    with pytest.raises(RuntimeError, match=r"no policy under which all paths stay finite"):
        optimised(Model(cubic=-1.0, spring=1.0, lower=-1.0, upper=1.0, x0=(3.0, 3.0)))


def test_a_saved_policy_is_the_same_in_another_process(tmp_path):
    best, path = optimised(STOCK), tmp_path / "policy.npz"
    jlqgp.save(path, best)
    assert path.stat().st_size < 50_000
    script = (
        "import sys, jax, jlqgp; jax.config.update('jax_enable_x64', True);"
        "policy = jlqgp.load(sys.argv[1], bounds=(0.0, lambda t, x: 2.5));"
        "print(float(policy.cost), *policy(1.0, [[-1.0], [0.6], [0.9]]).ravel().tolist())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, path], text=True)
    expected = [best.cost, *best(1.0, [[-1.0], [0.6], [0.9]]).ravel()]
    assert_allclose([float(word) for word in printed.split()], expected, rtol=1e-12)
    for bounds, message in ((None, "Pass them again"), ((0.0, 2.0), "bounds differ")):
        with pytest.raises(ValueError, match=f"policy.npz: .*{message}"):
            jlqgp.load(path, bounds=bounds)
    stored = dict(np.load(path))
    knots = json.loads(stored["header"].item())["policy"]["law"]["knots"]["array"]
    for changed, message in (
        (stored[knots][1:], "a row for each"),
        (np.nan * stored[knots], "finite"),
    ):
        np.savez(path, **stored | {knots: changed})
        with pytest.raises(ValueError, match=f"policy.npz: the file cannot be used.*{message}"):
            jlqgp.load(path, bounds=(0.0, lambda t, x: 2.5))


def test_regimes_and_their_file(tmp_path):
    problem, x0, bounds, *_ = HARD["machine"]()
    reports = []
    best = jlqgp.optimize(
        problem, x0, key=KEY, bounds=bounds, budget=0.3, progress=lambda *now: reports.append(now)
    )
    assert reports == sorted(reports)
    assert reports[-1] == (100, 100)
    grid = Grid(problem, bounds, [(-10, 5, 376)])
    assert_allclose(grid.optimum(x0), 13.709, rtol=0.003)
    paths = jlqgp.simulate(problem, best, x0, key=FRESH, paths=240, dt=0.02, ts=grid.ts)
    assert grid.excess(*map(np.asarray, (paths.x, paths.u, paths.regime))).mean() < 0.005 * 13.709
    jlqgp.save(tmp_path / "machine", best)
    again, x = jlqgp.load(tmp_path / "machine"), np.linspace(-3, 3, 7)[:, None]
    assert_array_equal(again(2.0, x, [[0], [1]]), best(2.0, x, [[0], [1]]))
    for regime in (None, 2, 0.5):
        with pytest.raises(ValueError, match="regime must be an integer from 0 to 1"):
            best(2.0, 0.0, regime)


def by_collocation(count, guess):
    """The pendulum's least cost by the trapezoid rule, from a guess at angle, speed and torque."""
    h, weights = 8 / (count - 1), np.r_[0.5, np.ones(count - 2), 0.5]

    def cost(z):
        z = z.reshape(3, count)
        running = (z[0] ** 2 + 0.1 * z[1] ** 2 + 0.5 * z[2] ** 2) / 2
        return h * weights @ running + 2.5 * jnp.sum(z[:2, -1] ** 2)

    def defects(z):
        z = z.reshape(3, count)
        slopes = jnp.array([z[1], jnp.sin(z[0]) - 0.1 * z[1] + z[2]])
        steps = jnp.diff(z[:2]) - h * (slopes[:, 1:] + slopes[:, :-1]) / 2
        return jnp.append(steps, z[:2, 0] - np.array([np.pi, 0]))

    def on_host(f):
        compiled = jax.jit(f)
        return lambda z: np.array(compiled(z))

    found = minimize(
        on_host(cost),
        guess.ravel(),
        jac=on_host(jax.grad(cost)),
        bounds=[(None, None)] * (2 * count) + [(-0.7, 0.7)] * count,
        constraints={"type": "eq", "fun": on_host(defects), "jac": on_host(jax.jacfwd(defects))},
        method="SLSQP",
        options={"maxiter": 500},
    )
    assert found.success
    return found.fun, found.x.reshape(3, count)


def test_a_pendulum_with_no_noise_against_collocation():
    noisy, x0, bounds, *_ = HARD["pendulum"]()
    problem = jlqgp.Problem(jlqgp.Dynamics(noisy.dynamics.A, [0, 1]), noisy.cost, 8.0)
    with warnings.catch_warnings(action="error", category=UserWarning):
        best = jlqgp.optimize(problem, x0, key=KEY, bounds=bounds)
    # Collocation is local too, so it gets several guesses that know nothing of the policy.
    s = np.linspace(0, 1, 31)
    guesses = (
        np.pi * (1 - s) + swing * np.sin(np.pi * turns * s)
        for swing, turns in ((0, 0), (2, 2), (-2, 3), (2, 3))
    )
    _, z = min(
        (by_collocation(31, np.array([x, np.gradient(x, 8 * s), 0 * s])) for x in guesses),
        key=lambda found: found[0],
    )
    coarse, fine = (
        by_collocation(k, np.array([np.interp(np.linspace(0, 1, k), s, row) for row in z]))[0]
        for k in (41, 81)
    )
    assert best.standard_error == 0
    assert_allclose(best.cost, fine + (fine - coarse) / 3, rtol=0.005)


def test_a_target_that_no_path_comes_near():
    best = optimised(Model(short=5.0, tf=1.0))
    # With R2 = 1, the exponential of the value obeys the heat equation (Cole and Hopf).
    optimum = -0.09 * np.log(norm.sf(2 / 0.3) + norm.cdf(2 / 0.3) * np.exp(-5 / 0.09))
    assert optimum - 4 * best.standard_error < best.cost < 1.1 * optimum < best.frozen_cost / 2


def test_a_discount_and_noise_on_a_control_that_costs_nothing():
    def problem(**weights):
        noises = [{"control": 0.8, "additive": 0.2}]
        return scalar(A=0.2, R2=0.0, Sf=1.0, tf=2.0, discount=0.5, noises=noises, **weights)

    # Stated by C0, the cost is invisible to the frozen solution, so only tuning can find the
    # optimum.
    hidden = problem(Q2=None, C0=jlqgp.state_dependent(lambda t, x: 2 * (x[0] - 1) ** 2))
    best, stated = (
        jlqgp.optimize(hidden, 0.0, key=KEY, budget=0.3),
        problem(Q2=4.0, Q1=-4.0, C0=2.0),
    )
    solution, ts = jlqgp.solve(stated), np.arange(0.025, 2, 0.05)
    paths = jlqgp.simulate(stated, best, 0.0, key=FRESH, paths=4000, dt=0.0125, ts=ts)
    # Rare paths carry much of the cost, and without a variate tuning ends at four times the least.
    # So the policy is judged by its excess in the exact Hamiltonian, which has far less noise.
    squares, R_hat = (paths.u - solution.control(ts, paths.x))[..., 0] ** 2, 0.64 * solution.S(ts)
    excess, least = 0.05 * squares @ (np.exp(-0.5 * ts) * R_hat.ravel()) / 2, solution.value(0, 0)
    assert excess.mean() < 0.05 * least
    assert abs(best.cost - least - excess.mean()) < 4 * np.hypot(
        best.standard_error, excess.std() / 4000**0.5
    )
    assert best.frozen_cost > 1.5 * least
