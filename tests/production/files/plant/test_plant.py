import math
from datetime import datetime

import equinox as eqx
import numpy as np
import pytest
from scipy import integrate, stats

from jlqgp.production import files
from tests.production.files.conftest import EXAMPLES, plant_text, refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

START = "[calendar]\nstart = 2026-03-02 06:00:00\n"  # a Monday


@pytest.fixture
def read(save):
    return lambda **parts: files.read_plant(save(plant_text(**parts), "plant.toml"))


def test_the_papers_plant():
    plant = files.read_plant(EXAMPLES / "paper.toml")
    stations = plant.workstations
    assert stations.names == ("1.1", "1.2", "1.3", "2.1", "2.2")
    assert stations.stage == (0, 0, 0, 1, 1)
    assert stations.rate.tolist() == [65, 70, 75, 135, 115]
    assert stations.age.tolist() == [13, 60, 0, 6, 50]
    assert stations.max_life.tolist() == [170, 180, 220, 190, 170]
    assert stations.mtbf.tolist() == [math.inf] * 5
    assert stations.mttr.tolist() == [6, 8, 6, 8, 7]
    assert stations.pm_interval.tolist() == [85, 90, 110, 95, 85]
    assert stations.pm_duration.tolist() == [2] * 5
    assert plant.weights.salvage.tolist() == [0.14, 0.17]
    assert (plant.demand.starts.tolist(), plant.demand.rates.tolist()) == ([0], [145])
    assert (plant.costs.backlog, plant.costs.shortfall, plant.costs.repair) == (2, 10, 0)
    assert plant.horizon.dtype == stations.rate.dtype == plant.demand.due.dtype == np.float64


def test_features_that_nobody_uses_are_none(read):
    plant = read(weibull_shape=1, repair_cv=1, stage="yield = 1\nbuffer = inf", end=START)
    w, s = plant.workstations, plant.stages
    unused = [w.weibull_shape, w.pm_capacity, w.age_after_repair, w.age_after_pm, w.repair_cv]
    unused += [w.pm_cv, w.ages_by_usage, w.random_pm, s.buffer, s.good_share, s.noise]
    assert all(field is None for field in [*unused, plant.calendar, plant.crews])
    assert plant.start == datetime(2026, 3, 2, 6)


def test_every_feature(read):
    plant = read(
        top='crews = 2\nreview = "30 min"',
        stage='buffer = 0\nstock = -5\nyield = "95%"\nnoise = 1.5\nholding_cost = "2.4/day"',
        station='weibull_shape = 2\naging = "Usage"\npm_timing = "random"\npm_capacity = 0.25\n'
        "age_after_repair = 0.5\nage_after_pm = 0.1\nrepair_cv = 0\npm_cv = 0.3\n"
        "pm_interval = 40\npm_duration = 0",
    )
    w, s = plant.workstations, plant.stages
    assert (plant.crews, plant.review) == (2, 0.5)
    fields = [s.buffer, s.stock, s.good_share, s.noise, s.holding_cost, w.weibull_shape]
    fields += [w.pm_capacity, w.age_after_repair, w.age_after_pm, w.repair_cv, w.pm_cv]
    expected = [0, -5, 0.95, 1.5, 0.1, 2, 0.25, 0.5, 0.1, 0, 0.3]
    assert np.concatenate(fields) == pytest.approx(expected)
    assert w.ages_by_usage.tolist() == w.random_pm.tolist() == [True]


def test_the_nearest_default_wins(save):
    text = """horizon = 8\ndemand = 1\nrepair_cv = 0.1
        [[stage]]\nworkstation = [{ name = "a", rate = 2, mtbf = inf }]
        [[stage]]\nrepair_cv = 0.2\nworkstation = [
            { name = "b", rate = 2, mtbf = "never" },
            { name = "c", rate = 2, mtbf = inf, repair_cv = 1 },
        ]"""
    plant = files.read_plant(save(text, "plant.toml"))
    assert np.asarray(plant.workstations.repair_cv).tolist() == [0.1, 0.2, 1]
    assert plant.workstations.mttr.tolist() == [1, 1, 1]
    assert plant.stages.names == ("Stage 1", "Stage 2")


@pytest.mark.parametrize(
    ("parts", "d"),
    [({}, 10), ({"end": "[[order]]\ndue = 9\nquantity = 336"}, 12), ({"demand": 0}, 20)],
)
def test_default_weights(read, parts, d):
    weights = read(stage="weights = { surplus = 0 }", **parts).weights
    found = [weights.salvage, weights.effort, weights.shortfall, weights.surplus]
    assert np.concatenate(found) == pytest.approx([10 / d, 1680 / d, 1, 0])


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        *[(text, 1.5) for text in ("90 min", "90min", "1.5h", "1,5 h", "1:30", "01:30:00", "1h30")],
        *[(text, 1.5) for text in ("1 h 30 min", "1 hour, 30 minutes", "PT1H30M", "5400 s", "1.5")],
        ("2 Days", 48),
        ("1 day, 2:00:00", 26),
        ("1,234.5", 1234.5),
        ("1 234,5 h", 1234.5),
        ("1.234", 1.234),
    ],
)
def test_lengths_of_time(read, text, hours):
    assert read(mttr=f'"{text}"').workstations.mttr[0] == pytest.approx(hours, rel=1e-14)


