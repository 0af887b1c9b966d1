"""Many jump channels, in one jump or in a list of them, against the moments by SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import assert_estimates, assert_mean, forward_moments

pytestmark = pytest.mark.slow

KEY = jax.random.key(0)
COUNT = 60
RNG = np.random.default_rng(0)
RATES = RNG.uniform(0.04, 0.1, (2, COUNT))
MEANS = RNG.normal(size=(2, COUNT))
OF_STATE = 0.1 * RNG.normal(size=(COUNT, 1, 1))
ADDED = 0.4 * RNG.normal(size=(COUNT, 1))


def feedback(t, x):
    return -x


def build(rates, is_listed):
    kinds = jlqgp.StateJump, jlqgp.AdditiveJump
    given = list(zip(kinds, (OF_STATE, ADDED), rates, MEANS, strict=True))
    jumps = [kind(H, rate, mean, 0.2) for kind, H, rate, mean in given]
    if is_listed:  # The kinds take turns.
        jumps = [
            kind(H[i], rate[i], mean[i], 0.2) for i in range(COUNT) for kind, H, rate, mean in given
        ]
    dynamics = jlqgp.Dynamics(0.0, 1.0, G=0.3, jumps=jumps)
    return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), 1.0)


def cost_by_scipy(rates):
    def channels(H, i):
        return [{"H": H, "rate": rates[i], "mean": MEANS[i], "variance": np.full(COUNT, 0.2)}]

    zero, one = np.zeros((1, 1)), np.eye(1)
    data = {"A": zero, "B": one, "C": zero[0], "G": 0.3 * one, "Q2": one, "R2": one, "C2": zero}
    data |= {"Q1": zero[0], "R1": zero[0], "C0": 0, "Sf": zero, "Df": zero[0], "Ef": 0}
    data |= {"state_jumps": channels(OF_STATE, 0), "additive_jumps": channels(ADDED, 1)}
    return forward_moments(data | {"control_jumps": [], "t0": 0, "tf": 1}, feedback, [1.0])[2]


@pytest.mark.parametrize("is_listed", [False, True])
def test_each_channel_jumps_at_its_rate_and_by_its_size(is_listed):
    problem, exact = build(RATES, is_listed), cost_by_scipy(RATES)
    assert_allclose(jlqgp.moments(problem, feedback, 1.0).cost, exact, rtol=1e-7)
    variate = jlqgp.solve(problem)
    paths = jlqgp.simulate(problem, feedback, 1.0, key=KEY, paths=20_000, control_variate=variate)
    assert_mean(paths.cost, exact)
    assert_estimates(paths, exact)
    assert_mean(paths.jumps, (RATES.T if is_listed else RATES).ravel())


def test_the_slope_in_common_and_in_rare_rates():
    def scale(factors):
        return RATES * jnp.stack([factors[0], 1e-3 * factors[1]])[:, None]

    @jax.jit
    @jax.grad
    def slope(factors, key):
        problem = build(scale(factors), False)
        return jlqgp.simulate(problem, feedback, 1.0, key=key, dt=0.02).expected_cost

    steps = 1e-2 * np.eye(2)
    ahead, behind = ([cost_by_scipy(np.array(scale(1 + h))) for h in s] for s in (steps, -steps))
    exact = np.subtract(ahead, behind) / 2e-2
    assert_mean([slope(jnp.ones(2), key) for key in jax.random.split(KEY, 30)], exact)


def test_an_error_names_the_range_of_jumps_that_were_merged():
    def solve(rates):
        return jlqgp.solve(build(rates, True)).S(0.0)

    with pytest.raises(Exception, match=r"jumps\[0:120\].rate must be at least 0"):
        jax.jit(solve)(-RATES).block_until_ready()
