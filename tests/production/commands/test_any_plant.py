"""The checks of experiments/random_plants.py, on a few plants that share their programs."""

import runpy

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(str(ROOT / "experiments/random_plants.py"))


def test_plants_with_every_option_get_a_plan_whose_sheets_add_up(script):
    for seed in range(6):
        script["write_case"](seed, one_shape=True, on_off=True)
        assert script["check_plan"]("--steps 0") < 1e-6


def test_plants_with_every_option_are_tuned_and_compared(script):
    for seed in range(4):
        script["check_commands"](seed, one_shape=True)


def test_a_promise_costs_no_other_order_a_hundredth_of_its_pieces_or_lead_time(script):
    kinds, losses = zip(
        *(script["measure_harm"](seed, True, 2048) for seed in range(10)), strict=True
    )
    assert "ahead of others" in kinds
    assert max(losses) <= 0.01