@pytest.mark.parametrize(
    "text", ["2400/day", "2400 per day", "2400 pcs/d", "100 pieces an hour", "800/8h", "100 pph"]
)
def test_rates(read, text):
    assert read(rate=f'"{text}"').workstations.rate.tolist() == [100]


def test_dated_demand_and_orders(read):
    plant = read(
        horizon="2026-03-08",
        demand='[{ from = "4 March 2026", rate = "48/day" }, { from = 0, rate = 5 }]',
        end=START + '[[order]]\nname = "B"\ndue = 2026-03-03\nquantity = 7\n'
        '[[order]]\ndue = 2026-03-02T14:30:00\nquantity = "9 pcs"',
    )
    assert plant.horizon == 162  # to the end of that day, as is a due date
    assert (plant.demand.starts.tolist(), plant.demand.rates.tolist()) == ([0, 42], [5, 2])
    assert (plant.demand.due.tolist(), plant.demand.quantity.tolist()) == ([8.5, 42], [9, 7])
    assert plant.demand.order_names == ("Order 2", "B")


def test_orders_need_no_rate(read):
    demand = read(demand=None, end="[[order]]\ndue = 168\nquantity = 7").demand
    assert (demand.starts.tolist(), demand.rates.tolist(), demand.due.tolist()) == ([0], [0], [168])


def test_demand_that_starts_late_or_past_the_horizon_is_remarked_on(read):
    with pytest.warns(UserWarning, match="0 until hour 5|past the horizon") as notes:
        demand = read(demand="[{ from = 5, rate = 1 }, { from = 168, rate = 2 }]").demand
    late, start = (str(note.message) for note in notes)
    assert "from hour 168 on are past the horizon" in late
    assert "it is 0 until hour 5" in start
    assert (demand.starts.tolist(), demand.rates.tolist()) == ([0, 5], [0, 1])


def test_a_day_in_a_plant_with_shifts_is_remarked_on(read):
    with pytest.warns(UserWarning, match="24 working hours"):
        read(rate='"480/day"', end='[calendar]\nshifts = "06:00-14:00"')


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ({"horizon": None}, ["horizon is missing"]),
        ({"demand": None}, ["demand is missing", "[[order]]"]),
        ({"rate": None}, ['workstation "Saw"', "rate is missing"]),
        ({"mttr": None}, ['workstation "Saw"', "mttr is missing"]),
        ({"mtbf": None}, ["mtbf is missing", "mtbf = inf"]),
        ({"name": None}, ['stage "Cutting", workstation 1', "name is missing"]),
        ({"mtfb": 3}, ['workstation "Saw"', 'unknown field "mtfb"', 'mean "mtbf"']),
        ({"top": "horizn = 3"}, ['"horizn"', 'mean "horizon"']),
        ({"end": "[costs]\ncrews = 1"}, ['costs: unknown field "crews"', "top of the file"]),
        ({"stage": "workstations = []"}, ["top of the file", 'mean "workstation"']),
        ({"top": "format = 2\nnew = 1"}, ["format 1, not 2", "Upgrade"]),
        ({"horizon": 0}, ["horizon", "out of range"]),
        ({"horizon": "inf"}, ["horizon", "not finite"]),
        ({"horizon": "2026-03-08"}, ["horizon", "no start", "[calendar]"]),
        ({"demand": -1}, ["demand", "-1 is out of range", "at least 0"]),
        ({"rate": 0}, ['"Saw", rate', "above 0"]),
        ({"rate": "nan"}, ['"Saw", rate', "not a rate"]),
        ({"rate": "true"}, ['"Saw", rate', "not a rate"]),
        ({"rate": "1e300"}, ['"Saw", rate', "too large"]),
        ({"rate": '"90 min"'}, ['"Saw", rate', "not a rate"]),
        ({"rate": '"800/shift"'}, ['"Saw", rate', "not a rate"]),
        ({"rate": '"1,234"'}, ["1.234 or 1234", "without the comma"]),
        ({"mttr": '"3/day"'}, ['"Saw", mttr', "not a length of time"]),
        ({"mttr": '"2 months"'}, ['"Saw", mttr', "not a length of time"]),
        ({"mttr": "1e-300"}, ['"Saw", mttr', "too small"]),
        ({"mttr": "90 min"}, ["not valid TOML", "line 11", "mttr = 90 min"]),
        ({"name": "1.10"}, ["name", "in quotes"]),
        ({"max_life": 80}, ["mtbf and max_life", "Keep one"]),
        ({"mtbf": None, "max_life": 80, "age": 81}, ['"Saw"', "age 81", "max_life 80"]),
        ({"mtbf": None, "max_life": 80, "weibull_shape": 2}, ["weibull_shape goes with mtbf"]),
        ({"pm_interval": 30}, ["pm_duration is missing"]),
        ({"pm_interval": 30, "pm_duration": 1, "age_after_pm": 1}, ["due again at once"]),
        ({"aging": '"usge"'}, ["aging", 'mean "usage"']),
        ({"stage": "yield = 95"}, ['"Cutting", yield', "at most 1", "95%"]),
        ({"stage": "buffer = 5\nstock = 6"}, ['"Cutting"', "does not fit the buffer"]),
        ({"stage": "stock = -1", "end": "[[stage]]"}, ['"Cutting"', "only the last"]),
        ({"stage": "weights = { effort = 0 }"}, ["weights, effort", "above 0"]),
        ({"stage": "weights = 3"}, ["weights", "not a table"]),
        ({"top": "crews = 1.5"}, ["crews", "whole number"]),
        ({"top": "crews = 0"}, ["crews", "at least 1"]),
        ({"end": "[[stage]]"}, ['"Stage 2"', "no workstation"]),
        ({"end": '[[stage]]\nname = "cutting"'}, ['stage "cutting"', "used twice"]),
        ({"end": '[[stage.workstation]]\nname = "Saw"'}, ['workstation "Saw"', "used twice"]),
        ({"end": "[[order]]\ndue = 169\nquantity = 1"}, ["order 1, due", "past the horizon"]),
        ({"end": "[[order]]\ndue = 0\nquantity = 1"}, ["order 1, due", "negative stock"]),
        ({"end": START + '[[order]]\ndue = "03/04/2026"\nquantity = 1'}, ["4 March", "3 April"]),
        ({"demand": "[{ from = 0, rate = 1 }, { from = 0, rate = 2 }]"}, ["two steps"]),
        ({"mtbf": 1e-6, "mttr": 1e-6}, ["limit of 5,000,000", '"Saw"']),
        ({"top": "review = 1e-6"}, ["limit of 5,000,000", "review"]),
        ({"horizon": 1e9}, ["horizon", "limit"]),
        ({"end": "[[stage]]\n" * 100}, ["stage", "limit of 100"]),
        ({"end": "[[order]]\n" * 5001}, ["order", "limit of 5,000"]),
        ({"end": "[[stage.workstation]]\n" * 1000}, ["workstation", "limit of 1,000"]),
        ({"end": "#" * 1_000_000}, ["limit of 1 MB"]),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_input_names_the_place_and_the_remedy(read, parts, words):
    message = refusal(read, **parts)
    assert all(word in message for word in ["plant.toml", *words]), message


