"""Habits of maintenance systems, each beside the plain export of the same stops."""

from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

from jlqgp import production
from tests.production.files.conftest import plant_text

RANDOM = np.random.default_rng(0)
MINUTES = np.cumsum(RANDOM.integers([1000, 30], [9000, 400], (40, 2))).reshape(-1, 2).tolist()
STOPS = [[datetime(2025, 1, 13) + timedelta(minutes=m) for m in stop] for stop in MINUTES]

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def table(tmp_path):
    def table(header, row, stops=STOPS, name="log.csv"):
        lines = (row.format(a=a, b=b, minutes=(b - a).seconds // 60) for a, b in stops)
        (tmp_path / name).write_text("\n".join([header, *lines]))
        return tmp_path / name

    return table


def figures(log, **options):
    (found,) = production.fit(log, **options).workstations.values()
    return pytest.approx([found.mtbf, found.weibull_shape, found.mttr])


def test_dates_and_times_of_day_in_columns_of_their_own(table):
    plain = figures(table("Machine,Start,End", "Saw,{a},{b}"))
    header = "Equipment,Malfunct. start,Malfunction start time,Malfunct. end,Malfunction end time"
    assert figures(table(header, "Saw,{a:%F,%T},{b:%F,%T}")).expected == plain


def test_a_header_that_says_utc(table, tmp_path):
    plant = tmp_path / "plant.toml"
    plant.write_text('[calendar]\nzone = "America/Chicago"\nshifts = ["06:00-22:00"]')
    written = figures(table("Machine,Start,End", "Saw,{a}Z,{b}Z"), calendar=plant)
    assert (
        figures(table("Machine,Start (UTC),End (UTC)", "Saw,{a},{b}"), calendar=plant).expected
        == written
    )
    assert figures(table("Machine,Start,End", "Saw,{a},{b}"), calendar=plant).expected != written
    with pytest.warns(UserWarning, match="end outside working time"):
        production.fit(table("Machine,Start,Minutes", "Saw,{a},{minutes}"), calendar=plant)


def test_an_alarm_that_is_on_is_a_failure(table):
    plain = figures(table("Machine,Start,End", "Saw,{a},{b}"))
    assert figures(table("Machine,Timestamp,Alarm", "Saw,{a},ON\nSaw,{b},OFF")).expected == plain


def test_maintenance_that_was_logged_for_less_time(table):
    failures = table("Machine,Start,End", "Saw,{a},{b}", STOPS[::2], "breakdowns.csv")
    for first, doubted in [(1, False), (25, True)]:
        done = table("Machine,Start,End", "Saw,{a},{b}", STOPS[first::2], "pm.csv")
        warnings = production.fit([failures, done]).warnings
        assert any("no maintenance in the first" in text for text in warnings) == doubted


@pytest.mark.parametrize(
    ("header", "row", "message"),
    [
        (
            "Machine,REPORTDATE,ACTSTART,ACTFINISH",
            "Saw,{a},{a},{b}",
            '"ACTSTART" holds dates with times.*"start=___" --column "end=___"',
        ),
        (
            "Timestamp,Saw,Drill",
            "{a},Down,Running\n{b},Running,Down",
            '"Drill" holds "Running".*"event=___"',
        ),
        ("Plant,Exported by,Ann Lee,Line A", "Bo Kim,Saw,{a},{b}", "no row looks like a header"),
    ],
)
def test_what_is_asked(table, header, row, message):
    with pytest.raises(production.InputError, match=message) as caught:
        production.fit(table(header, row))
    assert "Ann Lee" not in str(caught.value)


def test_a_percentage_is_no_duration(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Machine", "Start", "Downtime"])
    book.active.append(["Saw", STOPS[0][0], 0.25])
    book.active["C2"].number_format = "0.0%"
    book.save(tmp_path / "log.xlsx")
    with pytest.raises(production.InputError, match=r"cell C2.*is a percentage"):
        production.fit(tmp_path / "log.xlsx")


def test_a_replay_reads_a_stop_that_ends_after_the_clocks_go_back(save):
    calendar = '[calendar]\nstart = 2026-10-25\nzone = "Europe/Berlin"'
    plant = production.read_plant(save(plant_text(end=calendar), "plant.toml"))
    log = save("machine,start,end,event\nSaw,2026-10-25 02:45,2026-10-25 02:15,failure")
    stops = production.read_events(log, plant)
    assert (stops.time.tolist(), stops.duration.tolist()) == ([2.75], [0.5])


def test_a_shift_that_ends_at_midnight_is_no_time_with_an_offset(table):
    plain = figures(table("Machine,Start,End", "Saw,{a},{b}"))
    assert figures(table("Machine,Start,End,Shift", "Saw,{a},{b},16:00-24:00")).expected == plain
    with pytest.raises(production.InputError, match=r"cell B2.*is not a date"):
        production.fit(table("Machine,Start,End", "Saw,{a}+25:00,{b}"))


def test_a_span_in_one_cell_is_no_time_with_an_offset(table):
    mornings = [(a.replace(hour=8), a.replace(hour=9)) for a, _ in STOPS]
    log = table("Machine,Date,Time,Minutes", "Saw,{a:%F,%R}-{b:%R},{minutes}", mornings)
    with pytest.raises(production.InputError, match=r"cell C\d+.*a span of time"):
        production.fit(log)
    plain = figures(table("Machine,Start,End", "Saw,{a},{b}"))
    for offset in ("-03:30", "-12:00", "+05:45"):
        log = table("Machine,Date,Time,Minutes", f"Saw,{{a:%F,%R}}{offset},{{minutes}}")
        assert figures(log).expected == plain
