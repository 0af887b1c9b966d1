import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from tests.support import (
    COSTS,
    X0,
    assert_gradients,
    build,
    compilations,
    differences,
    random_data,
    scalar,
)


def outputs(data, **options):
    sol = jlqgp.solve(build(data), **options)
    return sol.value(data["t0"], X0) + sol.control(0.9, X0).sum()


gradient = jax.jit(jax.grad(outputs))
precise = jax.jit(lambda data: outputs(data, rtol=1e-13))


def zeros(data, *names):
    return data | {name: jax.tree.map(np.zeros_like, data[name]) for name in names}


@pytest.mark.parametrize("seed", range(2))
def test_every_coefficient_and_the_horizon(seed):
    data = random_data(seed)
    assert_gradients(gradient(data), differences(precise, data))


@pytest.mark.parametrize(
    "names",
    [("Sf",), ("C", "Q1", "R1", "Df"), ("A", "G"), ("B",), tuple(set(COSTS) - {"R2"})],
    ids=["Sf", "D", "A and G", "B", "the whole value"],
)
def test_where_something_is_zero(names):
    data = zeros(random_data(2), *names) | {"tf": np.array(4.0)}
    assert_gradients(gradient(data), differences(precise, data, 1e-6))


def test_trial_steps_that_overflow_do_not_reach_the_gradient():
    data = random_data(0)
    data["control_jumps"][0]["H"] *= 0
    data["Sf"] *= 1e4
    got = gradient(data)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(got))
    part = {name: data[name] for name in ("A", "B", "R2", "tf")}
    expected = differences(lambda part: precise(data | part), part)
    assert_gradients({name: got[name] for name in part}, expected)


@pytest.mark.slow
def test_new_values_do_not_recompile():
    batch = jax.jit(jax.vmap(outputs))

    def run(seed):
        data = random_data(seed)
        pair = jax.tree.map(lambda *x: np.stack(x), data, random_data(seed + 1))
        values = [outputs(data), precise(data), batch(pair)[0]]
        assert_allclose(np.array(values), np.asarray(values[0]), rtol=1e-6)
        return gradient(data)

    run(0)
    with compilations() as seen:
        run(7)
        assert not seen
        jax.jit(lambda x: x + 1)(1.0)
        assert seen


def with_breaks(p, **options):
    problem = scalar(
        A=jlqgp.piecewise(p["A breaks"], p["A"]),
        Q2=jlqgp.piecewise(p["Q2 breaks"], [1.0, 5.0]),
        Q1=jlqgp.interpolated(p["knots"], p["Q1"]),
        C=jlqgp.time_varying(lambda t: jnp.sin(p["frequency"] * t)),
        tf=p["tf"],
    )
    return jlqgp.solve(problem, ts=[0.0], **options).value(0.0, 1.0)


with_breaks_gradient = jax.jit(jax.grad(with_breaks))
with_breaks_precise = jax.jit(lambda p: with_breaks(p, rtol=1e-13))


@pytest.mark.parametrize("second", [0.9, 0.5, 1.0, 2.5], ids=["apart", "tied", "knot", "outside"])
@pytest.mark.slow
def test_break_times(second):
    p = {"A breaks": [0.5, 1.2], "A": [0.5, -1.0, 1.0], "Q2 breaks": [second]}
    p |= {"knots": [0.2, 1.0, 1.7], "Q1": [0.0, 1.0, -1.0], "frequency": 3.0, "tf": 2.0}
    p = {name: np.array(value) for name, value in p.items()}
    assert_gradients(with_breaks_gradient(p), differences(with_breaks_precise, p, 1e-6))


@pytest.mark.slow
def test_forward_mode_and_plain_grad():
    def S(tf, **options):
        return jlqgp.solve(scalar(tf=tf), **options).S(0)[0, 0]

    expected = np.cosh(1.5) ** -2
    assert_allclose(
        jax.jacfwd(lambda tf: S(tf, adjoint=diffrax.ForwardMode()))(1.5), expected, 1e-6
    )
    assert_allclose(jax.grad(S)(1.5), expected, 1e-6)


@pytest.mark.slow
def test_the_stiff_solver():
    data = random_data(3)
    data["A"] = data["A"] - np.diag([1e5, 0])
    got = jax.jit(jax.grad(lambda data: outputs(data, solver="stiff")))(data)
    stiff = jax.jit(lambda data: outputs(data, solver="stiff", rtol=1e-12))
    assert_gradients(got, differences(stiff, data, 1e-4))


@pytest.mark.slow
def test_functions_that_hold_tracers_can_leave_vmap():
    def member(q):
        Q2 = jlqgp.time_varying(lambda t: q * t)
        R2 = jlqgp.time_varying(eqx.Partial(lambda r, t: r, q))
        return jlqgp.solve(scalar(B=0.0, Q2=Q2, R2=R2, R1=1.0))

    batch = jax.vmap(member)(jnp.array([2.0, 4.0]))
    assert_allclose(batch.S(0.0).ravel(), [1, 2], rtol=1e-9)
    assert_allclose(batch.control(0.5, 0.0).ravel(), [-1 / 2, -1 / 4], rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [{}, {"ts": [0.0, 0.3]}, {"adjoint": diffrax.ForwardMode()}],
    ids=["defaults", "stored times", "forward"],
)
@pytest.mark.slow
def test_the_hessian_of_a_value(options):
    def exact(p):
        return jnp.sqrt(p[0] * p[1]) * jnp.tanh(jnp.sqrt(p[0] / p[1]) * p[2]) / 2

    def value(p):
        return jlqgp.solve(scalar(Q2=p[0], R2=p[1], tf=p[2]), **options).value(0.0, 1.0)

    point = jnp.array([2.0, 0.5, 0.7])
    hessian = jax.jacfwd(jax.jacfwd(value)) if "adjoint" in options else jax.hessian(value)
    assert_allclose(hessian(point), jax.hessian(exact)(point), rtol=1e-5)
