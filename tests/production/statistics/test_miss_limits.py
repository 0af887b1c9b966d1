"""The chances of a miss that a service level allows."""

import numpy as np
import pytest

from jlqgp.production._statistics.estimates import Tally
from jlqgp.production._statistics.miss_limits import MissLimits

PATHS = 10_000


def tally_misses(together, *orders):
    zeros = np.zeros(PATHS)
    columns = {"cost": zeros, "output": zeros, "counted_miss": np.arange(PATHS) < together * PATHS}
    trial = Tally(1)
    trial.add([columns], [PATHS * np.array(orders)])
    return trial


def test_an_order_cannot_hide_behind_one_that_is_often_late():
    limits = MissLimits(together=0.45, alone=(0.05, 0.45, 0.05))
    hidden = tally_misses(0.4, 0.4, 0.3)
    assert not limits.admit(hidden, 0)
    assert limits.measure_excess(hidden, 0) == pytest.approx(5)
    assert limits.admit(tally_misses(0.4, 0.4, 0.04), 0)


def test_an_order_that_is_always_late_does_not_hide_that_there_is_stock_to_spare():
    limits = MissLimits(together=0.05, alone=(0.05, 1.0, 0.05))
    assert limits.measure_excess(tally_misses(0.01, 1, 0.01), 0) < -0.7
