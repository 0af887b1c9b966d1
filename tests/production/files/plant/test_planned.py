"""The order book, planned stops, extra shifts, end stocks and kinds of failure in a plant file."""

from datetime import date, datetime

import openpyxl
import pytest

from jlqgp import production
from jlqgp.cli import main
from tests.production.plants import FAULTS

CELL = (FAULTS / "cell.toml").read_text().partition("[[order]]")[0]
BOOK = 'orders = "orders.csv"\n' + CELL

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def check(tmp_path):
    def check(text=BOOK, book="due,quantity\n2027-01-05,1\n"):
        (tmp_path / "plant.toml").write_text(text)
        (tmp_path / "orders.csv").write_text(book)
        return production.check(tmp_path / "plant.toml")

    return check


def orders(result):
    return [tuple(order.values()) for order in result.orders]


def test_an_export_is_read_as_it_is(check):
    book = """Open orders, printed on 4 January
Sales Order;Line;Customer;Delivery Date;Order Qty;Shipped Qty;Penalty (EUR);Status
SO-7;10;Acme;08.01.2027;1.500;500;2.000,50;Open
SO-5;10;Acme;30.12.2026;80;0;;Open
SO-6;20;Bolt;08.01.2027;200;0;;Open
SO-4;10;Bolt;28.12.2026;40;;;Open
SO-8;10;Bolt;21.01.2027;300;0;;Open
SO-9;10;Bolt;05.01.2027;300;0;;Cancelled
SO-3;10;Bolt;05.01.2027;300;300;;Open
"""
    result = check(BOOK + '[[order]]\nname = "typed"\ndue = 2027-01-08\nquantity = 5', book)
    assert orders(result) == [
        ("SO-4/10", 0, 40, 0),
        ("SO-5/10", 0, 80, 0),
        ("typed", 114, 5, 0),
        ("SO-7/10", 114, 1000, 2000.5),
        ("SO-6/20", 114, 200, 0),
    ]
    assert [order["name"] for order in result.later_orders] == ["SO-8/10"]
    for words in (
        "1 row left out, closed, cancelled or only quoted: row 8",
        "1 row left out, with nothing left to ship: row 9",
        "after the horizon, Fri 2027-01-08 24:00: SO-8/10 (Thu 2027-01-21 24:00)",
        "2 orders overdue, and due at once: SO-5/10, SO-4/10",
    ):
        assert any(words in warning for warning in result.warnings), words


@pytest.mark.parametrize(
    ("book", "expected"),
    [
        ("due,quantity\n2027-01-05 14:00,5", [("Row 2", 32, 5, 0)]),
        ("due,quantity\n2027-01-05 00:00:00,5", [("Row 2", 42, 5, 0)]),
        ("due,quantity\n2027-01-05 24:00,5", [("Row 2", 42, 5, 0)]),
        ("due,quantity\n46392,5", [("Row 2", 42, 5, 0)]),
        ("due,quantity\n30,5", [("Row 2", 30, 5, 0)]),
        ("order,ship date,ship time,qty\nA,2027-01-05,14:00,5", [("A", 32, 5, 0)]),
        ("order,due,quantity,open qty\nA,30,9,4", [("A", 30, 4, 0)]),
        ("order,due,quantity\nA,30,9\nA,20,4", [("A (2)", 20, 4, 0), ("A", 30, 9, 0)]),
        ("order,due,quantity\n", []),
        ("due;qty;qty shipped to date;late charge\n30;9;2;100,50 €", [("Row 2", 30, 7, 100.5)]),
    ],
)
def test_the_forms_of_a_row(check, book, expected):
    assert orders(check(book=book)) == expected


def test_a_workbooks_date_is_the_end_of_its_day(check, tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ("Order", "Due", "Qty"),
        (4711, date(2027, 1, 5), 5),
        (4712, datetime(2027, 1, 5, 14), 6),
    ]:
        book.active.append(row)
    book.save(tmp_path / "orders.xlsx")
    assert orders(check(BOOK.replace(".csv", ".xlsx"))) == [("4712", 32, 6, 0), ("4711", 42, 5, 0)]


@pytest.mark.parametrize(
    ("book", "message"),
    [
        ("order,due,quantity\nA,30,5\nB,31,", r"row 3, .*cell C3.*quantity is missing"),
        ("order,due,quantity\nA,,5", r"row 2, .*cell B2.*due date is missing"),
        ("order,due,quantity\nA,30,-5", "cell C2.*out of range"),
        ("due,quantity,Penalty (%)\n30,5,2", "a late fee is one sum for the whole order"),
        ("due,quantity,Late fee per day\n30,5,2", "a late fee is one sum for the whole order"),
        ("order,due,quantity\nA,soon,5", "cell B2.*not a date"),
        ("order,due,quantity\nA,05/01/2027,5", r'5 January 2027 \(orders = .* dates = "dmy" }\)'),
        (
            "order,when,quantity\nA,30,5",
            'orders = { file = "orders.csv", columns = { due = "___" } }',
        ),
    ],
)
def test_a_bad_row_is_named(check, book, message):
    with pytest.raises(production.InputError, match=message):
        check(book=book)


