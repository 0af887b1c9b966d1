"""Regimes on an array axis, against the coupled equations written out for SciPy."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import jlqgp
from tests.support import assert_estimates, assert_mean, scalar

KEY = jax.random.key(0)
MACHINES = [np.array([[-a, a], [b, -b]]) for a, b in ((0.5, 2.0), (0.8, 1.5), (0.3, 1.0))]
GENERATOR, DOWN = map(np.asarray, jlqgp.product_chain(MACHINES))
POWER = 1.6 - DOWN @ [0.6, 0.5, 0.4]
RATE = 0.5 + DOWN[:, 0] + 0.2 * DOWN[:, 2]


def member(power, rate, C=-1.0, **more):
    kicks = [{"H": 0.5, "rate": rate, "mean": 1.0, "variance": 0.25}]
    return scalar(A=-0.2, B=power, C=C, G=0.3, Sf=0.5, tf=1.5, additive_jumps=kicks, **more)


def plant(power=POWER, rate=RATE, generator=GENERATOR):
    return jlqgp.Regimes(jax.vmap(member)(power, rate), generator)


def value_by_scipy(power=POWER, rate=RATE, generator=GENERATOR, C=lambda t: -1.0, tf=1.5, cuts=()):
    """Each regime's least cost from x = 1, and its S."""

    def slope(t, y):
        S, D, E = y.reshape(3, -1)
        push = C(t) + 0.5 * rate
        noise = 0.09 + 0.25 * 1.25 * rate
        return -np.concatenate(
            [
                1 - 0.4 * S - (power * S) ** 2 + generator @ S,
                push * S - 0.2 * D - power**2 * S * D + generator @ D,
                push * D + noise * S / 2 - (power * D) ** 2 / 2 + generator @ E,
            ]
        )

    y = np.repeat([0.5, 0, 0], len(power))
    for later, earlier in itertools.pairwise(sorted({0.0, tf, *cuts}, reverse=True)):
        span = later - 1e-13, earlier + 1e-13
        y = solve_ivp(slope, span, y, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]
    S, D, E = y.reshape(3, -1)
    return S / 2 + D + E, S


