"""A week with four orders, in which earlier releases gave advice that did harm."""

import csv
import json
import re
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest

from jlqgp import production
from jlqgp.cli import main
from tests.production.plants import FAULTS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
STORED = "--policy policy.toml --steps 0 --paths 2000"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FAULTS / "week-of-orders", tmp_path / "week"))

    def run(command):
        assert main(command.split()) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in command else re.sub(" +", " ", out)

    return run


def write_status(name, shipped, pack=None):
    text = Path(name).read_text()
    text = text if pack is None else re.sub(r"Pack = .*", f"Pack = {pack}", text)
    Path("now.toml").write_text(f"shipped = {json.dumps(shipped)}\n{text}")


@pytest.mark.parametrize("quantity", [380, 5])
def test_no_promise_takes_the_pieces_of_an_order_that_is_late_anyway(run, quantity):
    found = run(f"promise line.toml {quantity} --status thu06.toml --paths 2000 --json")
    assert found["orders"]["SO-504"]["before"]["mean"] > 0.99
    assert (found["due"], found["most"]) == (None, None)


def test_a_promise_and_its_plan_show_both_chances(run):
    command = "promise line.toml 600 --status wed06.toml --paths 8000"
    found = run(f"{command} --json")
    own = found["chance"]["mean"]
    together = found["all_on_time"]["mean"]
    assert own > 0.95 > together
    assert re.search(f"this order .* {own:.1%}.*\n.* all orders .* {together:.1%}", run(command))
    order = f'[[order]]\nname = "NEW"\ndue = {found["due"]}\nquantity = 600\n'
    Path("new.toml").write_text(Path("line.toml").read_text() + order)
    command = "plan new.toml --status wed06.toml --policy policy.toml --steps 0 --paths 8000"
    plan = run(f"{command} --service 95% --json")
    assert plan["service"]["reachable"]["mean"] == pytest.approx(together)
    assert 1 - plan["baselines"]["flat-out"]["orders"]["NEW"]["mean"] == pytest.approx(own)
    shown = f"Taken alone, .* NEW {1 - plan['orders']['NEW']['mean']:.1%}"
    assert re.search(shown, run(f"{command} --service 95%"))


def test_an_assumption_about_what_has_shipped_heads_the_plan_and_its_page(run):
    out = run(f"plan line.toml --status tue14.toml {STORED} --report plan.html")
    assumption = "SO-501 fell due by then, and is taken to have shipped"
    assert assumption in out.splitlines()[0]
    assert assumption in Path("plan.html").read_text("utf-8").split("<h1>")[0]


def test_an_order_that_has_not_shipped_takes_its_pieces_from_the_stock(run):
    command = f"plan line.toml --status now.toml {STORED} --json"
    write_status("tue14.toml", [])
    waiting = run(command)
    write_status("tue14.toml", ["SO-501"], pack=2350 - 2200)
    gone = run(command)
    assert waiting["shifts"][0]["pieces"] == gone["shifts"][0]["pieces"] == [1120, 658]
    assert waiting["cost"] == pytest.approx(gone["cost"], rel=1e-9)
    assert waiting["loads"] == pytest.approx(gone["loads"])
    assert waiting["ship_times"]["SO-501"] == {"50": 32, "95": 32}
    assert "SO-501" not in gone["ship_times"]


def test_an_overdue_order_is_owed_and_one_that_left_early_is_not(run):
    write_status("wed06.toml", ["SO-504"])
    plan = run(f"plan line.toml --status now.toml {STORED} --json")
    assert list(plan["ship_times"]) == ["SO-501", "SO-502", "SO-503"]
    assert plan["pieces_short"]["SO-501"]["mean"] == 2200 - 900
    assert sum(shift["pieces"][1] for shift in plan["shifts"]) == 2200 + 2000 + 1800 - 900
    assert plan["orders"]["SO-504"]["mean"] == 0


