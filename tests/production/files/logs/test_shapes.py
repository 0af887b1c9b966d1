"""One history gives the same fit in whichever shape it is written."""

import math
from datetime import UTC, timedelta
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from jlqgp.production import files
from tests.production.files.conftest import plant_text, refusal

from .conftest import remarked
from .histories import (
    FIRST,
    HEADER,
    MINUTE,
    SECOND,
    changes,
    cut,
    samples,
    simulated,
    text,
    with_running,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = Path(__file__).with_name("samples")
STATES = {"failure": "Down", "maintenance": "Planned stop", "Running": "Running"}


def truth(stops, machine="Saw"):
    """The figures by SciPy, straight from the history."""
    own = [stop for stop in stops if stop.machine == machine]
    ends = [*(stop.start for stop in own[1:]), max(stop.end for stop in stops)]
    lives = np.array([(b - a.end) / timedelta(hours=1) for a, b in zip(own, ends, strict=True)])
    failed = np.array([stop.event == "failure" for stop in own[1:]] + [False])
    data = stats.CensoredData(lives[failed], right=lives[~failed & (lives > 0)])
    shape, _, scale = stats.weibull_min.fit(data, 2, floc=0, scale=lives.mean())
    repairs = [stop.hours for stop in own if stop.event == "failure"]
    return len(repairs), scale * math.gamma(1 + 1 / shape), shape, np.mean(repairs)


def figures(result, name="Saw"):
    w = result.workstations[name]
    return w.failures, w.mtbf, w.weibull_shape, w.mttr


def worded(rows, words):
    return [(*row[:-1], words[row[-1]]) for row in rows]


def at(*clocks):
    return lambda mark: f"{mark:%H:%M}" in clocks


def with_reasons(stops):
    for i, stop in enumerate(with_running(stops)):
        why = {"Running": "", "maintenance": "PM", "failure": ["Belt", "Motor", "Oil"][i % 3]}
        yield (*stop[:3], "Running" if stop.event == "Running" else "Stopped", why[stop.event])


def over_a_months_end(stops):
    """The same history so much later that one stop, and so one cut, lies on 1 February."""
    shift = FIRST.replace(month=2, day=1) - stops[1].start - 30 * MINUTE
    later = [stop._replace(start=stop.start + shift, end=stop.end + shift) for stop in stops]
    pieces = list(cut(later, lambda mark: f"{mark:%d %H:%M}" == "01 00:00", MINUTE))
    assert len(pieces) > len(stops)
    return text(HEADER, pieces)


def by_kind(stops):
    return {
        name: text(HEADER[:3], [stop[:3] for stop in stops if stop.event == event])
        for name, event in [("breakdowns.csv", "failure"), ("pm_2026.csv", "maintenance")]
    }


CHANGES = ["machine", "time", "state"]
# Each shape or habit gives the text of the log, or that of several files under their names.
SHAPES = {
    "stops": lambda s: text(HEADER, s),
    "other headers": lambda s: text(["Equipment no", "ProbStarted", "Prob Fixed", "Cause"], s),
    "minutes lost": lambda s: text(
        ["Asset name", "Down at", "Minutes lost", "Category"],
        [(x.machine, x.start, round(60 * x.hours), x.event) for x in s],
    ),
    "cut at midnight": lambda s: text(HEADER, cut(s, at("00:00"))),
    "cut at 23:59": lambda s: text(HEADER, cut(s, at("00:00"), MINUTE)),
    "cut at shifts": lambda s: text(HEADER, cut(s, at("06:00", "14:00", "22:00"), MINUTE, MINUTE)),
    "cut at odd shifts": lambda s: text(
        HEADER, cut(s, at("05:50", "13:50", "21:50"), 20 * SECOND, 45 * SECOND)
    ),
    "cut at months": over_a_months_end,
    "running too": lambda s: text(
        [*HEADER[:3], "status"], worded(with_running(s, slack=MINUTE), STATES)
    ),
    "running too, cut": lambda s: text(
        [*HEADER[:3], "Zustand"], worded(cut(with_running(s), at("00:00")), STATES)
    ),
    "states with minutes": lambda s: text(
        ["machine", "start", "minutes", "state"],
        [(x.machine, x.start, round(60 * x.hours), STATES[x.event]) for x in with_running(s)],
    ),
    "state and reason": lambda s: text([*HEADER[:3], "state", "reason"], with_reasons(s)),
    "changes": lambda s: text(CHANGES, worded(changes(s), STATES)),
    "changes, newest first": lambda s: text(
        CHANGES, sorted(changes(s, "Restarted"), key=lambda row: row[1], reverse=True)
    ),
    "planned or not": lambda s: text(
        [*HEADER[:3], "Planned?"], worded(s, {"failure": "N", "maintenance": "Y"})
    ),
    "in UTC": lambda s: text(
        HEADER, [(x.machine, *(t.replace(tzinfo=UTC) for t in x[1:3]), x.event) for x in s]
    ),
    "two files": by_kind,
    "a blank name": lambda s: text(HEADER, [*s, s[3]._replace(machine="")]),
    "a mistyped year": lambda s: text(
        HEADER, [*s, s[3]._replace(start=s[3].start.replace(2027), end=s[3].end.replace(2027))]
    ),
}


@pytest.fixture(scope="module", params=range(3))
def history(request):
    stops = simulated(request.param, ("Saw", "Drill"), due=80)
    return stops, truth(stops)


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_gives_the_same_fit(history, save, shape):
    stops, expected = history
    written = SHAPES[shape](stops)
    texts = written if isinstance(written, dict) else {"log.csv": written}
    result = files.fit([save(content, name) for name, content in texts.items()])
    assert figures(result) == pytest.approx(expected, rel=1e-3)


def test_names_from_two_columns_or_from_none(history, fit):
    stops, expected = history
    log = text(["Line", *HEADER], [(stop.machine, "Filler", *stop[1:]) for stop in stops])
    assert remarked(fit(log), '"Line"', '--column workstation="Line+machine"')
    result = fit(log, columns={"workstation": "Line+Machine"})
    assert figures(result, "Saw Filler") == pytest.approx(expected, rel=1e-3)
    alone = text(HEADER[1:], [stop[1:] for stop in stops if stop.machine == "Saw"])
    assert figures(fit(alone, name="Saw")) == pytest.approx(expected, rel=1e-3)
    assert list(fit(alone).workstations) == ["log"]


def test_samples_give_the_fit_or_say_that_they_are_too_far_apart(history, fit):
    stops, expected = history
    saw = [stop for stop in stops if stop.machine == "Saw"]
    result = fit(text(CHANGES, samples(saw, 15 * MINUTE)))
    assert figures(result) == pytest.approx(expected, rel=0.01)
    assert "every 15 min" in result.understood[0]
    assert not remarked(result, "samples")
    assert remarked(fit(text(CHANGES, samples(saw, 480 * MINUTE))), "between samples", "8 h apart")


@pytest.mark.parametrize("seed", range(3))
def test_shapes_that_hold_less_say_so(fit, seed):
    stops = simulated(seed, count=150, mtbf=9, mttr=0.3)
    count, mtbf, _, mttr = truth(stops)
    days = [(stop.machine, stop.start.date(), round(60 * stop.hours)) for stop in stops]
    result = fit(text(["machine", "date", "minutes"], days))
    # The log's two ends are each known only to a day.
    assert figures(result) == pytest.approx((count, mtbf, 1, mttr), abs=24 / count, rel=0.002)
    assert remarked(result, "cannot show wear")
    result = fit(text(HEADER[:2], [stop[:2] for stop in stops]))
    assert figures(result)[:2] == pytest.approx((count, mtbf + mttr), rel=0.01)
    assert figures(result)[3] is result.workstations["Saw"].availability_logged is None
    assert remarked(result, "no end or duration")


@pytest.mark.parametrize(
    ("file", "name", "expected", "words"),
    [
        ("split-at-midnight.csv", "Press", (14, 262.0, 2.60, 17.64), "12 rows joined"),
        ("mistyped-year.csv", "Drill", (30, 54.3, 1.77, 1.97), "all others: row 9"),
        ("retired-machine.csv", "Old saw", (20, 18.46, 1.73, 1.35), "left service"),
        ("state-log.csv", "Lathe", (12, 59.49, 1.72, 1.83), None),
        ("dates-only.csv", "Oven", (120, 11.2, 1, 0.308), "good only to a day"),
        ("one-machine.csv", "one-machine", (12, 41.21, 1.42, 2.17), None),
        ("state-changes.csv", "Saw", (12, 41.21, 1.42, 2.17), None),
        ("no-repair-time.csv", "Saw", (12, 43.34, 1.52, None), "no end or duration"),
        ("duration-over-a-day.xlsx", "Saw", (12, 41.21, 1.42, 4.17), "27 h in row 13"),
    ],
)
def test_logs_that_were_once_misread(file, name, expected, words):
    result = files.fit(SAMPLES / file)
    assert figures(result, name) == tuple(x and pytest.approx(x, rel=0.004) for x in expected)
    assert remarked(result, words) if words else not result.warnings


def test_rows_that_are_no_stops_mark_the_end_of_the_log(fit):
    log = (SAMPLES / "state-log.csv").read_text()
    assert fit(log).workstations["Lathe"].age == pytest.approx(150)
    assert fit(log, events={"running": "ignore"}).workstations["Lathe"].age == pytest.approx(150)
    drill = fit(log + "Drill,2026-01-05 00:01,2026-02-06 08:00,Running").workstations["Drill"]
    assert (drill.failures, drill.availability_logged) == (0, 1)
    assert drill.mtbf_low == pytest.approx(776 / math.log(20), rel=1e-3)


def test_a_row_that_is_ignored_need_not_be_readable(fit):
    stops = simulated(0)
    result = fit(text(HEADER, [*stops, ("Saw", "some day", "", "Setup")]))
    assert remarked(result, "cell B42", "are not used")
    assert fit(text(HEADER, [*stops, ("Saw", FIRST, 0, "Setup")])).end == stops[-1].end
    assert figures(result) == pytest.approx(truth(stops), rel=1e-3)


def test_rows_with_no_name(fit):
    result = files.fit(SAMPLES / "blank-name.csv")
    assert (result.rows, result.workstations["Saw"].failures) == (11, 11)
    assert remarked(result, "left out", "row 7")
    merged_cells = text(
        HEADER, [s._replace(machine="" if i else "Saw") for i, s in enumerate(simulated(0))]
    )
    assert "in 39 rows in all" in refusal(fit, merged_cells)
    assert fit(merged_cells, name="Saw").workstations["Saw"].failures == 40


def test_jams_in_quick_succession_are_not_taken_for_cuts(fit):
    rng = np.random.default_rng(0)
    minutes = np.cumsum(np.ceil(rng.exponential([20, 3], (1500, 2)))).reshape(-1, 2)
    assert (minutes[1:, 0] - minutes[:-1, 1] <= 2).sum() > 100
    rows = [("Saw", *(FIRST + m * MINUTE for m in pair)) for pair in minutes]
    assert fit(text(HEADER[:3], rows)).workstations["Saw"].failures == 1500


def test_a_stop_that_is_cut_at_closing_time(fit, save):
    plant = save('[calendar]\nshifts = "06:00-22:00"', "plant.toml")
    rows = []
    for day in (FIRST + timedelta(5 * i + i % 3) for i in range(8)):
        rows += [("Saw", day.replace(hour=20), day.replace(hour=21, minute=59))]
        rows += [("Saw", day + timedelta(hours=30), day + timedelta(hours=31))]
    assert remarked(fit(text(HEADER[:3], rows)), "at 06:00 after one that ended at 22:00")
    w = fit(text(HEADER[:3], rows), calendar=plant).workstations["Saw"]
    assert (w.failures, w.mttr) == (8, pytest.approx(3))


def test_minutes_lost_on_a_day_are_working_minutes(fit, save):
    plant = save('[calendar]\nshifts = "06:00-14:00"', "plant.toml")
    log = "date,minutes\n2026-01-05,30\n2026-01-06,0\n2026-01-07,30\n2026-01-07,90\n2026-01-09,30"
    result = fit(log, calendar=plant, name="Saw")
    assert figures(result) == pytest.approx((4, (4 * 8 - 2.5) / 3, 1, 0.75))
    assert remarked(result, "no time lost", "row 3")
    assert not remarked(result, "outside working time")


def test_a_stop_that_fills_days_is_one_stop(fit):
    days = [(5, 60), (10, 600), (11, 1440), (12, 1440), (13, 120), (20, 60)]
    log = text(["date", "minutes"], [(f"2026-01-{day:02}", minutes) for day, minutes in days])
    assert figures(fit(log, name="Saw")) == pytest.approx((3, (15 * 24 - 61) / 2, 1, 62 / 3))


def test_a_file_for_each_machine(save):
    stops = simulated(0, ("Saw", "Drill"))
    logs = [
        save(text(HEADER[1:], [stop[1:] for stop in stops if stop.machine == name]), f"{name}.csv")
        for name in ("Saw", "Drill")
    ]
    assert '--name "*"' in refusal(files.fit, logs)
    assert figures(files.fit(logs, name="*"), "Drill") == pytest.approx(
        truth(stops, "Drill"), rel=1e-3
    )


def test_time_that_no_row_accounts_for(fit):
    rows = [r._replace(end=r.start + (r.end - r.start) / 2) for r in with_running(simulated(0))]
    assert remarked(fit(text(HEADER, rows)), "account for only 50%", "--calendar")


def test_a_length_that_is_not_known_is_no_stop_that_goes_on(fit):
    result = fit("machine,start,duration\nSaw,0,1\nSaw,10,n/a\nSaw,20,n/a\nSaw,30,3\nSaw,40,n/a")
    assert figures(result) == (5, (9 + 7) / 2, 1, 2)
    assert remarked(result, "cell C3", '"n/a" cannot be read', "rows 3, 4, 6")


def test_files_whose_names_do_not_say_what_they_hold(save):
    stops = simulated(0, due=80)
    logs = [save(log, f"{i}.csv") for i, log in enumerate(by_kind(stops).values())]
    assert '--event "0.csv=___" --event "1.csv=___"' in refusal(files.fit, logs)
    logs[1].write_text(logs[1].read_text().replace("start", "Begun"))
    result = files.fit(logs, events={"1.csv": "maintenance"}, columns={"start": "Begun"})
    assert figures(result) == pytest.approx(truth(stops), rel=1e-3)


@pytest.mark.parametrize("shape", [s for s in SHAPES if s not in ("a blank name", "in UTC")])
def test_a_replay_reads_each_shape(save, shape):
    stops = simulated(1, count=12, due=80)
    top = plant_text(horizon=2000, end="[calendar]\nstart = 2026-01-05")
    written = SHAPES[shape](stops)
    texts = written if isinstance(written, dict) else {"log.csv": written}
    logs = [save(content, name) for name, content in texts.items()]
    found = files.read_events(logs, files.read_plant(save(top, "plant.toml")))
    assert found.duration.tolist() == pytest.approx([stop.hours for stop in stops], abs=0.04)
    assert found.status.tolist() == [1 + (stop.event == "maintenance") for stop in stops]


def test_a_file_for_each_month_raises_no_question(save):
    stops = simulated(0)
    logs = [
        save(
            text(HEADER[:3], [stop[:3] for stop in stops if stop.start.month == month]),
            f"{month}.csv",
        )
        for month in {stop.start.month for stop in stops}
    ]
    assert figures(files.fit(logs)) == pytest.approx(truth(stops), rel=1e-3)


@pytest.mark.parametrize("life", [10, 40, 120, 400])
@pytest.mark.parametrize("count", [60, 2000])
def test_jams_that_come_within_seconds_stay_apart(fit, life, count):
    for seed in range(5):
        spans = 2 + np.random.default_rng(seed).exponential([life, 90], (count, 2)).round()
        rows = [
            ("Saw", *(FIRST + s * SECOND for s in pair)) for pair in spans.cumsum().reshape(-1, 2)
        ]
        assert fit(text(HEADER[:3], rows)).workstations["Saw"].failures == count


@pytest.mark.parametrize(
    ("header", "row", "options"),
    [
        ("Year,Month,Day,Hour,Minute", "{0.year},{0.month},{0.day},{0.hour},{0.minute}", {}),
        ("Day,Month,Year,Time", "{0.day},{0:%b},{0.year},{0:%H:%M}", {}),
        ("J,M,T,Uhr", "{0.year},{0.month},{0.day},{0:%H:%M}", {"columns": {"start": "J+M+T+Uhr"}}),
        ("start", "{1:.0f}", {}),
        ("start", "{1:.3f}", {}),
        ("start", "{1:.0f}000", {}),
        ("start", "{1:.0f}000000000", {}),
        ("Year,Month,Date,Time", "{0.year},{0:%B},{0.day},{0:%H:%M}", {}),
    ],
)
def test_starts_in_parts_and_in_unix_time(history, fit, header, row, options):
    stops, expected = history
    rows = [
        (
            s.machine,
            row.format(s.start, s.start.replace(tzinfo=UTC).timestamp()),
            round(3.6e6 * s.hours),
            s.event,
        )
        for s in stops
    ]
    result = fit(text(["machine", header, "duration (ms)", "event"], rows), **options)
    assert figures(result) == pytest.approx(expected, rel=1e-3)
    assert result.start.replace(tzinfo=None) == min(stop.start for stop in stops)


@pytest.mark.parametrize("header", ["Week,Month,Day", "Yr,Mo,Day", "Week,Month,Date"])
def test_a_day_of_the_month_is_not_taken_for_the_start(fit, header):
    log = f"{header},Machine,Minutes\n10,3,5,Saw,40\n14,4,1,Saw,20"
    assert '"start=___"' in refusal(fit, log)


@pytest.mark.parametrize(
    "leftover", ["#N/A,,,", ",#REF!,#REF!,#REF!", ",,,0", ",00:00,,0", "0,,,", ",1900-01-00,0,0.00"]
)
def test_a_leftover_formula_is_no_row(fit, leftover):
    log = (SAMPLES / "leftover-formula.csv").read_text().replace("#N/A,,,", leftover)
    assert figures(fit(log), "Oven")[::3] == pytest.approx((14, 0.4))


@pytest.mark.parametrize(
    ("file", "options", "failures", "mttr"),
    [
        (
            "two-flags.csv",
            {
                "name": "K",
                "columns": {"event": "Tripped"},
                "events": {"TRUE": "failure", "FALSE": "running"},
            },
            12,
            2,
        ),
        ("fast-jams.csv", {}, 120, 0.0338),
        ("stop-outside-shift.csv", {"calendar": SAMPLES / "day-shift.toml"}, 10, 0.5),
        ("summary-and-events.xlsx", {"sheet": "stop_events"}, 24, 0.1),
        ("split-date.csv", {}, 14, 0.5),
        ("go-stop.csv", {"columns": {"event": "Mode"}, "events": {"PLAY": "running"}}, 12, 0.5),
        (
            "loss-reasons.csv",
            {"events": {"Fully*": "running", "Reduced Speed": "running"}},
            12,
            0.5,
        ),
        ("piece-count.csv", {"columns": {"start": "ts"}}, 8, 1 / 6),
        ("unix-times.csv", {"events": {"performance_loss": "running"}}, 12, 0.25),
        ("cell-repeats-header.csv", {"columns": {"workstation": "none"}}, 14, 0.5),
    ],
)
def test_exports_of_real_systems(file, options, failures, mttr):
    (found,) = files.fit(SAMPLES / file, **options).workstations.values()
    assert (found.failures, found.mttr) == (failures, pytest.approx(mttr, rel=1e-3))
