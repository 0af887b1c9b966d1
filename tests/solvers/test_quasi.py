import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

KEY = jax.random.key(0)


def side(x):
    return x[0] > 0


# The control is strong on one side of zero and weak on the other.
LOPSIDED = scalar(
    A=0.5, B=jlqgp.state_dependent(lambda t, x: jnp.where(side(x), 2.0, 0.4)), G=0.8, R2=0.2, tf=2.0
)


@pytest.mark.parametrize(
    "renewal",
    [{"subdomain": side}, {"subdomain": side, "states": [-1.0, 1.0]}, {"review": 0.1}],
    ids=["on entry", "beforehand", "at reviews"],
)
@pytest.mark.slow
def test_solving_again_beats_freezing_at_the_start(renewal):
    frozen, renewed = (
        np.asarray(jlqgp.simulate(LOPSIDED, policy, -0.5, key=KEY, paths=1000).cost)
        for policy in (jlqgp.solve(LOPSIDED, state=-0.5), jlqgp.QuasiPolicy(LOPSIDED, **renewal))
    )
    gain = frozen - renewed
    assert gain.mean() > 4 * gain.std(ddof=1) / np.sqrt(len(gain))


def growth(q):
    """With Sf at the steady state, the gain frozen at x is sqrt(q) x at every time."""
    Q2 = jlqgp.state_dependent(lambda t, x: q * x**2)
    return scalar(Q2=Q2, Sf=jlqgp.state_dependent(lambda t, x: jnp.sqrt(q) * x))


@pytest.mark.slow
def test_reviews_and_their_gradient_against_a_recursion():
    def by_hand(q):
        x = 2.0
        for _ in range(4):
            x *= jnp.exp(-jnp.sqrt(q) * x / 4)
        return x

    def simulated(q):
        policy = jlqgp.QuasiPolicy(growth(q), review=0.25)
        return jlqgp.simulate(scalar(), policy, 2.0, key=KEY, paths=1).final[0, 0]

    got = jax.jit(jax.value_and_grad(simulated))(1.5)
    assert_allclose(got, jax.value_and_grad(by_hand)(1.5), rtol=1e-5)


@pytest.mark.slow
def test_a_path_freezes_the_state_at_which_it_enters():
    policy = jlqgp.QuasiPolicy(growth(1.0), subdomain=lambda x: x > 1)
    paths = jlqgp.simulate(scalar(), policy, 2.0, key=KEY, paths=1, steps=2000)
    # The gain is 2 until x has halved, and 1 from then on.
    assert_allclose(paths.final, np.exp(np.log(2) / 2 - 1), rtol=1e-3)
    assert_allclose(policy(0.5, 3.0), -9, rtol=1e-8)


@pytest.mark.slow
def test_a_failed_solve_is_reported():
    problem = scalar(Q2=jlqgp.state_dependent(lambda t, x: 1 - x**2), C=20.0)
    with pytest.raises(RuntimeError, match=r"QuasiPolicy could not solve.*t = 0.25"):
        jlqgp.simulate(problem, jlqgp.QuasiPolicy(problem, review=0.25), 0.0, key=KEY, paths=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs subdomain= or review="),
        ({"review": -1.0}, "positive interval"),
        ({"review": [1.0, 0.5]}, "increasing order"),
        ({"review": 1.0, "states": [1.0]}, "without review="),
        ({"subdomain": side, "states": np.ones((2, 3))}, r"row of states must have shape \(1,\)"),
        ({"subdomain": lambda x: x[0]}, "must return integers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.simulate(LOPSIDED, jlqgp.QuasiPolicy(LOPSIDED, **options), 0.0, key=KEY)
