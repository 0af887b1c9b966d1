from datetime import datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlqgp.production import InputError, files
from tests.production.files.conftest import plant_text, refusal

DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


@pytest.fixture
def spells(save):
    def read(calendar, start="start = 2026-03-02", horizon=48):  # a Monday
        text = plant_text(horizon=horizon, demand=0, end=f"[calendar]\n{start}\n{calendar}")
        return files.check(save(text, "plant.toml")).working_time

    return read


@pytest.mark.parametrize(
    "shifts",
    [
        '["06:00-14:00"]',
        '"6-14"',
        '["6:00 – 14:00"]',
        '["6 am to 2 pm"]',
        '["0600-1400"]',
        '["6.00-14.00"]',
        '["06:00-10:20", "10:20-14:00", "07:00-08:00"]',
        '["Mon-Fri 06:00-14:00"]',
        '["06:00-14:00 (Monday, Tuesday)"]',
        '["weekdays: 6-14"]',
        "[6, 14]",
        "[[6, 14]]",
        '[["06:00", "14:00"]]',
        "[{ from = 06:00:00, to = 14:00:00 }]",
        '[{ name = "Early", start = "06:00", end = 14, days = ["Sat-Tue"] }]',
    ],
)
def test_spellings_of_a_shift(spells, shifts):
    assert spells(f"shifts = {shifts}") == [[6, 14], [30, 38]]


@pytest.mark.parametrize(
    "closed",
    [
        '["Tue", "wednesday"]',
        '"Tue-Wed"',
        "[2026-03-03, 2026-03-04]",
        '["2026-03-03 to 2026-03-04"]',
        '["2026-03-03..2026-03-04"]',
        '["2026-03-03/2026-03-04"]',
        '["3 March 2026 - 4 March 2026"]',
        "[[2026-03-03, 2026-03-04]]",
        "[{ from = 2026-03-03, to = 2026-03-04 }]",
    ],
)
def test_spellings_of_closed_days(spells, closed):
    assert spells(f"closed = {closed}", horizon=96) == [[0, 24], [72, 96]]


def test_a_night_shift_belongs_to_the_day_it_begins(spells):
    assert spells('shifts = ["22:00-06:00"]\nclosed = ["Tue"]') == [[0, 6], [22, 30]]


def test_with_no_start_time_0_is_midnight(spells):
    assert spells('shifts = ["06:30-24:00"]', start="", horizon=31) == [[6.5, 24], [30.5, 31]]


@pytest.mark.parametrize(
    ("calendar", "words"),
    [
        ('shifts = ["06:00"]', ["shifts 1", "not a shift"]),
        ('shifts = ["6-14", "14-25"]', ["shifts 2", "not a time of day"]),
        ('shifts = ["06:00-06:00"]', ["00:00-24:00"]),
        ("shifts = []", ["shifts: the list is empty"]),
        ("shifts = [{ form = 6, to = 14 }]", ['mean "from"']),
        ('closed = ["Satruday"]', ["closed 1", 'mean "Saturday"']),
        ('closed = ["2026-02-30"]', ["not a date"]),
        ("closed = [6]", ["not a date"]),
        ("closed = [2026-03-03 12:00:00]", ["whole days"]),
        ("closed = [[2026-03-04, 2026-03-03]]", ["2026-03-03 is before 2026-03-04"]),
        ('closed = ["Mon-Sun"]', ["no working time"]),
        ('shift = "6-14"', ['mean "shifts"']),
    ],
)
def test_bad_calendars(spells, calendar, words):
    message = refusal(spells, calendar)
    assert all(word in message for word in ["plant.toml: calendar", *words]), message


def test_days_need_a_start(spells):
    assert "start = " in refusal(spells, 'closed = ["Sun"]', start="")


@pytest.mark.filterwarnings("ignore:.*never runs on")
@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    shifts=st.lists(
        st.tuples(
            st.integers(0, 23), st.integers(1, 23), st.sets(st.sampled_from(DAYS), min_size=1)
        ),
        min_size=1,
        max_size=4,
    ),
    closed=st.sets(st.sampled_from(DAYS), max_size=3),
    offset=st.integers(0, 167),
)
def test_against_marking_the_hours_one_by_one(tmp_path_factory, shifts, closed, offset):
    start = datetime(2026, 3, 2) + timedelta(hours=offset)
    worked = set()
    for hour in range(-24, 200):
        now = start + timedelta(hours=hour)
        for opens, length, days in shifts:
            if now.hour == opens and DAYS[now.weekday()] in days - closed:
                worked |= set(range(hour, hour + length)) & set(range(200))
    spans = [f"{','.join(days)} {opens}-{(opens + length) % 24}" for opens, length, days in shifts]
    path = tmp_path_factory.mktemp("calendar") / "plant.toml"
    calendar = f"[calendar]\nstart = {start}\nshifts = {spans}\nclosed = {list(closed)}"
    path.write_text(plant_text(horizon=200, demand=0, end=calendar))
    if not worked:
        with pytest.raises(InputError, match="no working time"):
            files.check(path)
        return
    opens = sorted(hour for hour in worked if hour - 1 not in worked)
    closes = sorted(hour + 1 for hour in worked if hour + 1 not in worked)
    assert files.check(path).working_time == [[*pair] for pair in zip(opens, closes, strict=True)]
