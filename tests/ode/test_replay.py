"""Gradients of dense output, which take the accepted steps again, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_gradients, differences, scalar

pytestmark = pytest.mark.slow


def reads(p, **options):
    """A loss that reads before, between and after the breaks, so that moving a step shows."""
    problem = scalar(
        A=jlqgp.piecewise(p["A breaks"], p["A"]),
        Q2=jlqgp.piecewise(p["Q2 breaks"], [1.0, 5.0]),
        Q1=jlqgp.interpolated(p["knots"], p["Q1"]),
        C=jlqgp.time_varying(lambda t: jnp.sin(p["frequency"] * t)),
        Sf=p["Sf"],
        t0=p["t0"],
        tf=p["tf"],
    )
    solution = jlqgp.solve(problem, **options)
    return solution.value(p["t0"], 1.0) + solution.value(np.array([0.3, 0.7, 1.1, 1.9]), 1.0).sum()


def point(second_break):
    p = {"A breaks": [0.5, 1.2], "A": [0.5, -1.0, 1.0], "Q2 breaks": [second_break]}
    p |= {"knots": [0.2, 1.0, 1.7], "Q1": [0.0, 1.0, -1.0], "frequency": 3.0}
    return {name: np.array(x) for name, x in (p | {"Sf": 0.5, "t0": 0.1, "tf": 2.0}).items()}


gradient = jax.jit(jax.grad(reads))
precise = jax.jit(lambda p: reads(p, rtol=1e-13))


@pytest.mark.parametrize("second", [0.9, 0.5, 1.0, 2.5], ids=["apart", "tied", "knot", "outside"])
def test_break_times_and_both_ends_of_the_horizon(second):
    assert_gradients(gradient(point(second)), differences(precise, point(second), 1e-6))


def test_break_times_with_the_stiff_solver():
    got = jax.jit(jax.grad(lambda p: reads(p, solver="stiff")))(point(0.9))
    explicit = jax.jit(lambda p: reads(p, rtol=1e-13))
    assert_gradients(got, differences(explicit, point(0.9), 1e-6))


def gain(q, tf):
    return jlqgp.solve(scalar(Q2=q, tf=tf)).gain(0.2)[0, 0]


def exact_gain(q, tf):
    return jnp.sqrt(q) * jnp.tanh(jnp.sqrt(q) * (tf - 0.2))


def test_members_of_a_batch_with_different_numbers_of_steps():
    q, tf = np.array([0.1, 2.0, 400.0]), np.array([0.5, 1.0, 0.3])
    got, expected = (jax.jit(jax.vmap(jax.grad(f, (0, 1))))(q, tf) for f in (gain, exact_gain))
    assert_allclose(got, expected, rtol=1e-5)


def test_the_horizon_may_move_in_the_second_derivative_alone():
    got, expected = (jax.jit(jax.jacfwd(jax.grad(f), 1))(2.0, 0.9) for f in (gain, exact_gain))
    assert_allclose(got, expected, rtol=1e-5)
