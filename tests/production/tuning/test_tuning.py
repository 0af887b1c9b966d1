"""Tuned policies against exact optima and classical results, always on paths of their own."""

import dataclasses
from types import SimpleNamespace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest

from experiments import optimum, schedules
from jlqgp import production
from jlqgp._backend.threads import Workers
from jlqgp.production._tuning.tuner import Tuner
from tests.production.plants import example, plant_from, stage


@pytest.mark.slow
def test_tuning_the_papers_weights_more_than_halves_the_cost():
    tuned = production.tune(example("paper"), "paper", paths=200_000)
    assert abs(tuned.before.mean - 12043) < 4 * tuned.before.se
    assert tuned.after.mean + 4 * tuned.after.se <= 5600
    assert all(np.all(np.array(weight) > 0) for weight in tuned.policy.weights().values())


@pytest.mark.slow
def test_tuning_for_tracking_is_judged_by_the_plants_own_weights():
    plant = example("tandem")
    by_cost, by_tracking = (
        production.tune(plant, "hedging", objective=objective, paths=50_000)
        for objective in ("cost", "tracking")
    )
    other = production.evaluate(plant, by_cost.policy, paths=50_000).tracking
    own = production.evaluate(plant, by_tracking.policy, paths=50_000).tracking
    assert dataclasses.astuple(by_tracking.after) == pytest.approx(dataclasses.astuple(own), 1e-12)
    assert by_tracking.after.mean < other.mean - 4 * other.se


@pytest.mark.parametrize(
    ("name", "dt", "known"), [("one-stage", 0.25, 2827), ("tandem", 0.5, 1173)]
)
@pytest.mark.slow
def test_target_is_within_one_percent_of_the_optimum(name, dt, known):
    plant = example(name)
    best = optimum.optimum(plant, dt)[0]
    assert best == pytest.approx(known, rel=0.003)
    cost = production.evaluate(plant, "target").cost
    assert cost.se < 0.003 * cost.mean
    assert best - 4 * cost.se < cost.mean < 1.01 * best


@pytest.mark.slow
def test_other_units_give_the_same_schedule():
    plant = example("tandem")
    tuned = [
        production.tune(p, paths=20_000) for p in (plant, schedules.in_other_units(plant, 1000))
    ]
    assert tuned[1].after.mean == pytest.approx(tuned[0].after.mean, abs=0.1 * tuned[0].after.se)
    np.testing.assert_allclose(
        tuned[1].policy.stock[:, -1] / 1000, tuned[0].policy.stock[:, -1], rtol=0.02
    )


@pytest.mark.slow
def test_hedging_finds_bielecki_and_kumars_level():
    tuned = production.tune(plant_from(schedules.BIELECKI_KUMAR), "hedging")
    assert float(tuned.policy.stock[0]) == pytest.approx(3.248, rel=0.05)
    assert tuned.after.mean / 5000 == pytest.approx(4.915, rel=0.02)


@pytest.mark.parametrize("horizon", [4000, 600])
@pytest.mark.slow
def test_maintenance_finds_the_best_age_however_short_the_horizon(horizon):
    plant = dataclasses.replace(
        plant_from(schedules.AGE_REPLACEMENT), horizon=jnp.array(float(horizon))
    )
    tuned = production.tune(plant, "demand", maintenance=True)
    assert tuned.pm_interval["Press"] == pytest.approx(493, rel=0.1)
    assert abs(tuned.after.mean - 0.003462 * horizon) < 4 * tuned.after.se + 1e-6 * horizon
    assert tuned.saving.mean > 4 * tuned.saving.se


@pytest.mark.slow
def test_maintenance_that_cannot_pay_is_dropped():
    plant = dataclasses.replace(plant_from(schedules.AGE_REPLACEMENT), horizon=jnp.array(4000.0))
    plant = eqx.tree_at(lambda p: p.workstations.weibull_shape, plant, jnp.ones(1))
    assert production.tune(plant, "demand", maintenance=True).pm_interval == {"Press": np.inf}


@pytest.mark.slow
def test_tuning_that_diverges_returns_its_start():
    plant, start = example("tandem"), production.HedgingPolicy([127.0, 54.0])

    class WildSteps(type(start._coordinates(plant))):
        step = 1e3

    class Wild(production.HedgingPolicy):
        def _coordinates(self, plant):
            return WildSteps.around(self, plant)

    tuned = production.tune(plant, Wild(start.stock), paths=1000)
    np.testing.assert_array_equal(tuned.policy.stock, start.stock)
    assert tuned.after == tuned.before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "demand"}, "no weights to tune"),
        ({"policy": "best"}, 'no policy "best".*target'),
        ({"objective": "profit"}, 'no objective "profit"'),
        ({"maintenance": True}, "No workstation has PM.*pm_interval"),
        ({"seed": -1}, "seed must be"),
        ({"paths": 0}, "paths must be"),
    ],
)
def test_a_bad_request_is_refused(arguments, message):
    with pytest.raises(production.InputError, match=message):
        production.tune(example("tandem"), **arguments)


def test_a_plant_without_costs_names_the_fields_to_add():
    plant = plant_from("horizon = 9\ndemand = 1" + stage("A", "rate = 2, mtbf = 9, mttr = 1"))
    for command in (production.plan, production.tune):
        with pytest.raises(production.InputError, match=r"holding_cost.*backlog.*--service"):
            command(plant)


def test_a_descent_with_no_finite_gradient_keeps_its_weights_and_says_so():
    class Cusp(eqx.Module):
        coordinates = SimpleNamespace(step=0.1)

        def __call__(self, vector, key):
            return jnp.sqrt(vector**2).sum()

    tuner = Tuner(example("one-stage"), None, 0, Workers())
    with pytest.warns(UserWarning, match="Tuning found no finite gradient"):
        vector, losses = tuner._descend(Cusp(), jnp.zeros(2), 2, "Tuning")
    assert (vector.tolist(), losses) == ([0, 0], [])
