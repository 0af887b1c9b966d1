"""A control that is held between samples."""

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from tests import ito
from tests.support import (
    X0,
    affine_data,
    assert_estimates,
    assert_slopes,
    build,
    compilations,
    random_data,
    scalar,
)

GENERATOR = np.array([[-1.0, 1.0], [2.0, -2.0]])


@pytest.mark.slow
def test_against_dlqr_on_van_loans_discretisation():
    A, B, Q2, R2, C2 = map(affine_data(0, 3, 2).get, ("A", "B", "Q2", "R2", "C2"))
    F, W = (
        np.vstack([np.hstack([A, B]), np.zeros((2, 5))]),
        np.block([[Q2, C2 / 2], [C2.T / 2, R2]]),
    )
    both = scipy.linalg.expm(0.3 * np.block([[-F.T, W], [0 * F, F]]))
    step, cost = both[5:, 5:], both[5:, 5:].T @ both[:5, 5:]
    cost = (cost + cost.T) / 2
    K, S, _ = control.dlqr(step[:3, :3], step[:3, 3:], cost[:3, :3], cost[3:, 3:], cost[:3, 3:])
    problem = jlqgp.Problem(jlqgp.Dynamics(A, B), jlqgp.Cost(Q2=Q2, R2=R2, C2=C2), 90.0)
    solution = jlqgp.solve(problem, hold=0.3)
    assert_allclose(solution.S(0.0), S, rtol=1e-8)
    assert_allclose(solution.gain([0.0, 0.2]), [K, K], rtol=1e-8)


