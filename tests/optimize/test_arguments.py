"""What `optimize` does without tuning: exact solutions, bad input, and the projection."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

import jlqgp
from jlqgp._optimize.knots import hats, knots_for
from jlqgp._optimize.law import FeedbackLaw
from jlqgp._simulation.bounds import Bounds
from tests.support import scalar

KEY = jax.random.key(0)
ROOT_OF_X = jlqgp.state_dependent(lambda t, x: jnp.sqrt(x))


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (None, np.inf)])
def test_a_plain_problem_gets_its_exact_solution(bounds, tmp_path):
    best = jlqgp.optimize(scalar(G=1.0), [[1.0], [3.0]], key=KEY, bounds=bounds)
    assert_allclose(best.cost, (5 * np.tanh(1) + np.log(np.cosh(1))) / 2, rtol=1e-7)
    assert (best.standard_error, best.frozen_cost, best.settled) == (0, best.cost, True)
    jlqgp.save(tmp_path / "best.npz", best)
    for policy in (best, jlqgp.load(tmp_path / "best.npz")):
        assert_allclose(policy([0.0, 0.5], 2.0)[:, 0], -2 * np.tanh([1, 0.5]), rtol=1e-7)
    assert_allclose(jlqgp.moments(scalar(), best, 1.0).cost, np.tanh(1) / 2, rtol=1e-6)
    with pytest.raises(ValueError, match="outside the horizon"):
        best(1.5, 0.0)
    with pytest.raises(ValueError, match="does not cover the horizon"):
        jlqgp.simulate(scalar(tf=2.0), best, 1.0, key=KEY)
    with pytest.raises(RuntimeError, match="no minimum"):
        jlqgp.optimize(scalar(Q2=-10.0, G=1.0), 1.0, key=KEY, bounds=bounds)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": (1, -1)}, "bounds must have lower ≤ upper"),
        ({"bounds": ([0, 0], 1)}, r"bounds must have shape \(1,\)"),
        ({"bounds": (0, lambda t, x: x), "x0": [[1.0], [-2.0]]}, r"lower ≤ upper.* x = \[-2\.\]"),
        ({"problem": scalar(G=ROOT_OF_X), "x0": [[1.0], [-2.0]]}, r"x0 = \[-2\.\] .* domain of G"),
        ({"problem": scalar(R2=ROOT_OF_X), "x0": 0.0}, "domain of R2.*positive definite"),
        ({"x0": np.ones((3, 2))}, "x0 must be one state, or have a row for each start"),
        ({"x0": np.nan}, "x0 must be finite"),
        ({"budget": 0}, "budget must be a positive number"),
        ({"regime": 1}, "regime must be"),
        ({"key": 0}, "key must be"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.optimize(**{"problem": scalar(), "x0": 1.0, "key": KEY} | changes)


def test_it_refuses_to_be_traced():
    with pytest.raises(ValueError, match="cannot run under jit, vmap or grad"):
        jax.grad(lambda x0: jlqgp.optimize(scalar(), x0, key=KEY).cost)(1.0)


def test_coupled_controls_are_projected_and_not_clipped():
    R2, lower, upper = (
        np.array([[1.0, 0.9], [0.9, 2.0]]),
        np.array([-0.3, -2]),
        np.array([0.3, np.inf]),
    )
    tables = (np.tile(x, (2, 1, 1, 1)) for x in (np.eye(2, 3), R2 / np.diag(R2)[:, None]))
    law = FeedbackLaw(jnp.arange(2.0), next(tables), None, Bounds(lower, upper), next(tables))
    wanted, root = 2 * np.random.default_rng(0).normal(size=(40, 2)), np.linalg.cholesky(R2).T
    nearest = [lsq_linear(root, root @ u, (lower, upper), "bvls").x for u in wanted]
    assert_allclose(jax.jit(lambda x: law(jnp.array(0.5), x, None))(wanted.T).T, nearest, atol=1e-9)
    assert np.abs(np.clip(wanted, lower, upper) - nearest).max() > 1


def test_a_law_can_jump_at_a_break_and_its_size_does_not_depend_on_where():
    knots, _ = knots_for(2.0, 6.0, np.array([3.0, 3.0, 9.0]), False)
    assert len(knots) == len(knots_for(0.0, 1.0, np.array([0.1, 0.2, 0.3]), False)[0])
    weights = hats(jnp.asarray(knots), jnp.array([2.0, 2.99999, 3.0, 5.99, 6.0]))
    assert_allclose(weights @ (knots >= 3), [0, 0, 1, 1, 1], atol=1e-12)
    assert_allclose(weights @ knots, [2.0, 2.99999, 3.0, 5.99, 6.0])
