import runpy
from pathlib import Path

from numpy.testing import assert_allclose

from .support import assert_mean

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


def test_weights_are_recovered_from_controls():
    script = runpy.run_path(str(EXPERIMENTS / "recover_weights.py"))
    for name, found in script["recover"]().items():
        assert_allclose(found, script["TRUTH"][name], rtol=0.02)


def test_the_printed_equations_promise_what_they_do_not_achieve():
    predicted, achieved, paths = runpy.run_path(str(EXPERIMENTS / "printed_equations.py"))["costs"](
        2.0
    )
    assert_allclose([predicted, achieved], [2.311, 2.106], atol=3e-3)
    assert_mean(paths.cost, achieved)
