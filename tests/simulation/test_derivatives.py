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


def test_a_parameter_of_a_discrete_draw_is_refused_and_one_of_its_size_is_not():
    def mean(chance, size):
        def sampler(key, mean, variance):
            return size * jax.random.bernoulli(key, chance)

        problem = scalar(B=0.0, additive_jumps=[{"H": 1.0, "rate": 2.0, "sampler": sampler}])
        return jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=KEY, dt=0.5).final.mean()

    with pytest.raises(TypeError, match="changes that draw"):
        jax.eval_shape(jax.grad(mean), 0.5, 3.0)
    # The count of jumps that have a size is Poisson, with the mean 1.
    assert_allclose(jax.grad(mean, 1)(0.5, 3.0), 1, atol=4 / 1000**0.5)


@pytest.mark.parametrize("sign", [lambda x: 2 * x / abs(x), lambda x: abs(x) / x])
def test_a_step_that_is_written_as_a_quotient_is_refused(sign):
    def cost(edge):
        problem, policy = scalar(G=1.0), lambda t, x: -sign(x - edge)
        return jlqgp.simulate(problem, policy, 1.0, key=KEY, dt=0.1).expected_cost

    with pytest.raises(TypeError, match=r"jnp\.sign"):
        jax.eval_shape(jax.grad(cost), 0.5)


def test_the_edge_of_a_subdomain_is_refused_where_the_control_is_read_at_an_instant():
    problem = scalar(A=jlqgp.state_dependent(lambda t, x: x[0]), G=1.0)
    policy = jlqgp.QuasiPolicy(problem, subdomain=lambda x: 1 * (x[0] > 0), states=[[-1.0], [1.0]])

    def trace(read, **options):
        def loss(x0):
            return read(jlqgp.simulate(problem, policy, x0, key=KEY, dt=0.1, **options)).mean()

        return jax.eval_shape(jax.grad(loss), 0.5)

    assert trace(lambda p: p.expect(lambda p: p.x > 0), ts=[0.5]).shape == ()
    for read, options in ((lambda p: p.u, {"ts": [0.5]}), (lambda p: p.cost, {"hold": 0.2})):
        with pytest.raises(TypeError, match="read at an instant"):
            trace(read, **options)
