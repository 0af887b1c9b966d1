import json
import os
import re
import shlex
import signal
import subprocess
import sys
import threading
from importlib.metadata import version
from pathlib import Path

import pytest

from jlqgp import production
from jlqgp.cli import main
from jlqgp.production import files
from tests.support import ROOT


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        code = main(list(arguments))
        return code, *capsys.readouterr()

    return command


def test_version_as_a_module():
    done = subprocess.run(
        [sys.executable, "-m", "jlqgp", "--version"], capture_output=True, text=True
    )
    assert (done.returncode, done.stdout.strip()) == (0, version("jlqgp"))


def test_help_lists_the_commands(run):
    code, out, _ = run("--help")
    assert code == 0
    assert all(command in out for command in ["init", "check", "fit"])


def test_the_manual_lists_each_option_with_the_commands_that_have_it(run):
    names = ["plan", "tune", "simulate", "replay", "compare", "promise"]
    helps = {name: run(name, "--help")[1] for name in names}
    listed = {}
    page = (ROOT / "docs/commands.md").read_text("utf-8")
    for option, on in re.findall(r"(?m)^\| `(--[\w-]+)[^|]*\| (`[^|]*)\|", page):
        listed.setdefault(option, set()).update(re.findall(r"\w+", on))
    assert {"--out", "--schedule", "--figures"} <= listed.keys()
    for option, commands in listed.items():
        assert commands == {name for name in names if f"│ {option} " in helps[name]}, option


def test_init_then_check(run):
    assert json.loads(run("init", "--json")[1])["files"] == ["paper.toml", "paper-events.csv"]
    code, out, err = run("check", "paper.toml", "--json")
    assert (code, err) == (0, "")
    assert json.loads(out) == files.check("paper.toml").to_dict()
    assert json.loads(out)["total_demand"] == 80 * 145


def test_check_shows_what_was_understood(run):
    run("init", "five-stage")
    code, out, err = run("check", "five-stage.toml")
    assert (code, err) == (0, "")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert "A-1042 Thu 2026-03-05 14:00 1,900" in lines
    assert "Fri 2026-03-06 06:00 Fri 2026-03-06 22:00 16" in lines
    assert "Saw 1 90 1 1.25 0.6" in lines
    assert "Milling 0.01 80 300 98%" in lines


def test_from_a_log_to_a_plant(run):
    run("init", "five-stage")
    arguments = ["five-stage-log.csv", "--calendar", "five-stage.toml", "--pool", "Mill 1,Mill 2"]
    code, out, _ = run("fit", *arguments, "--pool", "Booth*", "--out", "fitted.csv", "--json")
    mill = json.loads(out)["workstations"]["Mill 1"]
    assert (code, mill["pool"]) == (0, ["Mill 1", "Mill 2"])
    assert mill["mtbf_low"] < 80 < mill["mtbf_high"]  # the figure that the log was drawn from
    plant = Path("five-stage.toml")
    plant.write_text(plant.read_text().replace("# workstations =", "workstations ="))
    checked = json.loads(run("check", "five-stage.toml", "--json")[1])["stages"][1]["workstations"]
    assert checked[0]["mtbf"] == pytest.approx(mill["mtbf"], rel=1e-5)


def test_the_example_status_has_the_ages_that_fitted_figures_need(run, recwarn):
    run("init", "five-stage")
    run("fit", "five-stage-log.csv", "--calendar", "five-stage.toml", "--out", "fitted.csv")
    path = Path("five-stage.toml")
    path.write_text(path.read_text().replace("# workstations =", "workstations ="))
    plant = production.read_plant(path)
    recwarn.clear()
    production.read_status("five-stage-status.toml", plant)
    assert [str(warning.message) for warning in recwarn] == []


def test_table_options_and_warnings(run):
    Path("log.csv").write_text("Asset ID;start;Lost;type\n[red]007;03/04/2026 08:00;1,250 h;Jam")
    options = ["--column", "workstation=Asset ID", "--column", "duration=Lost", "--dates", "dmy"]
    code, out, err = run("fit", "log.csv", *options, "--decimal", "comma", "--event", "Jam=failure")
    assert code == 0
    assert all(text in out for text in ["[red]007", "2026-04-03 09:15"])
    assert err.startswith("warning: log.csv: [red]007: ")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check", "absent.toml", "--json"], "absent.toml: there is no such file"),
        (["check"], "jlqgp check --help"),
        (["chek", "x"], "check"),
        (["init", "--frce"], "--frce"),
        (["init", "nothing"], "five-stage"),
        (["init", "--out", "absent/plant.toml"], "no folder absent"),
        (["fit", "log.csv", "--dates", "soon"], "dmy"),
        (["fit", "log.csv", "--column", "start"], "NAME=VALUE"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(run, arguments, words):
    code, out, err = run(*arguments)
    assert (code, out) == (2, "")
    assert err.startswith("error: ")
    assert words in err
    assert err.count("\n") == 1


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_is_quiet(run):
    os.mkfifo("plant.toml")

    def interrupt_the_read():
        with open("plant.toml", "w"):  # returns once the command has opened the other end
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    # A test run in the background would have inherited an ignored SIGINT.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        threading.Thread(target=interrupt_the_read, daemon=True).start()
        assert run("check", "plant.toml") == (130, "", "")
    finally:
        signal.signal(signal.SIGINT, usual)


def test_the_command_that_fit_prints_runs_once_it_is_filled_in(run):
    rows = [
        f"{'AB'[i % 2]},2026-03-{i + 10} 08:00,{i + 1},{'Jam' if i % 3 else 'Oil $'}"
        for i in range(12)
    ]
    Path("my log.csv").write_text("\n".join(["Tag,Begun,minutes,event", *rows]))
    Path("pm.csv").write_text("machine,start,hours\nA,2026-03-25 08:00,1")
    code, _, err = run("fit", "my log.csv", "pm.csv", "--modes", "--column", "start=Began")
    assert (code, err.count("\n")) == (2, 1)
    command = err.partition("and run: jlqgp ")[2]
    assert "in place of ___" in run(*shlex.split(command))[2]
    for blank, answer in [
        ("start=___", "start=Begun"),
        ("station=___", "station=Tag"),
        ("___", "failure"),
    ]:
        command = command.replace(blank, answer)
    code, out, _ = run(*shlex.split(command))
    assert code == 0
    assert all(words in out for words in ["count as maintenance", "\n  Jam ", "as logged"])


def test_a_log_in_another_encoding(run):
    Path("log.csv").write_text("machine,start,end\nПила,1,2", "cp1251")
    code, out, _ = run("fit", "log.csv", "--encoding", "cp1251", "--json")
    assert (code, list(json.loads(out)["workstations"])) == (0, ["Пила"])


def test_replay_takes_an_encoding_too(run):
    run("init", "paper")
    Path("stops.csv").write_text("time,workstation,event,duration\n1,Пила,failure,2", "cp1251")
    code, _, err = run("replay", "paper.toml", "stops.csv", "--encoding", "cp1251")
    assert code == 2
    assert 'no workstation "Пила"' in err
