"""Each feature of a real plant against a classical result or plain arithmetic."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jlqgp import production
from tests.production.plants import assert_mean, plant_from, stage

KEY = jax.random.key(0)
FLAT_OUT = production.FlatOutPolicy()


def run(text, paths, policy=FLAT_OUT, start=None):
    plant = plant_from(text)
    return production.simulate(plant, policy, key=KEY, paths=paths, start=start and start(plant))


def two_stage_output(fail, repair, room, cells):
    """Two stages of rate 1, by the Markov chain on a grid of the buffer's level."""
    size, moves = cells + 1, np.zeros((4 * (cells + 1),) * 2)

    def index(level, a, b):
        return 4 * level + 2 * a + b

    for level in range(size):
        for a in (0, 1):
            for b in (0, 1):
                row = moves[index(level, a, b)]
                row[index(level, 1 - a, b)] = fail[0] if a else repair[0]
                row[index(level, a, 1 - b)] = fail[1] if b else repair[1]
                if a != b and 0 <= level + a - b <= cells:
                    row[index(level + a - b, a, b)] = cells / room
    balance = (moves - np.diag(moves.sum(axis=1))).T
    balance[0] = 1
    share = np.linalg.solve(balance, np.eye(len(balance))[0]).reshape(size, 2, 2)
    return share[:, :, 1].sum() - share[0, 0, 1]


@pytest.mark.parametrize(
    ("fail", "repair", "room", "known"),
    [((0.1, 0.2), (0.9, 0.8), 2, 0.77455), ((0.3, 0.05), (0.5, 0.2), 6, None)],
)
@pytest.mark.slow
def test_two_stages_with_a_finite_buffer(fail, repair, room, known):
    first, second = (
        f"rate = 1, mtbf = {1 / f}, mttr = {1 / r}" for f, r in zip(fail, repair, strict=True)
    )
    text = (
        "horizon = 10000\ndemand = 1"
        + stage("A", first, fields=f"buffer = {room}")
        + stage("B", second)
    )
    output = run(text, 256).output / 10000
    # The grid's error is of first order in its spacing, so two grids cancel it.
    coarse, fine = (two_stage_output(fail, repair, room, cells) for cells in (200, 400))
    assert known is None or 2 * fine - coarse == pytest.approx(known, abs=2e-5)
    assert_mean(output, 2 * fine - coarse)


@pytest.mark.slow
def test_a_buffer_of_no_room_runs_only_when_both_stages_do():
    station = "rate = 1, mtbf = 9, mttr = 1"
    text = (
        "horizon = 10000\ndemand = 1"
        + stage("A", station, fields="buffer = 0")
        + stage("B", station)
    )
    assert_mean(run(text, 256).output / 10000, 0.9**2)


@pytest.mark.parametrize("crews", [1, 2])
@pytest.mark.slow
def test_crews_match_the_machine_repair_queue(crews):
    stations = ["rate = 1, mtbf = 8, mttr = 2"] * 5
    paths = run(f"horizon = 10000\ndemand = 1\ncrews = {crews}" + stage("A", *stations), 64)
    weights = np.cumprod([1] + [(5 - n) / 8 / (min(n + 1, crews) / 2) for n in range(5)])
    up = 5 - np.arange(6) @ weights / weights.sum()
    assert_mean(paths.output / 10000, up)
    assert_mean(paths.failures / 10000, up / 8)


@pytest.mark.slow
def test_a_pm_waits_for_the_crew_in_operation():
    # Both are due at hour 2. The second runs until the first is done at 5, and is back at 8.
    due = "age = 98, mtbf = inf, pm_interval = 100, pm_duration = 3, pm_cv = 0"
    paths = run(
        "horizon = 6\ndemand = 1\ncrews = 1" + stage("A", f"rate = 1, {due}", f"rate = 10, {due}"),
        2,
    )
    np.testing.assert_allclose(paths.output, 3 * 1 + 5 * 10, rtol=1e-12)
    assert np.all(paths.maintenances == 2)


SHIFTS = '[calendar]\nstart = 2026-01-05\nshifts = ["06:00-14:00"]\nclosed = ["Tuesday"]\n'


def test_orders_shifts_and_yield_against_arithmetic():
    # Monday and Wednesday are worked. Stage A passes on 0.8 · 50 = 40 an hour, of which B makes 36.
    text = "horizon = 72\n[costs]\nbacklog = 2\nshortfall = 7\n" + SHIFTS
    text += '[[order]]\nname = "early"\ndue = 20\nquantity = 250\n'
    text += '[[order]]\nname = "large"\ndue = 58\nquantity = 400\n'
    text += stage(
        "A", "rate = 50, mtbf = inf", fields="yield = 0.8\nholding_cost = 0.5\nstock = 20"
    )
    text += stage("B", "rate = 45, mtbf = inf", fields="yield = 0.9\nholding_cost = 1")
    paths = run(text, 2)
    # The 20 in the buffer last four hours, at 40.5 good pieces an hour.
    times = [6, 10, 14, 20, 20, 54, 58, 58, 62, 72]
    stock = np.array([0, 162, 306, 306, 56, 56, 200, -200, -56, -56])
    held, owed = (np.trapezoid(np.maximum(sign * stock, 0), times) for sign in (1, -1))
    expected = 0.5 * (20 * 6 + 20 * 4 / 2) + held + 2 * owed + 7 * 56
    np.testing.assert_allclose(paths.cost, expected, rtol=1e-9)
    np.testing.assert_allclose(paths.output, 594, rtol=1e-9)
    np.testing.assert_allclose(paths.shortfall, 56, rtol=1e-9)
    assert paths.late.tolist() == [[False, True]] * 2


