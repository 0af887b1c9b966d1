"""Statistics that are not means, and second derivatives: each is right, or refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_mean, scalar

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
KEYS = jax.random.split(KEY, 16)


def kicked(rate):
    jump = {"H": 1.0, "rate": rate, "mean": 1.0, "variance": 0.2}
    return scalar(G=0.3, tf=2.0, additive_jumps=[jump])


def run(rate, gain, key=KEY, **options):
    options = {"paths": 4800, "dt": 0.02} | options
    return jlqgp.simulate(kicked(rate), lambda t, x: -gain * x, 1.0, key=key, **options)


def mean_at(t, rate, gain):
    return rate / gain + (1 - rate / gain) * jnp.exp(-gain * t)


def variance_at(t, rate, gain):
    return (0.3**2 + 1.2 * rate) * (1 - jnp.exp(-2 * gain * t)) / (2 * gain)


def exact_cost(p):
    nodes, weights = np.polynomial.legendre.leggauss(12)
    return (
        (1 + p[1] ** 2) / 2 * weights @ (mean_at(nodes + 1, *p) ** 2 + variance_at(nodes + 1, *p))
    )


def test_the_hessian_in_a_rate_and_a_gain():
    p = jnp.array([0.5, 1.0])
    hessian = jax.jit(jax.hessian(lambda p, key: run(*p, key).expected_cost))
    assert_mean([hessian(p, key) for key in KEYS], jax.hessian(exact_cost)(p))


@pytest.mark.parametrize(
    ("loss", "place"),
    [
        (lambda gain: run(0.5, gain, bounds=(-1, 1)).expected_cost, "the bounds"),
        (lambda gain: run(0.5, gain).cvar(0.9), "cvar"),
        (lambda gain: run(0.5, gain).expect(lambda p: jnp.abs(p.final)).sum(), "the function of"),
        (
            lambda gain: (
                jlqgp.simulate(
                    scalar(G=1.0), lambda t, x: -jnp.clip(gain * x, -1, 1), 1.0, key=KEY, dt=0.1
                ).expected_cost
            ),
            "the policy",
        ),
    ],
)
def test_a_second_derivative_across_a_kink_is_refused(loss, place):
    with pytest.raises(TypeError, match=f"second derivative.*one in {place}.*differences"):
        jax.eval_shape(jax.hessian(loss), 1.0)


def test_a_variance_in_a_rate_is_refused_and_the_way_that_is_shown_is_right():
    with pytest.raises(ValueError, match=r"only a mean over all paths.*paths\.expect"):
        jax.grad(lambda rate: run(rate, 1.0).final.var())(0.5)
    assert np.isnan(jax.grad(lambda rate: run(rate, 1.0, throw=False).final.var())(0.5))

    def variances(rate, key):
        paths = run(rate, 1.0, key)
        shown = paths.expect(lambda p: p.final**2) - paths.final.mean(axis=0) ** 2
        spread = paths.expect(lambda p: p.cost**2) - paths.cost.mean() ** 2
        return jnp.stack([shown[0], spread, 4799 * paths.standard_error**2])

    slope = jax.jit(jax.jacrev(variances))
    slopes = np.array([slope(0.5, key) for key in KEYS])
    assert_mean(slopes[:, 0], jax.grad(variance_at, 1)(2.0, 0.5, 1.0))
    assert_allclose(slopes[:, 2], slopes[:, 1], rtol=0.01)


def test_a_variance_in_a_gain_needs_no_such_care():
    slope = jax.jit(jax.grad(lambda gain, key: run(0.5, gain, key).final.var()))
    assert_mean([slope(1.0, key) for key in KEYS], jax.grad(variance_at, 2)(2.0, 0.5, 1.0))


def test_the_mean_regime_is_refused_and_the_way_that_is_shown_is_right():
    def switching(rate, key):
        problem = jlqgp.Regimes([scalar(tf=2.0)] * 2, jnp.array([[-rate, rate], [1.0, -1.0]]))
        return jlqgp.simulate(problem, lambda t, x, i: -x, 1.0, key=key, ts=[2.0], dt=0.1)

    with pytest.raises(TypeError, match=r"whole numbers.*paths\.expect"):
        jax.eval_shape(jax.grad(lambda rate: switching(rate, KEY).regime.mean()), 0.5)
    slope = jax.jit(jax.grad(lambda *a: switching(*a).expect(lambda p: p.regime == 1)[0]))
    exact = jax.grad(lambda a: a / (a + 1) * (1 - jnp.exp(-2 * (a + 1))))(0.5)
    assert_mean([slope(0.5, key) for key in KEYS], exact)
