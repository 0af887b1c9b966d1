"""What the figures draw."""

import numpy as np
import pytest

from jlqgp.production._model.plant import FAILED, MAINTENANCE
from jlqgp.production.report._bands import Stop, known_course, planned_stops, recorded_stops, spread


def test_the_bands_end_at_the_quantiles_that_the_plan_reports(plant, plan):
    course = spread(plant, plan.result.policy, None, 7, 300).course
    supply = course.stock + course.demand
    assert supply[:, 0] == pytest.approx(25)
    assert supply[::2, -1] - 25 == pytest.approx(list(plan.json["output_quantiles"].values()))
    assert course.demand[-1] == 4 * 48 + 420 + 150
    # Output never falls, beats the last stage's rate, or grows at night.
    gained, hours = np.diff(supply), np.diff(course.times)
    assert np.all((gained > -1e-9) & (gained < 32 * hours + 1e-9))
    assert gained[:, course.times[:-1] % 24 >= 16] == pytest.approx(0, abs=1e-9)


def test_stock_drops_at_an_order_between_two_changes_of_rate(plant):
    course = known_course(plant, [20, 40], [[0, 500], [10, 500 + 20 * (9 - 4) - 420]])
    assert course.stock[:, course.times == 30].tolist() == [[5, 5], [550, 130]]
    assert course.demand[course.times == 30].tolist() == [40, 460]


def test_planned_maintenance_follows_the_shifts_and_may_take_no_time(plant, plan):
    times = [(2, 10, 11), (1, 28, 28), (2, 29, 30), (2, 40, 48)]
    found = planned_stops(plant, plan.result.policy, None)
    expected = [Stop(j, MAINTENANCE, begin, end) for j, begin, end in times]
    assert np.array(found) == pytest.approx(np.array(expected))


def test_recorded_stops(replay):
    expected = [Stop(2, FAILED, 3, 14), Stop(1, MAINTENANCE, 26, 28)]
    assert recorded_stops(replay.result.steps, 48) == expected
