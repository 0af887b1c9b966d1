"""The cells that the report and the terminal both show."""

from decimal import Decimal

import numpy as np
import pytest

from jlqgp.production._commands.shifts import PlannedShift
from jlqgp.production.report._tables import sheet
from tests.production.plants import plant_from, stage


@pytest.fixture(scope="module")
def plant():
    line = stage("S", "rate = 10, mtbf = inf", fields="yield = 0.9")
    return plant_from(f"horizon = 8\ndemand = 1{line}")


def show_row(plant, opening, pieces, taken):
    """The opening stock, pieces, scrap, pieces taken and closing stock, as they are shown."""
    shift = PlannedShift(
        start=0,
        end=8,
        pieces=[pieces],
        stock=[opening + 0.9 * pieces - taken],
        start_at=[0],
        done_at=[8],
        quota=None,
        running_hours={"S1": 8},
        maintenance={},
        opening=[opening],
        scrap=[0.1 * pieces],
        taken=[taken],
    )
    (row,) = sheet(plant, shift)
    cells = [row.balance[0], row.quantity, *row.balance[1:]]
    return [Decimal(cell.replace(",", "")) for cell in cells]


def test_a_row_adds_up_as_it_is_shown(plant):
    random = np.random.default_rng(0)
    for exact in 10 ** random.uniform(-2, 5, (500, 3)) * (random.random((500, 3)) < 0.8):
        opening, pieces, scrap, taken, closing = show_row(plant, *exact.tolist())
        assert opening + pieces - scrap - taken == closing
        assert np.abs(np.array([opening, pieces, taken], float) - exact).max() < 1


def test_a_counted_stock_and_an_order_are_shown_as_they_are(plant):
    assert show_row(plant, 2350, 104.51, 2200) == [2350, 105, 11, 2200, 244]
