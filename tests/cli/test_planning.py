import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from matplotlib.image import imread

from jlqgp import production
from jlqgp.cli import main
from jlqgp.production._statistics.estimates import Estimate
from tests.manual import following, run_python
from tests.production.plants import EXAMPLES, FAULTS, example
from tests.production.report.conftest import OFFLINE, chromium
from tests.support import ROOT

PAPER, EVENTS = str(EXAMPLES / "paper.toml"), str(EXAMPLES / "paper-events.csv")
FIGURES = ("cost", "tracking", "shortfall", "output", "failures")
FEW = "--paths", "3000"  # added to the manual's commands, which would test on up to a million
STATUS = """
time = 40
stock = [60, 180]
workstation = [
  { name = "1.1", age = 53 }, { name = "1.2", age = 8 }, { name = "1.3", age = 40 },
  { name = "2.1", status = "failed" }, { name = "2.2", age = 3 },
]
"""


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    def run(*arguments, code=0):
        assert main(arguments) == code
        out, err = capsys.readouterr()
        if code:
            assert "Traceback" not in err
            return err
        return json.loads(out) if "--json" in arguments else out

    return run


@pytest.fixture
def tandem():
    return shutil.copy(EXAMPLES / "tandem.toml", "tandem.toml")


def rows(path):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def assert_figures(result):
    assert all(set(result[name]) == {"mean", "se"} for name in FIGURES)
    miss = result["miss_probability"]
    assert miss["low"] <= miss["mean"] <= miss["high"]


@pytest.fixture
def walk():
    with following("docs/planners.md", "sh", "toml", "csv") as examples:
        yield [[e for e in examples if e.language == kind] for kind in ("sh", "toml", "csv")]


@pytest.mark.slow
def test_the_planners_walk(walk):
    (init, check, fit, check_again, first, again, promise, compare), (top, news, end), (book,) = (
        walk
    )
    untuned, plant = ("--steps", "0", "--paths", "500"), Path("five-stage.toml")
    init.run()
    assert "Bottleneck: Milling, at 80%" in check.run()
    fit.run()
    book.save("orders.csv")
    plant.write_text(top.take() + plant.read_text())
    checked = json.loads(check_again.run("--json"))
    saw = checked["stages"][0]["workstations"][0]
    assert {row["name"]: float(row["mtbf"]) for row in rows("fitted.csv")}["Saw 1"] == saw["mtbf"]
    assert [order["name"] for order in checked["later_orders"]] == ["B-2231"]

    plan = json.loads(first.run(*untuned, "--json"))
    assert (plan["policy"], len(plan["shifts"])) == ("quota", 10)
    written = [row for row in rows("shifts.csv") if row["stage"] == "Milling" and row["pieces"]]
    assert [int(row["pieces"]) for row in written] == [s["pieces"][1] for s in plan["shifts"]]
    assert "Mill 2 is down until Wed 2026-03-04 13:00." in again.run(*untuned)
    assert "Promise 100 pieces for" in promise.run("--paths", "500")

    plant.write_text(plant.read_text() + "\n" + news.take())
    Path("saturday.toml").write_text(plant.read_text() + "\n" + end.take())
    both = json.loads(compare.run("--steps", "0", "--paths", "4000", "--json"))["plants"]
    with_saturday, without = (both[name]["orders"]["Rush"] for name in reversed(both))
    assert with_saturday["high"] < without["low"]
    assert both["saturday.toml"]["cost_parts"]["extra_shifts"] == {"mean": 900, "se": 0}


