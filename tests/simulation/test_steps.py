"""The order of the scheme, and whether a step that is too long is refined or reported."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp

import jlqgp
from tests.support import KINDS, X0, assert_mean, build, random_data, scalar

KEY = jax.random.key(0)
pytestmark = pytest.mark.slow


def steep(gain, smooth, t, x):
    return jnp.where(smooth > 0, jnp.tanh(-gain * x), jnp.clip(-gain * x, -1, 1))


def saturating(gain, smooth=False, **options):
    policy = eqx.Partial(steep, gain, float(smooth))
    return jlqgp.simulate(scalar(tf=10.0), policy, 1.0, key=KEY, paths=1, **options)


def cost_by_scipy(gain, smooth):
    def slope(t, y):
        u = np.tanh(-gain * y[0]) if smooth else np.clip(-gain * y[0], -1, 1)
        return [u, (y[0] ** 2 + u**2) / 2]

    return solve_ivp(slope, (0, 10), [1, 0], "Radau", rtol=1e-9, atol=1e-12).y[1, -1]


@pytest.mark.parametrize("smooth", [False, True], ids=["clip", "tanh"])
@pytest.mark.parametrize("gain", [10.0, 30.0, 100.0, 1000.0])
def test_a_policy_that_saturates_at_the_start(gain, smooth):
    exact = cost_by_scipy(gain, smooth)
    assert (gain, smooth) != (100, False) or exact == pytest.approx(0.66417, abs=1e-5)
    assert_allclose(saturating(gain, smooth).cost, exact, rtol=1e-3)


@pytest.mark.parametrize("gain", [1e5, 1e8])
def test_a_band_too_thin_to_resolve_is_refused(gain):
    with pytest.raises(RuntimeError, match=r"shorter steps.*Raise max_steps"):
        saturating(gain)


def test_steps_are_refined_under_jit_and_vmap():
    gains = np.array([3.0, 100.0, 1e7])
    paths = jax.jit(jax.vmap(lambda gain: saturating(gain, throw=False)))(gains)
    assert paths.status.tolist() == [0, 0, jlqgp.Status.STEP_TOO_LONG]
    assert_allclose(
        paths.cost[:2, 0], [cost_by_scipy(gain, False) for gain in gains[:2]], rtol=1e-3
    )
    assert np.isnan(paths.cost[2])


def test_a_saturating_policy_in_noise_against_its_stationary_density():
    gain, sigma, tf = 100.0, 0.1, 4.0

    def weight(x):
        edge = 1 / gain
        potential = gain * x**2 / 2 if x < edge else x - edge / 2
        return np.exp(-2 * potential / sigma**2)

    def integral(f):
        return quad(lambda x: f(x) * weight(x), 0, 0.3, points=[1 / gain])[0]

    rate = integral(lambda x: (x**2 + min(gain * x, 1) ** 2) / 2) / integral(lambda x: 1)
    policy = eqx.Partial(steep, gain, 0.0)
    # After the first time unit and a little more, the paths have forgotten their start.
    short, long = (
        jlqgp.simulate(scalar(G=sigma, tf=end), policy, 1.0, key=KEY, paths=1000).expected_cost
        for end in (2.0, 2.0 + tf)
    )
    assert_allclose((long - short) / tf, rate, rtol=0.01)


@pytest.mark.parametrize("smooth", [False, True], ids=["clip", "tanh"])
def test_a_fixed_step_that_chatters_is_reported(smooth):
    for dt in (0.3, 0.1, 0.07, 0.05, 0.03, 0.025):
        paths = saturating(100.0, smooth, dt=dt, throw=False)
        assert paths.status == jlqgp.Status.STEP_TOO_LONG, dt
    with pytest.raises(RuntimeError, match=r"dt is unstable near t = [0-2]\..*Shorten dt"):
        saturating(100.0, smooth, dt=0.1)
    assert_allclose(saturating(100.0, smooth, dt=0.01).cost, cost_by_scipy(100, smooth), rtol=0.01)


def test_a_fixed_step_that_makes_a_linear_system_grow_is_reported():
    def status(stiffness, damping, dt, noise=0.0):
        dynamics = jlqgp.Dynamics([[0, 1], [-stiffness, -damping]], [0, 1], G=[0, noise])
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(2), R2=1), 20.0)
        options = {"key": KEY, "paths": 40, "dt": dt, "throw": False}
        return jlqgp.Status(int(jlqgp.simulate(problem, lambda t, x: 0.0, X0, **options).status))

    for case in [
        (100, 0, 0.1),
        (100, 0, 0.05),
        (100, 0, 1.0),
        (100, 1, 0.12),
        (1, 25, 0.1),
        (1, 1e4, 0.1),
    ]:
        assert status(*case) == status(*case, 0.3) == jlqgp.Status.STEP_TOO_LONG, case
    # These are coarse, or they grow, but not because of the step.
    for case in [
        (100, 0, 0.01),
        (100, 10, 0.1),
        (1, 15, 0.1),
        (-1, 0, 0.1),
        (0, 0, 1.0),
        (1, -0.5, 0.1),
    ]:
        assert status(*case) == status(*case, 0.3) == jlqgp.Status.OK, case


def test_a_swing_that_is_pumped_up_is_not_taken_for_instability():
    dynamics = jlqgp.Dynamics([[0, 1], [-1, 0]], [0, 1])
    problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(2), R2=1), 8.0)

    def final(dt):
        options = {"key": KEY, "paths": 1, "dt": dt}
        return jlqgp.simulate(problem, lambda t, x: jnp.sin(t), [0, 0], **options).final[0, 0]

    for dt in np.linspace(0.08, 0.14, 13):
        assert_allclose(final(dt), (np.sin(8) - 8 * np.cos(8)) / 2, atol=0.07)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_a_true_discontinuity_is_not_taken_for_instability(dt):
    # The state reaches 0 at t = 1, and the control then switches back and forth at full strength.
    paths = jlqgp.simulate(
        scalar(tf=3.0), lambda t, x: jnp.where(x > 0, -1.0, 1.0), 1.0, key=KEY, paths=1, dt=dt
    )
    assert_allclose(paths.cost, 1 / 6 + 3 / 2, rtol=1e-3)


def test_a_fast_function_of_time_and_an_exact_track_are_both_resolved():
    def run(frequency, weight):
        wave = jlqgp.time_varying(eqx.Partial(lambda w, t: jnp.sin(w * t), frequency))
        slope = jlqgp.time_varying(eqx.Partial(lambda w, t: w * jnp.cos(w * t), frequency))
        reference = jlqgp.time_varying(eqx.Partial(lambda a, f, t: a * f(t), weight, wave))
        problem = scalar(C=slope, x_ref=reference)
        return jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=KEY, paths=1)

    assert_allclose(run(630.0, 0.0).cost, 1 / 4 - np.sin(1260) / 5040, rtol=1e-3)
    # The cost is then nothing but the error of the steps, which is rough however short they are.
    assert_allclose(run(3.0, 1.0).cost, 0, atol=1e-8)


@pytest.mark.parametrize("frequency", [25.0, 50.0, 100.0, 200.0])
def test_a_period_that_divides_the_default_step_is_resolved(frequency):
    wave = eqx.Partial(lambda w, t: w * jnp.sin(w * t), 2 * np.pi * frequency)
    problem = scalar(C=jlqgp.time_varying(wave), tf=4.0)
    paths = jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=KEY, paths=1)
    assert_allclose(paths.cost, 4 * 1.5 / 2, rtol=1e-3)  # x = 1 − cos(w t)


def test_a_loop_that_is_stiff_only_at_the_start_or_after_a_rare_jump():
    def run(x0, rate, key):
        jumps = [{"H": 1.0, "rate": rate, "mean": 0.0, "variance": 25.0}]
        problem = scalar(Q2=0.0, tf=4.0, additive_jumps=jumps)
        return jlqgp.simulate(problem, lambda t, x: -(x**3), x0, key=key)

    # The effort ½ ∫ x⁶ dt is the fall in x⁴ / 8.
    assert_allclose(run(30.0, 0.0, KEY).cost, (30**4 - (8 + 30.0**-2) ** -2) / 8, rtol=1e-3)
    assert all(run(0.0, 0.05, key).ok for key in jax.random.split(KEY, 4))


def test_rare_paths_that_the_pilot_missed_are_not_wrong():
    # One start in a thousand is so far out that the steps which suit the others would blow up.
    problem = scalar(A=jlqgp.state_dependent(lambda t, x: -(x**2)))
    x0 = np.where(np.arange(1000) == 7, 30.0, 0.5)[:, None]

    def run(**options):
        return jlqgp.simulate(problem, lambda t, x: 0.0, x0, key=KEY, paths=1000, **options)

    assert_allclose(run().cost, np.log1p(2 * x0[:, 0] ** 2) / 4, rtol=0.01)
    assert jax.jit(lambda: run(throw=False).status)() == jlqgp.Status.STEP_TOO_LONG


@pytest.mark.parametrize("saves", [False, True], ids=["free", "saved at every step"])
def test_weak_order_two_with_every_kind_of_jump(saves):
    data = random_data(1)
    rise = jlqgp.interpolated([0.25, 1.75], [[0.04, 0.4], [0.4, 0.04]])
    # Where jumps are frequent, paths stop at every node, and the error has another constant.
    for kind in KINDS:
        data[kind][0]["rate"] /= 5
    data["state_jumps"][0]["rate"] = rise
    problem = build(data)
    solution = jlqgp.solve(problem)
    exact, errors = solution.value(0.25, X0), []
    for steps in (8, 16):
        # The same number of times is saved in both runs, so that they share their compilation.
        ts = np.repeat(np.linspace(0.25, 1.75, steps + 1)[1:], 16 // steps) if saves else None
        options = {"paths": 200_000, "dt": 1.5 / steps, "control_variate": solution, "ts": ts}
        paths = jlqgp.simulate(problem, solution, X0, key=KEY, **options)
        errors.append(paths.expected_cost - exact)
        assert abs(errors[-1]) > 8 * paths.standard_error
    assert 3.2 < errors[0] / errors[1] < 6


def test_there_is_no_cap_on_the_jumps_in_a_step():
    problem = scalar(A=-1.0, additive_jumps=[{"H": 0.01, "rate": 2000.0, "variance": 1.0}])
    paths = jlqgp.simulate(problem, lambda t, x: 0.0, 0.0, key=KEY, paths=1000, dt=0.25)
    assert_mean(paths.jumps, 2000)
    assert_mean((paths.jumps - 2000) ** 2, 2000)
    assert_mean(paths.cost, jlqgp.moments(problem, lambda t, x: 0.0, 0.0).cost)


def test_refined_steps_do_not_depend_on_the_number_of_paths():
    problem = scalar(
        G=0.3, tf=3.0, additive_jumps=[{"H": 1.0, "rate": 2.0, "mean": 0.0, "variance": 0.1}]
    )
    policy = eqx.Partial(steep, 100.0, 0.0)
    few, many = (jlqgp.simulate(problem, policy, 1.0, key=KEY, paths=n).cost for n in (3, 700))
    assert_allclose(few, many[:3], rtol=1e-9)
