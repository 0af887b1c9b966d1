import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jlqgp
from tests.support import REFERENCE, build, compilations, relative, scalar

TS = [0.0, 0.5]
# Rounding moves the solver's steps, and so the result by a small part of its tolerance, 1e-8.
ROUNDING = 1e-9
Q = np.linspace(0.5, 4, 7)


def exact(q, r=1.0, t=0.0):
    """S of dx = u dt with the cost (q x² + r u²) / 2 up to time 1."""
    return jnp.sqrt(q * r) * jnp.tanh(jnp.sqrt(q / r) * (1 - t))


def stacked(q, r=1.0):
    return eqx.tree_at(lambda p: p.cost.Q2, scalar(R2=r), q[:, None, None])


def vmapped(q):
    return jax.vmap(lambda q: scalar(Q2=q))(q)


def test_every_way_to_build_a_batch_gives_the_closed_form():
    for problems in (vmapped(Q), [scalar(Q2=q) for q in Q], stacked(Q)):
        sol = jlqgp.solve_batch(problems, ts=TS)
        assert_allclose(sol.S(TS)[..., 0, 0], exact(Q[:, None], t=np.array(TS)), rtol=1e-7)
    assert_allclose(sol.control(0.0, 2.0).ravel(), -2 * exact(Q), rtol=1e-7)
    assert_allclose(jax.tree.map(lambda x: x[3], sol).gain(0.0), exact(Q[3]), rtol=1e-7)
    with compilations() as seen:
        jlqgp.solve_batch(stacked(2 * Q), ts=TS)
    assert not seen


@pytest.mark.slow
def test_a_small_memory_makes_more_chunks_and_the_same_result():
    calls = []
    sol = jlqgp.solve_batch(stacked(Q), ts=TS, memory=2000, progress=lambda *a: calls.append(a))
    assert calls == [(done, 7) for done in range(1, 8)]
    assert_allclose(sol.S(0.0), jlqgp.solve_batch(stacked(Q), ts=TS).S(0.0), rtol=ROUNDING)


@pytest.mark.slow
def test_rates_tables_and_states_can_differ_by_member():
    # Without control, S = ∫ Q2 exp(rate t) dt for a jump of mean 0 and variance 1.
    Q2 = jlqgp.piecewise([0.5], [0.0, 1.0])
    C0 = jlqgp.state_dependent(lambda t, x: x[0])
    jump = {"H": 1.0, "rate": 1.0, "mean": 0.0, "variance": 1.0}
    problems = eqx.tree_at(
        lambda p: (p.dynamics.jumps[0].rate, p.cost.Q2.breaks),
        scalar(B=0.0, Q2=Q2, C0=C0, state_jumps=[jump]),
        (Q, Q[:, None] / 5),
    )
    sol = jlqgp.solve_batch(problems, state=Q[:, None])
    assert_allclose(sol.S(0.0).ravel(), (np.exp(Q) - np.exp(Q * Q / 5)) / Q, rtol=1e-7)
    assert_allclose(sol.E(0.3), 0.7 * Q, rtol=1e-7)


def test_members_fail_one_by_one():
    q = np.where(np.arange(7) == 2, -9.0, Q)
    q[5] = np.nan
    sol = jlqgp.solve_batch(stacked(q), ts=TS, throw=False)
    assert_array_equal(
        sol.status, [0, 0, jlqgp.Status.ESCAPED, 0, 0, jlqgp.Status.INVALID_INPUT, 0]
    )
    assert_allclose(sol.S(0.0).ravel(), np.where(q > 0, exact(Q), np.nan), rtol=1e-7)
    with pytest.raises(RuntimeError, match=r"Member 2 .* escapes near t = 0\.476"):
        jlqgp.solve_batch(stacked(q), ts=TS)
    with pytest.raises(ValueError, match=r"Member 5 .* Q2 must be finite"):
        jlqgp.solve_batch(stacked(np.abs(q)), ts=TS)


@pytest.mark.slow
def test_a_failure_under_jit_names_the_member():
    solve = jax.jit(lambda q: jlqgp.solve_batch(stacked(q), ts=TS).ok)
    assert solve(Q).all()
    with pytest.raises(Exception, match="Member 6 of the batch"):
        jax.block_until_ready(solve(np.append(Q[:-1], -9.0)))


def test_an_empty_batch_gives_an_empty_result():
    for problems in ([], stacked(Q[:0])):
        sol = jlqgp.solve_batch(problems, ts=TS)
        assert sol.ok.shape == (0,)
        assert sol.S(0.0).shape == (0, 1, 1)


def replaced(where, *values, **changes):
    return eqx.tree_at(where, scalar(**changes), values)


@pytest.mark.parametrize(
    ("problems", "options", "message"),
    [
        (
            lambda: replaced(lambda p: (p.dynamics.A, p.tf), np.ones((3, 1, 1)), np.ones(4)),
            {},
            "disagree: 3 in A; 4 in tf",
        ),
        (lambda: stacked(Q), {"state": np.ones((2, 1))}, "7 in Q2; 2 in state"),
        (lambda: replaced(lambda p: (p.cost.Q2, p.tf), Q, Q), {}, "one member.*Q2 must have shape"),
        (
            lambda: replaced(lambda p: (p.tf,), Q, state_jumps=[{"H": Q, "rate": Q}]),
            {},
            "could be its channels",
        ),
        (scalar, {}, "Nothing has a batch axis"),
        (lambda: [scalar(), scalar(C=1.0)], {}, "0 and 1 differ in form"),
        (lambda: [scalar(), scalar(A=[[0.0]])], {}, r"A has shape \(\) in problem 0"),
        (lambda: [1.0], {}, "Expected a jlqgp.Problem"),
        (lambda: stacked(Q), {"ts": [2.0]}, "ts must lie in the horizon"),
        (lambda: stacked(Q), {"rtol": -1}, "rtol must be at least 0"),
        (lambda: stacked(Q), {"memory": "1 GB"}, "memory must be"),
        (lambda: stacked(Q), {"devices": []}, "devices must be"),
        (lambda: stacked(Q), {"progress": "bar"}, "progress must be"),
        (lambda: stacked(Q), {"memory": 512}, r"would take 1\.\d+ KiB.*512 bytes.*raise memory"),
        (lambda: stacked(np.ones(10**5)), {"ts": None}, r"take 37\.\d+ GiB.*Pass ts="),
    ],
)
def test_bad_batches_are_refused(problems, options, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.solve_batch(problems(), **{"ts": TS} | options)


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.slow
def test_float32_is_close_to_the_reference(name):
    data, expected = REFERENCE[name]["problem"], REFERENCE[name]["at_time_0"]
    with jax.enable_x64(False):
        sol = jlqgp.solve_batch([build(data)] * 2, ts=[0.0])
        got = jax.jit(lambda s: {"S": s.S(0.0), "D": s.D(0.0), "E": s.E(0.0)})(sol)
    for key, value in got.items():
        assert value.dtype == np.float32
        assert relative(np.asarray(value)[1], expected[key]) < 1e-4
