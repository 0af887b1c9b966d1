"""The control variate, the standard error and the conditional value at risk."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from jlqgp._simulation.companions import Companions
from tests.support import X0, assert_mean, build, differences, random_data, scalar

KEY = jax.random.key(0)


def spring(rate=0.5, weight=1.0):
    kicks = jlqgp.AdditiveJump([0, 1], rate=rate, mean=0.0, variance=1.0)
    dynamics = jlqgp.Dynamics([[0, 1], [-1, 0]], [0, 1], G=[0, 0.3], jumps=kicks)
    return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=weight * jnp.eye(2), R2=0.1), tf=5.0)


def switching():
    return jlqgp.Regimes([build(random_data(seed)) for seed in (1, 2)], [[-1.0, 1], [2, -2]])


@pytest.mark.parametrize(
    "make", [lambda: build(random_data(1)), switching], ids=["plain", "regimes"]
)
@pytest.mark.slow
def test_the_mean_agrees_with_the_moments_with_and_without_a_variate(make):
    problem = make()
    solution = jlqgp.solve(problem)
    # A policy and a variate of another problem have a variance that is large beside the step's
    # bias.
    other = jlqgp.solve(jax.tree.map(lambda x: x * 1.5 if x.shape == (2, 2) else x, problem))
    for policy, variate, least_gain in ((other, solution, 5), (solution, other, 5)):
        exact = jlqgp.moments(problem, policy, X0).cost
        plain, steadied = (
            jlqgp.simulate(problem, policy, X0, key=KEY, paths=4000, control_variate=source)
            for source in (None, variate)
        )
        for paths in (plain, steadied):
            assert abs(paths.expected_cost - exact) < 4 * paths.standard_error
        assert_allclose(steadied.cost, plain.cost, rtol=1e-9)
        assert_allclose(plain.expected_cost, plain.cost.mean())
        # These jumps multiply the state, so the tail may widen the error.
        assert 0.999 < plain.standard_error / scipy.stats.sem(plain.cost) < 2
        assert (plain.standard_error / steadied.standard_error) ** 2 > least_gain


@pytest.mark.slow
def test_an_exact_variate_leaves_almost_no_variance_and_a_steady_state_serves_too():
    problem = spring()
    solution, steady = jlqgp.solve(problem), jlqgp.steady_state(problem.dynamics, problem.cost)
    for variate, least_gain in ((solution, 2000), (steady, 10)):
        paths = jlqgp.simulate(problem, solution, X0, key=KEY, control_variate=variate)
        assert abs(paths.expected_cost - solution.value(0.0, X0)) < 4 * paths.standard_error
        assert (scipy.stats.sem(paths.cost) / paths.standard_error) ** 2 > least_gain


@pytest.mark.slow
def test_few_paths_give_no_bias_and_an_honest_error():
    problem = spring()
    solution = jlqgp.solve(problem)

    def run(key, paths):
        options = {"paths": paths, "dt": 0.05, "bounds": (-0.5, 0.5), "control_variate": solution}
        return jlqgp.simulate(problem, solution, X0, key=key, **options)

    few, many = jax.vmap(lambda key: run(key, 16))(jax.random.split(KEY, 3000)), run(KEY, 400_000)
    assert_mean(few.expected_cost, many.cost.mean())
    # With many paths all the variates are used. Their sum must have mean 0, though the control
    # saturates.
    assert abs(many.expected_cost - many.cost.mean()) < 4 * scipy.stats.sem(many.cost)
    assert (scipy.stats.sem(many.cost) / many.standard_error) ** 2 > 5
    assert np.mean(np.abs(few.expected_cost - many.expected_cost) < 2 * few.standard_error) > 0.9
    assert np.median(few.standard_error) < 2 * np.std(few.expected_cost)


@pytest.mark.slow
def test_the_gradient_with_a_variate_is_right_and_steadier():
    def exact(p):
        return jlqgp.moments(spring(p[0]), jlqgp.solve(spring(weight=p[1])), X0).cost

    @jax.jit
    @jax.jacrev
    def sampled(p, key):
        problem, solution = spring(p[0]), jlqgp.solve(spring(weight=p[1]))
        options = {"paths": 256, "dt": 0.02, "control_variate": solution}
        paths = jlqgp.simulate(problem, solution, X0, key=key, **options)
        return jnp.stack([paths.cost.mean(), paths.expected_cost])

    p = np.array([0.7, 0.5])
    draws = np.array([sampled(p, key) for key in jax.random.split(KEY, 60)])
    assert_mean(draws, differences(jax.jit(exact), p))
    plain, steadied = draws.var(axis=0)
    assert steadied[0] < plain[0] / 5
    assert steadied[1] < plain[1]


@pytest.mark.slow
def test_cvar_and_its_gradient_against_a_poisson_mixture_of_normals():
    level, counts = 0.9, np.arange(40)

    def exact(p):
        rate, sigma, size = p
        weights, means = scipy.stats.poisson.pmf(counts, rate), size * counts
        threshold = scipy.optimize.brentq(
            lambda q: weights @ scipy.stats.norm.cdf(q, means, sigma) - level, -50, 50
        )
        z = (threshold - means) / sigma
        return (
            weights
            @ (means * scipy.stats.norm.sf(z) + sigma * scipy.stats.norm.pdf(z))
            / (1 - level)
        )

    @jax.jit
    @jax.value_and_grad
    def sampled(p, key):
        problem = scalar(Q2=0.0, Df=1.0, G=p[1], additive_jumps=[{"H": p[2], "rate": p[0]}])
        return jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=key, paths=4096, dt=0.5).cvar(
            level
        )

    p = np.array([2.0, 0.7, 0.5])
    values, gradients = zip(*(sampled(p, key) for key in jax.random.split(KEY, 40)), strict=True)
    assert_mean(values, exact(p))
    assert_mean(gradients, differences(exact, p))


def with_costs(costs):
    return jlqgp.Paths({"cost": jnp.asarray(costs, float)}, Companions(None), None, jnp.array(0))


def test_cvar_is_the_mean_of_the_worst_paths():
    paths = with_costs([3, 1, 5, 2, 4])
    got = [paths.cvar(level) for level in (1e-12, 0.5, 0.6, 0.8)]
    assert_allclose(got, [3, (5 + 4 + 3 / 2) / 2.5, 4.5, 5])
    with pytest.raises(ValueError, match="Less than one path"):
        paths.cvar(0.99)
    assert_array_equal(with_costs([[1, 3], [8, 2]]).cvar(0.5), [3, 8])
    slopes = jax.grad(lambda costs: with_costs(costs).cvar(0.5))(jnp.array([3.0, 1, 5, 2, 4]))
    assert_allclose(slopes, [0.2, 0, 0.4, 0, 0.4])
    assert np.isnan(jax.jit(jlqgp.Paths.cvar)(paths, 1.0))


@pytest.mark.parametrize("level", [0, 1, -0.1, 95, np.nan, [0.5, 0.9], "high"])
def test_a_level_out_of_range_is_named(level):
    with pytest.raises(ValueError, match="level must be"):
        with_costs([1, 2]).cvar(level)


def test_a_variate_that_does_not_fit_is_named():
    def refused(variate, message, problem):
        with pytest.raises(ValueError, match="control_variate " + message):
            jlqgp.simulate(
                problem,
                lambda t, x: 0.0,
                np.zeros(len(problem.dynamics.B.ravel())),
                key=KEY,
                control_variate=variate,
            )

    solution = jlqgp.solve(scalar())
    refused(solution, "was solved for 1 state and", spring())
    refused(solution, r"was solved on \[0, 1\]", scalar(tf=2.0))
    refused(True, "must be a Solution", scalar())
    refused(
        jlqgp.steady_state(scalar().dynamics, scalar().cost),
        "was solved for 1 state and 1 regime",
        spring(),
    )


def test_a_useless_variate_adds_no_variance():
    problem, far_off = scalar(G=1.0), jlqgp.solve(scalar(Q2=0.0, Df=1e6))
    paths = jlqgp.simulate(problem, lambda t, x: -x, 0.0, key=KEY, dt=0.05, control_variate=far_off)
    assert paths.standard_error < 1.02 * paths.cost.std() / 1000**0.5
