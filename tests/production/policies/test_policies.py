import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from jlqgp.production.policies import BY_NAME
from tests.production.plants import example, stage
from tests.support import ROOT


def test_the_policies_are_listed_best_first():
    assert list(BY_NAME) == [
        "target",
        "quota",
        "hedging",
        "paper",
        "catch-up",
        "demand",
        "flat-out",
    ]


@pytest.mark.parametrize("name", BY_NAME)
def test_a_policys_start_fits_the_plant_and_lies_at_the_origin_of_its_coordinates(name):
    plant = example("paper")
    start = BY_NAME[name]._start(plant)
    start._check(plant)
    coordinates = start._coordinates(plant)
    origin = coordinates.origin()
    assert bool(origin) == bool(start.weights())
    jax.tree.map(np.testing.assert_allclose, coordinates.policy(origin), start)
    for key in origin:  # none is idle
        assert coordinates.policy(origin | {key: origin[key] + 1}).weights() != start.weights(), key


@pytest.mark.slow
def test_one_new_file_makes_a_policy_that_is_tuned_stored_and_run(tmp_path):
    shutil.copytree(ROOT / "jlqgp", tmp_path / "jlqgp")
    new = tmp_path / "jlqgp/production/policies/_steady.py"
    shutil.copy(Path(__file__).with_name("steady.py"), new)
    text = "horizon = 10\ndemand = 3\n[costs]\nbacklog = 1"
    (tmp_path / "line.toml").write_text(
        text + stage("A", "rate = 4, mtbf = inf", fields="holding_cost = 1")
    )

    def run(command):
        words = [sys.executable, "-m", "jlqgp", *command.split(), "--paths", "2", "--json"]
        setting = os.environ | {"JLQGP_NO_CACHE": "1"}
        return json.loads(subprocess.check_output(words, cwd=tmp_path, env=setting))

    tuned = run("tune line.toml --policy steady --out steady.toml")
    # Nothing fails, so the best share just meets demand. At half, 1 piece an hour falls behind.
    assert tuned["weights"]["share"] == pytest.approx([3 / 4], abs=2e-3)
    assert tuned["before"]["mean"] == pytest.approx(10**2 / 2)
    assert run("simulate line.toml --policy steady.toml")["cost"] == pytest.approx(tuned["after"])
