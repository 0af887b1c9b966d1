import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jlqgp
from jlqgp import Status
from tests.support import scalar


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": [0.0, 1.5]}, r"ts must lie in the horizon \[0, 1\], got 1.5"),
        ({"ts": []}, "at least one time"),
        ({"rtol": -1.0}, "rtol must be at least 0"),
        ({"max_steps": 0}, "max_steps must be a Python integer"),
        ({"solver": diffrax.Euler()}, "error estimate"),
        ({"adjoint": diffrax.BacksolveAdjoint()}, "wrong gradients"),
        ({"state": [1.0, 2.0]}, r"state must have shape \(1,\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        jlqgp.solve(scalar(), **options)


def test_state_dependence_needs_a_state_and_the_right_shape():
    problem = scalar(Q2=jlqgp.state_dependent(lambda t, x: jnp.ones((2, 2))))
    with pytest.raises(ValueError, match=r"Q2 depends on the state. Pass state="):
        jlqgp.solve(problem)
    with pytest.raises(ValueError, match=r"Q2 must have shape \(1, 1\), but its function"):
        jlqgp.solve(problem, state=1.0)


def test_a_function_that_turns_illegal_is_named_with_the_time():
    rate = jlqgp.time_varying(lambda t: t - 0.3)
    with pytest.raises(ValueError, match=r"jumps\[0\].rate at t = 0.3 must be at least 0"):
        jlqgp.solve(scalar(additive_jumps=[{"H": 1.0, "rate": rate}]))


def test_escape_is_reported_with_its_time():
    with pytest.raises(RuntimeError, match="escapes") as error:
        jlqgp.solve(scalar(Q2=-1.0, tf=2.0))
    time = float(re.search(r"t = ([\d.]+)", str(error.value))[1])
    assert time == pytest.approx(2 - np.pi / 2, abs=1e-5)


def test_overflow_is_reported_but_a_huge_answer_is_given():
    with pytest.raises(RuntimeError, match="overflow"):
        jlqgp.solve(scalar(A=1.0, B=0.0, tf=400.0))
    huge = jlqgp.solve(scalar(A=1.0, B=0.0, tf=150.0))
    assert_allclose(huge.S(0), np.expm1(300) / 2, rtol=1e-6)


@pytest.mark.parametrize("t", [-1e-6, 1.001, np.nan, [0.5, 2.0]])
def test_reading_outside_the_horizon(t):
    with pytest.raises(ValueError, match=r"outside the horizon \[0, 1\]"):
        jlqgp.solve(scalar()).S(t)
    assert np.isnan(jlqgp.solve(scalar(), throw=False).S(t)).ravel()[-1]


def test_errors_under_jit_and_vmap_keep_their_message():
    @jax.jit
    @jax.vmap
    def gain(A, Q2, R2, rate, tf, t):
        jumps = [{"H": 1.0, "rate": rate}]
        return jlqgp.solve(scalar(A=A, Q2=Q2, R2=R2, tf=tf, additive_jumps=jumps)).gain(t)

    good = {"A": 0.0, "Q2": 1.0, "R2": 1.0, "rate": 1.0, "tf": 2.0, "t": 0.0}

    def call(**bad):
        return np.asarray(gain(*(np.array([good[k], bad.get(k, good[k])]) for k in good)))

    assert_allclose(call(), np.tanh(2), rtol=1e-8)
    for bad, message in [
        ({"Q2": -1.0}, "escapes near t = 0.4292"),
        ({"Q2": np.nan}, "Q2 must be finite"),
        ({"R2": -1.0}, "R2 must be positive definite"),
        ({"rate": -1.0}, "rate must be at least 0, got -1"),
        ({"tf": -1.0}, "tf must be greater than t0"),
        ({"t": 3.0}, "t = 3 is outside the horizon"),
        ({"A": -1e6}, 'solver="stiff"'),
    ]:
        with pytest.raises(Exception, match=message):
            call(**bad)


def test_a_failed_member_leaves_the_others_right():
    def member(A, B, Q2, R2, tf):
        return jlqgp.solve(scalar(A=A, B=B, Q2=Q2, R2=R2, tf=tf), throw=False)

    rows = [[0, 1, 1, 1, 2], [0, 1, -1, 1, 2], [1, 0, 1, 1, 400], [0, 1, 1, -1, 2], [0, 1, 4, 1, 2]]
    batch = jax.vmap(member)(*np.array(rows, float).T)
    causes = [Status.OK, Status.ESCAPED, Status.OVERFLOW, Status.INVALID_INPUT, Status.OK]
    assert batch.status.tolist() == causes
    assert batch.ok.tolist() == [True, False, False, False, True]
    expected = [np.tanh(2), np.nan, np.nan, np.nan, 2 * np.tanh(4)]
    assert_allclose(batch.S(0.0).ravel(), expected, rtol=1e-8)
    assert repr(batch) == "Solution(1 state, batch of 5, 2 ok)"
