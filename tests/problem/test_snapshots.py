"""A problem sees every change that was made before it was built, and none that was made later."""

import copy
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import aligned, compilations, scalar

KEY = jax.random.key(0)
settings = {}  # what the functions below read, as they might a global


def test_an_array_that_is_edited_between_problems():
    A, problems = aligned([[0, 1], [0, 0]]), []
    for k in (1, 4, 9):
        A[1, 0] = -k
        problems.append(jlqgp.Problem(jlqgp.Dynamics(A, [0, 1]), jlqgp.Cost(Q2=np.eye(2), R2=1), 2))
    values = [jlqgp.solve(problem).value(0, [1, 0]) for problem in problems]
    assert_allclose(values, [0.8183, 1.7689, 3.8191], atol=5e-5)


@pytest.mark.slow
def test_every_way_in_makes_a_copy():
    x, one = aligned([1, 2]), aligned(1)
    by_tree_at = eqx.tree_at(lambda p: p.cost.R2, scalar(), one)
    holders = (
        jlqgp.piecewise(x[:1], x),
        jlqgp.time_varying(eqx.Partial(lambda x, t: x, x)),
        jlqgp.QuasiPolicy(by_tree_at, review=x),
        jlqgp.solve(by_tree_at).problem,
    )
    before = jax.tree.map(np.array, holders)
    x[:], one[...] = 7, 7
    assert eqx.tree_equal(jax.tree.map(np.array, holders), before)


def drift(t):
    return -settings["k"] * (1 + 0.1 * jnp.sin(t))


def S_at_0(problem, **options):
    return jlqgp.solve(problem, **options).S(0).item()


@pytest.mark.parametrize("kind", [float, pytest.param(aligned, marks=pytest.mark.slow)])
@pytest.mark.parametrize("rewrap", [True, False])
def test_a_global_that_a_coefficient_reads(kind, rewrap):
    settings["k"] = 0.0
    once, problems = jlqgp.time_varying(drift), []
    for k in (1, 5, 1):
        settings["k"] = kind(k)
        problems.append(scalar(A=jlqgp.time_varying(drift) if rewrap else once, tf=2.0))
        if kind is aligned:
            settings["k"][...] = 99
    assert_allclose([S_at_0(p) for p in problems[:2]], [0.40405, 0.09810], atol=5e-6)
    with compilations() as seen:
        assert_allclose(S_at_0(problems[2]), 0.40405, atol=5e-6)
    assert not seen


@pytest.mark.slow
def test_a_problem_with_functions_can_be_copied_and_pickled():
    settings["k"] = 1.0
    problem = scalar(A=jlqgp.time_varying(drift), tf=2.0)
    stored = pickle.dumps(problem)
    assert_allclose(S_at_0(pickle.loads(stored)), 0.40405, atol=5e-6)
    settings["k"] = 5.0
    assert_allclose(S_at_0(copy.deepcopy(problem)), 0.40405, atol=5e-6)


def weight(t, x):
    return settings["k"] * x[0] ** 2


@pytest.mark.slow
def test_functions_of_the_state_and_those_put_in_by_tree_at():
    late = eqx.tree_at(lambda p: p.cost.Q2, scalar(), jlqgp.state_dependent(weight))
    early = []
    for k in (1.0, 4.0):
        settings["k"], exact = k, k**0.5 * np.tanh(k**0.5)
        early.append(scalar(Q2=jlqgp.state_dependent(weight)))
        assert_allclose(S_at_0(late, state=1.0), exact, rtol=1e-7)
        batch = jlqgp.solve_batch(late, state=np.ones((2, 1)), ts=[0.0])
        assert_allclose(batch.S(0).ravel(), exact, rtol=1e-7)
    assert_allclose(S_at_0(early[0], state=1.0), np.tanh(1), rtol=1e-7)
    with pytest.raises(ValueError, match=r"differ in form.*equinox.Partial"):
        jlqgp.solve_batch(early, state=1.0)


def push(t, x):
    return jnp.full(1, settings["k"])


