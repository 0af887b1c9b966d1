import csv
import dataclasses
import html
import re
from datetime import datetime, timedelta

import jax.numpy as jnp
import matplotlib
import pytest

from jlqgp import production
from jlqgp.cli import main
from jlqgp.cli._show_plan import show_plan
from jlqgp.cli._show_runs import show_replay
from jlqgp.production import InputError
from jlqgp.production._commands.advice import known_stops, outlook
from jlqgp.production._commands.plan_result import Service
from jlqgp.production._statistics.estimates import Probability
from jlqgp.production.policies import BY_NAME
from jlqgp.production.report._inputs import differences

from .conftest import EVENTS, NAMES, PLANT


def words(path):
    body = re.sub(r"(?s)<(style|svg).*?</\1>", "", path.read_text("utf-8"))
    return " ".join(html.unescape(re.sub(r"<[^>]*>", "", body)).split())


@pytest.fixture
def printed(capsys):
    def printed(show, *arguments):
        show(*arguments)
        return " ".join(capsys.readouterr().out.split())

    return printed


def from_hour(hours, plant, plan, **fields):
    """A state at that time, and the plan with the advice for it."""
    start = production.LineState.initial(plant)
    start = dataclasses.replace(start, time=start.time + hours, **fields)
    advice = outlook(plant, plan.policy, start)._asdict()
    return start, dataclasses.replace(plan, stops=known_stops(plant, start), **advice)


@pytest.mark.slow
def test_python_gives_the_results_that_the_commands_printed(plan, planned, replay, replayed):
    assert planned.figures.cost.mean == plan.json["cost"]["mean"]
    assert [s.rates for s in planned.schedule] == [s["rates"] for s in plan.json["schedule"]]
    assert replayed.cost == replay.json["cost"]


@pytest.mark.slow
def test_names_stay_text_in_the_terminal(plant, planned, replayed, printed):
    out = printed(show_plan, plant, planned)
    assert [name for name in (*NAMES, *plant.stages.names) if name not in out] == []
    assert plant.stages.names[0] in printed(show_replay, plant, replayed)


def test_a_name_that_looks_like_a_formula_stays_text_in_a_spreadsheet(folder, replay):
    with open(folder / "steps.csv", encoding="utf-8-sig", newline="") as file:
        first = next(csv.DictReader(file))
    assert (first["date"], first["stage"]) == ("2026-03-02 06:00:00", "'=$a^$ 旋盤")


@pytest.mark.slow
def test_the_terminal_leads_with_the_risk_and_how_long_the_rates_hold(
    plant, plan, planned, printed
):
    out, change = printed(show_plan, plant, planned), plan.json["schedule"][1]["time"]
    name, late = max(plan.json["orders"].items(), key=lambda order: order[1]["mean"])
    assert f"At risk of being late: {name} ({late['mean']:.1%})" in out.split("The shift from")[0]
    assert out.startswith(f"This shift, make {plan.json['shifts'][0]['pieces'][0]:.0f} pieces at")
    until = datetime(2026, 3, 2, 6) + timedelta(minutes=round(60 * change))
    assert f"Run now, from Mon 2026-03-02 06:00 until {until:%a %Y-%m-%d %H:%M}" in out
    assert "If a workstation stops" in out
    _, rivals = out.split("Against other rules")
    assert [name for name in plan.json["baselines"] if name not in rivals] == ["hedging"]  # itself


@pytest.mark.slow
def test_no_term_of_art_goes_unexplained(plant, plan, planned, compare, replay, replayed, printed):
    texts = [printed(show_plan, plant, planned), printed(show_replay, plant, replayed)]
    # The end of a page quotes the command and the files.
    texts += [
        words(report.path).partition("jlqgp plan line.toml")[0]
        for report in (plan, compare, replay)
    ]
    for text in texts:
        assert not re.findall(r"(?i)\b(?:paths?|tracking|regular)\b", text.replace("--paths", ""))
    for name in (planned.policy.name, *planned.baselines):
        assert BY_NAME[name].meaning in texts[0]
        assert BY_NAME[name].meaning in texts[2]


@pytest.mark.slow
def test_a_plan_that_is_beaten_leads_with_the_better_one(plant, tmp_path, printed):
    result = production.plan(plant, production.DemandPolicy(), paths=300, seed=7)
    better = result.better
    assert (result.policy.name, result.recommended, better.policy.name) == (
        "demand",
        *["hedging"] * 2,
    )
    assert better.saving.mean == -result.savings["hedging"].mean > 0
    assert (
        result.to_dict()["better"]["rates"] == better.schedule[0].rates == [35, 32] != result.rates
    )
    first, rest = printed(show_plan, plant, result).split("The rest of this")
    assert first.startswith(
        "The policy that you gave is beaten by hedging (a constant safety stock"
    )
    assert "[red] 32 100.0%" in first
    assert "[red] 4 12.5%" in rest
    production.write_report(tmp_path / "r.html", plant, result)
    assert re.search(
        r"<h1>The policy that you gave is beaten", (tmp_path / "r.html").read_text("utf-8")
    )
    assert "[red]: 32" in words(tmp_path / "r.html").split("The rest of this page")[0]