@pytest.mark.slow
def test_demand_in_steps_and_a_full_store():
    text = "horizon = 10\ndemand = [{ from = 0, rate = 2 }, { from = 6, rate = 9 }]"
    text += stage("A", "rate = 5, mtbf = inf", fields="buffer = 12\nstock = -3\nholding_cost = 1")
    paths = run(text, 2)
    np.testing.assert_allclose(paths.output, 5 * 5 + 2 + 4 * 5, rtol=1e-9)
    np.testing.assert_allclose(paths.cost, 12 * 4 / 2 + 12 + 12 * 3 / 2, rtol=1e-9)


def failed(since=None, until=None):
    def start(plant):
        known = (None if x is None else jnp.array([x]) for x in (since, until))
        return production.LineState(
            jnp.array(12.0), jnp.zeros(1), jnp.ones(1, int), jnp.zeros(1), *known
        )

    return start


@pytest.mark.parametrize(
    ("start", "output"), [(failed(), 8 - 3), (failed(since=11.0), 8 - 2), (failed(until=55.5), 6.5)]
)
@pytest.mark.slow
def test_a_fixed_repair_lasts_mttr_of_working_time_across_a_shifts_end(start, output):
    text = (
        "horizon = 72\ndemand = 1\n"
        + SHIFTS
        + stage("A", "rate = 1, mtbf = inf, mttr = 5, repair_cv = 0")
    )
    np.testing.assert_allclose(run(text, 2, start=start).output, output, rtol=1e-9)


@pytest.mark.slow
def test_a_drawn_fixed_repair_lasts_mttr_too():
    # It fails within minutes of 06:00, and so is in repair at the shift's end.
    station = "rate = 1, age = 1e6, max_life = 1000000.1, mttr = 11, repair_cv = 0"
    paths = run("horizon = 72\ndemand = 1\n" + SHIFTS + stage("A", station), 50)
    assert np.all(paths.failures == 1)
    np.testing.assert_allclose(paths.output, 16 - 11, rtol=1e-9)


@pytest.mark.parametrize("cv", [0.4, 1.7])
@pytest.mark.parametrize("worked", [0.0, 4.0])
@pytest.mark.slow
def test_a_repair_is_gamma_distributed_given_how_long_it_has_lasted(cv, worked):
    text = "horizon = 512\ndemand = 1" + stage(
        "A", f"rate = 1, mtbf = inf, mttr = 3, repair_cv = {cv}"
    )
    left = 500 - np.asarray(
        run(text, 20_000, start=failed(since=12 - worked if worked else None)).output
    )
    law = stats.gamma(cv**-2, scale=3 * cv**2)
    assert stats.kstest(left, lambda x: 1 - law.sf(worked + x) / law.sf(worked)).pvalue > 1e-3


@pytest.mark.slow
def test_ageing_by_use_partial_capacity_and_imperfect_pm():
    # At half load it is 4 hours old at hour 8, makes 0.5 until 10, and from age 1 is due at 16.
    station = 'rate = 2, mtbf = inf, aging = "usage", pm_interval = 4, pm_duration = 2, pm_cv = 0'
    station += ", pm_capacity = 0.25, age_after_pm = 0.25"
    paths = run("horizon = 17\ndemand = 1" + stage("A", station), 2, production.DemandPolicy())
    np.testing.assert_allclose(paths.output, 8 + 2 * 0.5 + 6 + 0.5, rtol=1e-9)


@pytest.mark.slow
def test_random_pm_starts_evenly_over_the_age_that_is_left():
    station = (
        'rate = 1, age = 4, mtbf = inf, pm_interval = 10, pm_duration = 1e9, pm_timing = "random"'
    )
    output = run("horizon = 20\ndemand = 1" + stage("A", station), 20_000).output
    assert stats.kstest(np.asarray(output), stats.uniform(0, 6).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_noise_has_its_variance_in_working_time_alone():
    text = (
        "horizon = 72\ndemand = 1\n"
        + SHIFTS
        + stage("A", "rate = 5, mtbf = inf", fields="noise = 3")
    )
    output = np.asarray(run(text, 20_000).output)
    assert stats.kstest(output, stats.norm(5 * 16, 3 * math.sqrt(16)).cdf).pvalue > 1e-3
    idle = run(text, 20_000, production.HedgingPolicy([-1000.0]))
    assert np.all(idle.output == 0)


@pytest.mark.slow
def test_failures_at_the_start_take_the_crew_in_turn():
    def start(plant):
        state = production.LineState.initial(plant)
        since = jnp.array([1.5, 1.0])
        return dataclasses.replace(state, time=jnp.array(2.0), status=state.status + 1, since=since)

    fixed = "mtbf = inf, mttr = 3, repair_cv = 0"
    text = "horizon = 10\ndemand = 1\ncrews = 1" + stage(
        "A", f"rate = 1, {fixed}", f"rate = 10, {fixed}"
    )
    np.testing.assert_allclose(run(text, 2, start=start).output, 3 * 1 + 6 * 10, rtol=1e-9)