def test_the_product_of_chains_moves_as_each_of_them():
    three = np.array([[-1.0, 1.0, 0.0], [0.0, -2.0, 2.0], [3.0, 0.5, -3.5]])
    generator, states = jlqgp.product_chain([MACHINES[0], three])
    assert states.tolist() == [list(s) for s in itertools.product(range(2), range(3))]
    each = [scipy.linalg.expm(0.7 * chain) for chain in (MACHINES[0], three)]
    assert_allclose(scipy.linalg.expm(0.7 * np.asarray(generator)), np.kron(*each), atol=1e-13)
    slope = jax.grad(lambda a: jlqgp.product_chain([a * MACHINES[0], three])[0][1, 4])(1.0)
    assert slope == 0.5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jlqgp.product_chain([]), "at least one"),
        (lambda: jlqgp.product_chain(MACHINES[0]), r"generators\[0\] must be a square matrix"),
        (lambda: jlqgp.product_chain([MACHINES[0], np.eye(2)]), r"generators\[1\] must sum to 0"),
        (lambda: jlqgp.product_chain(MACHINES[:1] * 40), "regimes, and the limit is 4,096"),
        (lambda: jlqgp.Regimes([scalar()] * 4097, 0.0), "4,097 regimes, and the limit is 4,096"),
        (lambda: jlqgp.Regimes(scalar(), 0.0), "or the result of one jax.vmap"),
        (lambda: plant(generator=MACHINES[0]), r"generator must have shape \(8, 8\)"),
        (lambda: jlqgp.Dynamics(np.zeros((4097, 4097)), np.ones(4097)), "A has 4,097 states"),
        (
            lambda: scalar(additive_jumps=[{"H": np.ones((10_001, 1)), "rate": np.ones(10_001)}]),
            "10,001 channels, and the limit is 10,000",
        ),
        (lambda: jlqgp.interpolated(np.arange(1e6 + 1), np.ones(10**6 + 1)), "1,000,001 breaks"),
        (
            lambda: jlqgp.Regimes([scalar(), scalar(), scalar(B=[1, 1], R2=np.eye(2))], np.eye(3)),
            r"\(1, 1\) in regime 0 and \(1, 2\) in regime 2",
        ),
        (
            lambda: jlqgp.Regimes(jax.vmap(lambda tf: scalar(tf=tf))(jnp.array([1.0, 1, 2])), 0),
            r"regime 2 has \[0.0, 2.0\]",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_stack_and_a_list_have_one_form_and_agree_with_scipy():
    stacked = jlqgp.solve(plant())
    assert_allclose(stacked.value(0.0, 1.0), value_by_scipy()[0], rtol=1e-7)
    assert_allclose(stacked.gain(0.0).ravel(), POWER * value_by_scipy()[1], rtol=1e-7)
    listed = jlqgp.Regimes(list(map(member, POWER, RATE)), GENERATOR)
    again = jlqgp.solve(listed)
    assert jax.tree.structure(again) == jax.tree.structure(stacked)
    assert_array_equal(again.value(0.0, 1.0), stacked.value(0.0, 1.0))
    assert [p.dynamics.B.item() for p in again.problem.problems] == POWER.tolist()


@pytest.mark.slow
def test_the_program_does_not_grow_with_the_regimes():
    def measure(machines):
        generator, down = jlqgp.product_chain(MACHINES[:1] * machines)
        problem = plant(1 + down.mean(axis=1), 1.0 + down[:, 0], generator)

        def run(problem):
            return jlqgp.simulate(problem, jlqgp.solve(problem), 1.0, key=KEY, dt=0.1).cost

        return str(jax.make_jaxpr(run)(problem)).count(" = ")

    assert measure(7) < 1.1 * measure(3)


@pytest.mark.slow
def test_a_bad_value_in_a_stack_is_named_by_its_regime():
    with pytest.raises(ValueError, match=r"regime 5: jumps\[0\].rate must be at least 0"):
        jlqgp.solve(plant(rate=np.where(np.arange(8) == 5, -1, RATE)))


@pytest.mark.slow
def test_gradients_reach_each_regime_and_each_machine():
    def cost(power, speed):
        generator, _ = jlqgp.product_chain([speed * MACHINES[0], *MACHINES[1:]])
        return jlqgp.solve(plant(power, generator=generator)).value(0.0, 1.0)[0]

    def expected(power, speed):
        generator = GENERATOR + (speed - 1) * np.kron(MACHINES[0], np.eye(4))
        return value_by_scipy(power, generator=generator)[0][0]

    of_power, of_speed = jax.jit(jax.grad(cost, (0, 1)))(POWER, 1.0)
    steps = 1e-4 * np.eye(8)
    slopes = [(expected(POWER + h, 1) - expected(POWER - h, 1)) / 2e-4 for h in steps]
    assert_allclose(of_power, slopes, rtol=1e-4)
    assert_allclose(of_speed, (expected(POWER, 1.0001) - expected(POWER, 0.9999)) / 2e-4, 1e-5)


def mixed(generator=GENERATOR):
    """A stack whose regimes are not in a row, beside regimes with no jumps and with two."""
    members = list(map(member, POWER, RATE))
    halves = [{"H": 0.5, "rate": RATE[4] / 2, "mean": 1.0, "variance": 0.25}] * 2
    common = {"A": -0.2, "C": -1.0, "G": 0.3, "Sf": 0.5, "tf": 1.5}
    members[1] = scalar(B=POWER[1], **common)
    members[4] = scalar(B=POWER[4], additive_jumps=halves, **common)
    return jlqgp.Regimes(members, generator)


@pytest.mark.slow
@pytest.mark.parametrize("is_constant", [True, False])
def test_paths_of_mixed_regimes_switch_and_jump_at_their_own_rates(is_constant):
    problem = mixed(GENERATOR if is_constant else jlqgp.time_varying(lambda t: GENERATOR + 0 * t))
    rate = np.where(np.arange(8) == 1, 0, RATE)
    exact = value_by_scipy(rate=rate)[0][2]
    solution = jlqgp.solve(problem)
    assert_allclose(jlqgp.moments(problem, solution, 1.0, regime=2).cost, exact, rtol=1e-7)
    paths = jlqgp.simulate(
        problem, solution, 1.0, key=KEY, paths=8000, regime=2, ts=[1.5], control_variate=solution
    )
    assert_mean(paths.cost, exact)
    assert abs(paths.expected_cost - exact) < 4 * paths.standard_error + 1e-4 < 2e-3
    assert_mean(paths.regime == np.arange(8), scipy.linalg.expm(1.5 * GENERATOR)[2])
    stays = scipy.linalg.expm(1.5 * np.block([[GENERATOR, np.eye(8)], [np.zeros((8, 16))]]))[2, 8:]
    counts = np.repeat(stays * rate / [1, 1, 1, 1, 2, 1, 1, 1], [1, 0, 1, 1, 2, 1, 1, 1])
    assert_mean(paths.jumps, counts)


@pytest.mark.slow
def test_the_gradient_of_paths_counts_each_switch():
    def build(speed, gain):
        policy = eqx.Partial(lambda gain, t, x, regime: -gain[regime] * x, gain * POWER)
        return plant(generator=speed * GENERATOR), policy

    def simulated(given, key):
        return jlqgp.simulate(*build(*given), 1.0, key=key, dt=0.03).expected_cost

    exact = jax.jit(jax.grad(lambda given: jlqgp.moments(*build(*given), 1.0).cost))(jnp.ones(2))
    slope = jax.jit(jax.grad(simulated))
    assert_mean([slope(jnp.ones(2), key) for key in jax.random.split(KEY, 40)], exact)


@pytest.mark.slow
def test_a_rare_switch_among_many_is_counted():
    generator, down = jlqgp.product_chain([*MACHINES[:2], [[-2e-4, 2e-4], [0.0, 0.0]]])
    problem = jlqgp.Regimes(jax.vmap(lambda d: scalar(G=0.3, C0=1e4 * d[2]))(down), generator)

    def policy(t, x, regime):
        return -x

    paths = jlqgp.simulate(problem, policy, 1.0, key=KEY, paths=64_000, dt=0.02)
    error = paths.expected_cost - jlqgp.moments(problem, policy, 1.0).cost
    assert abs(error) < 4 * paths.standard_error < 0.4  # The rare regime costs 1.


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["table", "function"])
def test_each_regime_steps_at_a_time_of_its_own(kind):
    times = np.linspace(0.3, 1.2, 8)

    def build(times):
        def step(power, rate, time):
            function = jlqgp.time_varying(lambda t: jnp.where(t < time, -1.0, 2.0))
            table = jlqgp.piecewise(time[None], [-1.0, 2.0])
            return member(power, rate, table if kind == "table" else function)

        return jlqgp.Regimes(jax.vmap(step)(POWER, RATE, times), GENERATOR)

    def expected(times):
        return value_by_scipy(C=lambda t: np.where(t < times, -1, 2), cuts=times)[0][0]

    solution = jlqgp.solve(build(times))
    assert_allclose(solution.value(0.0, 1.0)[0], expected(times), rtol=1e-7)
    assert_estimates(
        jlqgp.simulate(build(times), solution, 1.0, key=KEY, paths=6000), expected(times)
    )
    slopes = jax.jit(jax.grad(lambda times: jlqgp.solve(build(times)).value(0.0, 1.0)[0]))(times)
    steps = 1e-4 * np.eye(8)[[0, 3]]
    differences = [(expected(times + h) - expected(times - h)) / 2e-4 for h in steps]
    assert_allclose(np.asarray(slopes)[[0, 3]], differences, rtol=1e-4)


