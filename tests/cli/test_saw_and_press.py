"""A Wednesday on which one order is lost already, and the what-ifs that a planner then tries."""

import json
import re
import shutil
from pathlib import Path

import pytest

from jlqgp.cli import main
from tests.production.plants import FAULTS

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::UserWarning")]
RUSH = '[[order]]\nname = "Rush"\ndue = 2026-03-06 12:15:00\nquantity = 300\n'


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(FAULTS / "saw-and-press", tmp_path / "week"))
    Path("rush.toml").write_text(Path("line.toml").read_text() + RUSH)

    def run(command):
        assert main(command.split()) == 0
        out = capsys.readouterr().out
        return json.loads(out) if "--json" in command else re.sub(" +", " ", out)

    return run


def test_an_order_that_is_lost_does_not_cost_the_others_their_service_level(run):
    plan = run("plan rush.toml --status wed.toml --service 95% --paths 4000 --json")
    service = plan["service"]
    assert plan["policy"] == "quota"
    assert 0.03 < plan["orders"]["Rush"]["mean"] < 0.06
    assert plan["output"]["mean"] == pytest.approx(1500, abs=1)
    assert (service["met"], service["rest"]["met"]) == (False, True)
    assert service["out_of_reach"] == {"SO-3": plan["lacking"]}


def test_what_is_out_of_reach_is_named_and_nothing_else_is(run):
    command = "plan rush.toml --status wed.toml --service 95% --policy flat-out --steps 0"
    out = run(f"{command} --paths 1000 --report plan.html")
    page = re.sub("<.*?>", "", Path("plan.html").read_text("utf-8"))
    for text in (out, page):
        assert re.findall(r"(\S+) is out of reach", text) == ["SO-3"]
        assert "late with a chance of 100.0%. Form lacks 5.1 working hours by Wed" in text
        assert re.search(r"under this plan are: Rush 9\d\.\d% and SO-4", text)


def test_a_line_that_must_end_short_still_serves_its_earlier_orders(run):
    huge = '[[order]]\nname = "Huge"\ndue = 2026-03-06 22:00:00\nquantity = 5000\n'
    Path("over.toml").write_text(Path("rush.toml").read_text() + huge)
    plan = run("plan over.toml --status wed.toml --service 95% --paths 4000 --steps 20 --json")
    service = plan["service"]
    assert (list(service["out_of_reach"]), service["ends_short"]) == (["SO-3", "Huge"], True)
    assert service["rest"]["achieved"]["mean"] > 0.94


def test_a_plan_that_runs_flat_out_says_where_to_stop(run):
    command = "plan rush.toml --status wed.toml --service 95% --policy flat-out --steps 0"
    out = run(f"{command} --paths 1000")
    # Form has 11 hours on Wednesday and 16 on Thursday, and needs 3 more at 50 pieces an hour.
    assert "Form after 1,500 pieces (Fri 2026-03-06 09:00)" in out
    assert f"stop Cut after {round((1500 - 80) / 0.95):,} pieces" in out


def test_one_status_serves_every_what_if_and_each_assumption_names_its_plant(run):
    line = Path("line.toml").read_text()
    night = "[[calendar.extra]]\nfrom = 2026-03-03 22:00:00\nto = 2026-03-04 06:00:00\ncost = 400\n"
    Path("new.toml").write_text(line.replace('"Press", rate = 50', '"New press", rate = 70'))
    Path("small.toml").write_text(line.replace("buffer = 200", "buffer = 50"))
    Path("night.toml").write_text(line + night)
    plants = "line.toml new.toml small.toml night.toml"
    found = run(f"compare {plants} --status wed.toml --policy flat-out --paths 1000 --json")
    named = [warning.split(":")[0] for warning in found["warnings"]]
    assert named == ["new.toml", "new.toml", "small.toml", "night.toml"]
    assert found["differences"]["new.toml"]["output"]["mean"] > 0
    assert found["differences"]["night.toml"]["cost"]["mean"] == 0


def test_no_stage_is_started_for_a_piece_that_nothing_will_take(run):
    status = Path("wed.toml").read_text().replace('"SO-1"', '"SO-1", "SO-2", "SO-3", "SO-4"')
    Path("done.toml").write_text(status.replace("Cut = 80", "Cut = 0.15").replace("= 900", "= 0"))
    plan = run("plan line.toml --status done.toml --policy quota --steps 0 --paths 1000 --json")
    assert [shift["pieces"] for shift in plan["shifts"]] == [[0, 0]] * 6
