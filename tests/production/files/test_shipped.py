"""The orders that a status says have shipped."""

import warnings

import equinox as eqx
import pytest

from jlqgp import production
from tests.production.plants import plant_from, stage, stops_from

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ORDERS = '[{ name = "A", due = 20, quantity = 150 }, { name = "B", due = 40, quantity = 100 }]'


@pytest.fixture(scope="module")
def plant():
    return plant_from(f"horizon = 60\norder = {ORDERS}" + stage("S", "rate = 10, mtbf = inf"))


@pytest.fixture
def read(plant, tmp_path):
    def read(text):
        (tmp_path / "now.toml").write_text(text)
        return production.read_status(tmp_path / "now.toml", plant)

    return read


@pytest.mark.parametrize(
    ("line", "names"), [("[]", ()), ('["b", "A"]', ("B", "A")), ('"A"', ("A",))]
)
def test_the_list_is_read_and_written(plant, read, tmp_path, line, names):
    state = read(f"time = 20\nstock = 5\nshipped = {line}")
    assert state.shipped == names
    production.write_status(tmp_path / "again.toml", plant, state)
    assert "format = 2" in (tmp_path / "again.toml").read_text()
    assert eqx.tree_equal(production.read_status(tmp_path / "again.toml", plant), state)


def test_what_is_assumed_is_said(read):
    assert read("time = 19\nstock = 160").shipped is None
    with pytest.warns(UserWarning, match="A fell due by then, and is taken to have shipped"):
        read("time = 20\nstock = 160")
    with pytest.warns(UserWarning, match="all of A is taken to be owed, on top of the 30 pieces"):
        read("time = 25\nstock = -30\nshipped = []")


def test_an_unknown_order_is_refused(read):
    with pytest.raises(production.InputError, match=r'now\.toml: shipped: .* no order "C"'):
        read('time = 20\nstock = 0\nshipped = ["C"]')


def test_an_order_of_several_rows_is_never_half_shipped_in_silence(tmp_path):
    def read(rows, shipped):
        (tmp_path / "book.csv").write_text(f"Order,Position,Due,Qty\n{rows}")
        text = 'horizon = 60\norders = "book.csv"' + stage("S", "rate = 10, mtbf = inf")
        (tmp_path / "plant.toml").write_text(text)
        (tmp_path / "now.toml").write_text(f"time = 30\nstock = 0\nshipped = {shipped}")
        with warnings.catch_warnings(action="ignore"):
            plant = production.read_plant(tmp_path / "plant.toml")
        return production.read_status(tmp_path / "now.toml", plant).shipped

    with pytest.warns(UserWarning, match=r"so A \(2\) is taken to be owed still"):
        read("A,,20,5\nA,,20,7", ["A"])
    assert read("A,,20,5\nA,,20,7", ["A", "A (2)"]) == ("A", "A (2)")
    assert read("A,,20,5\nA,,40,7", ["A"]) == ("A",)
    with pytest.raises(production.InputError, match='has the lines "A/10", "A/20"'):
        read("A,10,20,5\nA,20,20,7", ["A"])
    assert read("1001,,20,5", [1001]) == ("1001",)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("status", "late", "left"),
    [
        ('time = 0\nshipped = ["B"]', [], 600 - 150),
        ("time = 20\nshipped = []", ["A", "B"], 400 - 250),
        ('time = 20\nshipped = ["A"]', [], 400 - 100),
        ('time = 35\nshipped = ["B"]', ["A"], 250 - 150),
    ],
)
def test_a_run_ships_just_the_orders_that_are_not_listed(plant, read, status, late, left):
    start = read(f"stock = 0\n{status}")
    result = production.replay(
        plant, stops_from("59.5,S1,failure,0.5", plant), "flat-out", start=start
    )
    assert (result.late_orders, result.final_surplus) == (late, [pytest.approx(left - 5)])
    assert result.state.shipped == ("A", "B")


def test_the_rest_of_an_order_that_is_not_yet_due_does_not_jump_the_queue_in_silence(read):
    with pytest.warns(UserWarning, match="the rest of B, which is not yet due, take that off"):
        read('time = 10\nstock = -60\nshipped = ["B"]')
    assert read('time = 25\nstock = -60\nshipped = ["A"]').shipped == ("A",)


@pytest.mark.slow
@pytest.mark.parametrize(("time", "stock", "late"), [(10, 50, []), (41, 150, ["B"])])
def test_an_order_that_has_left_in_part_keeps_its_place_in_the_queue(tmp_path, time, stock, late):
    """A has just enough, so it is late if the rest of B goes first."""
    (tmp_path / "book.csv").write_text("Order,Due,Qty,Shipped qty\nA,20,150,0\nB,40,100,40")
    text = 'horizon = 60\norders = "book.csv"' + stage("S", "rate = 10, mtbf = inf")
    (tmp_path / "plant.toml").write_text(text)
    (tmp_path / "now.toml").write_text(f"time = {time}\nstock = {stock}\nshipped = []")
    plant = production.read_plant(tmp_path / "plant.toml")
    start = production.read_status(tmp_path / "now.toml", plant)
    stops = stops_from("59.5,S1,failure,0.5", plant)
    result = production.replay(plant, stops, "flat-out", start=start)
    assert result.late_orders == late
    assert result.final_surplus == [pytest.approx(stock + 10 * (59.5 - time) - 150 - 60)]
