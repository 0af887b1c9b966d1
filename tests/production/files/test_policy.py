import dataclasses
import tomllib

import equinox as eqx
import numpy as np
import pytest

from jlqgp import production
from jlqgp.production.policies import BY_NAME
from tests.production.plants import example, plant_from, stage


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
        ("format = 1", "format = 2", "format 2.*Upgrade"),
        ("format = 1", 'format = "one"', 'format is "one"'),
        ('"hedging"', '"hedgin"', 'Did you mean "hedging"'),
        ('policy = "hedging"', "", "not a policy file"),
        ("stock =", "stok =", 'no field "stok".*"stock"'),
        (" 0.1,\n", " 0.1, 3,\n", r"stock has shape \(3,\)"),
        (" 0.1,\n", ' "0.1",\n', "stock is not a list of numbers"),
        (" 0.1,\n", " nan,\n", "stock.*finite"),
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
