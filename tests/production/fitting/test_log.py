"""How the rows of a downtime log become lives and repairs."""

import math

import pytest

from jlqgp.production import files
from tests.production.files.conftest import EXAMPLES, plant_text, refusal
from tests.production.files.logs.conftest import remarked

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEADER = "workstation,start,end,event\n"
# Lives: 18 h to a failure, 7 h to maintenance, 29 h to a failure. Repairs: 2, 3 and 4 h.
LOG = HEADER + "A,10,12,failure\nA,30,33,failure\nA,40,41,maintenance\nA,70,74,failure\n"


def estimates(result, name="A"):
    w = result.workstations[name]
    return w.failures, w.running_hours, w.mtbf, w.mttr


def test_maintenance_and_the_logs_end_censor_a_life(fit):
    result = fit(LOG)
    assert estimates(result) == (3, 54, 27, 3)
    assert (result.workstations["A"].weibull_shape, result.workstations["A"].pm_duration) == (1, 1)
    assert remarked(result, "A: too few failures", "--pool")
    assert estimates(fit(LOG + "B,79,80,failure")) == estimates(fit(LOG, end=80)) == (3, 60, 30, 3)
    assert fit(LOG, end=80).workstations["A"].age == 6


def test_the_first_life_counts_only_from_a_known_start(fit):
    assert estimates(fit(LOG, start=2)) == (3, 62, 62 / 3, 3)


def test_repeated_and_overlapping_work_orders_are_merged(fit):
    rows = ["A,70,72,failure", "A,10,12,failure", "A,30,33,failure", "A,40,41,pm", "A,31,32,pm"]
    rows += ["a,10,12,failure", "A,71,73,failure", "A,73,74,failure", "A,30,,failure"]
    result = fit(HEADER + "\n".join(rows))
    assert estimates(result) == (3, 54, 27, 3)
    assert remarked(result, "5 stops merged", "rows 6, 7, 8, 9, 10")
    assert remarked(result, '"A" and "a"')


def test_names_that_are_nearly_the_same(fit):
    assert estimates(fit(LOG.replace("A,30", "A.,30"))) == (3, 54, 27, 3)
    result = fit(HEADER + "Saw 1,1,2,pm\nSaw-01,3,4,pm\n1.12,5,6,pm\n11.2,7,8,pm")
    assert len(result.workstations) == 4
    assert remarked(result, 'different workstations: "Saw 1" and "Saw-01". If')


def test_a_stop_with_no_end_is_still_going_on(fit):
    result = fit(LOG + "A,80,,failure\nB,85,86,failure")
    assert estimates(result) == (4, 60, 20, (9 + 6) / 3)
    assert remarked(result, "still going on: row 6")


def test_a_work_order_left_open_does_not_swallow_later_ones(fit):
    result = fit(LOG.replace("30,33", "30,open"))
    assert estimates(result) == (3, 47, 23.5, 3)
    assert remarked(result, "unknown length", "row 3")


def test_no_failure_gives_a_lower_bound(fit):
    result = fit(LOG + "B,13,14,pm")
    w = result.workstations["B"]
    assert (w.mtbf, w.mtbf_high, w.weibull_shape, w.mttr) == (None, None, None, None)
    assert math.exp(-60 / w.mtbf_low) == pytest.approx(0.05)  # the chance of seeing no failure
    assert remarked(result, "B: no failure", "lower bound")


def test_lives_that_are_all_alike_give_no_shape(fit):
    result = fit(HEADER + "".join(f"A,{10 * i},{10 * i + 1},failure\n" for i in range(20)))
    w = result.workstations["A"]
    assert (w.mtbf, w.weibull_shape, w.mttr, w.repair_cv) == (9, 1, 1, 0)
    assert remarked(result, "too alike")


def test_pools(fit):
    text = LOG + "A2,50,51,failure\nA2,57,58,failure\nB,0,1,failure\nB,3,4,failure"
    for pools in (["A, a2"], ["a*"], [["A", "A2"]]):
        result = fit(text, pools=pools)
        assert estimates(result) == (3, 54, (54 + 22) / 3, 11 / 5)
        assert estimates(result, "A2") == (2, 22, (54 + 22) / 3, 11 / 5)
        assert (result.workstations["A"].pool, result.workstations["B"].pool) == (
            ("A", "A2"),
            ("B",),
        )
    assert "two pools" in refusal(fit, text, pools=["*", "B"])
    assert 'no workstation "c"' in refusal(fit, text, pools=["A,C"])


