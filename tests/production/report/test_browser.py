"""The pages as a reader sees them, in Chromium."""

import hashlib
import re
from importlib.metadata import version

import pytest

from .conftest import NAMES

# Whatever reaches past the window, its table cell or its drawing.
OVERFLOW = """() => [...document.querySelectorAll("body *")].filter(element => {
    const drawing = element.ownerSVGElement, box = element.getBoundingClientRect();
    if (!box.width || (drawing && element.tagName != "text")) return false;
    const holder = drawing ?? element.parentElement.closest("td, th, li, body");
    const room = holder.getBoundingClientRect();
    const spills = !drawing && element.clientWidth && element.scrollWidth > element.clientWidth + 1;
    return spills || box.left < room.left - 1 || box.right > Math.min(room.right, innerWidth) + 1;
}).map(element => element.outerHTML.slice(0, 150))"""
A4_TEXT_WIDTH = int((210 - 2 * 16) / 25.4 * 96)


@pytest.fixture(
    params=[*(pytest.param(x, marks=pytest.mark.slow) for x in ("plan", "compare")), "replay"]
)
def report(request):
    return request.getfixturevalue(request.param)


def rows(page, table):
    script = "rows => rows.map(row => [...row.cells].map(cell => cell.innerText.trim()))"
    return {head: rest for head, *rest in page.locator(f"{table} tbody tr").evaluate_all(script)}


def assert_shows(text, *values):
    """The numbers in `text` are these, to the digits that are shown."""
    shown = re.findall(r"[<>]?-?\d[\d,]*\.?\d*%?", text)
    assert len(shown) == len(values), text
    for word, value in zip(shown, values, strict=True):
        digits = word.strip("<>%").replace(",", "")
        half = 0.5001 * 10 ** -len(digits.partition(".")[2]) * (2 if word[0] in "<>" else 1)
        assert float(digits) == pytest.approx(value * (100 if "%" in word else 1), abs=half), text


def assert_estimate(text, estimate):
    assert_shows(text, estimate["mean"], *[estimate["se"]] * (estimate["se"] > 0))


@pytest.mark.parametrize(
    ("media", "width"), [("screen", 1280), ("screen", 360), ("print", A4_TEXT_WIDTH)]
)
def test_nothing_overflows(visit, report, media, width):
    page = visit(report.path)
    page.set_viewport_size({"width": width, "height": 800})
    page.emulate_media(media=media)
    assert page.evaluate(OVERFLOW) == []
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("svg:visible").count() == page.locator("figure").count() > 0


@pytest.mark.slow
def test_it_prints_on_a_few_a4_pages(visit, plan):
    pdf = visit(plan.path).pdf(prefer_css_page_size=True)
    sizes = re.findall(rb"/MediaBox \[0 0 (\d+)[.\d]* (\d+)", pdf)
    assert 2 <= len(sizes) <= 5
    assert all(abs(int(w) - 595) <= 1 and abs(int(h) - 842) <= 1 for w, h in sizes)


def test_names_stay_text(visit, report, plant):
    page = visit(report.path)
    assert page.locator("script, img, a, iframe, link:not([href='data:,'])").count() == 0
    text = page.inner_text("body")
    assert [
        n for n in (*NAMES, *plant.stages.names, *plant.demand.order_names) if n not in text
    ] == []
    ids = page.locator("[id]").evaluate_all("all => all.map(one => one.id)")
    assert len(ids) == len(set(ids))


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["wide", "narrow"])
def test_names_and_units_in_the_plots(visit, plan, plant, layout):
    page = visit(plan.path)
    assert set(NAMES) <= set(page.locator(f"#stops .{layout} text").all_text_contents())
    drawn = page.locator(f"#stock .{layout} text").all_text_contents()
    assert {plant.stages.names[0], "pieces", "Tue", "days from Mon 2026-03-02"} <= set(drawn)


