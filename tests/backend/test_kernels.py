"""The methods that are chosen by size and backend, against NumPy, SciPy and plain JAX."""

import functools
import os
import subprocess
import sys
from pathlib import Path

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from jlqgp._backend.cholesky import solve_definite
from jlqgp._backend.kernels import ENABLED, compile_as_kernel
from jlqgp._backend.matmul import matmul
from tests.support import build, forward_moments, random_data, scalar

normal = np.random.default_rng(0).normal
kernels = pytest.mark.skipif(not ENABLED, reason="this JAX gets no kernels")


@pytest.mark.parametrize(
    "shape", [(3, 1, 4), (2, 3, 5), (9, 30, 10), (5, 70, 11), (60, 50, 51), (2, 0, 3)], ids=str
)
def test_products_and_their_derivatives(shape):
    a, b = normal(size=shape[:2]), normal(size=shape[1:])

    def derivatives(multiply):
        gradient = jax.grad(lambda a, b: jnp.sum(jnp.sin(multiply(a, b))), (0, 1))
        second = jax.grad(lambda *x: sum(jnp.sum(g**2) for g in gradient(*x)), (0, 1))
        pair = jax.vmap(gradient, (0, None))(jnp.stack([a, -2 * a]), b)
        return multiply(a, b), jax.jvp(gradient, (a, b), (a, b)), second(a, b), pair

    got, expected = jax.jit(lambda: (derivatives(matmul), derivatives(jnp.matmul)))()
    assert_allclose(got[0], a @ b, atol=1e-13)
    jax.tree.map(lambda x, y: assert_allclose(x, y, rtol=1e-9, atol=1e-9), got, expected)


@pytest.mark.parametrize("n", [1, 2, 7, 15])
def test_definite_systems_keep_their_digits_and_refuse_others(n):
    turn = np.linalg.qr(normal(size=(n, n)))[0]
    R, x = turn * np.geomspace(1, 1e-9, n) @ turn.T, normal(size=(n, 3))
    solve = jax.jit(lambda R, rhs: jax.jvp(solve_definite, (R, rhs), (R, 3 * rhs)))
    found, slope = solve(R, R @ x)
    # An explicit inverse would be wrong here in the seventh digit.
    assert_allclose(x.T @ R @ found, x.T @ R @ x, atol=1e-11)
    assert_allclose(slope, 2 * x, atol=1e-4)
    assert np.isnan(solve(R - 2 * np.outer(turn[:, 0], turn[:, 0]), x)[0]).any()


@pytest.mark.parametrize(("m", "n"), [(6, 2), (21, 7), (41, 13)])
def test_sizes_with_idle_states_and_library_products_achieve_their_value(m, n):
    data = random_data(m, m, n)
    for jumps in (data["state_jumps"], data["control_jumps"]):
        jumps[0]["H"] /= m**0.5
    data |= {name: data[name] / m**0.5 for name in ("A", "B", "C2")}
    sol, x0 = jlqgp.solve(build(data)), normal(size=m)
    assert_allclose(sol.value(data["t0"], x0), forward_moments(data, sol.control, x0)[2], rtol=1e-7)


def S(q, **options):
    return jlqgp.solve(scalar(Q2=q, tf=1.5), ts=[0.0], throw=False, **options).S(0.0)[0, 0]


@kernels
def test_a_small_solve_and_both_passes_of_its_gradient_are_kernels():
    for function, argument, least in (
        (S, 1.0, 1),
        (jax.vmap(S), np.ones(3), 1),
        (jax.grad(S), 1.0, 2),
    ):
        assert jax.jit(function).lower(argument).as_text().count("xla_cpu_small_call") >= least


def test_gradients_under_vmap_and_second_derivatives():
    def exact(q):
        return jnp.sqrt(q) * jnp.tanh(1.5 * jnp.sqrt(q))

    def slopes(f):
        return jax.jit(jax.vmap(jax.grad(f)))(np.array([0.5, 2.0]))

    def curvature(f):
        return jax.jit(jax.jacfwd(jax.jacfwd(f)))(2.0)

    assert_allclose(slopes(S), slopes(exact), rtol=1e-6)
    forward = functools.partial(S, adjoint=diffrax.ForwardMode())
    assert_allclose(curvature(forward), curvature(exact), rtol=1e-6)


def test_the_vmap_of_an_accelerator_gives_the_same_values_and_gradients(monkeypatch):
    monkeypatch.setattr(_fused, "members_in_turn", lambda: False)
    q = np.array([0.5, 1.0, 2.0, 4.0])
    total = jax.jit(jax.value_and_grad(lambda q: jax.vmap(S)(q).sum()))
    exact = jax.jit(jax.value_and_grad(lambda q: jnp.sum(q**0.5 * jnp.tanh(1.5 * q**0.5))))
    jax.tree.map(functools.partial(assert_allclose, rtol=1e-6), total(q), exact(q))
    assert "callback" not in jax.export.export(total, platforms=["cuda"])(q).mlir_module()


def test_a_function_that_no_kernel_can_hold_is_compiled_as_usual():
    def Q2(t):
        return (
            jnp.linalg.eigvalsh(jnp.array([[2.0, t], [t, 2.0]]))[1]
            + jnp.sort(jnp.stack([t, -t]))[0]
        )

    sol = jlqgp.solve(scalar(Q2=jlqgp.time_varying(Q2)))
    assert_allclose(sol.S(0.0), 2**0.5 * np.tanh(2**0.5), rtol=1e-7)


@kernels
def test_constant_empty_and_unused_inputs_do_not_stop_the_compiler():
    def doubled(x, unused, empty, constant):
        def loop():
            start = x + jnp.where(False, unused, constant) + empty.sum()
            return jax.lax.while_loop(lambda y: y < 100, lambda y: 2 * y, start), empty + 1

        return compile_as_kernel(loop, reverse_mode=False)[0]

    assert jax.jit(lambda *a: doubled(*a, jnp.ones(())))(2.0, 5.0, np.zeros(0)) == 192


def test_without_kernels_the_gradient_is_the_same():
    script = (
        "import jax, tests.conftest; from tests.core.test_kernels import S;"
        "f = jax.jit(jax.grad(S)); print(f(1.0), 'xla_cpu' in f.lower(1.0).as_text())"
    )
    environment = os.environ | {"JLQGP_NO_KERNELS": "1"}
    slope, kernel = subprocess.check_output(
        [sys.executable, "-c", script], cwd=Path(__file__).parents[2], env=environment, text=True
    ).split()
    assert kernel == "False"
    assert_allclose(float(slope), (np.tanh(1.5) + 1.5 / np.cosh(1.5) ** 2) / 2, rtol=1e-6)
