"""Gradients of output at given times, whose steps are found again if there are many."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import scalar

FRACTIONS = np.linspace(0, 1, 21)


def weighted(values):
    return jnp.sum(values.ravel() * np.cos(np.arange(values.size)))


def waves(p):
    """D integrates a cost that swings, so the steps grow with its frequency, and all matter."""
    swinging = jlqgp.time_varying(lambda t: p["size"] * jnp.cos(p["frequency"] * t))
    rate = jlqgp.piecewise(p["breaks"], [1.0, -2.0, 3.0])
    problem = scalar(Q2=0.0, Q1=swinging, C0=rate, B=0.0, t0=p["t0"], tf=p["tf"])
    solution = jlqgp.solve(problem, ts=p["ts"], throw=False)
    return weighted(solution.value(p["ts"], 1.0)), solution.steps


def exact_waves(p):
    D = p["size"] * (jnp.sin(p["frequency"] * p["tf"]) - jnp.sin(p["frequency"] * p["ts"]))
    spent = [jnp.where(p["ts"] < x, x - p["ts"], 0) for x in p["breaks"]]
    return weighted(D / p["frequency"] + 3 * (p["tf"] - p["ts"]) + 3 * spent[0] - 5 * spent[1])


def point(frequency):
    p = {"size": 2.0, "frequency": frequency, "breaks": [0.33, 1.47], "t0": 0.0, "tf": 2.0}
    return {name: np.array(x) for name, x in (p | {"ts": 2 * FRACTIONS}).items()}


gradient = jax.jit(jax.grad(waves, has_aux=True))


@pytest.mark.parametrize(
    ("frequency", "steps"), [(1.0, (1, 24)), (30.0, (25, 96)), (3e2, (200, 2e3)), (1e4, (1e4, 6e4))]
)
def test_any_number_of_steps_and_times_at_both_ends(frequency, steps):
    got, taken = gradient(point(frequency))
    assert steps[0] <= taken <= steps[1]
    for name, expected in jax.grad(exact_waves)(point(frequency)).items():
        # The slope at a time is that of a step's polynomial, which has a few digits fewer.
        assert_allclose(got[name], expected, 1e-4, 1e-4 if "t" in name else 1e-9, err_msg=name)


@pytest.mark.parametrize("change", [{"frequency": 1e7}, {"size": np.nan}, {"tf": -1.0}])
def test_a_failure_has_no_gradient(change):
    got, _ = gradient(point(1.0) | {name: np.array(x) for name, x in change.items()})
    assert np.isnan(got["size"])


@pytest.mark.slow
def test_members_with_different_steps_agree_with_forward_mode():
    def S(w, **options):
        """A spring that is hardly controlled, so that S swings all through the horizon."""
        dynamics = jlqgp.Dynamics(w * jnp.array([[0, 1], [-1, 0]]), [0, 0.1])
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.diag([1, 0]), R2=1, Sf=np.eye(2)), 3.0)
        return weighted(jlqgp.solve(problem, ts=[0.0, 1.0], **options).S(np.array([0.0, 1.0])))

    w = np.array([0.3, 5.0, 200.0])
    forward = jax.jacfwd(lambda w: S(w, adjoint=diffrax.ForwardMode(), rtol=1e-12))
    got, expected = (jax.jit(jax.vmap(f))(w) for f in (jax.grad(S), forward))
    assert_allclose(got, expected, 1e-4)


@pytest.mark.slow
def test_second_derivatives_with_many_times_and_steps():
    def moved(x):
        return point(1.0) | {"frequency": x[0], "tf": x[1], "breaks": jnp.array([x[2], 1.47])}

    x = np.array([60.0, 2.1, 0.33])
    got = jax.jit(jax.hessian(lambda x: waves(moved(x))[0]))(x)
    assert_allclose(got, jax.hessian(lambda x: exact_waves(moved(x)))(x), 1e-4, 1e-5)
