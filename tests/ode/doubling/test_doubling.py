"""`solver="doubling"`, against closed forms, SciPy, finite differences and the other solvers."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

import jlqgp
from tests.support import (
    REFERENCE_DATA,
    X0,
    assert_estimates,
    assert_gradients,
    build,
    compilations,
    differences,
    forward_moments,
    random_data,
    relative,
    scalar,
)


def doubled(problem, **options):
    return jlqgp.solve(problem, solver="doubling", **options)


def additive_data(seed):
    return random_data(seed) | {"state_jumps": [], "control_jumps": []}


def test_the_work_grows_with_the_logarithm_of_the_horizon():
    to_go = np.array([0, 1e-9, 0.3, 1, 7])
    short = doubled(scalar(tf=8.0, Q2=4.0))
    assert_allclose(short.S(8 - to_go).ravel(), 2 * np.tanh(2 * (8 - (8 - to_go))), 1e-9)
    with compilations() as seen:
        long = doubled(scalar(tf=2.0**33, Q2=4.0))
    assert not seen
    to_go = np.array([0, 0.25, 1, 7, 2**33])
    assert_allclose(long.S(2**33 - to_go).ravel(), 2 * np.tanh(2 * to_go), 1e-9)
    assert long.steps <= short.steps + 32


@pytest.mark.parametrize(
    ("given", "to_go"),
    [
        ({"Q2": -1.0}, np.pi / 2),  # S = −tan τ, which is finite again at τ = 10
        ({"Q2": -1.0, "Sf": 100.0}, np.pi / 2 + np.arctan(100)),  # later than that from S = 0
        ({"Q2": 1.0, "Sf": -2.0}, np.arctanh(0.5)),  # it comes back, and settles at 1
        ({"Q2": -1.0, "A": 1.0}, 1.0),  # every eigenvalue of the Hamiltonian is 0
    ],
)
def test_an_escape_that_it_steps_over_is_found(given, to_go):
    with pytest.raises(RuntimeError, match="escapes near t = ") as error:
        doubled(scalar(tf=10.0, **given))
    assert_allclose(float(str(error.value).split("t = ")[1].split(":")[0]), 10 - to_go, 1e-5)


@pytest.mark.parametrize(
    ("given", "S"),
    [
        ({"A": 2.0, "Q2": -1.0, "Sf": 1.0}, 2 + 3**0.5),  # from S = 0 it would escape
        ({"A": 1.0, "Q2": 0.0, "Sf": 1.0}, 2),  # the flow from S = 0 would overflow
        ({"A": 1.0, "Q2": 0.0}, 0),
        ({"Q2": 0.0, "Sf": 1e15}, 1e-3),
        ({"A": -0.1, "B": 0.0, "Q2": 0.0, "Sf": 1.0}, np.exp(-200)),
    ],
)
def test_where_the_flow_from_zero_is_unlike_the_solution(given, S):
    found = doubled(scalar(tf=1000.0, **given)).S(np.zeros(5))
    assert_allclose(found, S, 1e-8)


def test_overflow_and_too_many_steps():
    with pytest.raises(RuntimeError, match="overflows, at or before t = 645"):
        doubled(scalar(A=1.0, B=0.0, tf=1000.0))
    with pytest.raises(RuntimeError, match=r'Doubling ran out of steps.*solver="stiff"'):
        doubled(scalar(A=1.0, Q2=0.0, Sf=1.0, tf=1e7))


@pytest.mark.parametrize(
    ("given", "culprit"),
    [
        ({"state_jumps": [{"H": 1.0, "rate": 1.0}]}, r"jumps\[0\].H multiplies the state"),
        ({"noises": [{"control": 1.0}]}, r"noises\[0\].control multiplies the control"),
        ({"A": jlqgp.time_varying(jnp.sin)}, "A varies with time"),
        ({"x_ref": jlqgp.interpolated([0, 1], [0, 1])}, "x_ref varies with time"),
    ],
)
def test_a_refusal_names_the_coefficient(given, culprit):
    with pytest.raises(ValueError, match=f'solver="doubling" cannot solve this problem: {culprit}'):
        doubled(scalar(**given))


def test_other_refusals():
    with pytest.raises(ValueError, match="hold="):
        doubled(scalar(), hold=0.1)
    with pytest.raises(ValueError, match="generator couples"):
        doubled(jlqgp.Regimes([scalar()] * 2, [[-1, 1], [1, -1]]))
    with pytest.raises(ValueError, match="Q2 is a function"):
        doubled(scalar(Q2=jlqgp.state_dependent(lambda t, x: 1 + x[0] ** 2)), state=1.0)
    with pytest.raises(ValueError, match="serves only solve and solve_batch"):
        jlqgp.moments(scalar(), lambda t, x: -x, 1.0, solver="doubling")


@pytest.mark.slow
def test_the_noise_term_with_and_without_a_discount():
    # With S at rest at 1, E′ = 1/2 − ρ E. The steps cannot follow so fast a discount.
    to_go = np.array([0, 1e-3, 1, 1e6])
    for rate in (0.0, 1e-5, 50.0):
        found = doubled(scalar(A=rate / 2, Sf=1.0, G=1.0, discount=rate, tf=1e6)).E(1e6 - to_go)
        elapsed = 1e6 - (1e6 - to_go)
        E = -np.expm1(-rate * elapsed) / rate / 2 if rate else elapsed / 2
        assert_allclose(found, E, 1e-7)


@pytest.mark.slow
def test_it_serves_as_any_other_solution(tmp_path):
    data = additive_data(0)
    problem = build(data)
    solution = doubled(problem)
    jlqgp.save(tmp_path / "solution.npz", solution)
    loaded = jlqgp.load(tmp_path / "solution.npz")
    cost = forward_moments(data, loaded.control, X0)[2]
    assert_allclose(loaded.value(0.25, X0), cost, 1e-8)
    assert_allclose(solution.gain(0.7), loaded.gain(0.7), 1e-7)
    key = jax.random.key(0)
    paths = jlqgp.simulate(problem, solution, X0, key=key, paths=20000, dt=0.01)
    assert_estimates(paths, cost)


def with_pieces(data):
    A = jlqgp.piecewise(data["breaks"], jnp.stack([data["A"], -data["A"], 2 * data["A"]]))
    return build(data, A=A, Q2=jlqgp.piecewise(data["break"], [data["Q2"], 3 * data["Q2"]]))


def outputs(data, **options):
    solution = jlqgp.solve(with_pieces(data), **options)
    return solution.value(data["t0"], X0) + solution.control(data["t"], X0).sum()


@pytest.mark.slow
def test_gradients_of_everything():
    data = additive_data(1) | {"discount": np.array(0.3), "t": np.array(0.9)}
    data |= {"breaks": np.array([0.5, 1.2]), "break": np.array([1.2])}
    precise = jax.jit(lambda data: outputs(data, rtol=1e-13))
    value, gradient = jax.jit(jax.value_and_grad(lambda d: outputs(d, solver="doubling")))(data)
    assert_allclose(value, precise(data), 1e-8)
    # Where two breaks are equal, each has a slope on either side, so the two move together.
    expected = differences(lambda d: precise(d | {"break": d["breaks"][1:]}), data)
    gradient["breaks"] += np.array([0, 1]) * gradient["break"]
    assert_gradients(gradient | {"break": np.zeros(1)}, expected)


@pytest.mark.parametrize("adjoint", [None, diffrax.ForwardMode()], ids=["reverse", "forward"])
@pytest.mark.slow
def test_second_derivatives(adjoint):
    def S(point):
        return doubled(scalar(Q2=point[0], t0=point[1]), adjoint=adjoint, ts=[0.0]).S(0.0).sum()

    first = jax.grad if adjoint is None else jax.jacfwd
    point, exact = jnp.array([4.0, 0.0]), lambda p: p[0] ** 0.5 * jnp.tanh(p[0] ** 0.5)
    assert_allclose(jax.jit(jax.jacfwd(first(S)))(point), jax.hessian(exact)(point), 1e-7, 1e-9)


def hard_batch():
    """Problems of three states, each in its natural units and in very uneven ones."""
    rng, eye = np.random.default_rng(0), np.eye(3)
    A, B, last = rng.normal(size=(3, 3)), rng.normal(size=(3, 1)), eye[:, 2:]
    cases = [
        (A, B, eye, 1.0),
        (A - np.diag([0, 1e3, 1e6]), B, eye, 1.0),
        (np.eye(3, k=1), last, eye, 1e-12),
        (A, B, eye - 1.05 * last @ last.T, 1.0),
        (np.diag([1.0, 2, -3]), B, 1e-14 * eye, 1.0),
    ]
    for A, B, Q2, R2 in cases:
        X = scipy.linalg.solve_continuous_are(A, B, Q2, R2 * np.eye(1))
        for u in (np.ones(3), np.array([1e-6, 1, 1e6])):
            squares = np.outer(u, u)
            dynamics = jlqgp.Dynamics(u[:, None] * A / u, u[:, None] * B, G=u)
            cost = jlqgp.Cost(Q2=Q2 / squares, R2=R2, Sf=1.5 * X / squares)
            yield jlqgp.Problem(dynamics, cost, 100.0), X, squares


@pytest.mark.slow
def test_a_batch_of_hard_problems_and_one_that_rounding_spoils():
    problems, exact, squares = zip(*hard_batch(), strict=True)
    turn = np.eye(3) - 2 / 3
    dynamics = jlqgp.Dynamics(turn @ np.eye(3, k=1) @ turn, turn[:, 2:], G=np.ones(3))
    spoilt = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=np.eye(3), R2=1e-13, Sf=np.eye(3)), 100.0)
    batch = jlqgp.solve_batch([*problems, spoilt], solver="doubling", ts=[0.0], throw=False)
    assert batch.status.tolist() == [0] * len(problems) + [jlqgp.Status.IMPRECISE]
    assert_allclose(batch.S(0.0)[:-1] * np.array(squares), exact, 1e-6, 1e-12)
    E = batch.E(0.0)
    assert np.isnan(E[-1])
    assert_allclose(E[:-1:2], E[1::2], 1e-7)


@pytest.mark.parametrize(("states", "trace"), [(109, 4047.437553), (371, 1948.373951)])
@pytest.mark.slow
def test_the_rail_models(states, trace):
    if not (file := REFERENCE_DATA / f"rail{states}.npz").exists():
        pytest.skip("The outside data is missing.")
    M, A, B, C = (np.load(file)[name] for name in "MABC")
    cost = jlqgp.Cost(Q2=C.T @ C, R2=np.eye(7), Sf=C.T @ C / 100)
    problem = jlqgp.Problem(jlqgp.Dynamics(*(np.linalg.solve(M, X) for X in (A, B))), cost, 4500.0)
    assert relative(np.trace(doubled(problem, ts=[0.0]).S(0.0)), trace) < 1e-8
