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


def make_shift(opening, pieces, taken):
    return PlannedShift(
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


def show_row(plant, opening, pieces, taken, before=None):
    """The opening stock, pieces, scrap, pieces taken and closing stock, as they are shown."""
    (row,) = sheet(plant, make_shift(opening, pieces, taken), before)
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


def test_a_sheet_opens_with_the_stock_that_the_one_before_closes_with(plant):
    random = np.random.default_rng(0)
    for *first, made, due in random.uniform(10, 500, (500, 5)).tolist():
        before = make_shift(*first)
        row = show_row(plant, before.stock[0], made, round(due), before)
        opening, pieces, scrap, taken, closing = row
        assert opening == show_row(plant, *first)[-1]
        assert (opening + pieces - scrap - taken, taken) == (closing, round(due))
        assert abs(float(closing) - (before.stock[0] + 0.9 * made - round(due))) < 1.5


def test_what_leaves_between_two_shifts_is_not_carried_over(plant):
    assert show_row(plant, 40, 100, 0, before=make_shift(0, 100, 0))[0] == 40
