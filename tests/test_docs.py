"""The manual's examples run. Those that plan or replay are in cli/test_planning.py."""

import csv
import re
from pathlib import Path

import jax
import matplotlib
import pytest

import jlqgp
from jlqgp import production
from tests.cli.manual import ROOT, blocks, commands, execute, run_python

PAGES = ["README.md", *sorted(f"docs/{page.name}" for page in (ROOT / "docs").glob("*.md"))]
IN_PYTHON = [page for page in PAGES if blocks(page, "python") and page != "docs/report.md"]


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_example_is_without_a_test():
    found = {(page, b.language) for page in PAGES for b in blocks(page)}
    here = {("docs/fit.md", "sh"), ("docs/files.md", "toml"), ("docs/files.md", "csv")}
    planning = {("README.md", "sh"), ("docs/planners.md", "toml"), ("docs/report.md", "python")}
    planning |= {(f"docs/{name}.md", "sh") for name in ("planners", "report", "paper")}
    assert found == here | planning | {(page, "python") for page in IN_PYTHON}


@pytest.mark.parametrize("page", IN_PYTHON)
def test_python_examples_run(page):
    matplotlib.use("agg")
    jax.config.update("jax_enable_x64", False)  # as a reader has it, unless the page says more
    try:
        run_python(page)
    finally:
        jax.config.update("jax_enable_x64", True)


def test_the_fit_of_the_example_log():
    init, fit = commands("docs/fit.md")
    execute(init)
    assert "Booth 2 (pooled)" in execute(fit)
    with open("fitted.csv", encoding="utf-8-sig", newline="") as file:
        mtbf = {row["name"]: float(row["mtbf"]) for row in csv.DictReader(file)}
    assert mtbf["Booth 1"] == mtbf["Booth 2"] == pytest.approx(120, rel=0.2)  # as it was drawn


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_example_of_each_kind_of_file():
    plant, table, status, events = (
        block.text for block in blocks("docs/files.md") if block.language != "python"
    )
    Path("plant.toml").write_text('workstations = "machines.csv"\n' + plant)
    Path("machines.csv").write_text(table)
    Path("status.toml").write_text(status)
    Path("events.csv").write_text(events)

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