def test_near_a_shifts_end_the_coming_sheet_is_given_too(run):
    out = run(f"plan line.toml --status tue1345.toml {STORED}")
    sheets = re.findall(r"The shift from Tue 2027-01-12 (.*), if", out)
    assert sheets == ["13:45 to 14:00", "14:00 to 22:00"]
    assert "Pack 13:45 45 14:00 2,350 2,200 195" in out
    assert run(f"plan line.toml --status wed06.toml {STORED}").count("The shift from") == 1


def test_an_overloaded_line_gets_one_sheet_and_the_hours_that_it_lacks(run):
    out = run(f"plan promised.toml --status thu06.toml {STORED} --shifts shifts.csv")
    # Press 1 has eight hours, and Press 2 the four that its mean repair leaves.
    assert set(re.findall(r"make ([\d,]+) pieces", out)) == {str(80 * 8 + 60 * 4)}
    assert out.count("The shift from") == 1
    assert "100.0%, against 100.0%" not in out
    assert "Pack 06:00 880 14:00 -250 0 630" in out
    with open("shifts.csv", encoding="utf-8-sig") as file:
        first = next(csv.DictReader(file))
    assert first["quota"] == first["pieces"] == "880"
    assert "--service" not in out
    # By SO-504's time there are 26 working hours, for two orders and the backlog.
    capacity = production.check("promised.toml").stages[0]["expected_capacity"]
    assert f"Mould lacks {(1800 + 2400 + 250) / capacity - 26:.1f} working hours" in out


def test_a_book_of_five_products_gets_no_plan_and_no_page_unasked(run, capsys):
    rows = "".join(f"SO-{n},Part {n},2027-01-14,500\n" for n in range(5))
    Path("orders.csv").write_text(f"Order,Product,Due date,Quantity\n{rows}")
    assert main(["plan", "line.toml", "--report", "plan.html"]) == 2
    assert "Part 4" in capsys.readouterr().err
    assert not Path("plan.html").exists()


def test_a_change_under_a_stored_policy_heads_the_plan(run):
    run(f"plan line.toml --status wed06.toml {STORED} --out stored.toml")
    command = "plan line.toml --status now.toml --policy stored.toml --steps 0 --paths 2000"
    write_status("wed06.toml", ["SO-501"])
    assert "Warning" not in run(command)
    text = Path("line.toml").read_text()
    Path("line.toml").write_text(text.replace("= 0.05", "= 0.5").replace("= 800", "= 700"))
    assert re.match("Warning: stored.toml: the plant's .*buffer.* differed", run(command))


def test_from_wednesday_a_saturday_shift_saves_the_rush_order(run):
    command = "compare rush.toml sat.toml --status wed06.toml --policy flat-out --paths 4000"
    both = run(f"{command} --json --report page.html")
    for name, metrics in both["plants"].items():
        alone = run(f"simulate {name} --status wed06.toml --policy flat-out --paths 4000 --json")
        assert metrics["orders"] == alone["orders"]
    without, with_saturday = (x["orders"]["RUSH"] for x in both["plants"].values())
    assert with_saturday["high"] < 0.1 < 0.3 < without["low"]
    assert "The status at Wed" in Path("page.html").read_text("utf-8")
    assert re.search(r"SO-501( fell due before the start){2}", run(command))


def test_ageing_by_use_beside_a_workstation_that_never_fails_has_a_gradient(run):
    tuned = run("tune usage.toml --steps 3 --paths 100 --json")
    assert tuned["saving"]["mean"] > 0


def test_the_expected_cost_from_a_status_counts_the_orders_that_it_lists(run):
    plant = production.read_plant("line.toml")
    policy = production.read_policy("policy.toml", plant)
    write_status("thu06.toml", ["SO-501", "SO-504"], pack=900)
    options = {"key": jax.random.key(0), "paths": 64}
    start = production.read_status("now.toml", plant)
    cost = production.expected_cost(plant, policy, start=start, **options)
    write_status("thu06.toml", ["SO-501", "SO-502"], pack=900)
    other = production.read_status("now.toml", plant)
    assert cost != production.expected_cost(plant, policy, start=other, **options)
    paths = production.simulate(plant, policy, start=start, **options)
    np.testing.assert_allclose(cost, paths.cost.mean(), rtol=1e-12)
