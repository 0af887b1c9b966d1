import dataclasses
import html
import re

import jax.numpy as jnp
import matplotlib
import pytest

from jlqgp import production
from jlqgp.cli import main
from jlqgp.cli._show_plan import show_plan
from jlqgp.production import InputError
from jlqgp.production._advice import loads, outlook
from jlqgp.production._estimates import Probability
from jlqgp.production._plan import Service
from jlqgp.production.report._inputs import differences

from .conftest import NAMES, PLANT


def words(path):
    body = re.sub(r"(?s)<(style|svg).*?</\1>", "", path.read_text("utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


def test_names_stay_text_in_the_terminal(plant, plan, capsys):
    show_plan(plant, plan.result)
    out = capsys.readouterr().out
    assert [name for name in (*NAMES, *plant.stages.names) if name not in out] == []


def test_from_a_status_at_night_with_a_given_policy_and_a_service_level(plant, plan, tmp_path):
    start = production.LineState.initial(plant)
    start = dataclasses.replace(start, time=start.time + 18, status=jnp.array([1, 0, 0]))
    schedule, if_stopped = outlook(plant, plan.result.policy, start)
    result = dataclasses.replace(
        plan.result,
        schedule=schedule,
        if_stopped=if_stopped,
        workstations=loads(plant, schedule[0]),
        savings=plan.result.savings | {"hedging": plan.result.savings["demand"]},
        service=Service(0.99, Probability.of(0.8, 300), Probability.of(0.9, 300), met=False),
    )
    production.write_report(tmp_path / "r.html", plant, result, start=start)
    text = words(tmp_path / "r.html")
    assert "The line is closed. Wait until Tue 2026-03-03 06:00, then run" in text
    assert f"Workstation {NAMES[0]} is down." in text
    assert "a 99% chance of meeting all demand on time. This plan has only 80.0%" in text
    assert "flat out would reach 90.0%" in text
    assert "Tuning" not in text  # only its rival was tuned


def test_the_same_page_whatever_the_users_settings(plant, replay, tmp_path):
    production.write_report(tmp_path / "a.html", plant, replay.result)
    settings = {"text.usetex": True, "timezone": "Asia/Tokyo", "svg.fonttype": "path"}
    with matplotlib.rc_context(settings):
        production.write_report(tmp_path / "b.html", plant, replay.result)
        assert matplotlib.rcParams["text.usetex"]
    assert (tmp_path / "a.html").read_text("utf-8") == (tmp_path / "b.html").read_text("utf-8")


def test_a_what_if_is_told_in_words(plant, folder):
    text = PLANT.replace("06:00-22:00", "06:00-21:00").replace("[red]", "new")
    (folder / "other.toml").write_text(text.replace("mtbf = 15", "mtbf = inf"), "utf-8")
    assert differences(plant, plant) == []
    assert differences(plant, production.read_plant(folder / "other.toml")) == [
        "without workstation [red]",
        "working time 32 h → 30 h",
        f"workstation {NAMES[0]}: mtbf 15 → –",
        f"workstation {NAMES[0]}: mttr 2 → –",
        "with workstation new",
        "other shifts",
    ]


def test_what_does_not_belong_together_is_refused(plant, plan, compare, tmp_path):
    path, later = tmp_path / "r.html", production.LineState.initial(plant)
    later = dataclasses.replace(later, time=later.time + 1)
    for line, result, start, message in [
        (plant, plan.result, later, "Give the start"),
        ({"line": plant}, plan.result, None, "not the line of this result"),
        (plant, compare.result, None, "the named plants"),
        (plant, plan.result.figures, None, "result is a Figures"),
    ]:
        with pytest.raises(InputError, match=message):
            production.write_report(path, line, result, start=start)
    assert not path.exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan line.toml --report absent/r.html", "no folder absent"),
        ("compare line.toml faster.toml --report .", "this is a folder"),
        ("replay line.toml events.csv --report events.csv", "already uses that file"),
        ("plan line.toml --out same --report same", "already uses that file"),
        ("plan line.toml --policy policy.toml --report policy.toml", "already uses that file"),
    ],
)
def test_a_bad_path_is_refused_before_the_work(
    folder, plant, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(folder)
    production.write_policy("policy.toml", plant, production.DemandPolicy())
    monkeypatch.setattr(production, arguments.split()[0], lambda *_, **__: pytest.fail("it began"))
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err
