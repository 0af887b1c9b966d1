"""No answer may depend on how the problem is stated: on its units, origin, axes or bookkeeping."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jlqgp

from .restatements import (
    FAMILIES,
    M,
    exact_form,
    exact_moments,
    exact_steady,
    other_units,
    padded,
    permuted,
    rotated,
    shifted,
)

# The decades by which each unit changes either way, and the error allowed in each entry.
PRECISIONS = {"float64": (8, 2e-7), "float32": (3, 5e-4)}
RESTATEMENTS_EACH = 6


@functools.cache
def answered(family, seed):
    """A problem, and functions that give its answers in its original form."""
    data = family(np.random.default_rng(seed))
    answers = {
        "solve": lambda: exact_form(data),
        "steady": lambda: exact_steady(data),
        "moments": lambda: exact_moments(data, answers["solve"]()[1]),
    }
    return data, (answers := {name: functools.cache(find) for name, find in answers.items()})


def form_error(got, expected):
    """The worst error of a symmetric matrix's entries, each against its own row and column."""
    root = np.sqrt(np.abs(np.diag(expected)) + 1e-2 * np.abs(np.diag(expected)[:M]).max())
    return np.max(np.abs(got - expected) / np.maximum(np.outer(root, root), np.abs(expected)))


def gain_error(restated, gain, offset, expected):
    K = np.column_stack([np.asarray(gain, float) @ restated.state, -np.asarray(offset, float)])
    return np.abs(K / restated.control[:, None] - expected).max() / np.abs(expected).max()


def of_solve(restated, answers, **options):
    solution, t = jlqgp.solve(restated.problem(), throw=False, **options), restated.at(0)
    P, K = answers["solve"]()
    form = restated.form_back(solution.S(t), solution.D(t), solution.E(t))
    policy = solution.gain(t), solution.control(t, np.zeros(M))
    return solution.status, max(form_error(form, P), gain_error(restated, *policy, K))


def of_steady(restated, answers):
    problem, (P, K) = restated.problem(steady=True), answers["steady"]()
    steady = jlqgp.steady_state(problem.dynamics, problem.cost, throw=False)
    form = restated.form_back(steady.S, steady.D, steady.average_cost * restated.time)
    policy = steady.gain, steady.offset
    return steady.status, max(form_error(form, P), gain_error(restated, *policy, K))


def affine(K, t, x):
    return -K[:, :-1] @ x - K[:, -1]


def of_moments(restated, answers):
    back, (second, cost) = restated.inverse, answers["moments"]()
    K = restated.control[:, None] * answers["solve"]()[1] @ block_diag(back, 1)
    problem, x0 = restated.problem(), restated.state @ restated.data["x0"]
    result = jlqgp.moments(problem, eqx.Partial(affine, K), x0, throw=False)
    mean, covariance = second[:M, M], second[:M, :M] - np.outer(second[:M, M], second[:M, M])
    errors = (
        form_error(back @ np.asarray(result.covariance(problem.tf), float) @ back.T, covariance),
        np.max(
            np.abs(back @ np.asarray(result.mean(problem.tf)) - mean) / np.diag(second)[:M] ** 0.5
        ),
        abs(float(result.cost) / restated.cost - cost) / max(abs(cost), 1),
    )
    return result.status, max(errors)


def outcomes(judge, restate, precision, seeds=range(2)):
    """The status and the error of each case."""
    rng, found = np.random.default_rng(0), []
    with jax.enable_x64(precision == "float64"):
        for family in FAMILIES:
            for seed in seeds:
                data, answers = answered(family, seed)
                for _ in range(RESTATEMENTS_EACH):
                    status, error = judge(restate(data, rng, PRECISIONS[precision][0]), answers)
                    found.append((family.__name__, jlqgp.Status(int(status)), error))
    return found


def assert_right_or_seldom_refused(found, precision):
    refusals = [status for _, status, _ in found if status]
    assert set(refusals) <= {jlqgp.Status.IMPRECISE}
    assert len(refusals) < 0.02 * len(found)
    tolerance = PRECISIONS[precision][1]
    assert not [case for case in found if not case[1] and not case[2] < tolerance]


slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize("precision", ["float64", slow("float32")])
@pytest.mark.parametrize("restate", [other_units, shifted, rotated, permuted, slow(padded)])
@pytest.mark.parametrize("judge", [of_solve, slow(of_steady), slow(of_moments)])
def test_restating_a_problem_changes_no_answer(judge, restate, precision):
    assert_right_or_seldom_refused(outcomes(judge, restate, precision), precision)


@pytest.mark.slow
def test_the_stiff_solver_in_other_units():
    judge = functools.partial(of_solve, solver="stiff")
    assert_right_or_seldom_refused(outcomes(judge, other_units, "float64"), "float64")


@pytest.mark.slow
def test_units_do_not_change_the_steps():
    rng = np.random.default_rng(1)
    for family in FAMILIES:
        problems = (other_units(answered(family, 0)[0], rng, 8).problem() for _ in range(8))
        assert np.ptp([int(jlqgp.solve(problem).steps) for problem in problems]) <= 2