def test_the_logs_own_words(fit):
    text = LOG.replace("failure", "Jam") + "A,50,60,Setup"
    assert '--event "Jam=___"' in refusal(fit, text)
    result = fit(text, events={"jam": "failure", "setup": "ignore"})
    assert estimates(result) == (3, 54, 27, 3)
    assert remarked(result, "1 row ignored: row 6")


def test_with_no_event_column_every_stop_is_a_failure(fit):
    result = fit(LOG.replace("event", "Team"))
    assert estimates(result) == (4, 54, 18, 2.5)
    assert remarked(result, '"maintenance" (1)', '--column event="Team"')


def test_only_working_time_counts_under_a_calendar(fit, save):
    plant = save('[calendar]\nstart = 2026-06-01\nshifts = "Mon-Fri 6-14"', "plant.toml")
    text = HEADER + "A,2026-03-05 07:00,2026-03-05 08:00,failure\n"  # a Thursday
    text += "A,2026-03-06 13:00,2026-03-09 08:00,failure\n"
    assert estimates(fit(text)) == (2, 29, 29, (1 + 67) / 2)
    assert estimates(fit(text, calendar=plant)) == (2, 13, 13, (1 + 3) / 2)
    assert remarked(fit(text + "B,2026-03-07 07:00,,failure", calendar=plant), "outside", "row 4")
    assert "no [calendar]" in refusal(fit, text, calendar=save("horizon = 1", "other.toml"))


def test_a_log_that_looks_like_shift_work_is_remarked_on():
    log, plant = EXAMPLES / "five-stage-log.csv", EXAMPLES / "five-stage.toml"
    assert remarked(files.fit(log), "--calendar")
    assert not remarked(files.fit(log, calendar=plant), "alendar")


def test_time_zones_give_the_true_length(fit):
    text = HEADER + "A,2026-03-29T01:00+01:00,2026-03-29T04:00+02:00,failure"
    assert fit(text).workstations["A"].mttr == 2


def test_a_stop_over_midnight_with_one_date(fit):
    result = fit("Date,Machine,From,To\n2026-03-02,A,23:00,01:30")
    assert result.workstations["A"].mttr == 2.5
    assert remarked(result, "next day: row 2")


def test_durations_with_no_unit_in_a_dated_log(fit):
    text = "workstation,start,duration\nA,2026-03-02 08:00,90"
    assert remarked(fit(text), "cell C2", "read as hours")
    result = fit(text, columns={"duration": "duration (min)"})
    assert result.workstations["A"].mttr == 1.5
    assert not remarked(result, "read as hours")


def test_numbers_that_may_be_hours_or_days(fit):
    text = HEADER + "A,46083.25,46083.5,failure"
    assert "--dates serial" in refusal(fit, text)
    assert fit(text, dates="serial").workstations["A"].mttr == 6
    assert fit(text, dates="hours").workstations["A"].mttr == 0.25


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (HEADER, {}, ["no stops"]),
        (LOG + "A,90,89,failure", {}, ["row 6", "before it starts"]),
        (LOG + "A,2026-03-02 08:00,,failure", {}, ["row 6", "Write all times alike"]),
        (LOG + "A,inf,,failure", {}, ["cell B6"]),
        (LOG + "A,1e7,,failure", {}, ["limit", "rows 2, 6"]),
        (HEADER + "A,772438400,772442000,failure", {}, ["cell B2", "too large for hours"]),
        (LOG, {"start": 11}, ["row 2", "before --start"]),
        (LOG, {"end": 73}, ["row 5", "past --end"]),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_bad_logs(fit, text, options, words):
    message = refusal(fit, text, **options)
    assert all(word in message for word in ["log.csv", *words]), message


def test_a_plant_file_takes_in_the_result(fit, save, tmp_path):
    fit(LOG.replace("A,", "-007,") + "B,13,14,pm", out=tmp_path / "fitted.csv")
    end = '[[stage.workstation]]\nname = "B"\nrate = 1'
    text = plant_text('workstations = "fitted.csv"', name='"-007"', mtbf=None, mttr=None, end=end)
    w = files.read_plant(save(text, "plant.toml")).workstations
    assert w.mtbf.tolist() == pytest.approx([27, 60 / math.log(20)], rel=1e-5)
    assert (w.mttr.tolist(), w.age.tolist()) == ([3, 3], [0, 60])
    assert "mtbf is a lower bound" in (tmp_path / "fitted.csv").read_text("utf-8")


def test_the_result_never_replaces_the_log(fit, tmp_path):
    assert "already uses that file, as its input" in refusal(fit, LOG, out=tmp_path / "log.csv")
    assert (tmp_path / "log.csv").read_text() == LOG
    assert "plant.csv" in refusal(fit, LOG, out=tmp_path / "plant.toml")
