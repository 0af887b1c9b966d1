"""`modes`: each kind of failure apart, from the log to the plant file."""

import math

import numpy as np
import pytest

from jlqgp.production import files
from jlqgp.production.files.plant._plant_file import load_plant
from tests.production.files.conftest import plant_text, refusal
from tests.production.files.logs.conftest import remarked
from tests.production.files.logs.histories import HEADER, text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KINDS = {"Jam": (4.0, 1.0, 0.05), "Motor": (60.0, 3.0, 6.0)}  # mtbf, shape and mttr
# Up for 10 h before each stop. The belt's lives are 20, 10 (cut by maintenance), 20 and 10 h.
SMALL = text(
    HEADER,
    [
        ("Saw", 11 * i, 11 * i + 1, event)
        for i, event in enumerate(["Belt", "Oil", "Belt", "PM", "Oil", "Belt", "Oil"])
    ],
)


def competing(seed, hours=8000, due=80):
    """Stops of kinds that each age while it runs. Maintenance renews them all."""
    rng, now, rows = np.random.default_rng(seed), 0.0, []

    def life(kind):
        if kind == "PM":
            return due
        mtbf, shape, _ = KINDS[kind]
        return mtbf / math.gamma(1 + 1 / shape) * rng.weibull(shape)

    left = {kind: life(kind) for kind in [*KINDS, "PM"]}
    while now < hours:
        kind = min(left, key=left.get)
        start = now + left[kind]
        left = {k: life(k) if kind in (k, "PM") else x - left[kind] for k, x in left.items()}
        now = start + (1 if kind == "PM" else rng.gamma(4, KINDS[kind][2] / 4))
        rows.append(("Saw", start, now, kind))
    return rows


@pytest.mark.parametrize(
    "names", [{"Jam": "Jam", "Motor": "Motor"}, {"Jam": "short", "Motor": "long"}]
)
def test_the_kinds_are_recovered_by_reason_and_by_length(fit, names):
    rows = [
        (*r[:3], "PM" if r[3] == "PM" else r[3] if r[3] in names.values() else "failure")
        for r in competing(0)
    ]
    options = {"events": {"*": "failure"}, "dates": "hours"}
    assert remarked(fit(text(HEADER, rows), **options), "mix two kinds", "--modes")
    result = fit(text(HEADER, rows), modes=True, **options)
    w = result.workstations["Saw"]
    assert not remarked(result, "mix two kinds")
    assert w.availability_fitted == pytest.approx(w.availability_logged, abs=0.002)
    for kind, name in names.items():
        found = vars(w.kinds[name])
        for key, true in zip(["mtbf", "weibull_shape", "mttr"], KINDS[kind], strict=True):
            error = (found[f"{key}_high"] - found[f"{key}_low"]) / (2 * 1.96)
            assert found[key] == pytest.approx(true, abs=3.5 * error), (name, key)
            assert error < true / 8


def test_a_kind_ages_through_the_others_repairs_and_not_through_maintenance(fit):
    w = fit(SMALL, events={"*": "failure"}, modes=True).workstations["Saw"]
    assert (w.kinds["Belt"].mtbf, w.kinds["Belt"].age) == (60 / 2, 10)
    assert (w.kinds["Oil"].mtbf, w.kinds["Oil"].age, w.age) == (60 / 3, 0, 30)


def test_rare_reasons_are_one_kind_and_like_failures_are_none(fit):
    result = fit(SMALL.replace("PM", "Fuse"), events={"*": "failure"}, modes=True)
    assert {k: w.failures for k, w in result.workstations["Saw"].kinds.items()} == {
        "Belt": 3,
        "Oil": 3,
        "other": 1,
    }
    result = fit(SMALL.replace("Oil", "Belt"), events={"*": "failure"}, modes=True)
    assert result.workstations["Saw"].kinds == {}
    assert "show no kinds" in result.understood[-1]


@pytest.fixture
def station(save):
    def read(**fields):
        plant = load_plant(save(plant_text('workstations = "fitted.csv"', **fields), "plant.toml"))
        return plant.file.stage[0].workstation[0]

    return read


OLD = '[{ name = "belt", mtbf = 9, mttr = 9, crew = false, cost = 7 }, { mtbf = 1, mttr = 1 }]'


def test_a_plant_takes_in_the_kinds_and_keeps_their_crews_and_costs(fit, station, tmp_path):
    fit(SMALL, events={"*": "failure"}, modes=True, out=tmp_path / "fitted.csv")
    w = station(failure=OLD, weibull_shape=2)
    assert (w.mtbf, w.mttr, w.weibull_shape, w.age, w.pm_duration) == (None, None, 1, 30, 1)
    found = [(k.name, k.mtbf, k.mttr, k.age, k.crew, k.cost) for k in w.failure]
    assert found == [("Belt", 30, 1, 10, False, 7), ("Oil", 20, 1, 0, True, None)]
    assert files.check(tmp_path / "plant.toml").stages[0]["workstations"]


def test_a_plain_fit_replaces_the_kinds(fit, station, tmp_path):
    fit(SMALL, events={"*": "failure"}, out=tmp_path / "fitted.csv")
    w = station(failure=OLD, mtbf=None, mttr=None)
    assert (w.failure, w.mttr) == ([], 1)


def test_a_table_may_give_a_life_and_kinds_together(station, save):
    save("name,failure,mtbf,mttr,crew,cost (EUR)\nSaw,Jam,2,3 min,no,5\nSaw,,90,4,,", "fitted.csv")
    w = station()
    assert (w.mtbf, w.mttr) == (90, 4)
    assert [(k.mttr, k.crew, k.cost) for k in w.failure] == [(0.05, False, 5)]


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("Saw,Jam,2,1,\nSaw,jam,3,1,", ["cell B3", "also in row 2"]),
        ("Saw,Jam,2,1,40", ["cell E2", "belongs to the workstation"]),
        ("Saw,Jam,,1,", ["row 2", "mtbf is missing"]),
        ("".join(f"Saw,K{i},2,1,\n" for i in range(21)), ["limit of 20"]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_rows_of_kinds(station, save, rows, words):
    save(f"name,failure,mtbf,mttr,rate\n{rows}", "fitted.csv")
    message = refusal(station)
    assert all(word in message for word in words), message
