"""A bad coefficient is named when the problem is stated."""

import jax.numpy as jnp
import numpy as np
import pytest

import jlqgp
from tests.support import build, random_data

DATA = random_data(0)
QUIET = {"control_jumps": []}  # R2 is then all of R̂, and must be definite


def jump(**changes):
    return {"state_jumps": [DATA["state_jumps"][0] | changes]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A must have shape \(2, 2\), got shape \(3, 2\)"),
        ({"B": np.ones((3, 2))}, r"B must have shape \(2, 2\), got shape \(3, 2\)"),
        ({"G": np.ones((3, 1))}, r"G must have shape \(2, 1\)"),
        ({"Q2": 1.0}, r"Q2 must have shape \(2, 2\), got shape \(\)"),
        ({"Q2": [1.0, 2.0]}, r"Q2 must be a square matrix.*jnp.diag"),
        ({"Q1": np.ones(3)}, r"Q1 must have shape \(2,\), got shape \(3,\)"),
        ({"x_ref": np.ones(3)}, r"x_ref must have shape \(2,\)"),
        ({"Q2": [[1, 1], [0, 1]]}, "Q2 must be symmetric"),
        ({"R2": [[1, 2], [2, 1]]} | QUIET, "R2 must be positive definite.*eigenvalue -1"),
        ({"R2": np.ones((2, 2))} | QUIET, "R2 must be positive definite"),
        ({"R2": None}, "R2 is required"),
        ({"C": [1, np.nan]}, r"C must be finite, got \[ 1., nan\]"),
        ({"A": [[1, 2], [3]]}, "A must be a real number or a rectangular array"),
        ({"A": 1j * np.eye(2)}, "A must be a real number"),
        ({"A": lambda t: t}, "A is a bare function.*time_varying"),
        ({"tf": 0.0, "t0": 0.0}, "tf must be greater than t0 = 0, got tf = 0"),
        ({"tf": np.inf}, "tf must be finite"),
        (jump(rate=[1, -2]), r"StateJump rate must be at least 0, got \[ 1., -2.\]"),
        (jump(variance=-0.1), "StateJump variance must be at least 0, got -0.1"),
        (jump(rate=1.0), r"jumps\[0\].H \(H1\) must have shape \(2, 2\), got shape \(2, 2, 2\)"),
        (jump(mean=[1, 2, 3]), r"jumps\[0\].mean must have shape \(2,\)"),
        ({"C0": jlqgp.piecewise([1, 0.5], [1, 2, 3])}, "C0: its times must be in incr.*Sort"),
        ({"C0": jlqgp.piecewise([1], [1, 2, 3])}, "C0 needs one more value than breaks"),
        ({"C0": jlqgp.interpolated([0, 1], [1])}, "C0 needs one value a time"),
        (
            {"R2": jlqgp.piecewise([1], [np.eye(2), -np.eye(2)])} | QUIET,
            r"R2 \(value 1\) must be pos",
        ),
        ({"C": jlqgp.time_varying(jnp.sin)}, r"C must have shape \(2,\), but its function ret"),
        ({"C0": jlqgp.time_varying(np.sin)}, r"(?s)C0: its function failed.*jax.numpy"),
    ],
)
def test_bad_coefficients_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        build(DATA, **changes)


def test_definiteness_does_not_depend_on_units():
    assert build(DATA | QUIET, R2=np.diag([1e-12, 1e12])).cost.R2[0, 0] == 1e-12
