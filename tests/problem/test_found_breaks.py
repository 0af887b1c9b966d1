"""Jumps and kinks of functions of time that no `breaks` list."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jlqgp
from jlqgp._problem.found_breaks import add_found_breaks

from ..support import compilations

DAY = 24.0


def pulse(start, width, t, x=None):
    return jnp.where((t >= start) & (t < start + width), 1 / width, 0.0)


def pushed(C, t0=0.0):
    cost = jlqgp.Cost(Q2=1.0, R2=1.0)
    return jlqgp.Problem(jlqgp.Dynamics(A=0.0, B=1.0, C=C), cost, tf=t0 + DAY, t0=t0)


def unlisted(start, width=1 / 6, kind=jlqgp.time_varying):
    return pushed(kind(eqx.Partial(pulse, start, width)))


def exact_value(start, width):
    """E at 0, from S = tanh(tf − t) and the D of a unit impulse that is spread over the pulse."""
    end = start + width

    def D(t):
        return (np.cosh(DAY - max(t, start)) - np.cosh(DAY - end)) / np.cosh(DAY - t) / width

    during = quad(lambda t: D(t) / width - D(t) ** 2 / 2, start, end)[0]
    return during - quad(lambda t: D(t) ** 2 / 2, 0, start)[0]


def value(problem, **options):
    return jlqgp.solve(problem, **options).value(problem.t0, 0.0)


def by_loop(a, t):
    return jax.lax.while_loop(lambda rest: rest >= a, lambda rest: rest - a, t)


# Each function of (a, t), its breaks at a = 7, and their slopes in a.
SWITCHES = {
    "two close comparisons": (lambda a, t: pulse(a, 1e-6, t), [7, 7 + 1e-6], [1, 1]),
    "remainder": (lambda a, t: t % (2 * a) < 1, [1, 14, 15], [0, 2, 2]),
    "cast": (lambda a, t: jnp.arange(9.0)[(t / a).astype(int)], [7, 14, 21], [1, 2, 3]),
    "table": (lambda a, t: jnp.searchsorted(jnp.array([a, 2 * a]), t), [7, 14], [1, 2]),
    "branch": (
        lambda a, t: jax.lax.cond(t > a, lambda: jnp.sign(t - 2 * a), lambda: 0.0),
        [7, 14],
        [1, 2],
    ),
    "scan": (
        lambda a, t: jax.lax.fori_loop(1, 3, lambda i, n: n + (t > i * a), 0),
        [7, 14],
        [1, 2],
    ),
    "kink": (lambda a, t: jax.nn.relu(t - a), [7], [1]),
    "greatest": (lambda a, t: jnp.argmax(jnp.array([t, 2 * a])), [14], [2]),
    "while": (by_loop, [7, 14, 21], [np.nan] * 3),
}


@pytest.mark.parametrize("name", SWITCHES)
def test_each_kind_of_switch_is_found_with_its_slope(name):
    function, times, slopes = SWITCHES[name]

    def breaks(a):
        problem = pushed(jlqgp.time_varying(eqx.Partial(function, a)))
        return add_found_breaks(problem, problem.t0, problem.tf).dynamics.C.breaks

    found, moves = jax.jvp(breaks, (7.0,), (1.0,))
    np.testing.assert_allclose(found[found < DAY], times, rtol=1e-13)
    np.testing.assert_allclose(moves[found < DAY], slopes, atol=1e-12)


def test_the_time_of_a_jump_has_its_second_derivative():
    def time(a):
        problem = pushed(jlqgp.time_varying(lambda t: t**2 > a**3))
        return add_found_breaks(problem, problem.t0, problem.tf).dynamics.C.breaks[0]

    assert jax.jit(jax.hessian(time))(4.0) == pytest.approx(0.75 / 2)  # of a^1.5


@pytest.mark.parametrize(
    "C",
    [
        jlqgp.time_varying(lambda t: jnp.sin(t) * jax.nn.softplus(t)),
        jlqgp.state_dependent(lambda t, x: jnp.where(x[0] > t, t, 0.0)),
    ],
)
def test_a_function_that_time_alone_cannot_switch_is_left_alone(C):
    problem = pushed(C)
    assert add_found_breaks(problem, problem.t0, problem.tf).dynamics.C is problem.dynamics.C


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_pulse_counts_wherever_it_starts(x64):
    with jax.enable_x64(x64):
        value(unlisted(1.0))
        with compilations() as compiled:
            for width in (1 / 6, 1e-4 * DAY):
                for start in np.linspace(0, DAY - 1, 25).tolist():
                    expected = pytest.approx(
                        exact_value(start, width), rel=1e-2 if not x64 else 1e-6
                    )
                    assert value(unlisted(start, width)) == expected
    assert not compiled


@pytest.mark.slow
def test_gradients_reach_the_start_and_the_width_of_a_pulse_under_jit():
    at = np.array([0.7, 1 / 6])
    expected = [(exact_value(*at + h) - exact_value(*at - h)) / 2e-5 for h in 1e-5 * np.eye(2)]
    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda at: value(unlisted(at[0], at[1]))))(at)
    np.testing.assert_allclose(slopes, expected, rtol=5e-3)


@pytest.mark.slow
def test_jumps_on_one_sample_each_have_their_own_derivative():
    def cost(starts):
        dynamics = jlqgp.Dynamics(A=step(starts[0], -1.0), B=1.0, C=step(starts[1], 2.0))
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=1.0, R2=1.0), tf=2.0)
        return jlqgp.solve(problem, hold=1.0, max_steps=128).value(0.0, 1.0)

    def step(start, height):
        return jlqgp.time_varying(eqx.Partial(lambda a, t: height * (t >= a), start))

    value, slopes = jax.value_and_grad(cost)(jnp.ones(2))
    # Each is the slope to the right, and of the two that tie, A is taken to step first.
    later = [cost(1 + 1e-6 * jnp.array(shift)) for shift in ([0.0, 1.0], [1.0, 1.0])]
    expected = np.array([later[1] - later[0], later[0] - value]) / 1e-6
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


USES = {
    "hold": lambda problem: value(problem, hold=4.0),
    "moments": lambda problem: jlqgp.moments(problem, lambda t, x: -x, 0.0).cost,
    "sensor": lambda problem: jlqgp.output_feedback(problem, jlqgp.Sensor(1.0, 1.0), 0.0).cost,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", USES)
def test_other_solvers_count_a_pulse_as_if_it_were_listed(name):
    function = eqx.Partial(pulse, 109.3, 0.0024)
    # Eight breaks are the room for found ones, so both problems run one program.
    breaks = [109.3, 109.3024, *[124.0] * 6]
    problems = (pushed(jlqgp.time_varying(function, breaks=b), t0=100.0) for b in ((), breaks))
    found, expected = map(USES[name], problems)
    assert expected > 0.2
    assert found == pytest.approx(float(expected), rel=1e-7)


@pytest.mark.slow
def test_each_member_of_a_batch_has_its_own_pulse():
    starts = np.array([0.3, 11.1, 22.9])
    problems = jax.vmap(lambda start: unlisted(start, 0.01, jlqgp.state_dependent))(starts)
    solutions = jlqgp.solve_batch(problems, state=np.zeros(1), ts=[0.0])
    values = jax.vmap(lambda solution: solution.value(0.0, 0.0))(solutions)
    np.testing.assert_allclose(values, [exact_value(start, 0.01) for start in starts], rtol=1e-6)


@pytest.mark.slow
def test_a_simulation_meets_a_pulse_in_a_function_of_the_state_and_moves_with_it():
    def final(start):
        problem = unlisted(start, 0.0024, jlqgp.state_dependent)
        # A saved time that rounding has put just before the pulse must not take its place.
        options = {"key": jax.random.key(0), "paths": 2, "dt": 0.05, "ts": [9.31 - 2e-14]}
        return jlqgp.simulate(problem, lambda t, x: -x / 10, 0.0, **options).final.mean()

    expected = np.exp(-(DAY - 9.3112) / 10)
    found = jax.jit(jax.value_and_grad(final))(9.31)
    np.testing.assert_allclose(found, [expected, expected / 10], rtol=1e-3)


@pytest.mark.slow
def test_more_jumps_than_there_is_room_for_are_counted_or_refused():
    def flicker(period):
        return pushed(jlqgp.time_varying(eqx.Partial(lambda p, t: t % p < p / 4, period)))

    edges = np.sort(np.concatenate([np.arange(1, 400), np.arange(400) + 0.25])) * 0.06
    table = pushed(jlqgp.piecewise(edges, 1.0 - np.arange(800) % 2))
    assert value(flicker(0.06)) == pytest.approx(float(value(table, solver="doubling")), rel=1e-6)
    with pytest.raises(Exception, match="C jumps or has a kink more often than there is room"):
        jax.jit(lambda period: value(flicker(period)))(0.06).block_until_ready()
