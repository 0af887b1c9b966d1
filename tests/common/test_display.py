import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

KEY = jax.random.key(0)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def test_solution(ax):
    sol = jlqgp.solve(scalar())
    assert repr(sol) == str(sol) == f"Solution(1 state, t from 0 to 1, {sol.steps} steps, ok)"
    ts, gain = sol.plot(ax).lines[0].get_data()
    assert_allclose(gain, np.tanh(1 - ts), atol=1e-7)
    assert "failed: ESCAPED" in repr(jlqgp.solve(scalar(Q2=-9.0), throw=False))


@pytest.mark.slow
def test_paths_and_moments(ax):
    problem = scalar()
    steady = jlqgp.steady_state(problem.dynamics, problem.cost)
    assert repr(steady) == "SteadyState(1 state, average cost 0, ok)"
    paths = jlqgp.simulate(problem, steady, 1.0, key=KEY, paths=3, ts=[1.0, 0.0, 0.5])
    exact = jlqgp.moments(problem, steady, 1.0)
    assert repr(paths).startswith("Paths(3 paths, cost 0.4323")
    assert repr(exact) == "Moments(1 state, t from 0 to 1, cost 0.432332, ok)"
    for result in (paths, exact):
        ts, mean = result.plot(ax).lines[-1].get_data()
        assert_allclose(mean, np.exp(-ts), rtol=1e-6)


def test_tuning(ax):
    result = jlqgp.tune(lambda w, key: w**2, -2.0, key=KEY, steps=5)
    assert repr(result).startswith("Tuning(5 steps, 0 skipped, loss 4 → 3.2")
    assert_allclose(result.plot(ax).lines[0].get_ydata(), result.losses)


def test_importing_changes_nothing():
    # The names are loaded on first use, so a bare `import jlqgp` would show nothing.
    check = (
        "import sys, jax, equinox, diffrax, optax; before = dict(jax.config.values); "
        "from jlqgp import *; assert 'jlqgp._solvers.solve' in sys.modules; "
        "assert all(jax.config.values[k] == v for k, v in before.items()); "
        "assert not {'matplotlib', 'control', 'jlqgp.production'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", check], check=True)