def mark(key, mean, variance):
    return settings["k"]


@pytest.mark.slow
def test_policies_and_samplers():
    def run(k):
        settings["k"] = k
        jump = {"H": 1.0, "rate": 3.0, "mean": k, "sampler": mark}
        paths = jlqgp.simulate(scalar(additive_jumps=[jump]), push, 0.0, key=KEY, paths=8)
        assert_allclose(paths.final, k * (1 + paths.jumps), rtol=1e-12)
        assert_allclose(jlqgp.moments(scalar(), push, 0.0).mean(1.0), k, rtol=1e-9)

    run(1.0), run(5.0)
    with compilations() as seen:
        run(1.0)
    assert not seen


@pytest.mark.slow
def test_a_sweep_over_a_float_in_a_policy_compiles_once():
    def run(k):
        paths = jlqgp.simulate(scalar(), lambda t, x: -k * x, 1.0, key=KEY, paths=8)
        exact = jlqgp.moments(scalar(), lambda t, x: -k * x, 1.0)
        return paths.final[0].item(), exact.mean(1.0).item()

    run(0.25)
    with compilations() as seen:
        for k in (0.5, 1.0, 0.0):
            assert_allclose(run(k), np.exp(-k), rtol=1e-6)
    assert not seen


def test_a_coefficient_that_is_written_again_does_not_compile_again():
    def solve(k):
        return S_at_0(scalar(A=jlqgp.time_varying(lambda t: -k + 0 * t), tf=2.0))

    first = solve(1.0)
    with compilations() as seen:
        assert solve(1.0) == first
    assert not seen
    assert_allclose([first, solve(5.0)], [S_at_0(scalar(A=A, tf=2.0)) for A in (-1, -5)], 1e-7)


def side(x):
    return x[0] > settings["k"]


@pytest.mark.slow
def test_subdomains():
    problem, finals = scalar(Q2=jlqgp.state_dependent(lambda t, x: x[0] ** 2)), []
    for edge in (-9.0, 9.0):
        settings["k"] = edge
        policy = jlqgp.QuasiPolicy(problem, subdomain=side, states=[1.0, 2.0])
        finals.append(jlqgp.simulate(problem, policy, 1.0, key=KEY, paths=1).final.item())
    assert_allclose(finals, 1 / np.cosh([2, 1]), rtol=1e-5)


def distance(w, key):
    return (w - settings["k"]) ** 2


def test_losses_and_schedules():
    optimizer = optax.sgd(lambda step: settings["rate"])

    def after_one_step(k, rate):
        settings.update(k=k, rate=rate)
        options = {"key": KEY, "optimizer": optimizer, "steps": 1, "constraints": "free"}
        return jlqgp.tune(distance, 0.0, **options).weights

    assert [after_one_step(*x) for x in ((1.0, 0.5), (5.0, 0.5), (5.0, 0.25))] == [1, 5, 2.5]
    with compilations() as seen:
        assert after_one_step(1.0, 0.5) == 1
    assert not seen


@jax.custom_jvp
def passed_through(x):
    return x


passed_through.defjvp(lambda xs, dxs: (xs[0], settings["slope"] * dxs[0]))


def test_map_batch_and_custom_derivatives():
    def scaled(x):
        return settings["k"] * passed_through(x)

    for k, slope in ((1.0, 1.0), (5.0, 1.0), (5.0, 3.0)):
        settings.update(k=k, slope=slope)
        value, grad = jax.value_and_grad(lambda x: jlqgp.map_batch(scaled, x, chunk=1).sum())(
            np.ones(2)
        )
        assert (value, *grad) == (2 * k, k * slope, k * slope)
        assert jlqgp.map_batch(scaled, np.ones(2), chunk=1).tolist() == [k, k]


def test_functions_that_differ_only_in_a_callback_are_told_apart():
    def by(factor):
        return lambda x: jax.pure_callback(lambda x: factor * x, x, x)

    assert [jlqgp.map_batch(by(k), np.ones(1), chunk=1).item() for k in (2, 3)] == [2, 3]
