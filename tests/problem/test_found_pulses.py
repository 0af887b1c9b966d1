"""Narrow pulses of smooth functions of time, which no `breaks` list."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import sigmoid, softplus
from jax.scipy.special import erf
from scipy.integrate import cumulative_trapezoid

import jlqgp
from jlqgp._problem.found_breaks import add_found_breaks

DAY = 24.0
NARROW = 4e-5 * DAY  # so that a Gaussian is above half its height for under 1e-4 of the day

# Each is a function of the time from its peak, in widths.
SHAPES = {
    "gaussian": lambda u: jnp.exp(-(u**2) / 2),
    "sigmoids": lambda u: sigmoid(4 * (1 + u)) * sigmoid(4 * (1 - u)),
    "tanh": lambda u: jnp.tanh(u + 1) - jnp.tanh(u - 1),
    "erf": lambda u: erf(u + 1) - erf(u - 1),
    "sech": lambda u: 1 / jnp.cosh(u) ** 2,
    "lorentzian": lambda u: 1 / (1 + u * u),
    "sine": lambda u: jnp.cos(u / 2e4) ** 400_000_000,
    "softplus": lambda u: softplus(u + 1) - 2 * softplus(u) + softplus(u - 1),
    "scan": lambda u: jax.lax.scan(lambda y, k: (y * sigmoid(k * u), None), 1.0, np.r_[1, -1.0])[0],
}


def pulse(name, peak, width, t):
    return SHAPES[name]((t - peak) / width) / width


def pushed(function, t0=0.0):
    dynamics = jlqgp.Dynamics(A=0.0, B=1.0, C=jlqgp.time_varying(function))
    return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=t0 + DAY, t0=t0)


def unlisted(peak, width=NARROW, name="gaussian"):
    return pushed(eqx.Partial(pulse, name, peak, width))


def found_breaks(problem):
    breaks = add_found_breaks(problem, problem.t0, problem.tf).dynamics.C.breaks
    return breaks[breaks < problem.tf]


def exact_value(peak, width=NARROW):
    """E at 0 for a Gaussian, by quadrature from S = tanh(tf − t)."""
    t = np.union1d(np.linspace(0, DAY, 50_001), peak + width * np.linspace(-8, 8, 4001))
    C = np.exp(-(((t - peak) / width) ** 2) / 2) / width
    D = -cumulative_trapezoid((np.sinh(DAY - t) * C)[::-1], t[::-1], initial=0)[::-1]
    D /= np.cosh(DAY - t)
    return np.trapezoid(D * C - D**2 / 2, t)


def value(problem, **options):
    return jlqgp.solve(problem, **options).value(problem.t0, 0.0)


@pytest.mark.parametrize(
    "name",
    [name if name == "tanh" else pytest.param(name, marks=pytest.mark.slow) for name in SHAPES],
)
def test_each_shape_gets_breaks_across_it_and_nowhere_else(name):
    for peak in np.linspace(0.7, 22.3, 7).tolist():
        distances = (found_breaks(unlisted(peak, name=name)) - peak) / NARROW
        assert np.min(np.abs(distances)) < 1.6  # a cell of the grid
        assert -50 < distances.min() < -2
        assert 2 < distances.max() < 50


def test_plain_functions_are_not_even_read():
    def plain(t):
        return jnp.sin(t**2) ** 2 * jnp.exp(1 - t / 3) + (t - 1) ** 9 + 1 / (1 + t) + jnp.cos(t) / 2

    def search(problem):
        return add_found_breaks(problem, problem.t0, problem.tf)

    assert not jax.make_jaxpr(search)(pushed(plain)).eqns


@pytest.mark.parametrize("t0", [0.0, pytest.param(86400.0, marks=pytest.mark.slow)])
def test_a_network_of_time_gets_no_breaks(t0):
    weights = np.random.default_rng(0).normal(size=(3, 16))

    def network(t):
        return weights[2] @ jnp.tanh(weights[0] * (t - t0) + weights[1])

    with jax.enable_x64(False):
        assert not len(found_breaks(pushed(network, t0)))


@pytest.mark.slow
def test_breaks_are_found_only_once():
    problem = unlisted(3.3)
    once = add_found_breaks(problem, problem.t0, problem.tf)
    assert add_found_breaks(once, problem.t0, problem.tf).dynamics.C is once.dynamics.C


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
def test_a_pulse_counts_wherever_it_lies_and_however_wide(x64):
    with jax.enable_x64(x64):
        for width in (NARROW, 1e-3 * DAY, 4e-3 * DAY):
            for peak in np.linspace(0.8, 22.3, 9).tolist():
                expected = pytest.approx(exact_value(peak, width), rel=1e-5 if x64 else 1e-2)
                assert value(unlisted(peak, width)) == expected


@pytest.mark.slow
def test_gradients_reach_the_peak_and_the_width_under_jit():
    at = np.array([0.7, 0.01])
    expected = [(exact_value(*at + h) - exact_value(*at - h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    slopes = jax.jit(jax.grad(lambda at: value(unlisted(at[0], at[1]))))(at)
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@pytest.mark.slow
def test_the_slope_in_the_time_of_a_narrow_pulse_keeps_its_digits_in_float32():
    def final(peak):
        return jlqgp.moments(unlisted(peak), lambda t, x: -x, 0.0).mean(DAY)[0]

    with jax.enable_x64(False):
        found = jax.value_and_grad(final)(22.3)
    np.testing.assert_allclose(found, np.sqrt(2 * np.pi) * np.exp(22.3 - DAY), rtol=1e-2)


@pytest.mark.slow
def test_other_solvers_count_a_pulse():
    problem = unlisted(9.3)
    # With no noise the estimate is exact, so the sensor costs nothing.
    seen = jlqgp.output_feedback(problem, jlqgp.Sensor(1.0, 1.0), 0.0)
    assert seen.cost == pytest.approx(exact_value(9.3), rel=1e-5)
    # After a kick of √(2π), x = u decays at the rate 1.
    cost = jlqgp.moments(problem, lambda t, x: -x, 0.0).cost
    assert cost == pytest.approx(np.pi, rel=2e-3)
    # One sample holds one u, and x = u t + √(2π) after the kick.
    kick, rest = np.sqrt(2 * np.pi), DAY - 9.3
    held = kick**2 * (rest - (DAY**2 - 9.3**2) ** 2 / 4 / (DAY + DAY**3 / 3)) / 2
    assert value(problem, hold=DAY) == pytest.approx(held, rel=1e-3)


@pytest.mark.slow
def test_a_train_of_pulses_is_counted_or_refused_under_jit():
    def final(count):
        problem = pushed(lambda t: jnp.exp(100 * (jnp.cos(2 * np.pi * count * t / DAY) - 1)))
        return jlqgp.moments(problem, lambda t, x: 0 * x, 0.0, ts=[DAY]).mean(DAY)[0]

    expected = pytest.approx(DAY * float(jax.scipy.special.i0e(100.0)), rel=1e-5)
    compiled = jax.jit(final)
    for count in (3.0, 40.0, 300.0):
        assert compiled(count) == expected
    with pytest.raises(Exception, match="has too many pulses"):
        compiled(600.0).block_until_ready()