@pytest.mark.parametrize(
    ("book", "message"),
    [
        ("date,quantity\n30,5", '"date" is read as the due date'),
        ("due,quantity,Customer,Qty held\n30,5,Acme,20", 'columns not read: "Qty held"\\.'),
    ],
)
def test_a_column_in_doubt_is_named(check, book, message):
    with pytest.warns(UserWarning, match=message):
        check(book=book)


STOP = '[[stop]]\nworkstation = "VMC 1"\nfrom = 2027-01-05\nto = 2027-01-05\n'
EXTRA = "[[calendar.extra]]\nfrom = 2027-01-08 22:00:00\nto = 2027-01-08\ncost = 9\n"


def test_a_stop_takes_its_hours_out_of_the_load_and_an_extra_shift_adds_its_own(check):
    text = BOOK.replace("holding_cost", "end_stock = 99\nholding_cost") + STOP + STOP + EXTRA
    result = check(text)
    assert (result.working_hours, result.extra_shifts) == (
        82,
        [{"from": 112, "to": 114, "cost": 9}],
    )
    assert result.stages[0]["load"] == pytest.approx(100 / ((82 + 66) * 36 * 90 / 93))
    assert result.warnings == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("to = 2027-01-05", "to = 2027-01-04", "stop 1: it ends at .* not after it starts"),
        ('workstation = "VMC 1"', 'workstation = "VMC 3"', 'stop 1, workstation: .* "VMC 3". Did'),
        ('workstation = "VMC 1"', "workstation = []", "stop 1, workstation: the list is empty"),
        ("to = 2027-01-08\n", "to = 100\n", "calendar: extra 1: it does not end after it starts"),
        ("holding_cost", "buffer = 5\nend_stock = 6\nholding_cost", '"Milling": end_stock 6 does'),
        ("mtbf = 90, mttr = 3", "failure = [{ mtbf = 9 }]", "failure 1: the field mttr is missing"),
        ("mtbf = 90,", "failure = [{ mtbf = 9, mttr = 1 }],", "move them into its failure list"),
        ("mttr = 3", 'mttr = 3, crew = "perhaps"', "crew: .* neither true nor false"),
        ("orders =", 'run = "onn-off"\norders =', 'run: .* Did you mean "on-off"'),
        # A field in the wrong place.
        (
            "mttr = 3",
            "mttr = 3, repair = 9",
            r"cannot be set for one workstation, only under \[costs",
        ),
        ("mttr = 3", "mttr = 3, yield = 1", "cannot be set for one workstation, only .* one stage"),
        ("holding_cost", "mtbf = 9\nholding_cost", "cannot be set for one stage, only in a works"),
        ("backlog", "crews = 1\nbacklog", "It belongs at the top of the file"),
    ],
)
def test_bad_fields_are_named_by_their_place(check, old, new, message):
    with pytest.raises(production.InputError, match=message):
        check((BOOK + STOP + EXTRA).replace(old, new, 1))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ((FAULTS / "closed-saturday.toml").read_text(), "shift 2 never runs on Saturday"),
        ((FAULTS / "frequent-stops.toml").read_text(), "hours on two cores.*--steps 0"),
        (BOOK + STOP.replace("01-05", "02-05"), "stop 1: it is left out, being outside the plan"),
        (BOOK + EXTRA.replace("01-08", "01-09"), "extra 1: it is left out"),
        (BOOK + EXTRA.replace("22:00", "20:00").replace("to = 2027-01-08", "to = 111"), "anyway"),
    ],
    ids=["closed day", "long wait", "late stop", "late extra", "needless extra"],
)
def test_what_would_come_as_a_surprise_is_a_warning(check, text, message):
    with pytest.warns(UserWarning, match=message):
        check(text)


@pytest.mark.parametrize(
    ("shifts", "handovers"),
    [
        ('shifts = ["Mon 06:00-14:30", "Mon 14:00-22:00"]', [8]),
        ('shifts = ["Mon-Fri 06:00-22:00"]', []),
        ("", list(range(8, 114, 8))),
    ],
)
def test_shifts_that_touch_stay_apart_for_a_shift_plan(check, tmp_path, shifts, handovers):
    check('run = "on-off"\n' + BOOK.replace('shifts = ["Mon-Fri 06:00-22:00"]', shifts))
    assert production.read_plant(tmp_path / "plant.toml").handovers.tolist() == handovers


def test_an_order_due_on_friday_is_shown_on_friday(capsys):
    assert main(["check", str(FAULTS / "cell.toml")]) == 0
    out = capsys.readouterr().out
    assert "Fri 2027-01-08 24:00" in out
    assert "Sat" not in out
