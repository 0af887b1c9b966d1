from datetime import datetime

import pytest

from jlqgp.production._common.when import both_ways, date_at, when

START = datetime(2026, 3, 2, 6)


@pytest.mark.parametrize("error", [-1e-9, 0, 1e-9])
def test_rounding_error_never_moves_a_time(error):
    assert date_at(18 + error, START) == datetime(2026, 3, 3)
    assert when(18 + error, START) == "Tue 2026-03-03 00:00"
    assert both_ways(18 + error, START) == "Tue 2026-03-03 00:00 (hour 18)"


def test_the_nearest_minute_is_that_of_the_clock():
    assert when(20 / 3600, START.replace(second=20)) == "Mon 2026-03-02 06:01"


def test_a_time_that_has_no_date():
    assert when(1500.5, None) == both_ways(1500.5, None) == "hour 1,500.5"
    assert when(-1e14, START) == both_ways(-1e14, START) == "hour -1e+14"