@pytest.mark.slow
def test_functions_of_the_state_and_samplers_get_their_own_regimes_parameters():
    def build(power, rate):
        # Each is the constant coefficient of `member` in disguise.
        B = jlqgp.state_dependent(lambda t, x: power + 0 * x[0])
        sampler = eqx.Partial(lambda size, key, mean, variance: size, 1 + power)
        kick = jlqgp.AdditiveJump(0.5, rate, 1 + power, sampler=sampler)
        return jlqgp.Problem(jlqgp.Dynamics(-0.2, B, jumps=kick), jlqgp.Cost(Q2=1.0, R2=1.0), 1.5)

    def plain(power, rate):
        kicks = [{"H": 0.5, "rate": rate, "mean": 1 + power}]
        return scalar(A=-0.2, B=power, tf=1.5, additive_jumps=kicks)

    problem, same = (jlqgp.Regimes(jax.vmap(f)(POWER, RATE), GENERATOR) for f in (build, plain))
    solution = jlqgp.solve(problem, state=1.0)
    exact = jlqgp.solve(same).value(0.0, 1.0)
    assert_allclose(solution.value(0.0, 1.0), exact, rtol=1e-7)
    assert_estimates(jlqgp.simulate(problem, solution, 1.0, key=KEY, paths=12_000), exact[0])


