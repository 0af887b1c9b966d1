"""The one renewal-cycle formula, against SciPy's quadrature and against simulated paths."""

import math

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

from jlqgp import production
from jlqgp.production._model.capacity import capacity
from jlqgp.production._model.renewal import Reliability
from jlqgp.production._simulator.wear import best_intervals
from tests.production.plants import assert_mean, plant_from, stage

INF = math.inf


def weibull(shape, mtbf=50):
    return stats.weibull_min(shape, scale=mtbf / math.gamma(1 + 1 / shape))


LIVES = {
    "uniform": ((INF, 1, 90), stats.uniform(0, 90)),
    "exponential": ((50, 1, INF), weibull(1)),
    "wearing": ((50, 3, INF), weibull(3)),
    "long tail": ((50, 0.3, INF), weibull(0.3)),
}


def by_quadrature(life, interval, random, age=0.0):
    """The mean time to the next stop, and the chance that it is a failure."""

    def no_pm_yet(x):
        return 1 - (x - age) / (interval - age) if random else 1

    end = min(interval, life.support()[1])
    return [
        integrate.quad(lambda x, f=f: f(x) * no_pm_yet(x), age, end)[0] / life.sf(age)
        for f in (life.sf, life.pdf)
    ]


@pytest.mark.parametrize("name", LIVES)
@pytest.mark.parametrize("random", [False, True], ids=["fixed PM", "random PM"])
@pytest.mark.parametrize(("interval", "age"), [(30, 0), (30, 21), (200, 0), (200, 60), (INF, 0)])
def test_a_cycle_against_quadrature(name, random, interval, age):
    fields, life = LIVES[name]
    cycle = Reliability(*fields, mttr=2, pm_duration=0.5, random_pm=random).cycle(interval, age)
    uptime, failing = by_quadrature(life, interval, random, age)
    assert (cycle.uptime, cycle.failure_chance) == pytest.approx((uptime, failing), rel=2e-5)
    assert cycle.length == pytest.approx(uptime + 2 * failing + 0.5 * (1 - failing), rel=2e-5)


@pytest.mark.parametrize(
    ("interval", "random", "expected"), [(INF, False, 1), (8, False, 0.85), (8, True, 0.75)]
)
def test_a_workstation_that_never_fails(interval, random, expected):
    cycle = Reliability(INF, 1, INF, mttr=1, pm_duration=2, random_pm=random).cycle(interval)
    assert cycle.availability(pm_capacity=0.25) == pytest.approx(expected)


RANDOM_PM = "rate = 1, mtbf = 50, weibull_shape = 3, mttr = 4, pm_interval = 40, pm_duration = 2"
RANDOM_PM += ', pm_timing = "random", pm_capacity = 0.25'


@pytest.mark.slow
def test_check_plan_and_paths_agree_on_a_capacity_with_random_pm(tmp_path):
    text = "horizon = 100000\ndemand = 0.5" + stage("A", RANDOM_PM)
    (tmp_path / "plant.toml").write_text(text)
    checked = production.check(tmp_path / "plant.toml").stages[0]["expected_capacity"]
    plant = plant_from(text)
    assert capacity(plant).mean[0] == pytest.approx(checked, rel=1e-12)
    paths = production.simulate(plant, production.FlatOutPolicy(), key=jax.random.key(0), paths=64)
    assert_mean(paths.output / 100000, checked)


@pytest.mark.parametrize("timing", ["fixed", "random"])
def test_the_best_interval_and_the_charge_for_age(timing):
    station = "rate = 1, mtbf = 50, weibull_shape = 3, mttr = 4, pm_interval = 9, pm_duration = 2"
    plant = plant_from(
        "horizon = 99\ndemand = 1\n[costs]\nrepair = 8\nmaintenance = 1"
        + stage("A", f'{station}, pm_timing = "{timing}"')
    )
    (found,), wear = best_intervals(plant, np.zeros((2, 1)))

    def cost_and_length(interval, age=0.0):
        uptime, failing = by_quadrature(weibull(3), interval, timing == "random", age)
        return 8 * failing + (1 - failing), uptime + 4 * failing + 2 * (1 - failing)

    best = optimize.minimize_scalar(lambda x: np.divide(*cost_and_length(x)), bounds=(5, 100))
    assert found == pytest.approx(best.x, rel=3e-3)  # the spacing of the candidates
    ages = np.array([[0, 0.25, 0.75]]) * found
    expected = [np.dot(cost_and_length(found, age), [1, -best.fun]) for age in ages[0]]
    assert np.asarray(wear(np.zeros((1, 3), int), ages)) == pytest.approx(expected, abs=1e-4)
