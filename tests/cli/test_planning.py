import csv
import json
import os
import shutil
from pathlib import Path

import pytest

from jlqgp import production
from jlqgp.cli import main

from ..production.plants import EXAMPLES, example

PAPER, EVENTS = str(EXAMPLES / "paper.toml"), str(EXAMPLES / "paper-events.csv")
FIGURES = ("cost", "tracking", "shortfall", "output", "failures")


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


def test_plan_writes_what_simulate_and_plan_read_again(run, tandem):
    files = "--out", "p.toml", "--schedule", "schedule.csv", "--figures", "figures.csv"
    plan = run("plan", tandem, "--paths", "3000", "--json", *files)
    assert plan["policy"] == "target"
    assert plan["utilisation"] == pytest.approx([plan["rates"][0] / 40, plan["rates"][1] / 30])
    for figures in (plan, *plan["baselines"].values()):
        assert_figures(figures)
    saving = plan["baselines"]["hedging"]["cost"]["mean"] - plan["cost"]["mean"]
    assert plan["baselines"]["hedging"]["saving"]["mean"] == pytest.approx(saving)
    again = run("simulate", tandem, "--policy", "p.toml", "--paths", "3000", "--json")
    assert again["cost"] == pytest.approx(plan["cost"], rel=1e-9)

    first = rows("schedule.csv")[0]
    assert (first["stage"], float(first["rate"])) == ("Stage 1", plan["rates"][0])
    assert float(rows("figures.csv")[0]["value"]) == plan["cost"]["mean"]

    text = run("plan", tandem, "--policy", "p.toml", "--paths", "3000", "--service", "50%")
    for words in ("Run now", "Bottleneck", "Stock to aim for", "asked for 50%"):
        assert words in text
    assert f"{plan['cost']['mean']:,.0f}" in text
    assert "another line" in run("simulate", PAPER, "--policy", "p.toml", code=2)


def test_tune_then_compare(run, tandem):
    tuned = run(
        "tune", tandem, "--policy", "hedging", "--out", "h.toml", "--paths", "9000", "--json"
    )
    assert tuned["after"]["mean"] < tuned["before"]["mean"]
    assert len(tuned["weights"]["stock"]) == 2
    assert "saving" in run("tune", tandem, "--policy", "h.toml", "--paths", "9000")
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


def test_the_seed_decides_the_paths(run, tandem):
    arguments = "simulate", tandem, "--policy", "demand", "--paths", "500"
    default, same, other = (
        run(*arguments, "--json", *seed) for seed in ([], ["--seed", "0"], ["--seed", "1"])
    )
    assert default == same != other
    assert "500 fresh paths" in run(*arguments)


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
