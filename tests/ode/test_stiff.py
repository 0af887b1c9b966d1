"""Stiff and badly scaled problems, with default settings."""

import json

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests.support import REFERENCE_DATA, relative, scalar

_FILE = REFERENCE_DATA / "carex.json"
CAREX = json.loads(_FILE.read_text()) if _FILE.exists() else {}


def check(A, B, Q2, R2, X, tf):
    dynamics, cost = jlqgp.Dynamics(A, B), jlqgp.Cost(Q2=Q2, R2=R2)
    assert relative(jlqgp.steady_state(dynamics, cost).S, X) < 1e-6
    assert relative(jlqgp.solve(jlqgp.Problem(dynamics, cost, tf)).S(0), X) < 1e-6


@pytest.mark.parametrize("name", CAREX)  # none, and so skipped, without the outside data
@pytest.mark.slow
def test_carex(name):
    check(**{key: CAREX[name][key] for key in ("A", "B", "Q2", "R2", "X", "tf")})


def stiff_and_badly_scaled():
    """39 coupled states, with rates from 1 to 1e6 and units from 0.01 to 100."""
    rng = np.random.default_rng(0)
    mix = np.linalg.qr(rng.normal(size=(39, 39)))[0]
    rates = np.logspace(0, 6, 39) * np.where(np.arange(39) < 2, 1, -1)
    A = np.diag(rates) + np.diag(rates[1:] * (np.arange(38) % 3 == 2), 1)
    A -= np.tril(A.T, -1)
    units = rng.permutation(np.logspace(-2, 2, 39))
    A = units[:, None] * (mix @ A @ mix.T) / units
    return A, units[:, None] * rng.normal(size=(39, 2)), np.diag(units**-2.0), np.eye(2)


def masses_and_springs():
    """39 states that are lightly damped, and pushed at one end through a fast actuator."""
    springs = np.eye(19, k=1) + np.eye(19, k=-1) - 2 * np.eye(19)
    A = np.block([[0 * springs, np.eye(19)], [springs, -0.05 * np.eye(19)]])
    A, B = scipy.linalg.block_diag(A, -1e4), np.zeros((39, 2))
    A[19, 38], B[38, 0], B[37, 1] = 1, 1e4, 1
    return A, B, np.eye(39), np.eye(2)


HARD = {
    "stiff and badly scaled": stiff_and_badly_scaled(),
    "masses and springs": masses_and_springs(),
    "barely stabilisable": (np.diag([1.0, -2]), [[1e-6], [0]], np.ones((2, 2)), [[1.0]]),
    "cheap control": ([[0.0, 1], [-1, 0]], [[0.0], [1]], np.eye(2), [[1e-12]]),
    "fast oscillation": ([[-0.1, 1e3], [-1e3, 0]], [[0.0], [1]], np.eye(2), [[1.0]]),
    "uncontrollable": ([[4, 3], [-4.5, -3.5]], [[1.0], [-1]], [[9.0, 6], [6, 4]], [[1.0]]),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_against_scipy(name):
    A, B, Q2, R2 = (np.array(M) for M in HARD[name])
    X = scipy.linalg.solve_continuous_are(A, B, Q2, R2)
    slowest = -np.linalg.eigvals(A - B @ np.linalg.solve(R2, B.T @ X)).real.max()
    check(A, B, Q2, R2, X, 30 / slowest)


@pytest.mark.slow
def test_rounding_does_not_make_a_nearly_singular_solution_escape():
    # Three unstable modes, mixed by a reflection, whose costs differ by a factor of 1e12.
    V, rates, costs = np.eye(3) - 2 / 3, np.array([1.0, 2, 3]), np.array([1e-18, 1e-12, 1e-6])
    A, Q2, X = (V * d @ V for d in (rates, costs, rates + np.sqrt(rates**2 + costs)))
    check(A, np.eye(3), Q2, np.eye(3), X, 30.0)


def test_a_long_horizon_is_right_at_every_time():
    to_go = np.append(0, np.logspace(-3, 7, 100))
    sol = jlqgp.solve(scalar(tf=1e7, Q2=4.0, G=1.0))
    ts = 1e7 - to_go
    to_go = 1e7 - ts
    assert_allclose(sol.S(ts).ravel(), 2 * np.tanh(2 * to_go), rtol=0, atol=2e-8)
    E = (np.logaddexp(2 * to_go, -2 * to_go) - np.log(2)) / 2
    assert_allclose(sol.E(ts), E, rtol=1e-7, atol=1e-9)
