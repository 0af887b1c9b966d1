"""The manual's examples run. Those that plan or replay are in cli/test_planning.py."""

import ast
import csv
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jlqgp
from jlqgp import production
from tests.manual import PAGES, examples, following, run_python
from tests.support import ROOT

FENCED = {(page, example.language) for page in PAGES for example in examples(page)}
IN_PYTHON = [page for page in PAGES if (page, "python") in FENCED and page != "docs/report.md"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def followed_in(source):
    """The page and language of each call of `following` or `run_python` with literal arguments."""
    for node in ast.walk(ast.parse(source)):
        name = isinstance(node, ast.Call) and getattr(node.func, "id", None)
        if name in ("following", "run_python") and isinstance(node.args[0], ast.Constant):
            page, *languages = map(ast.literal_eval, node.args)
            yield from ((page, language) for language in languages or ["python"])


def test_no_example_is_without_a_test():
    # `following` fails a test that leaves one of its examples unused.
    tests = (path.read_text("utf-8") for path in (ROOT / "tests").rglob("test_*.py"))
    followed = {pair for source in tests for pair in followed_in(source)}
    assert followed | {(page, "python") for page in IN_PYTHON} == FENCED


def test_an_example_that_is_left_out_fails_its_test():
    page = "docs/fit.md"
    with pytest.raises(AssertionError, match=r"fit\.md:\d+"), following(page, "sh") as commands:
        commands[0].run()


@pytest.mark.parametrize("page", PAGES)
def test_links_and_paths_lead_somewhere(page):
    def anchors(path):
        headings = re.findall(r"(?m)^#+ (.*)", path.read_text("utf-8"))
        return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}

    here = ROOT / page
    text = here.read_text("utf-8")
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = here.parent / file if file else here
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"
    for path in re.findall(r"\b(?:experiments|tests|jlqgp)/[\w/]+\.py\b", text):
        assert (ROOT / path).exists() or "NAME" in path, path


@pytest.mark.parametrize("page", IN_PYTHON)
@pytest.mark.slow
def test_python_examples_run(page):
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", False)  # as a reader has it, unless the page says more
    try:
        run_python(page)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_fit_of_the_example_log():
    with following("docs/fit.md", "sh") as (init, fit):
        init.run()
        assert "Booth 2 (pooled)" in fit.run()
    with open("fitted.csv", encoding="utf-8-sig", newline="") as file:
        mtbf = {row["name"]: float(row["mtbf"]) for row in csv.DictReader(file)}
    assert mtbf["Booth 1"] == mtbf["Booth 2"] == pytest.approx(120, rel=0.2)  # as it was drawn


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_example_of_each_kind_of_file():
    with following("docs/files.md", "toml", "csv") as (plant, table, status, events):
        Path("plant.toml").write_text('workstations = "machines.csv"\n' + plant.take())
        table.save("machines.csv")
        status.save("status.toml")
        events.save("events.csv")

    line = production.read_plant("plant.toml")
    assert (line.horizon, line.demand.rates[0], line.demand.due[0]) == (168, 50, 90)
    assert line.calendar.opens.tolist() == [0, 24, 48, 72, 96]
    assert line.workstations.names == ("Mill 1", "Mill 2", "Mill 3", "Mill 4")
    assert line.workstations.mttr[::2].tolist() == [1.5, 1.25]
    state = production.read_status("status.toml", line)
    assert (state.time, state.until[1], state.stock[0]) == (51, 55, 90)
    stops = production.read_events("events.csv", line)
    assert (stops.workstation.tolist(), stops.duration.tolist()) == ([1, 0], [7, 2.5])


@pytest.mark.parametrize(
    ("package", "page"), [(jlqgp, "core-api.md"), (production, "production-api.md")]
)
def test_every_public_name_is_documented(package, page):
    reference = (ROOT / "docs" / page).read_text("utf-8")
    assert [name for name in package.__all__ if not re.search(rf"`{name}\b", reference)] == []