def test_files_that_are_no_plant(save, tmp_path):
    assert "no such file" in refusal(files.read_plant, tmp_path / "absent.toml")
    assert "this is a folder" in refusal(files.read_plant, tmp_path)
    assert "the file is empty" in refusal(files.read_plant, save(""))
    assert "not a text file" in refusal(files.read_plant, save(bytes(range(256))))
    assert "not valid TOML" in refusal(files.read_plant, save("a = " + "[" * 5000))


def test_a_long_horizon_with_many_stops_is_within_the_limits(read):
    plant = read(horizon=100_000, mtbf=8, mttr=2, end='[calendar]\nshifts = ["06:00-22:00"]')
    assert len(plant.calendar.opens) == 4167


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings(save, encoding):
    text = plant_text(name='"Säge"')
    expected = files.read_plant(save(text))
    assert eqx.tree_equal(
        files.read_plant(save(text.replace("\n", "\r\n").encode(encoding))), expected
    )
    assert expected.workstations.names == ("Säge",)


def test_check_gives_each_stages_load(save):
    text = plant_text(
        mtbf=18,
        stage="stock = 40",
        end='[[stage]]\nyield = 0.5\nworkstation = { name = "Oven", rate = 100, mtbf = inf }\n'
        '[calendar]\nshifts = ["00:00-12:00"]',
    )
    with pytest.warns(UserWarning, match='stage "Cutting"'):
        result = files.check(save(text)).to_dict()
    loads = [(1680 / 0.5 - 40) / (20 * 0.9 * 84), 1680 / 0.5 / (100 * 84)]
    assert [stage["load"] for stage in result["stages"]] == pytest.approx(loads)
    assert (result["bottleneck"], result["working_hours"]) == ("Cutting", 84)
    assert len(result["warnings"]) == 1


@pytest.mark.parametrize(
    ("fields", "life"),
    [
        ({"mtbf": None, "max_life": 80}, stats.uniform(0, 80)),
        ({"weibull_shape": 2.5}, stats.weibull_min(2.5, scale=50 / math.gamma(1.4))),
    ],
)
def test_availability_is_that_of_a_renewal_cycle(save, fields, life):
    result = files.check(save(plant_text(pm_interval=30, pm_duration=1, **fields)))
    up = integrate.quad(life.sf, 0, 30)[0]
    expected = up / (up + 2 * life.cdf(30) + life.sf(30))
    assert result.stages[0]["workstations"][0]["availability"] == pytest.approx(expected, rel=1e-6)