@pytest.mark.slow
def test_the_steady_state_is_the_limit_of_a_long_horizon():
    steady = jlqgp.steady_state(mixed())
    rate = np.where(np.arange(8) == 1, 0, RATE)
    (earlier, _), (later, S) = (value_by_scipy(rate=rate, tf=tf) for tf in (40.0, 41.0))
    assert_allclose(steady.S.ravel(), S, rtol=1e-8)
    assert_allclose(steady.average_cost, later[0] - earlier[0], rtol=1e-7)


@pytest.mark.slow
def test_a_stack_is_held_batched_and_saved(tmp_path):
    held = jlqgp.solve(plant(), hold=0.25)
    assert_allclose(jlqgp.moments(plant(), held, 1.0).cost, held.value(0.0, 1.0)[0], rtol=1e-7)
    batch = jlqgp.solve_batch(jax.vmap(lambda k: plant(k * POWER))(jnp.array([1.0, 2.0])), ts=[0.0])
    assert_allclose(batch.gain(0.0)[1].ravel(), 2 * POWER * value_by_scipy(2 * POWER)[1], 1e-7)
    jlqgp.save(tmp_path / "plant.npz", jlqgp.solve(plant()))
    loaded = jlqgp.load(tmp_path / "plant.npz")
    assert_allclose(loaded.gain(0.0).ravel(), POWER * value_by_scipy()[1], rtol=1e-7)


@pytest.mark.slow
def test_bounds_take_the_regime():
    capacity = jnp.asarray(POWER)

    def flat_out(t, x, regime):
        return jnp.array([10.0])

    def at_capacity(t, x, regime):
        return capacity[regime][None]

    bounds = (lambda t, x, regime: 0 * capacity[regime]), lambda t, x, regime: POWER[regime]
    paths = jlqgp.simulate(plant(), flat_out, 1.0, key=KEY, paths=8000, bounds=bounds, ts=[1.0])
    assert_array_equal(paths.u[:, 0, 0], POWER[np.asarray(paths.regime[:, 0])])
    assert_estimates(paths, jlqgp.moments(plant(), at_capacity, 1.0).cost)


@pytest.mark.parametrize(
    ("problem", "upper", "message"),
    [
        (scalar, lambda t, x, regime: 1.0, "has no Regimes"),
        (plant, lambda t, x, regime: POWER, r"bounds must have shape \(1,\)"),
        (plant, lambda t, x, regime: 2.5 - regime, r"got 0.0 and -0.5 .* in regime 3"),
    ],
)
def test_bad_bounds_of_the_regime_are_refused(problem, upper, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.simulate(problem(), lambda *_: 0.0, 1.0, key=KEY, bounds=(0.0, upper))


@pytest.mark.slow
def test_a_quasi_policy_of_constant_coefficients_is_the_solution():
    policy = jlqgp.QuasiPolicy(plant(), subdomain=lambda x: (x[0] > 0).astype(int), states=[-1, 1])
    paths = jlqgp.simulate(plant(), policy, 1.0, key=KEY, paths=8000, dt=0.02)
    assert_estimates(paths, value_by_scipy()[0][0])


@pytest.mark.slow
def test_a_policy_is_optimised_within_each_regimes_capacity(tmp_path):
    capacity = jnp.asarray(POWER) / 4
    bounds = -jnp.inf, lambda t, x, regime: capacity[regime]
    best = jlqgp.optimize(plant(), -1.0, key=KEY, bounds=bounds)
    assert best.cost < best.frozen_cost + 2 * best.standard_error
    # So far below the target, every regime runs flat out.
    assert_allclose(best(0.1, -3.0, np.arange(8)).ravel(), capacity)
    jlqgp.save(tmp_path / "best.npz", best)
    loaded = jlqgp.load(tmp_path / "best.npz", bounds=bounds)
    assert_allclose(loaded(0.1, -3.0, np.arange(8)).ravel(), capacity)
    with pytest.raises(ValueError, match="these bounds differ"):
        jlqgp.load(tmp_path / "best.npz", bounds=(None, lambda t, x, regime: capacity[7 - regime]))
