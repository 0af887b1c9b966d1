"""Several kinds of failure on one workstation, against renewal theory."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

from jlqgp import production
from jlqgp.production._model.renewal import FailureKind, availabilities
from jlqgp.production._simulator.wear import best_intervals
from tests.production.plants import assert_mean, plant_from, stage, stops_from

HOURS = 20_000
JAM = '{ name = "jam", mtbf = 3, mttr = 0.2, crew = false, cost = 1 }'
WEAR = '{ name = "wear", mtbf = 50, weibull_shape = 3, mttr = 4, repair_cv = 0.5 }'


def machine(fields=""):
    text = f"horizon = {HOURS}\ndemand = 0\ncrews = 1\ncosts = {{ repair = 30, maintenance = 5 }}"
    return plant_from(text + stage("A", f"rate = 1, failure = [{JAM}, {WEAR}]{fields}"))


def flat_out(plant):
    return production.simulate(plant, production.FlatOutPolicy(), key=jax.random.key(0), paths=64)


@pytest.mark.slow
def test_availability_and_bills_with_two_kinds():
    plant, expected = machine(), 1 / (1 + 0.2 / 3 + 4 / 50)
    paths = flat_out(plant)
    assert availabilities(plant) == pytest.approx([expected], rel=1e-12)
    assert_mean(paths.output / HOURS, expected)
    assert_mean(paths.cost / HOURS, expected * (1 / 3 + 30 / 50))


@pytest.mark.slow
def test_a_pm_renews_every_kind_and_no_jam_puts_it_off():
    plant = machine(", pm_interval = 30, pm_duration = 1")
    paths = flat_out(plant)
    np.testing.assert_allclose(paths.maintenances, paths.output / 30, atol=1)
    assert_mean(paths.output / HOURS, availabilities(plant)[0])
    # Without the renewal there would be 0.6 failures from wear between two PMs.
    assert_mean(
        paths.failures / (paths.output / 30), 10 + FailureKind(50, 3, 4).failures(np.array(30))
    )


@pytest.mark.parametrize("shape", [0.7, 1.5, 4])
def test_the_renewal_function_against_drawn_lives(shape):
    lives = np.random.default_rng(0).weibull(shape, (20_000, 80))
    lives *= 2 / np.exp(jax.scipy.special.gammaln(1 + 1 / shape))
    for uptime in (0.3, 2.5, 30):
        counts = np.sum(np.cumsum(lives, axis=1) < uptime, axis=1)
        assert_mean(counts, FailureKind(2, shape, 1).failures(np.array(uptime)), 1e-4)


def test_the_best_pm_interval_allows_for_a_kind_that_wears():
    (found,), _ = best_intervals(machine(", pm_interval = 9, pm_duration = 1"), np.zeros((2, 1)))
    # Block replacement: in each interval one PM, and the failures of a renewal process from new.
    intervals = np.linspace(5, 60, 500)
    jams, worn = intervals / 3, FailureKind(50, 3, 4).failures(intervals)
    rates = (5 + jams + 30 * worn) / (intervals + 1 + 0.2 * jams + 4 * worn)
    assert found == pytest.approx(intervals[rates.argmin()], rel=0.01)


def test_a_status_names_the_kind_and_comes_back_whole(tmp_path):
    plant, path = machine(), tmp_path / "status.toml"
    entry = 'time = 9\nstock = [0]\nworkstation = [{ name = "A1", status = "failed", age = 7%s }]'
    path.write_text(entry % ', failure = "Jam", failure_ages = { wear = 40 }')
    state = production.read_status(path, plant)
    assert (state.failure.tolist(), state.failure_ages.tolist()) == ([0], [7, 40])
    production.write_status(path, plant, state)
    assert eqx.tree_equal(production.read_status(path, plant), state)
    path.write_text(entry % "")
    with pytest.warns(UserWarning, match='taken to be "wear", which takes longest'):
        assert production.read_status(path, plant).failure.tolist() == [-1]
    path.write_text(entry % ', failure = "jams"')
    with pytest.raises(production.InputError, match=r'"A1", failure: .* Did you mean "jam"'):
        production.read_status(path, plant)


@pytest.mark.slow
def test_a_replay_tells_the_kinds_by_their_lengths():
    plant = machine()
    plant = dataclasses.replace(plant, horizon=0 * plant.horizon + 20)
    stops = stops_from("2,A1,failure,0.25\n5,A1,failure,4\n12,A1,failure,0.5\n", plant)
    first = production.replay(plant, stops, "flat-out", until=6.0)
    assert (first.state.failure.tolist(), first.state.failure_ages.tolist()) == ([1], [2.75, 4.75])
    rest = production.replay(plant, stops, "flat-out", start=first.state)
    assert (first.cost, rest.cost, first.output + rest.output) == (31, 1, 15.25)
    assert (rest.state.age.tolist(), rest.state.failure_ages.tolist()) == ([15.25], [7.5, 10.5])
