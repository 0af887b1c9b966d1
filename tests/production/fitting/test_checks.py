"""The warnings of a fit that its log does not bear out."""

import re
from datetime import timedelta

import numpy as np
import pytest
from scipy import integrate, stats

from tests.production.files.logs.conftest import remarked
from tests.production.files.logs.histories import HEADER, MINUTE, simulated, text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STOPS = simulated(0)
ALARMS = (
    "joined|Check the year|no stop in the last|outweighs|Weibull curve\\. |drifts|mix two|pieces"
)


def moved(stops, days):
    return [s._replace(start=s.start + timedelta(days), end=s.end + timedelta(days)) for s in stops]


def in_hours(lives, repairs):
    ends = np.cumsum(np.add(lives, repairs))
    return text(HEADER[:3], [("Saw", end - x, end) for end, x in zip(ends, repairs, strict=True)])


def test_sound_logs_seldom_get_a_warning(fit):
    # At the true rate of about 2%, 4 of 40 would come up in under 1% of seeds.
    logs = (simulated(seed, count=25, shape=0.7 + seed % 3, due=90) for seed in range(40))
    assert sum(bool(re.search(ALARMS, str(fit(text(HEADER, s)).warnings))) for s in logs) < 4


@pytest.mark.parametrize("days", [-365, 365, 36500])
def test_a_row_far_outside_the_others_is_left_out(fit, days):
    result = fit(text(HEADER, [*STOPS[:5], *moved(STOPS[5:6], days), *STOPS[6:]]))
    assert result.workstations == fit(text(HEADER, STOPS[:5] + STOPS[6:])).workstations
    assert remarked(result, "left out", "row 7")


def test_a_given_end_vouches_for_a_late_row(fit):
    result = fit(text(HEADER, STOPS + moved(STOPS[5:6], 365)), end="2027-06-01")
    assert result.workstations["Saw"].failures == 41
    assert remarked(result, "row 42", "check the year")


def test_a_mistyped_year_within_a_long_log_is_named(fit):
    stops = simulated(0, count=60, mtbf=400)
    result = fit(text(HEADER, [*stops[:5], *moved(stops[5:6], 365), *stops[6:]]))
    assert remarked(result, "row 7", "check the year")


def test_a_mistyped_year_just_past_the_end_of_a_long_log(fit):
    stops = simulated(0, count=60, mtbf=120)
    slip, sound = moved(stops[5:6], 365), stops[:5] + stops[6:]
    assert remarked(fit(text(HEADER, sound + slip)), "row 61", "check the year")
    in_place = fit(text(HEADER, stops[:5] + slip + stops[6:]))
    assert in_place.workstations == fit(text(HEADER, sound)).workstations


def test_a_mistyped_end_swallows_no_other_stops(fit):
    slip = STOPS[5]._replace(end=STOPS[5].end + timedelta(365))
    result = fit(text(HEADER, [*STOPS[:5], slip, *STOPS[6:]]))
    w = result.workstations["Saw"]
    assert (w.failures, result.end) == (40, STOPS[-1].end)
    assert w.mttr == pytest.approx(np.mean([stop.hours for stop in STOPS[:5] + STOPS[6:]]))
    assert remarked(result, "unknown length", "row 7")


def test_a_workstation_that_left_service(fit, tmp_path):
    log = text(HEADER, STOPS + simulated(1, ["Drill"], count=20, mtbf=700))
    result, alone = fit(log, out=tmp_path / "out.csv"), fit(text(HEADER, STOPS)).workstations["Saw"]
    assert result.workstations["Saw"].mtbf == alone.mtbf
    assert result.workstations["Drill"].failures == 20
    assert remarked(result, "Saw: no stop in the last", "row 41", "left out")
    assert ",,it seems to have left service" in (tmp_path / "out.csv").read_text("utf-8")
    vouched = fit(log, end=result.end)
    assert vouched.workstations["Saw"].mtbf > 2 * alone.mtbf
    assert remarked(vouched, f"Without that life, mtbf would be {alone.mtbf:.4g}")


def test_a_long_last_life_counts_if_a_row_says_that_it_ran(fit):
    ran = ("Saw", STOPS[-1].end, STOPS[-1].end + timedelta(100), "Running")
    result = fit(text(HEADER, [*STOPS, ran]))
    assert result.workstations["Saw"].mtbf > 1.5 * fit(text(HEADER, STOPS)).workstations["Saw"].mtbf
    assert remarked(result, "Without that life")


def test_one_life_that_outweighs_the_rest(fit):
    result = fit(text(HEADER, STOPS[:20] + moved(STOPS[20:], 120)))
    assert remarked(result, "before row 22 outweighs the rest", "Without that life")


def test_a_lone_cut_at_an_odd_time_is_named(fit):
    piece = STOPS[9]._replace(start=STOPS[9].end + MINUTE, end=STOPS[9].end + 9 * MINUTE)
    assert piece.start.minute % 30 > 2
    assert remarked(fit(text(HEADER, [*STOPS, piece])), "row 42", "one stop in pieces")


def test_one_stop_that_outweighs_the_rest(fit):
    long = STOPS[19]._replace(end=STOPS[19].end + timedelta(20))
    result = fit(text(HEADER, [*STOPS[:19], long, *moved(STOPS[20:], 20)]))
    assert remarked(result, "in row 21 outweighs the rest")


def test_a_fitted_mean_far_from_the_logs(fit):
    lives = np.random.default_rng(0).uniform(50, 150, 60)
    lives[1::3] = 0.05  # it trips again just after each third repair
    assert remarked(fit(in_hours(lives, np.ones(60))), "do not follow a Weibull", "rows 3, 6, 9")


def test_a_failure_rate_that_drifts(fit):
    lives = np.random.default_rng(0).exponential(np.repeat([100, 20], 40))
    assert remarked(fit(in_hours(lives, np.ones(80))), "drifts", "up to row 41")
    assert not remarked(fit(in_hours(lives.reshape(2, 40).T.ravel(), np.ones(80))), "drifts")


def test_minutes_that_were_read_as_hours(fit):
    assert remarked(fit(in_hours(np.arange(1, 11), np.full(10, 45))), "runs for only 11%")


def test_availability_as_logged_and_as_fitted(fit):
    stops = simulated(0, count=200, due=50)
    w = fit(text(HEADER, stops)).workstations["Saw"]
    span = (stops[-1].end - stops[0].start) / timedelta(hours=1)
    assert w.availability_logged == pytest.approx(1 - sum(stop.hours for stop in stops) / span)
    life = stats.weibull_min(w.weibull_shape)
    life = stats.weibull_min(w.weibull_shape, scale=w.mtbf / life.mean())
    due = 50 + 3 / 60
    up = integrate.quad(life.sf, 0, due)[0]
    down = life.cdf(due) * w.mttr + life.sf(due) * w.pm_duration
    assert w.availability_fitted == pytest.approx(up / (up + down), rel=1e-6)
