"""JAX's checking modes, which researchers turn on to find faults in their own code."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import X0, assert_mean, build, random_data

pytestmark = pytest.mark.slow


@contextlib.contextmanager
def every_check():
    gc.freeze()  # The leak check searches the heap after each trace, so hide the older objects.
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.check_tracer_leaks(True),
    ):
        try:
            yield
        finally:
            gc.unfreeze()


def varied(q):
    """Two regimes, every kind of jump, and every kind of coefficient that varies with time."""
    data = random_data(1)
    changes = {
        "Q2": jlqgp.piecewise([1.0], jnp.stack([q * data["Q2"], data["Q2"]])),
        "Q1": jlqgp.interpolated([0.5, 1.5], [[0, 1], [1, 0]]),
        "C0": jlqgp.time_varying(jnp.sin),
    }
    return jlqgp.Regimes([build(data, **changes), build(data)], [[-1, 1], [2, -2]])


def value(q, **options):
    return jlqgp.solve(varied(q), **options).value(0.25, X0)[0]


def test_solving_simulating_and_the_moments_agree():
    with every_check():
        problem = varied(1.0)
        solution = jlqgp.solve(problem)
        exact = solution.value(0.25, X0)[0]
        assert_allclose(jlqgp.moments(problem, solution, X0).cost, exact, rtol=1e-7)
        options = {"key": jax.random.key(0), "ts": [1.0], "bounds": (-1e3, 1e3)}
        assert_mean(jlqgp.simulate(problem, solution, X0, **options).cost, exact)


def test_the_steady_state():
    problem = build(random_data(0))
    with every_check():
        checked = jlqgp.steady_state(problem.dynamics, problem.cost).control(np.ones((3, 2)))
    usual = jlqgp.steady_state(problem.dynamics, problem.cost).control(np.ones((3, 2)))
    assert_allclose(checked, usual, rtol=1e-12)


def traced(work):
    """The modes act while JAX traces, so the rest need not be compiled."""
    with every_check():
        return jax.eval_shape(work, 1.0)


def plain(q):
    return build(random_data(1), Q2=q * np.eye(2))


def paths(q, policy, problem=plain):
    return jlqgp.simulate(problem(q), policy, X0, key=jax.random.key(0), paths=4, ts=[1.0])


def of_the_state(q):
    return build(random_data(1), Q2=jlqgp.state_dependent(lambda t, x: q * jnp.outer(x, x)))


WORK = {
    "gradient": jax.grad(value),
    "stiff": jax.grad(lambda q: jlqgp.solve(plain(q), solver="stiff", ts=[1.0]).E(1.0)),
    "batch": lambda q: jlqgp.solve_batch([plain(q), plain(2 * q)], ts=[1.0]).S(1.0).sum(),
    "steady": jax.grad(lambda q: jlqgp.steady_state(plain(q).dynamics, plain(q).cost).average_cost),
    "moments": jax.grad(
        lambda q: jlqgp.moments(plain(q), lambda t, x: -q * x, X0).mean([0.5, 1]).sum()
    ),
    "paths": jax.grad(lambda q: paths(q, lambda t, x: -q * x).expect(lambda p: p.x[:, 0, 0] ** 2)),
    "reviews": lambda q: paths(
        q, jlqgp.QuasiPolicy(of_the_state(q), review=[1.0]), of_the_state
    ).cost[0],
    "subdomains": lambda q: paths(
        q, jlqgp.QuasiPolicy(of_the_state(q), subdomain=lambda x: x[0] > 0, states=np.eye(2))
    ).cost[0],
}


@pytest.mark.parametrize("name", WORK)
def test_every_transformation_can_be_traced(name):
    assert traced(WORK[name]).shape == ()


def test_tuning():
    def loss(w, key):
        return jnp.sum((w - 2 * jnp.eye(2)) ** 2)

    with every_check():
        assert_allclose(
            jlqgp.tune(loss, np.eye(2), key=jax.random.key(0)).weights, 2 * np.eye(2), atol=1e-3
        )
