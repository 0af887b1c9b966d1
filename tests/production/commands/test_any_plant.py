"""The checks of experiments/random_plants.py, on a few plants that share their programs."""

import runpy
from pathlib import Path

import pytest

from tests.support import ROOT

pytestmark = pytest.mark.slow
TWO_DAYS = """
horizon = 48
run = "on-off"
demand = 0
costs = { backlog = 1 }
calendar = { start = 2027-01-11, shifts = ["06:00-14:00"] }
order = [{ name = "A", due = 2, quantity = 40 }, { name = "B", due = 38, quantity = 50 }]
[[stage]]
stock = 5
workstation = [{ name = "W", rate = 10, mtbf = 30, mttr = 2 }]
"""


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


@pytest.mark.parametrize(
    ("status", "summary"),
    [
        ("time = 47\nstock = -5\nshipped = []", "No working time is left"),
        ('time = 0\nshipped = ["A", "B"]', "Make nothing from"),
        ("time = 3\nstock = 0\nshipped = []", "40 pieces are owed already"),
        ('time = 37.9999999\nstock = 0\nshipped = ["A"]', "lacks 5.3 working hours"),
        ("time = 1\nstock = 1e11", "demand takes 0%"),
    ],
)
def test_a_status_at_an_extreme_gets_an_answer_from_each_command(script, status, summary):
    Path("plant.toml").write_text(TWO_DAYS)
    Path("status.toml").write_text(status)
    run = script["run"]
    brief = "--status status.toml --paths 64"
    assert summary in run(f"plan plant.toml {brief} --steps 0 --report plan.html")
    run(f"promise plant.toml 5 {brief}")
    run(f"compare plant.toml plant.toml {brief} --policy flat-out --report both.html")


def test_a_promise_costs_no_other_order_a_hundredth_of_its_pieces_or_lead_time(script):
    kinds, losses = zip(
        *(script["measure_harm"](seed, True, 2048) for seed in range(10)), strict=True
    )
    assert "ahead of others" in kinds
    assert max(losses) <= 0.01