@pytest.mark.slow
def test_a_plan_its_files_a_status_and_a_what_if(run):
    run("init", "paper")
    files = "--out policy.toml --schedule schedule.csv --shifts shifts.csv --report plan.html"
    text = run("plan", "paper.toml", *FEW, *files.split())
    plan = run("plan", "paper.toml", *FEW, "--json", "--figures", "figures.csv")
    assert plan["policy"] == "target"
    assert plan["utilisation"] == pytest.approx([plan["rates"][0] / 210, plan["rates"][1] / 250])
    for figures in (plan, *plan["baselines"].values()):
        assert_figures(figures)
    saving = plan["baselines"]["hedging"]["cost"]["mean"] - plan["cost"]["mean"]
    assert plan["baselines"]["hedging"]["saving"]["mean"] == pytest.approx(saving)
    simulated = run("simulate", "paper.toml", "--policy", "policy.toml", *FEW, "--json")
    assert simulated["cost"] == pytest.approx(plan["cost"], rel=1e-9)
    row = rows("schedule.csv")[0]
    assert (row["stage"], float(row["rate"])) == ("Stage 1", plan["rates"][0])
    assert float(rows("figures.csv")[0]["value"]) == plan["cost"]["mean"]
    assert f"{plan['cost']['mean']:,.0f}" in text
    assert f"{plan['cost']['mean']:,.0f}" in Path("plan.html").read_text("utf-8")

    shifts = [row for row in rows("shifts.csv") if row["stage"] == "Stage 2" and row["pieces"]]
    assert [float(row["start"]) for row in shifts] == list(range(0, 80, 8))
    assert sum(float(row["pieces"]) for row in shifts) == pytest.approx(145 * 80)

    Path("now.toml").write_text(STATUS)
    stored = "--policy", "policy.toml", *FEW, "--json"
    later = run("plan", "paper.toml", "--status", "now.toml", "--steps", "0", *stored)
    assert (later["time"], later["weights"]) == (40, plan["weights"])
    assert (later["workstations"]["2.1"]["rate"], later["rates"][1]) == (0, pytest.approx(115))

    Path("faster.toml").write_text(Path("paper.toml").read_text().replace("rate = 65", "rate = 80"))
    both = run("compare", "paper.toml", "faster.toml", *stored)
    assert both["plants"]["paper.toml"]["cost"] == pytest.approx(plan["cost"])
    difference = both["differences"]["faster.toml"]["cost"]
    assert difference["mean"] < -4 * difference["se"]


@pytest.mark.slow
def test_the_report_and_its_picture():
    with following("docs/report.md", "sh") as (init, plan, screenshot):
        init.run()
        plan.run(*FEW)
        browser, *options = screenshot.words()
    assert "This shift, make" in Path("plan.html").read_text("utf-8")
    assert browser == "chromium"
    flags = "--no-sandbox", "--user-data-dir=profile", *OFFLINE  # the tests may run as root
    subprocess.run([chromium(), *flags, *options], check=True, capture_output=True)
    picture = imread("plan.png")
    assert picture.shape == imread(ROOT / "docs/images/plan.png").shape
    assert (picture[..., 2] - picture[..., 0] > 0.5).any()  # the report's blue


@pytest.mark.slow
def test_a_report_from_python():
    run_python("docs/report.md")
    assert "paper-events.csv" in Path("replay.html").read_text("utf-8")


@pytest.mark.slow
def test_the_papers_example():
    with following("docs/paper.md", "sh") as (script, init, replay):
        out, _, replayed = script.run(), init.run(), replay.run()
    assert "-0.0907% -0.0907%" in out
    assert "0.58020  1.07268  0.65036" in out
    assert sorted(os.listdir("docs/images")) == ["paper-error.png", "paper-utilisation.png"]
    assert replayed.count("-0.0907%") == 2
    assert "-0.0907" in Path("replay.html").read_text("utf-8")


@pytest.mark.slow
def test_tune_then_plan_and_compare(run, tandem):
    tuned = run(
        "tune", tandem, "--policy", "hedging", "--out", "h.toml", "--paths", "9000", "--json"
    )
    assert tuned["after"]["mean"] < tuned["before"]["mean"]
    assert len(tuned["weights"]["stock"]) == 2
    assert "saving" in run("tune", tandem, "--policy", "h.toml", "--paths", "9000")
    text = run("plan", tandem, "--policy", "h.toml", "--paths", "9000", "--service", "50%")
    for words in ("Run now", "Bottleneck", "Stock to aim for", "asked for 50%"):
        assert words in text
    assert f"Expected cost: {Estimate(**tuned['after'])}." in text
    assert "another line" in run("simulate", PAPER, "--policy", "h.toml", code=2)
    with open(tandem) as old, open("dear.toml", "w") as new:
        new.write(old.read().replace("backlog = 2.0", "backlog = 4.0"))
    arguments = "compare", tandem, "dear.toml", "--policy", "h.toml", "--paths", "9000"
    result = run(*arguments, "--json", "--figures", "c.csv")
    assert result["plants"][tandem]["cost"] == pytest.approx(tuned["after"])
    assert result["differences"]["dear.toml"]["output"] == pytest.approx(
        {"mean": 0, "se": 0}, abs=1e-6
    )
    assert {row["plant"] for row in rows("c.csv")} == {tandem, "dear.toml"}
    assert "dearer" in run(*arguments)


@pytest.mark.slow
def test_the_seed_decides_the_paths(run, tandem):
    arguments = "simulate", tandem, "--policy", "demand", "--paths", "500"
    default, same, other = (
        run(*arguments, "--json", *seed) for seed in ([], ["--seed", "0"], ["--seed", "1"])
    )
    assert default == same != other
    assert "500 simulated runs" in run(*arguments)


