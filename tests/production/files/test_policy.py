import contextlib
import dataclasses
import tomllib

import equinox as eqx
import jax
import numpy as np
import pytest

from jlqgp import production
from jlqgp.production.policies import BY_NAME
from tests.production.plants import FAULTS, example, plant_from, stage


@pytest.fixture(scope="module")
def plant():
    return example("paper")


@pytest.fixture
def written(plant, tmp_path):
    policy = production.HedgingPolicy([1 / 3, 0.1], pm_interval=[80, np.inf, 1e-3, 95.5, 85])
    production.write_policy(tmp_path / "policy.toml", plant, policy)
    return tmp_path / "policy.toml"


@pytest.mark.parametrize("kind", BY_NAME.values())
def test_every_policy_comes_back_exactly(plant, kind, tmp_path):
    policy = dataclasses.replace(kind._start(plant), pm_interval=[80, np.inf, 1 / 7, 9, 8])
    production.write_policy(tmp_path / "p", plant, policy)
    assert eqx.tree_equal(production.read_policy(tmp_path / "p", plant), policy)


def test_any_name_is_kept(tmp_path):
    plant = plant_from(
        "horizon = 9\ndemand = 1" + stage(r"Ö \"[x]\" \\ 😀 #", "rate = 2, mtbf = inf")
    )
    production.write_policy(tmp_path / "p", plant, production.HedgingPolicy([2.0]))
    line = tomllib.loads((tmp_path / "p").read_text("utf-8"))["line"]
    assert line["stages"] == ['Ö "[x]" \\ 😀 #']
    assert production.read_policy(tmp_path / "p", plant).stock == 2


def test_a_file_cut_anywhere_is_refused(plant, written):
    text = written.read_text()
    for length in range(text.index("[end]") + 5):
        written.write_text(text[:length])
        with pytest.raises(production.InputError, match=r"policy\.toml.*cut short"):
            production.read_policy(written, plant)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format = 2", "format = 3", "format 1 or 2, not 3.*Upgrade"),
        ("format = 2", 'format = "one"', 'format 1 or 2, not "one"'),
        ('"hedging"', '"hedgin"', 'Did you mean "hedging"'),
        ('policy = "hedging"', "", "not a policy file"),
        ("stock =", "stok =", 'no field "stok".*"stock"'),
        (" 0.1,\n", " 0.1, 3,\n", r"stock has shape \(3,\)"),
        (" 0.1,\n", ' "0.1",\n', "stock: this is not a list of numbers"),
        (" 0.1,\n", " nan,\n", "stock.*finite"),
        ("\n[end]", "\n[end]\nstock = 1", 'end: unknown field "stock"'),
        ("95.5", "-1", "pm_interval.*positive"),
        ("[maintenance]", "[maintenence]", 'Did you mean "maintenance"'),
        ('"2.2"', '"2.3"', r'another line.*"Stage 2" has the workstations "2.1", "2.3".*"2.2"'),
        ('"Stage 2",', "", 'another line.*stages "Stage 1", and the plant "Stage 1", "Stage 2"'),
    ],
)
def test_a_damaged_or_foreign_file_is_named(plant, written, old, new, message):
    text = written.read_text()
    assert text.count(old) == 1
    written.write_text(text.replace(old, new))
    with pytest.raises(production.InputError, match=r"policy\.toml.*" + message):
        production.read_policy(written, plant)


def test_the_same_line_with_other_parameters_gets_a_warning(plant, written):
    faster = eqx.tree_at(lambda p: p.workstations.rate, plant, 2 * plant.workstations.rate)
    with pytest.warns(UserWarning, match="plant's rate differed"):
        assert production.read_policy(written, faster).name == "hedging"


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("old", "new", "named"),
    [
        ("backlog = 0.05", "backlog = 0.5", "backlog cost"),
        ("buffer = 800", "buffer = 700", "buffer"),
        ("buffer = 800", "", "buffer"),
        ("stock = 300", "stock = 300\nyield = 0.9", "yield"),
        ("crews = 1", "crews = 2", "crews"),
        ("mttr=1}", "mttr=1, repair_cv=0}", "repair_cv"),
        ("Mon-Fri 14:00-22:00", "Mon-Thu 14:00-22:00", "calendar, shifts"),
        ("01-15 20:45", "01-15 20:00", "due times"),
        ('"on-off"', '"variable"', "run"),
        ("stock = 300", "stock = 10", "opening stock"),
        ("age=20", "age=1", "age"),
        ('"NEW"', '"Other"', None),
        ("2027-01-1", "2027-10-1", None),  # the same weekdays
    ],
)
def test_any_change_that_tuning_would_see_is_named(tmp_path, old, new, named):
    folder = FAULTS / "week-of-orders"
    text = (folder / "promised.toml").read_text().replace('orders = "orders.csv"', "")
    with jax.enable_x64(False):
        production.write_policy(tmp_path / "p", plant_from(text), production.HedgingPolicy([1, 2]))
    changed = plant_from(text.replace(old, new))
    expected = pytest.warns(UserWarning, match=f"plant's {named} differed")
    with expected if named else contextlib.nullcontext():
        production.read_policy(tmp_path / "p", changed)


def test_a_file_of_format_1_opens_and_says_what_it_cannot_check():
    folder = FAULTS / "week-of-orders"
    plant = production.read_plant(folder / "line.toml")
    with pytest.warns(UserWarning, match="the file has format 1, which cannot show whether costs"):
        assert production.read_policy(folder / "policy.toml", plant).reserve[1] == 52.5
