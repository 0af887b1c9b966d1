"""Solves that run as kernels, against closed forms and the moment equation."""

import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from jlqgp._backend.kernels import ENABLED, compile_as_kernel, with_kernel_products
from jlqgp._backend.matmul import matmul
from tests.support import build, forward_moments, random_data, scalar

kernels = pytest.mark.skipif(not ENABLED, reason="this JAX gets no kernels")


@pytest.mark.parametrize(("m", "n"), [(6, 2), (21, 7), (41, 13)])
@pytest.mark.slow
def test_sizes_with_idle_states_and_library_products_achieve_their_value(m, n):
    data = random_data(m, m, n)
    for jumps in (data["state_jumps"], data["control_jumps"]):
        jumps[0]["H"] /= m**0.5
    data |= {name: data[name] / m**0.5 for name in ("A", "B", "C2")}
    sol, x0 = jlqgp.solve(build(data)), np.random.default_rng(m).normal(size=m)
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


@pytest.mark.slow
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


@kernels
@pytest.mark.parametrize("in_turn", [True, False], ids=["as on a CPU", "as on an accelerator"])
def test_both_ways_to_batch_a_kernel_agree_with_numpy(in_turn):
    # `vmap` picks its way by the default backend, so only a direct call reaches the other.
    from jlqgp._backend.kernels.call import map_members

    def grown(x, limit, factor):
        return jax.lax.while_loop(lambda x: x.sum() < limit, lambda x: factor * x, x)

    x, limits = np.arange(1.0, 7).reshape(2, 3), np.array([1.0, 30, 1000])
    body = jax.make_jaxpr(grown)(x[:, 0], 1.0, 2.0).jaxpr
    (got,) = jax.jit(lambda *a: map_members(body, a, [1, 0, None], in_turn=in_turn))(x, limits, 2.0)
    doublings = np.maximum(np.ceil(np.log2(limits / x.sum(0))), 0)
    assert_allclose(got, (x * 2**doublings).T)


@pytest.mark.slow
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


@kernels
@pytest.mark.parametrize("between", [True, False])
def test_a_loop_with_a_large_product_may_have_kernels_inside_and_has_the_same_gradient(between):
    def iterated(a, product):
        def step(x):
            y = jnp.tanh(product(x, a))
            return jnp.where(y > 0, y * y - y / 3, jnp.sin(y) + 0.1)

        return jax.lax.scan(lambda x, _: (step(x), None), a, length=3)[0].sum()

    def in_kernels(a):
        return compile_as_kernel(
            lambda: iterated(a, matmul), reverse_mode=True, between_products=between
        )

    a = np.random.default_rng(0).normal(size=(60, 60)) / 8
    ours = jax.jit(jax.value_and_grad(in_kernels))
    expected = jax.value_and_grad(iterated)(a, jnp.matmul)
    jax.tree.map(lambda x, y: assert_allclose(x, y, atol=1e-11), ours(a), expected)
    assert ("xla_cpu_small_call" in ours.lower(a).as_text()) == between


@pytest.mark.parametrize(
    ("formula", "shapes"),
    [
        ("ik,kp->ip", [(3, 4), (4, 9)]),
        ("pk,ik->pi", [(9, 4), (3, 4)]),
        ("k,k->", [(4,), (4,)]),
        ("pik,pk->pi", [(9, 3, 4), (9, 4)]),
        ("akpb,pbkj->paj", [(2, 3, 9, 4), (9, 4, 3, 5)]),
        ("i,j->ij", [(3,), (4,)]),
    ],
)
def test_a_users_products_are_rewritten_without_changing_them(formula, shapes):
    operands = [np.random.default_rng(0).normal(size=shape) for shape in shapes]

    def plain(a, b):
        return jax.jit(lambda: jnp.sin(jnp.einsum(formula, a, b) * 2).sum())()

    def rewritten(a, b):
        return with_kernel_products(lambda: plain(a, b))

    got, expected = (jax.jit(jax.value_and_grad(f, (0, 1)))(*operands) for f in (rewritten, plain))
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-12), got, expected)
    assert ("dot_general" in str(jax.make_jaxpr(rewritten)(*operands))) != ENABLED