@pytest.mark.slow
def test_an_idle_line_is_told_when_to_start(plant, planned, printed):
    result = from_hour(0, plant, planned, stock=jnp.array([500.0, 600.0]))[1]
    out = printed(show_plan, plant, result)
    # Stock is far above its level until the first order takes it.
    assert out.startswith(
        "Make nothing this shift. In the shift from Tue 2026-03-03 06:00, make 320"
    )
    assert "Run from Tue 2026-03-03 12:00 until" in out
    assert "[red] 32 100.0%" in out
    assert "If a workstation stops" not in out  # every rate there would be 0


@pytest.mark.slow
def test_an_order_before_the_start_has_no_chance_of_being_late(plant, planned, printed):
    result = from_hour(31, plant, planned, stock=jnp.array([5e3, 5e3]))[1]
    out = printed(show_plan, plant, result)
    assert "Tue 2026-03-03 12:00 420 fell due before the start" in out
    assert f"Wed 2026-03-04 06:00 150 {result.figures.orders['{{ 7 * 7 }}']}" in out
    assert "Make nothing from Tue 2026-03-03 13:00 on" in out


@pytest.mark.slow
def test_from_a_status_at_night_with_a_given_policy_and_a_service_level(
    plant, plan, planned, tmp_path, printed
):
    closed = "The line is closed. In the shift from Tue 2026-03-03 06:00, make"
    start, result = from_hour(18, plant, planned, status=jnp.array([1, 0, 0]))
    result = dataclasses.replace(
        result,
        savings=planned.savings | {"hedging": planned.savings["demand"]},
        service=Service(0.99, Probability.of(0.8, 300), Probability.of(0.9, 300), met=False),
    )
    assert printed(show_plan, plant, result).startswith(closed)
    production.write_report(tmp_path / "r.html", plant, result, start=start)
    text = words(tmp_path / "r.html")
    assert closed in text
    assert f"{NAMES[0]} is down, with no known end." in text
    assert "a 99% chance of meeting all demand on time. This plan has only 80.0%" in text
    assert "flat out would reach 90.0%" in text
    assert "Tuning" in words(plan.path)
    assert "Tuning" not in text  # only its rival was tuned


def test_the_same_page_whatever_the_users_settings(plant, replayed, tmp_path):
    production.write_report(tmp_path / "a.html", plant, replayed)
    settings = {"text.usetex": True, "timezone": "Asia/Tokyo", "svg.fonttype": "path"}
    with matplotlib.rc_context(settings):
        production.write_report(tmp_path / "b.html", plant, replayed)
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


@pytest.mark.slow
def test_what_does_not_belong_together_is_refused(plant, planned, tmp_path):
    path, later = tmp_path / "r.html", production.LineState.initial(plant)
    later = dataclasses.replace(later, time=later.time + 1)
    plants = {"a": plant, "b": plant}
    comparison = production.compare(plants, "flat-out", paths=300)
    for line, result, start, message in [
        (plant, planned, later, "Give the start"),
        ({"line": plant}, planned, None, "not the line of this result"),
        (plant, comparison, None, "the named plants"),
        ({"b": plant, "a": plant}, comparison, None, "the named plants"),
        (plants, comparison, later, "begins at time 0, but"),
        (plant, planned.to_dict(), None, "result is a dict"),
    ]:
        with pytest.raises(InputError, match=message):
            production.write_report(path, line, result, start=start)
    assert not path.exists()


def test_a_page_never_replaces_a_file_that_it_records(plant, replayed, folder):
    events = folder / "events.csv"
    with pytest.raises(InputError, match="already uses that file"):
        production.write_report(events, plant, replayed, files=[events])
    assert events.read_text("utf-8") == EVENTS


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("plan free.toml --report absent/r.html", "no folder absent"),
        ("compare free.toml free.toml --report .", "this is a folder"),
        ("replay line.toml events.csv --until 99 --report events.csv", "already uses that file"),
        ("plan free.toml --out same --report same", "already uses that file"),
        ("plan free.toml --policy policy.toml --report policy.toml", "already uses that file"),
    ],
)
def test_a_bad_path_is_refused_before_the_work(
    folder, plant, monkeypatch, capsys, arguments, message
):
    monkeypatch.chdir(folder)
    production.write_policy("policy.toml", plant, production.DemandPolicy())
    free = re.sub(r"(?m)^(backlog|shortfall|holding_cost) = .*", "", PLANT)
    (folder / "free.toml").write_text(free, "utf-8")
    # With a good path, each command gets as far as the work, which refuses it at once.
    assert main([*arguments.split()[:-1], "good.html"]) == 2
    assert re.search("has no costs|cannot end at 99 h", capsys.readouterr().err)
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_a_page_shows_what_was_understood_and_no_text_of_a_file(replay):
    assert "Confidential" not in replay.path.read_text("utf-8")
    inputs = words(replay.path).partition("SHA-256")[2]
    assert "Demand ratefrom Mon 2026-03-02 06:00 4" in inputs
    assert "Tue 2026-03-03 06:00 to Tue 2026-03-03 22:00" in inputs


def test_warnings_head_the_page_as_text(plant, replay, replayed, tmp_path):
    assert "does not see an order before it is due" in words(replay.path).split("The line ends")[0]
    production.write_report(tmp_path / "r.html", plant, replayed, warnings=["<b>5 products</b>"])
    head = (tmp_path / "r.html").read_text("utf-8").split("<h1>")[0]
    assert "&lt;b&gt;5 products&lt;/b&gt;" in head
