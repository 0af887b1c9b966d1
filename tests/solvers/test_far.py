"""Far from the origin: a problem with a reference has the answers that it would have at 0."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from numpy.typing import NDArray

import jlqgp
from jlqgp._equations.precise import precise_matvec
from tests.support import X0, affine_data, build, scalar

SHIFTS = 1e2, 5e3, 1e5  # in spreads of the state, which are about 1
SENSOR = np.array([1.0, 0.5]), 0.25
# A room that starts half a degree from its reference: ½ tanh(10) 0.5² + ½ 0.05² log cosh(10).
ROOM = np.tanh(10) / 8 + 0.05**2 * np.log(np.cosh(10)) / 2


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def room(x_ref, **more):
    return scalar(x_ref=x_ref, G=0.05, tf=10.0, **more)


def translate(data, x, u):
    """The same problem with x added to its state, and u to its control."""

    def move(H):
        at = H.get("state", np.zeros(2)) @ x + H.get("control", np.zeros(2)) @ u
        return H | {"additive": H["additive"] - at}

    moved = {name: [move(H) for H in data[name]] for name in ("affine_jumps", "noises")}
    moved |= {"x_ref": data["x_ref"] + x, "u_ref": data["u_ref"] + u, "x0": data["x0"] + x}
    return data | moved | {"C": data["C"] - data["A"] @ x - data["B"] @ u}


def make_pair(seed, shift, is_additive):
    """A far problem in numbers that float32 holds, and exactly the same problem at the origin."""
    data = affine_data(seed) | {"x_ref": np.zeros(2), "u_ref": np.zeros(2), "x0": X0}
    data |= {"noises": data["noises"][:1], "C0": np.array(3.0)}  # so that no cost is near 0
    if is_additive:
        data |= {"noises": [], "affine_jumps": []}
    rng = np.random.default_rng(seed)
    # The control is read in float32, so it is not moved quite as far.
    x, u = (rng.choice([-1, 1], 2) * rng.uniform(0.5, 1, 2) * size for size in (shift, shift / 20))
    far = jax.tree.map(lambda a: np.float32(a).astype(float), translate(data, x, u))
    return far, translate(far, -far["x_ref"], -far["u_ref"])


def read_solution(solution, data):
    t, x0 = data["t0"], data["x0"]
    return solution.value(t, x0), np.asarray(solution.control(t, x0)) - data["u_ref"]


def by_solve(**options):
    return lambda data: read_solution(jlqgp.solve(build(data), **options), data)


def by_batch(data):
    return read_solution(jlqgp.solve_batch([build(data), build(data, C0=5.0)]), data)


def by_regimes(data):
    other = build(data, x_ref=data["x_ref"] + 1, R2=2 * data["R2"])
    return read_solution(jlqgp.solve(jlqgp.Regimes([build(data), other], [[-1, 1], [2, -2]])), data)


def by_optimize(data):
    best = jlqgp.optimize(build(data), data["x0"], key=jax.random.key(0))
    return best.cost, np.asarray(best(data["t0"], data["x0"])) - data["u_ref"]


def by_quasi_policy(data):
    policy = jlqgp.QuasiPolicy(build(data), review=0.5)
    return (np.asarray(policy(1.0, data["x0"])) - data["u_ref"],)


def follow(x_ref, u_ref, t, x):
    return u_ref - (1 + t) * (x - x_ref)


def by_moments(hold):
    def answer(data):
        policy = eqx.Partial(follow, data["x_ref"], data["u_ref"])
        found = jlqgp.moments(build(data), policy, data["x0"], hold=hold)
        return found.cost, found.covariance(data["tf"])

    return answer


def by_output_feedback(data):
    found = jlqgp.output_feedback(build(data), jlqgp.Sensor(*SENSOR), data["x0"])
    return found.cost, np.asarray(found.control(1.0, data["x0"])) - data["u_ref"]


def by_steady_state(data):
    steady = jlqgp.steady_state(build(data))
    return steady.value(data["x0"]), np.asarray(steady.control(data["x0"])) - data["u_ref"]


# Each gives some answers that a shift does not change, and tells whether noise must be additive.
METHODS = {
    "solve": (by_solve(), False),
    "optimize": (by_optimize, False),
    "stiff": (by_solve(solver="stiff"), True),
    "doubling": (by_solve(solver="doubling"), True),
    "hold": (by_solve(hold=0.25), True),
    "batch": (by_batch, True),
    "regimes": (by_regimes, True),
    "QuasiPolicy": (by_quasi_policy, True),
    "moments": (by_moments(None), False),
    "held moments": (by_moments(0.25), True),
    "output_feedback": (by_output_feedback, True),
    "steady_state": (by_steady_state, True),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_a_shift_changes_no_answer(method):
    answer, is_additive = METHODS[method]
    for seed in range(4):
        for shift in SHIFTS:
            far, near = make_pair(seed, shift, is_additive)
            expected = answer(near)
            for is_double, tolerance in ((True, 1e-6), (False, 5e-3)):
                with jax.enable_x64(is_double):
                    found = [np.asarray(each, float) for each in answer(far)]
                for a, b in zip(found, expected, strict=True):
                    limit = tolerance * np.abs(b).max()
                    assert_allclose(a, b, 0, limit, err_msg=f"{seed=} {shift=} {is_double=}")


@pytest.mark.parametrize("reference", [293.0, 1000.0, 50_000.0])
def test_a_room_in_kelvin(reference, float32):
    solution = jlqgp.solve(room(reference))
    assert_allclose(solution.value(0.0, reference + 0.5), ROOM, rtol=1e-4)
    assert_allclose(solution.control(0.0, reference + 0.5), -0.5, rtol=1e-4)
    # The terms are still those about 0.
    assert_allclose(solution.D(0.0), -reference, rtol=1e-4)
    assert_allclose(solution.E(0.0), reference**2 / 2, rtol=1e-4)


@pytest.mark.slow
def test_the_rooms_policy_in_moments_and_on_paths(float32):
    problem = room(2500.0)
    solution = jlqgp.solve(problem)
    found = jlqgp.moments(problem, solution, 2500.5)
    assert_allclose(found.cost, ROOM, rtol=1e-4)
    assert_allclose(float(found.mean(1.0)[0]) - 2500, 0.5 * np.cosh(9) / np.cosh(10), rtol=1e-3)
    # A variate from a value that was summed about 0 would add noise, and not take it away.
    paths = jlqgp.simulate(
        problem, solution, 2500.5, key=jax.random.key(0), control_variate=solution
    )
    assert_allclose(paths.expected_cost, ROOM, rtol=5e-3)
    assert paths.standard_error < 0.1 * np.std(paths.cost) / len(paths.cost) ** 0.5


@pytest.mark.slow
def test_gradients_far_away(float32):
    def value(x_ref, Q2):
        return jlqgp.solve(room(x_ref, Q2=Q2)).value(0.0, 20_000.5)

    # The value is √Q2 (d² + 0.05² (10 − log 2 / √Q2)) / 2, at the distance d from the reference.
    slopes = jax.grad(value, (0, 1))(20_000.0, 1.0)
    assert_allclose(slopes, [-0.5, (0.25 + 10 * 0.05**2) / 4], rtol=1e-4)


def test_a_steady_state_keeps_its_terms_about_zero():
    """With a discount of 1.5, S is ½, and the noise costs S G² / 3 in all."""
    steady = jlqgp.steady_state(scalar(x_ref=6.0, G=3.0, discount=1.5))
    found = steady.D[0], steady.offset[0], steady.E, steady.average_cost, steady.value(8.0)
    assert_allclose(found, [-3, 3, 10.5, 1.5 * 10.5, 2.5], rtol=1e-10)
    changed = eqx.tree_at(lambda s: s.gain, steady, 2 * steady.gain)
    assert_allclose(changed.control(8.0), 3 - 8, rtol=1e-10)


@pytest.mark.slow
def test_a_state_that_costs_nothing_needs_no_reference(float32):
    """A heater warms a wall, and the wall a room. Only the room has a reference."""

    def value(level):
        dynamics = jlqgp.Dynamics([[-1, 1], [0.5, -1]], [0, 1], [0, level / 2], [0.05, 0])
        cost = jlqgp.Cost.tracking(x_ref=[level, 0], Q2=np.diag([1, 0]), R2=0.1)
        return jlqgp.solve(jlqgp.Problem(dynamics, cost, 10.0)).value(0.0, [level + 0.5, level])

    assert_allclose(value(2500.0), value(0.0), rtol=1e-3)


def swing(level, size, pace, t):
    return level + size * jnp.sin(pace * t)


def speed_of_swing(size, pace, t):
    return size * pace * jnp.cos(pace * t)


def swinging_room(level, size, pace):
    """With the feedforward that keeps the room on its reference, so that it costs the same."""
    x_ref = jlqgp.time_varying(eqx.Partial(swing, level, size, pace))
    return room(x_ref, u_ref=jlqgp.time_varying(eqx.Partial(speed_of_swing, size, pace)))


@pytest.mark.slow
def test_a_reference_that_moves_is_followed_or_refused(float32):
    for level, size, pace in ((293.0, 1.0, 1.0), (0.0, 2500.0, 0.6), (2500.0, 300.0, 3.0)):
        problem = swinging_room(level, size, pace)
        solution = jlqgp.solve(problem)
        assert_allclose(solution.value(0.0, level + 0.5), ROOM, rtol=5e-3)
        assert_allclose(jlqgp.moments(problem, solution, level + 0.5).cost, ROOM, rtol=5e-3)
        assert solution.steps < 300  # which it would not be if it chased the rounding errors

    problem = swinging_room(0.0, 1e5, 3.0)
    solution = jlqgp.solve(problem)
    with pytest.raises(RuntimeError, match=r"too low for the value.*jax_enable_x64"):
        solution.value(0.0, 0.5)
    assert np.isnan(jlqgp.solve(problem, throw=False).value(0.0, 0.5))
    with pytest.raises(RuntimeError, match="small difference of large terms"):
        jlqgp.moments(problem, solution, 0.5)
    assert jlqgp.moments(problem, solution, 0.5, throw=False).status == jlqgp.Status.IMPRECISE


@pytest.mark.slow
def test_the_value_of_coasting_to_a_distant_target_is_refused(float32):
    def value(distance, **noise):
        problem = scalar(Q2=0.0, Sf=1.0, C=distance, x_ref=distance, **noise)
        return jlqgp.solve(problem).value(0.0, 0.0)

    assert_allclose(value(2.0, G=1.0), np.log(2) / 2, rtol=1e-4)
    with pytest.raises(RuntimeError, match="too low for the value"):
        value(5000.0, G=1.0)
    # Without noise the cost is 0, of which no precision has a digit.
    assert abs(value(2.0)) < 1e-5


def list_costs(problem, x0, output: NDArray | float = 1.0):
    """Ways to the least cost. The sensor is so sharp that the filter adds little."""
    return (
        lambda: jlqgp.solve(problem).value(0.0, x0),
        lambda: jlqgp.moments(problem, jlqgp.solve(problem), x0).cost,
        lambda: jlqgp.output_feedback(problem, jlqgp.Sensor(output, 1e-7), x0).cost,
    )


@pytest.mark.slow
def test_a_target_that_is_multiplied_out_is_right_or_refused(float32):
    def build_room(level, G):
        cost = jlqgp.Cost(Q2=1.0, R2=1.0, Q1=-level, C0=level**2 / 2)
        return jlqgp.Problem(jlqgp.Dynamics(0.0, 1.0, G=G), cost, 10.0)

    for cost in list_costs(build_room(20.3, 0.05), 20.8):
        assert_allclose(cost(), ROOM, rtol=5e-3)
    for level in (293.15, 30_000.0):
        noisy = list_costs(build_room(level, 0.05), level + 0.5)
        for cost in noisy + list_costs(build_room(level, None), level + 0.5)[:2]:
            with pytest.raises(RuntimeError, match=r"far from 0.*Cost\.tracking"):
                cost()
    for level in (2.1, 293.15, 30_000.3):
        for cost in list_costs(build_room(level, None), level)[:2]:
            assert cost() == 0


@pytest.mark.slow
def test_a_cost_on_a_multiplied_out_target_is_zero_only_at_rest(float32):
    level = 293.15

    def compute_cost(C, covariance):
        # The target of the control, which holds the leaking state, is multiplied out too.
        cost = jlqgp.Cost(Q2=1.0, R2=1.0, Q1=-level, R1=-level, C0=level**2)
        problem = jlqgp.Problem(jlqgp.Dynamics(-1.0, 1.0, C), cost, 10.0)
        return jlqgp.moments(problem, lambda t, x: 2 * level - x, level, covariance=covariance).cost

    assert compute_cost(0.0, 0.0) == 0
    for C, covariance in ((0.01, 0.0), (0.0, 0.01)):
        with pytest.raises(RuntimeError, match=r"far from 0.*Cost\.tracking"):
            compute_cost(C, covariance)


@pytest.mark.slow
def test_great_steps_that_cancel_cost_nothing(float32):
    def build_room(time):
        u_ref, C = (jlqgp.piecewise([time], [0.0, step]) for step in (1e4, -1e4))
        cost = jlqgp.Cost.tracking(x_ref=0.0, u_ref=u_ref, Q2=1.0, R2=1.0)
        return jlqgp.Problem(jlqgp.Dynamics(0.0, 1.0, C, 0.05), cost, 10.0)

    def compute_value(time):
        return jlqgp.solve(build_room(time)).value(0.0, 0.5)

    assert_allclose(compute_value(0.1), ROOM, rtol=1e-4)
    # The policy steps a rounding error after 0.1, and with S = 1 throughout it costs 0.136875.
    found = jlqgp.moments(build_room(0.1), lambda t, x: jnp.where(t > 0.1, 1e4, 0.0) - x, 0.5)
    assert_allclose(found.cost, 0.136875, rtol=1e-4)
    with pytest.raises(RuntimeError, match="derivative is taken in the time of a great step"):
        jax.grad(compute_value)(0.1)


@pytest.mark.slow
def test_a_far_equilibrium_with_no_reference_is_right_or_refused(float32):
    def list_far_costs(level, ratio):
        """The gap x₁ − ratio x₂ decays at the rate 1, and only it costs."""
        C = [0.7 * ratio * level, 0.7 * level]
        dynamics = jlqgp.Dynamics([[-1, 0.3 * ratio], [0, -0.7]], [1, 0], C, [0.05, 0])
        gap = np.array([1, -ratio])
        cost = jlqgp.Cost(Q2=3 * np.outer(gap, gap), Sf=np.outer(gap, gap), R2=1.0)
        return list_costs(jlqgp.Problem(dynamics, cost, 10.0), [ratio * level + 0.5, level], gap)

    # The weight on the gap rests at 1.
    for cost in list_far_costs(3.0, 1.3) + list_far_costs(293.15, 1.0):
        assert_allclose(cost(), (0.25 + 10 * 0.05**2) / 2, rtol=5e-3)
    for cost in list_far_costs(293.15, 1.3):
        with pytest.raises(RuntimeError, match="small difference of large terms"):
            cost()


def test_a_value_that_changes_its_sign_is_not_refused(float32):
    # At tf it is x² / 2 − 2.
    assert jlqgp.solve(room(0.0, Sf=1.0, Ef=-2.0)).value(10.0, 2.0) == 0


@pytest.mark.slow
def test_the_running_cost_of_coasting_to_a_distant_target(float32):
    problem = scalar(Q2=0.0, Sf=1.0, C=5000.0, x_ref=5000.0, G=1.0)
    for cost in list_costs(problem, 0.0)[1:]:
        assert_allclose(cost(), np.log(2) / 2, rtol=1e-3)


@pytest.mark.slow
def test_a_policy_steps_with_the_reference_of_the_control(float32):
    def cost(time, step):
        load, u_ref = (jlqgp.piecewise([time], [0.0, size]) for size in (-step, step))
        problem = room(0.0, C=load, u_ref=u_ref)
        return jlqgp.moments(problem, jlqgp.solve(problem), 0.5).cost

    for step in (10.0, 300.0):
        assert_allclose(cost(3.3, step), ROOM, rtol=1e-3)


@pytest.mark.slow
def test_a_free_mode_beside_a_far_reference(float32):
    dynamics = jlqgp.Dynamics([[0, 1], [0, -0.5]], [0, 1], C=[0, 10_000], G=[0, 0.5])
    cost = jlqgp.Cost.tracking(x_ref=[0, 20_000], Q2=np.diag([0, 2]), R2=1.0)
    steady = jlqgp.steady_state(dynamics, cost)
    assert_allclose(steady.average_cost, 0.125, rtol=1e-4)
    assert_allclose(steady.control([3.0, 20_000.5]), -0.5, rtol=1e-4)


def test_a_precise_product_keeps_what_its_terms_cancel_to(float32):
    rng = np.random.default_rng(0)
    M = rng.normal(size=(50, 9)).astype(np.float32)
    v = np.append(1e5 * rng.normal(size=8), 1).astype(np.float32)
    M[:, -1] -= M.astype(float) @ v
    exact = M.astype(float) @ v
    assert np.abs(M @ v - exact).max() > 3e-3
    assert_allclose(jax.jit(precise_matvec)(M, v), exact, rtol=0, atol=1e-4)
