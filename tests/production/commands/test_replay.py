import dataclasses

import numpy as np
import pytest

from jlqgp import production
from jlqgp.production.policies import BY_NAME
from tests.production.plants import EXAMPLES, example, plant_from, stage, stops_from


@pytest.fixture(scope="module")
def paper():
    plant = example("paper")
    return plant, production.read_events(EXAMPLES / "paper-events.csv", plant)


def test_the_papers_sample_path(paper):
    result = production.replay(*paper)
    assert [step.time for step in result.steps] == [0, 15, 22, 26, 30, 32.5, 72, 74]
    regular = [
        [0.69069, 0.69070, 0.69076, 0.69091, 1.03440, 0.69053, 0.99997, 0.69048],
        [0.58020, 1.07268, 0.65036, 0.58004, 0.58007, 0.58006, 0.58013, 0.58013],
    ]
    constrained = [
        [0.69069, 0.69070, 0.69076, 0.69091, 1, 0.69053, 0.99997, 0.69048],
        [0.58018, 1, 0.65036, 0.58004, 0.56004, 0.58006, 0.58011, 0.58013],
    ]
    for name, expected in (("regular", regular), ("constrained", constrained)):
        found = np.array([getattr(step, name) for step in result.steps]).T
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.final_surplus, -10.51937, rtol=0, atol=1e-4)
    np.testing.assert_allclose(result.relative_error_percent, -0.0907, rtol=0, atol=1e-4)


def test_figures_are_exact_between_events(paper):
    # Stage 2 makes 135 for 7 hours and then 145: 70 pieces are owed, and wait in the buffer.
    result = production.replay(paper[0], stops_from("15,2.2,failure,7", paper[0]), "demand")
    piece_hours = 70 * 7 / 2 + 70 * 58
    assert result.cost == pytest.approx((2.0 + 0.03) * piece_hours + 10 * 70, rel=1e-12)
    assert result.output == pytest.approx(145 * 80 - 70, rel=1e-12)


def test_a_buffer_runs_dry_and_a_level_is_reached_between_stops():
    first = stage("A", "rate = 20, mtbf = 9, mttr = 1", fields="holding_cost = 1")
    second = stage("B", "rate = 15, mtbf = 9, mttr = 1", fields="holding_cost = 2")
    plant = plant_from("horizon = 20\ndemand = 10\n[costs]\nbacklog = 5" + first + second)
    result = production.replay(
        plant, stops_from("6,A1,failure,5", plant), production.HedgingPolicy([30, 10])
    )
    times = [step.time for step in result.steps]
    np.testing.assert_allclose(times, [0, 2, 3, 6, 8, 11, 16, 17], atol=1e-9)
    buffer = np.trapezoid([0, 10, 20, 20, 0, 0, 25, 20, 20], [0, 2, 3, 6, 8, 11, 16, 17, 20])
    stock, backlog = 10 + 60 + 5 + 10 + 30, 20 * 2 / 2 + 20 * 4 / 2
    assert result.cost == pytest.approx(buffer + 2 * stock + 5 * backlog, rel=1e-9)


def assert_restarts_agree(plant, stops, policy, times, folder):
    whole = production.replay(plant, stops, policy)
    for time in times:
        first = production.replay(plant, stops, policy, until=time)
        production.write_status(folder / "status.toml", plant, first.state)
        status = production.read_status(folder / "status.toml", plant)
        rest = production.replay(plant, stops, policy, start=status)
        np.testing.assert_allclose(rest.final_surplus, whole.final_surplus, rtol=0, atol=1e-9)
        np.testing.assert_allclose(rest.state.age, whole.state.age, rtol=0, atol=1e-9)
        assert first.cost + rest.cost == pytest.approx(whole.cost, rel=1e-9)
        assert first.late_orders + rest.late_orders == whole.late_orders


@pytest.mark.parametrize("name", ["paper", "target"])
@pytest.mark.slow
def test_a_replay_restarted_from_its_own_status_ends_the_same(paper, name, tmp_path):
    policy = BY_NAME[name]._start(paper[0])
    # In a stop, while the timer runs, and exactly on a start, an end and the timer.
    assert_restarts_agree(*paper, policy, [15, 18.3, 22, 24.7, 26, 40], tmp_path)


@pytest.mark.slow
def test_a_restart_keeps_shifts_orders_and_buffers(tmp_path):
    plant = example("five-stage")
    stops = stops_from("3,Mill 1,failure,30\n9,Booth 1,maintenance,2\n50,Saw 2,failure,4", plant)
    policy = production.TargetPolicy._start(plant)
    # 16 is the end of a shift, 20 is at night and 36 is when an order falls due.
    assert_restarts_agree(plant, stops, policy, [9.5, 16, 20, 36, 52.25], tmp_path)


def test_a_stop_at_the_start_needs_an_end(paper):
    plant, stops = paper
    start = production.LineState.initial(plant)
    start = dataclasses.replace(start, status=start.status.at[0].set(1))
    with pytest.raises(production.InputError, match=r'"1\.1" is stopped.*until'):
        production.replay(plant, stops, start=start)
    with pytest.raises(production.InputError, match="cannot end at 81"):
        production.replay(plant, stops, until=81)