@pytest.mark.slow
def test_a_replay_gives_its_verdict_first_and_warns_of_a_policy_that_sees_no_order(capsys):
    assert main(["replay", str(FAULTS / "week.toml"), str(FAULTS / "week-stops.csv")]) == 0
    out, err = capsys.readouterr()
    assert out.startswith("Late: SO-48211/10, ")
    assert "does not see an order before it is due" in err
    assert "--policy target" in err


@pytest.mark.slow
def test_a_comparison_shows_each_orders_risk_and_no_rounding_noise(run):
    text = (FAULTS / "cell.toml").read_text()
    Path("a.toml").write_text(text)
    Path("b.toml").write_text(text.replace("backlog = 0.5", "backlog = 0.7"))
    out = run("compare", "a.toml", "b.toml", "--policy", "flat-out", "--paths", "300")
    assert "The chance that each order is late" in out
    assert not re.search(r"e-\d|-0\.00 ", out)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_long_wait_is_announced_before_the_work():
    plant = production.read_plant(FAULTS / "frequent-stops.toml")
    with pytest.raises(UserWarning, match=r"hours .* --steps 0"):
        production.plan(plant)


def test_replay_in_two_parts(run):
    whole = run("replay", PAPER, EVENTS, "--json")
    assert whole["steps"][1]["regular"] == pytest.approx([0.69070, 1.07268], abs=1e-5)
    assert whole["relative_error_percent"] == pytest.approx([-0.0907] * 2, abs=1e-4)
    assert "1.07268" in run("replay", PAPER, EVENTS, "--until", "24", "--out", "now.toml")
    rest = run("replay", PAPER, EVENTS, "--status", "now.toml", "--json", "--schedule", "steps.csv")
    assert rest["final_surplus"] == pytest.approx(whole["final_surplus"], abs=1e-9)
    assert rows("steps.csv")[0]["time"] == "24.0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["plan", PAPER, "--service", "95"], "--service 95: give a chance between 0 and 1"),
        (["plan", PAPER, "--service", "100%"], "between 0 and 1"),
        (["plan", PAPER, "--service", "-0.5"], "between 0 and 1"),
        (["plan", PAPER, "--service", "high"], "between 0 and 1"),
        (["plan", PAPER, "--policy", "hedge"], 'Did you mean "hedging"'),
        (["plan", PAPER, "--policy", PAPER], "not a policy file"),
        (["plan", PAPER, "--out", "nowhere/p.toml"], "no folder"),
        (["plan", PAPER, "--out", "a", "--schedule", "a"], "already uses that file"),
        (["plan", PAPER, "--status", "none.toml"], "none.toml: there is no such file"),
        (["simulate", PAPER, "--paths", "1"], "--paths"),
        (["tune", PAPER, "--objective", "profit"], "--objective"),
        (["replay", PAPER, EVENTS, "--out", "s.toml"], "Give --until"),
        (["replay", PAPER, EVENTS, "--until", "soon"], "--until soon"),
        (["compare", PAPER], "nothing to compare"),
        (["plan", PAPER, "--steps", "-1"], "--steps"),
        (["plan", PAPER, "--shifts", "nowhere/s.csv"], "no folder"),
        (["promise", PAPER, "-5"], "QUANTITY -5: give a number of pieces above 0"),
        (["promise", PAPER, "many"], "QUANTITY many"),
        (["promise", PAPER, "5", "--service", "95"], "between 0 and 1"),
    ],
)
def test_bad_input_exits_with_2_before_any_work(run, arguments, message):
    assert message in run(*arguments, code=2)
    assert not os.listdir()


@pytest.mark.parametrize(
    "command",
    [
        "tune line.toml --out ./line.toml",
        "tune line.toml --out mttr.csv",
        "tune line.toml --policy policy.toml --out policy.toml",
        "plan line.toml --schedule mttr.csv",
        "plan line.toml --report link.csv",
        "plan line.toml --policy policy.toml --figures policy.toml",
        "simulate line.toml --status now.toml --figures now.toml",
        "compare paper.toml line.toml --figures mttr.csv",
        "replay line.toml paper-events.csv --status now.toml --schedule now.toml",
        "replay line.toml paper-events.csv --until 9 --out mttr.csv",
        "fit five-stage-log.csv --calendar shifts --out shifts",
    ],
)
def test_an_output_never_replaces_a_file_that_was_read(run, command):
    run("init"), run("init", "five-stage")
    shutil.copy("five-stage.toml", "shifts")
    Path("line.toml").write_text('workstations = "mttr.csv"\n' + Path(PAPER).read_text())
    Path("mttr.csv").write_text("name,mttr\n1.1,6\n")
    Path("link.csv").symlink_to("mttr.csv")
    Path("now.toml").write_text("time = 0")
    production.write_policy("policy.toml", example("paper"), production.DemandPolicy())
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert "already uses that file, as its input" in run(*command.split(), code=2)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