@pytest.mark.slow
def test_it_is_exact_with_noise_jumps_regimes_and_a_short_last_interval():
    members = [affine_data(1), affine_data(2) | {"discount": 1.0}]
    regimes = jlqgp.Regimes([*map(build, members)], GENERATOR)
    solution, (P, K) = jlqgp.solve(regimes, hold=0.4), ito.held_optimum(members, GENERATOR, 0.4)
    z = np.append(X0, 1)
    assert_allclose(solution.value(0.25, X0), z @ P @ z / 2, rtol=1e-8)
    assert_allclose(solution.control(0.6, X0), -K @ z, rtol=1e-8)

    exact = jlqgp.moments(regimes, solution, X0, regime=1)
    assert_allclose(exact.cost, z @ P[1] @ z / 2, rtol=1e-8)
    options = {"key": jax.random.key(0), "paths": 20_000, "regime": 1, "ts": [0.9], "dt": 0.02}
    paths = jlqgp.simulate(regimes, solution, X0, control_variate=solution, **options)
    assert_estimates(paths, exact.cost)
    x = np.asarray(paths.x[:, 0])
    for samples, expected in [
        (x, exact.mean(0.9)),
        ((x - x.mean(0)) ** 2, np.diag(exact.covariance(0.9))),
    ]:
        assert np.all(np.abs(samples.mean(0) - expected) < 4 * samples.std(0) / len(x) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("stiffness", [0.0, 1e4])
def test_one_map_is_exact_with_noise_a_discount_and_a_short_last_interval(stiffness):
    data = affine_data(4, 3)
    (jump,) = data["affine_jumps"]
    data["affine_jumps"] = [{k: x for k, x in jump.items() if k not in ("state", "control")}]
    data["noises"] = data["noises"][-1:]  # which is additive
    data["A"] = data["A"] - np.diag([stiffness, 0, 0])
    solution, (P, K) = jlqgp.solve(build(data), hold=0.4), ito.held_optimum([data], [[0]], 0.4)
    z = np.array([1.0, -0.5, 2.0, 1.0])
    assert_allclose(solution.value(0.25, z[:3]), z @ P[0] @ z / 2, rtol=1e-9)
    assert_allclose(solution.control(0.6, z[:3]), -K[0] @ z, rtol=1e-9)


@pytest.mark.slow
def test_gradients_through_one_map():
    data = random_data(4) | {"state_jumps": [], "control_jumps": [], "discount": np.array(0.7)}

    def value(given):
        problem, hold = given
        return jlqgp.solve(problem, hold=hold).value(problem.t0, X0)

    assert_slopes(value, (build(data), jnp.array(0.4)))
    curve = jax.jit(jax.hessian(lambda hold: value((build(data), hold))))(0.4)
    ends = [value((build(data), hold)) for hold in (0.399, 0.4, 0.401)]
    assert_allclose(curve, np.diff(ends, 2)[0] / 1e-6, rtol=1e-4)


def test_it_tends_to_solve_from_above_and_new_holds_do_not_recompile():
    problem = scalar(A=0.5, G=1.0)
    least, excess = jlqgp.solve(problem).value(0.0, 1.0), []
    jlqgp.solve(problem, hold=5.0).value(0.0, 1.0)
    with compilations() as seen:
        excess = [jlqgp.solve(problem, hold=h).value(0.0, 1.0) for h in (0.1, 0.01, 0.001)]
    assert not seen
    excess = np.array(excess) - least
    assert_allclose(excess[:-1] / excess[1:], 10, rtol=0.1)  # noise costs in proportion to the hold
    assert excess[-1] > 0


def test_the_cost_to_go_is_read_at_samples_and_the_gain_at_any_time():
    solution = jlqgp.solve(scalar(A=0.5, G=1.0), hold=0.1)
    assert solution.S([0.3, 0.7, 1.0]).ravel().tolist()[-1] == 0
    first, same, second, last, end = solution.gain([0.2, 0.29, 0.3, 0.9, 1.0]).ravel()
    assert first == same > second > last == end > 0
    with pytest.raises(ValueError, match=r"t = 0\.25 lies between two samples"):
        solution.value(0.25, 1.0)
    assert "held for 0.1" in repr(solution)


@pytest.mark.parametrize(
    ("problem", "hold", "error", "message"),
    [
        (scalar(A=0.5, G=1.0), -1.0, ValueError, "hold must be one positive"),
        (scalar(A=0.5, G=1.0), 1e-12, ValueError, "too many to store"),
        (
            scalar(Sf=-20.0, G=1.0),
            0.1,
            RuntimeError,
            "At the sample t = 0.9, .* not positive definite",
        ),
        (scalar(A=40.0, G=1.0), 0.5, RuntimeError, "grows by too much between two samples"),
    ],
)
def test_failures(problem, hold, error, message):
    with pytest.raises(error, match=message):
        jlqgp.solve(problem, hold=hold)


def varying(p):
    A = jlqgp.time_varying(jax.tree_util.Partial(lambda a, t: a * jnp.sin(3 * t), p["A"]))
    R2 = jlqgp.piecewise(p["break"][None], [0.5, 2.0])
    noises = [{"state": p["noise"], "control": 0.4}]
    return scalar(A, R2=R2, Sf=1.0, C=0.5, G=0.3, tf=p["tf"], noises=noises, discount=p["discount"])


@pytest.mark.slow
def test_gradients_with_coefficients_that_vary():
    def outputs(p):
        solution = jlqgp.solve(varying(p), hold=p["hold"], max_steps=64)
        judged = jlqgp.moments(
            varying(p), lambda t, x: -t * x, 1.0, hold=p["hold"], rtol=1e-10, max_steps=64
        )
        return solution.value(0.0, 1.0) + solution.gain(0.5)[0, 0] + judged.cost

    values = {"A": 0.7, "break": 0.7, "noise": 0.5, "tf": 1.0, "discount": 0.2, "hold": 0.3}
    assert_slopes(outputs, jax.tree.map(np.array, values))


@pytest.mark.slow
def test_a_step_at_a_sample_has_the_derivative_from_the_right():
    def cost(time):
        return jlqgp.solve(scalar(R2=jlqgp.piecewise(time[None], [0.5, 2.0])), hold=0.1).value(
            0.0, 1.0
        )

    at, later = jnp.array([0.3, 0.3 + 1e-6])
    value, slope = (both := jax.jit(jax.value_and_grad(cost)))(at)
    assert_allclose(slope, (both(later)[0] - value) / 1e-6, rtol=1e-4)


@pytest.mark.slow
def test_batches_stored_times_and_files(tmp_path):
    problems = [scalar(A=0.5, G=1.0, tf=tf) for tf in (1.0, 2.0)]
    single, batch = (
        jlqgp.solve(problems[1], hold=0.25),
        jlqgp.solve_batch(problems, hold=0.25, ts=[0.5]),
    )
    assert_allclose(batch.value(0.5, 1.0)[1], single.value(0.5, 1.0), rtol=1e-12)
    assert_allclose(batch.gain(0.5)[1], single.gain(0.5), rtol=1e-12)
    with pytest.raises(ValueError, match=r"each of ts must be tf or a sample"):
        jlqgp.solve_batch(problems, hold=0.25, ts=[0.6])
    swept = jax.vmap(lambda hold: jlqgp.solve(problems[1], hold=hold, throw=False))(
        jnp.array([0.25, 0.1, 1e-4])
    )
    assert swept.status.tolist() == [0, 0, jlqgp.Status.MAX_STEPS]
    assert_allclose(swept.gain(0.6)[0], single.gain(0.6), rtol=1e-12)

    original = jlqgp.solve(build(affine_data(1)), hold=0.4)
    jlqgp.save(tmp_path / "held.npz", original)
    loaded = jlqgp.load(tmp_path / "held.npz")
    assert eqx.tree_equal((loaded.problem, loaded.hold), (original.problem, original.hold))
    assert_allclose(loaded.control([0.3, 1.75], X0), original.control([0.3, 1.75], X0), rtol=1e-14)
    assert_allclose(loaded.value([0.65, 1.75], X0), original.value([0.65, 1.75], X0), rtol=1e-14)


@pytest.mark.parametrize(
    ("double", "t0"),
    [(True, 0.0), (True, -50.0), pytest.param(False, 0.0, marks=pytest.mark.slow)],
)
def test_a_clock_that_adds_the_hold_reads_each_sample_s_own(double, t0):
    hold, count = 0.007, 300 if double else 500
    clock = np.cumsum([t0, *[hold] * count], dtype=np.float64 if double else np.float32)
    samples = t0 + hold * np.arange(count + 1)
    assert np.any(clock < samples - 10 * np.spacing(np.abs(clock).max()))
    with jax.enable_x64(double):
        solution = jlqgp.solve(scalar(A=0.5, G=1.0, t0=t0, tf=samples[-1]), hold=hold)
        own = solution.gain(samples[:-1] + hold / 2)
        assert_array_equal(solution.gain(clock[:-1]), own)
        assert_array_equal(solution.gain(samples[1:] - hold / 100), own)
        assert_array_equal(solution.value(clock, 1.0), solution.value(samples, 1.0))
