"""One small line with hostile names, its three reports, and Chromium to read them."""

import contextlib
import io
import json
import os
import shutil
from types import SimpleNamespace

import pytest
from playwright.sync_api import sync_playwright

from jlqgp import production
from jlqgp.cli import main

NAMES = ["<script>alert(1)</script>", "$x_1$", "[red]"]
PLANT = """
# Confidential: the margin is 31%.
workstations = "ages.csv"
horizon = 48
demand = 4
[calendar]
start = 2026-03-02 06:00:00
shifts = ["06:00-22:00"]
[costs]
backlog = 2
shortfall = 10
[[order]]
name = "</td><img src=x>"
due = 30
quantity = 420
[[order]]
name = "{{ 7 * 7 }}"
due = 48
quantity = 150
[[stage]]
name = "=$a^$ 旋盤"
holding_cost = 0.05
workstation = [
  { name = "<script>alert(1)</script>", rate = 20, mtbf = 15, mttr = 2 },
  { name = "$x_1$", rate = 15, mtbf = 40, mttr = 3, pm_interval = 20, pm_duration = 0 },
]
[[stage]]
name = "</svg>&amp;_WWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWWW"
holding_cost = 0.15
stock = 25
workstation = [
  { name = "[red]", rate = 32, mtbf = 30, mttr = 2, pm_interval = 10, pm_duration = 1 },
]
"""
EVENTS = "time,workstation,event,duration\n3,[red],failure,11\n26,$x_1$,maintenance,2\n"
UNUSED = "gpu quic background-networking component-update sync"
OFFLINE = ["--no-first-run", *(f"--disable-{feature}" for feature in UNUSED.split())]


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    (folder / "line.toml").write_text(PLANT, "utf-8")
    (folder / "faster.toml").write_text(PLANT.replace("rate = 32", "rate = 35"), "utf-8")
    (folder / "ages.csv").write_text("name,age\n$x_1$,0\n", "utf-8")
    (folder / "events.csv").write_text(EVENTS, "utf-8")
    return folder


@pytest.fixture(scope="session")
def plant(folder):
    return production.read_plant(folder / "line.toml")


def reported(folder, command, *arguments):
    """Run a command, and give its JSON and the path of its report."""
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([command, *arguments, "--json", "--report", f"{command}.html"]) == 0
    path = folder / f"{command}.html"
    return SimpleNamespace(json=json.loads(out.getvalue()), path=path)


@pytest.fixture(scope="session")
def plan(folder):
    options = "--policy", "hedging", "--paths", "300", "--seed", "7"
    return reported(folder, "plan", "line.toml", *options)


@pytest.fixture(scope="session")
def compare(folder):
    options = "--policy", "flat-out", "--paths", "300"
    return reported(folder, "compare", "line.toml", "faster.toml", *options)


@pytest.fixture(scope="session")
def replay(folder):
    options = "--policy", "demand", "--schedule", "steps.csv"
    return reported(folder, "replay", "line.toml", "events.csv", *options)


@pytest.fixture(scope="session")
def planned(plant):
    """The result behind `plan`, as Python has it: the same seed gives the same plan."""
    return production.plan(plant, "hedging", paths=300, seed=7)


@pytest.fixture(scope="session")
def replayed(plant, folder):
    """The result behind `replay`, as Python has it."""
    return production.replay(plant, production.read_events(folder / "events.csv", plant), "demand")


def chromium():
    if (path := shutil.which("chromium")) is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("there is no chromium on PATH")
    return path


@pytest.fixture(scope="module")
def browser():
    path = chromium()
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Open a file. Any other request, and any message, error or dialog, fails the test."""
    context, events = browser.new_context(offline=True), []

    def open_page(path):
        page = context.new_page()
        page.on("request", lambda request: request.url == path.as_uri() or events.append(request))
        page.on("dialog", lambda dialog: (events.append(dialog), dialog.dismiss()))
        page.on("console", lambda message: events.append(message))
        page.on("pageerror", lambda error: events.append(error))
        page.goto(path.as_uri())
        return page

    yield open_page
    context.close()
    assert events == []