@pytest.mark.slow
def test_a_plan_shows_the_numbers_of_its_json(visit, plan):
    page, result = visit(plan.path), plan.json
    miss, quantiles = result["miss_probability"], result["output_quantiles"]
    assert_shows(page.inner_text("#miss"), miss["mean"], 0.95, miss["low"], miss["high"])
    assert_shows(page.inner_text("#short"), miss["mean"])
    assert_estimate(page.inner_text("#cost"), result["cost"])
    assert_shows(page.inner_text("#made"), result["output"]["mean"], quantiles["5"], 0.95)
    run = rows(page, "#rates")
    for stage, *values in zip(
        result["stages"], result["rates"], result["utilisation"], strict=True
    ):
        assert_shows(" ".join(run[stage][:2]), *values)
    sheet, shift = rows(page, "#sheet"), result["shifts"][0]
    columns = (shift[key] for key in ("pieces", "opening", "taken", "stock"))
    for stage, *values in zip(result["stages"], *columns, strict=True):
        assert_shows(" ".join([sheet[stage][1], *sheet[stage][3:6]]), *values)
    assert f"make {sheet[result['stages'][0]][1]} pieces" in page.inner_text("h1")
    for cells, shift in zip(rows(page, "#shifts").values(), result["shifts"], strict=True):
        assert_shows(" ".join(cells), *shift["pieces"], shift["stock"][-1])
    for stage, cells in rows(page, "#hours").items():
        assert_shows(" ".join(cells), *(part["mean"] for part in result["hours"][stage].values()))
    assert_estimate(rows(page, "#money")["Holding stock"][0], result["cost_parts"]["holding"])
    sections = page.locator("section").evaluate_all("all => all.map(one => one.id)")
    assert [*sections[:2], *sections[-3:]] == ["orders", "shifts", "savings", "tuning", "inputs"]
    later = rows(page, "#later").values()
    for cells, stretch in zip(later, result["schedule"][1:6], strict=True):
        assert_shows(" ".join(cells), *stretch["rates"])
    assert page.inner_text(".bottleneck b") == result["bottleneck"]["stage"]
    assert_shows(page.inner_text(".bottleneck div >> nth=1"), result["bottleneck"]["load"])
    assert rows(page, "#orders").keys() == result["orders"].keys()
    for name, cells in rows(page, "#orders").items():
        assert_shows(cells[2], *result["orders"][name].values())
    savings = {head.split()[0]: cells for head, cells in rows(page, "#savings").items()}
    assert savings.keys() == {"This", *result["baselines"]} - {"hedging"}  # which is this plan
    for name in savings.keys() - {"This"}:
        assert_shows(savings[name][0], result["baselines"][name]["miss_probability"]["mean"])
        assert_estimate(savings[name][1], result["baselines"][name]["cost"])
        assert_estimate(savings[name][2], result["baselines"][name]["saving"])
    for name in NAMES:
        assert_shows(" ".join(rows(page, "#if-stopped")[name]), *result["if_stopped"][name])
        assert_estimate(rows(page, "#repairs")[name][1], result["repair_worth"][name]["saving"])
    assert page.locator("#tuning svg:visible").count() == 1


@pytest.mark.slow
def test_a_comparison_shows_the_numbers_of_its_json(visit, compare):
    page, result = visit(compare.path), compare.json
    assert list(rows(page, "#plants")) == list(result["plants"]) == ["line.toml", "faster.toml"]
    for name, metrics in result["plants"].items():
        miss, *cells = rows(page, "#plants")[name]
        assert_shows(miss, metrics["miss_probability"]["mean"])
        for cell, key in zip(cells, ["shortfall", "output", "cost"], strict=True):
            assert_estimate(cell, metrics[key])
    more, cells = result["differences"]["faster.toml"], rows(page, "#differences > table")
    assert_estimate(rows(page, "#differences > table:not([id])")["faster.toml"][2], more["cost"])
    assert cells["faster.toml"] == ["workstation [red]: rate 32 → 35"]
    assert page.inner_text("h1").startswith("Keep line.toml")  # flat out, more rate is more stock
    assert_shows(page.inner_text("h1"), more["cost"]["mean"])


def test_a_replay_shows_the_numbers_of_its_json(visit, replay):
    page, result = visit(replay.path), replay.json
    surplus, error = result["final_surplus"][-1], result["relative_error_percent"][-1]
    assert_shows(page.inner_text("#surplus"), surplus, error / 100)
    assert_shows(page.inner_text("h1"), abs(surplus))
    assert_shows(page.inner_text("#cost"), result["cost"])
    for cells, step in zip(rows(page, "#rates").values(), result["steps"], strict=True):
        assert_shows(" ".join(cells), *step["constrained"])
    late = [name for name, cells in rows(page, "#orders").items() if cells[-1] == "late"]
    assert late == result["late_orders"] != []


@pytest.mark.slow
def test_a_page_says_how_to_make_it_again(visit, plan, folder):
    page = visit(plan.path)
    assert page.inner_text("#command") == (
        "jlqgp plan line.toml --policy hedging --paths 300 --seed 7 --json --report plan.html"
    )
    assert f"jlqgp {version('jlqgp')} " in page.inner_text("#provenance")
    assert "seed 7." in page.inner_text("#provenance")
    assert rows(page, "#files") == {
        name: [hashlib.sha256((folder / name).read_bytes()).hexdigest()]
        for name in ("line.toml", "ages.csv")  # the plant file names the table
    }
