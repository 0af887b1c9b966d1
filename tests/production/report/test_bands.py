"""What the plots draw."""

import numpy as np
import pytest

from jlqgp.production._model.plant import FAILED, MAINTENANCE
from jlqgp.production.report._bands import (
    StopSpan,
    known_curves,
    planned_stops,
    recorded_stops,
    simulate_bands,
)


@pytest.mark.slow
def test_the_bands_end_at_the_quantiles_that_the_plan_reports(plant, plan, planned):
    curves = simulate_bands(plant, planned.policy, None, 7, 300).curves
    supply = curves.stock + curves.demand
    assert supply[:, 0] == pytest.approx(25)
    assert supply[::2, -1] - 25 == pytest.approx(list(plan.json["output_quantiles"].values()))
    assert curves.demand[-1] == 4 * 48 + 420 + 150
    # Output never falls, beats the last stage's rate, or grows at night.
    gained, hours = np.diff(supply), np.diff(curves.times)
    assert np.all((gained > -1e-9) & (gained < 32 * hours + 1e-9))
    night = curves.times[:-1] % 24 >= 16
    assert hours[night].sum() == pytest.approx(16)
    assert gained[:, night] == pytest.approx(0, abs=1e-9)


def test_stock_drops_at_an_order_between_two_changes_of_rate(plant):
    curves = known_curves(plant, [20, 40], [[0, 500], [10, 500 + 20 * (9 - 4) - 420]])
    assert curves.stock[:, curves.times == 30].tolist() == [[5, 5], [550, 130]]
    assert curves.demand[curves.times == 30].tolist() == [40, 460]


@pytest.mark.slow
def test_planned_maintenance_follows_the_shifts_and_may_take_no_time(plant, planned):
    times = [(2, 10, 11), (1, 28, 28), (2, 29, 30), (2, 40, 48)]
    found = planned_stops(plant, planned.policy, None)
    expected = [StopSpan(j, MAINTENANCE, begin, end) for j, begin, end in times]
    assert np.array(found) == pytest.approx(np.array(expected))


def test_recorded_stops(replayed):
    expected = [StopSpan(2, FAILED, 3, 14), StopSpan(1, MAINTENANCE, 26, 28)]
    assert recorded_stops(replayed.steps, 48) == expected
