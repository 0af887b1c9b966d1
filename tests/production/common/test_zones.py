"""Hours are elapsed time, and shifts follow the clock of the calendar's zone."""

import pickle
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from jlqgp.production import files
from jlqgp.production._common.when import deadline, when
from jlqgp.production.files.text._dates import plan_time
from tests.production.files.conftest import plant_text, refusal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BERLIN = 'zone = "Europe/Berlin"\nshifts = "06:00-14:00"'


@pytest.fixture
def plant(save):
    def read(calendar, top="", horizon=100):
        text = plant_text(top, horizon=horizon, end=f"[calendar]\n{calendar}")
        return files.read_plant(save(text, "plant.toml"))

    return read


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Lord_Howe", "America/Havana"])
def test_shifts_against_reading_the_clock_every_half_hour(plant, zone):
    calendar = f'start = 2026-03-01\nzone = "{zone}"\nshifts = ["Mon-Sat 22-6", "Sun 12-18"]'
    found = plant(calendar, horizon=6000).calendar
    spells = list(zip(found.opens.tolist(), found.closes.tolist(), strict=True))
    start, worked = datetime(2026, 3, 1, tzinfo=ZoneInfo(zone)).astimezone(UTC), []
    for half in range(12000):
        clock = (start + timedelta(hours=half / 2)).astimezone(ZoneInfo(zone))
        day, hour = clock.weekday(), clock.hour
        if (hour >= 22 and day != 6) or (hour < 6 and day != 0) or (day == 6 and 12 <= hour < 18):
            worked.append(half)
    assert [half for a, b in spells for half in range(int(2 * a), int(2 * b))] == worked


@pytest.mark.parametrize("time", ["06:00+02:00", "04:00Z", "06:00"])
def test_an_event_at_the_start_of_a_shift_after_the_clocks_change(plant, save, time):
    line = plant(f"start = 2026-03-28\n{BERLIN}")
    stops = files.read_events(save(f"time,machine,event,hours\n2026-03-30 {time},Saw,pm,1"), line)
    assert stops.time[0] == line.calendar.opens[2] == 53


def test_dates_are_written_and_read_on_the_same_clock(plant, save):
    save("due,quantity\n2026-03-29,5", "orders.csv")
    line = plant(f"start = 2026-03-27T23:00:00Z\n{BERLIN}", 'orders = "orders.csv"')
    start = pickle.loads(pickle.dumps(line.start))
    assert hash(start) == hash(line.start)
    assert (when(53, start), deadline(47, start)) == (
        "Mon 2026-03-30 06:00",
        "Sun 2026-03-29 24:00",
    )
    assert plan_time("2026-03-29", start, end_of_day=True) == line.demand.due[0] == 47


@pytest.mark.parametrize("calendar", ['start = 2026-01-05T00:00:00+01:00\nshifts = "6-14"', BERLIN])
@pytest.mark.parametrize("times", ["13:00+01:00,15:00+01:00", "12:00Z,14:00Z", "13:00,15:00"])
def test_a_stop_is_as_long_in_whichever_zone_it_is_written(save, calendar, times):
    log = save("start,end\n2026-01-07 {},2026-01-07 {}".format(*times.split(",")))
    result = files.fit(log, calendar=save(f"[calendar]\n{calendar}", "plant.toml"))
    assert result.workstations["table"].mttr == 1


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("03-29 01:00", "03-29 04:00", 2),
        ("10-25 01:00", "10-25 04:00", 4),
        ("10-25 02:45", "10-25 02:15", 0.5),
    ],
)
def test_a_log_with_no_zone_is_on_the_calendars_clock(save, start, end, hours):
    calendar = save('[calendar]\nzone = "europe/berlin"', "plant.toml")
    result = files.fit(save(f"start,end\n2026-{start},2026-{end}"), calendar=calendar)
    assert result.workstations["table"].mttr == hours
    assert result.end == datetime.fromisoformat(f"2026-{end}")


def test_a_fixed_offset_is_told_that_it_misses_summer_time(plant, save):
    line = plant("start = 2026-03-28T00:00:00+01:00")
    with pytest.warns(UserWarning, match='zone = "Europe/Berlin"'):
        files.read_events(save("time,machine,event,hours\n2026-03-30 06:00+02:00,Saw,pm,1"), line)


def test_a_zone_that_is_not_known(plant):
    assert 'Did you mean "Europe/Berlin"' in refusal(plant, 'zone = "Berlin"')
    assert "calendar: zone" in refusal(plant, "zone = 1")
