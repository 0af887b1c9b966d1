import runpy
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

import jlqgp

pytestmark = pytest.mark.slow

EXPERIMENTS = Path(__file__).parents[1] / "experiments"


def test_weights_are_recovered_from_controls():
    script = runpy.run_path(str(EXPERIMENTS / "recover_weights.py"))
    for name, found in script["recover"]().items():
        assert_allclose(found, script["TRUTH"][name], rtol=0.02)


def test_the_printed_equations_promise_what_they_do_not_achieve():
    script = runpy.run_path(str(EXPERIMENTS / "printed_equations.py"))
    printed, x0 = script["printed"](), script["X0"]
    assert_allclose(printed.value(0.0, x0), 2.311, atol=1e-3)
    # An independent simulation gave 2.106 with a standard error of 0.003.
    assert_allclose(jlqgp.moments(script["problem"](), printed, x0).cost, 2.106, atol=4 * 0.003)


def test_the_portfolio_lies_on_the_closed_form_of_the_frontier():
    script = runpy.run_path(str(EXPERIMENTS / "portfolio.py"))
    (mean, deviation), (hoped, risked) = script["outcome"](2.0), script["outcome"](2.0, 0.0)
    assert_allclose(deviation, script["least_deviation"](mean), rtol=1e-7)
    assert risked > 1.01 * script["least_deviation"](hoped)
