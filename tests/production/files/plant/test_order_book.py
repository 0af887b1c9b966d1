"""What an order book counts as demand, and what it asks."""

import tomllib
from datetime import date, datetime, time
from pathlib import Path

import openpyxl
import pytest

from jlqgp import production
from tests.production.files.conftest import plant_text, refusal

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SAMPLES = {path.stem: path.read_text() for path in Path(__file__).with_name("samples").iterdir()}
CALENDAR = '[calendar]\nstart = 2026-03-02\nzone = "America/New_York"'


@pytest.fixture
def check(save, tmp_path):
    """Check a plant whose book is some text, or a workbook, with these answers beside its name."""

    def check(book, answers=""):
        if isinstance(book, openpyxl.Workbook):
            book.save(tmp_path / "book")
        else:
            save(book, "book")
        entry = (
            answers
            if answers.startswith("{")
            else f'{{ file = "book"{answers and ", "}{answers} }}'
        )
        return production.check(
            save(plant_text(f"orders = {entry}", demand=None, end=CALENDAR), "plant.toml")
        )

    return check


def workbook(*rows, **formats):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cell, style in formats.items():
        book.active[cell].number_format = style
    return book


def entry_of(message):
    return message.rpartition("orders = ")[2]


@pytest.mark.parametrize(
    ("name", "pieces"), [("quotes", 100), ("continued-lines", 110), ("boxes", 150)]
)
def test_exports_of_real_systems(check, name, pieces):
    assert check(SAMPLES[name]).total_demand == pieces


@pytest.mark.parametrize(
    "status", ["Voided", "Fully Shipped", "Cancelled by customer", "QUOTATION"]
)
def test_known_statuses_that_are_no_demand(check, status):
    assert check(SAMPLES["quotes"].replace("quote", status)).total_demand == 100


@pytest.mark.parametrize(
    "status", ["Storniert", "Not shipped", "Partially shipped", "On hold", "?"]
)
def test_any_other_status_is_asked_about(check, status):
    book = SAMPLES["quotes"].replace("quote", status)
    message = refusal(check, book)
    assert f'"{status}" (1)' in message
    entry = entry_of(message)
    assert "in place of ___" in refusal(check, book, entry)
    assert check(book, entry.replace("___", "ignore")).total_demand == 100
    assert check(book, entry.replace("___", "open")).total_demand == 500


def test_an_answer_overrules_a_known_status(check):
    assert check(SAMPLES["quotes"], 'statuses = { Quote = "open" }').total_demand == 500


def test_a_line_takes_the_blank_fields_of_its_order_but_not_its_fee(check):
    rows = ["A,Open,30,5,100", "B,Cancelled,40,7,", "A,,,6,", "B,,50,8,", ",Open,60,9,"]
    result = check("\n".join(["order,status,due,qty,late fee", *rows]))
    assert [tuple(order.values()) for order in result.orders] == [
        ("A", 30, 5, 100),
        ("A (2)", 30, 6, 0),
        ("Row 6", 60, 9, 0),
    ]


def test_a_blank_status_is_open_in_a_book_that_marks_only_cancelled_lines(check):
    assert check("order,status,due,qty\nA,,30,1\nB,Cancelled,30,2\nB,,30,4").total_demand == 5


def test_a_total_with_no_label_is_no_line_of_the_last_order(check):
    assert "due date is missing" in refusal(check, "order,due,qty\nA,30,1\nB,30,2\n,,3")


def test_a_merged_status_holds_for_all_its_rows_and_a_merged_amount_does_not(check):
    rows = [["A", "Cancelled", 30, 1], ["B", None, 30, 2], ["C", None, 30, 4], ["D", "Open", 30, 8]]
    book = workbook(["Order", "Status", "Due", "Qty"], *rows, ["E", "Open", 30])
    book.active.merge_cells("B2:B4")
    book.active.merge_cells("D5:D6")
    assert "quantity is missing" in refusal(check, book)
    book.active.unmerge_cells("D5:D6")
    book.active["D6"] = 16
    assert check(book).total_demand == 24


def test_rows_that_a_filter_hides_are_left_out(check):
    book = workbook(["Due", "Qty"], [30, 1], [30, 2], [30, 4])
    book.active.auto_filter.ref = "A1:B4"
    book.active.row_dimensions[3].hidden = True
    result = check(book)
    assert result.total_demand == 5
    assert "1 row left out as hidden by a filter" in result.warnings[0]


def test_strange_headers_over_products_and_units_are_asked_about(check):
    book = SAMPLES["mixed-units"]
    message = refusal(check, book)
    assert all(words in message for words in ['"Hinge" (2), "Cord" (1)', '"mtr" (1)'])
    asked = tomllib.loads(f"orders = {entry_of(message)}")["orders"]["columns"]
    assert asked == dict.fromkeys(["unit", "status", "product"], "___")
    unit = "order_line/product_uom/display_name"
    columns = f'columns = {{ unit = "{unit}", status = "none", product = "order_line/name" }}'
    assert entry_of(refusal(check, book, columns)).endswith(
        'product = "___", units = { mtr = "___" } }'
    )
    assert check(book, f'{columns}, product = "Hinge"').total_demand == 400


@pytest.mark.parametrize(
    ("header", "values", "column"),
    [
        ("Cancelled", ["", "X"], "status"),
        ("Phase", ["Won", "Quote"], "status"),
        ("ME", ["ST", "KG"], "unit"),
        ("Artikel", ["A", "B"], "product"),
        ("Zustand", ["Storniert", "Storniert"], "status"),
        ("Closed", ["No", "Yes"], "status"),
        ("Shipped", ["0", "1"], "status"),
        ("Cancelled at", ["", "2026-03-01 10:00"], "status"),
        ("Dispatched", ["0", "2"], "shipped"),
        ("Sales unit name", ["BX", "BX"], "unit"),
        ("Matnr", ["100234", "100235"], "product"),
    ],
)
def test_an_unread_column_that_may_matter_is_asked_about(check, header, values, column):
    book = f"due,qty,{header}\n30,1,{values[0]}\n30,2,{values[1]}"
    entry = entry_of(refusal(check, book))
    assert f'{column} = "___"' in entry
    assert check(book, entry.replace("___", "none")).total_demand == 3


def test_products_are_never_pooled_unasked(check):
    book = "due,qty,Item\n" + "".join(f"30,{2**i},{name}\n" for i, name in enumerate("ABCDE"))
    assert entry_of(refusal(check, book)) == '{ file = "book", product = "___" }'
    for answer, pieces in [('"b"', 2), ('["A", "E"]', 17), ('"*"', 31)]:
        assert check(book, f"product = {answer}").total_demand == pieces
    assert 'for the product "F"' in refusal(check, book, 'product = "F"')
    assert "cell C7" in refusal(check, f"{book}30,1,", 'product = "A"')


@pytest.mark.parametrize(
    ("book", "unit"),
    [
        ("due,qty,UoM\n30,12,Box", "Box"),
        ("due,qty (boxes)\n30,12", "boxes"),
        ("due,qty,UoM,Conversion factor,Stock UoM\n30,6,Roll,2,kg", "kg"),
        (workbook(["Due", "Qty"], [30, 12], B2='0 "pallets"'), "pallets"),
        (workbook(["Due", "Qty"], [30, 12], B2='0"k"'), "k"),
        (workbook(["Due", "Qty"], [30, 12], B2='"pallets: "0'), "pallets"),
        ("due,qty,U/M\n30,12,CS", "CS"),
    ],
)
def test_a_unit_that_is_not_pieces_is_asked_about(check, book, unit):
    entry = entry_of(refusal(check, book))
    assert entry == f'{{ file = "book", units = {{ {unit} = "___" }} }}'
    assert check(book, entry.replace('"___"', "50")).total_demand == 600


def test_what_has_shipped_is_in_the_unit_of_sale_too(check):
    book = "due,qty,delivered qty,UoM,Stock qty,Stock UoM\n30,10,4,Box,120,Nos\n30,5,0,Nos,900,Nos"
    assert check(book).total_demand == 6 * 12 + 5


def test_a_point_beside_dates_with_dots_is_asked_about(check):
    book = "due,qty\n05.03.2026,1.200\n14.03.2026,5"
    assert "1.2 or 1200" in refusal(check, book)
    assert check(book, 'decimal = "comma"').total_demand == 1200
    assert "1.2 or 1200" in refusal(check, "entered,due,qty\n14.02.2026,30,1.200")


@pytest.mark.parametrize(
    ("book", "dues"),
    [
        ("due,ship time,qty\n2026-03-05,24:00,1", [96]),
        (
            "due,ship time,qty\n2026-03-05,00:00,1\n2026-03-06,14:00,1\n2026-03-07,,1",
            [72, 110, 144],
        ),
        ("due,qty\n2026-03-06T00:00:00Z,1", [91]),
        ("due,qty\n2026-03-05 00:00,1\n2026-03-06 14:00,1\n2026-03-07,1", [72, 110, 144]),
        ("due,qty\n2026-03-05 00:00,1\n2026-03-06 00:00,1", [96, 120]),
        ("due,qty\n20260305,1\n202603061400,1", [96, 110]),
        (
            workbook(
                ["Due", "Qty"],
                [datetime(2026, 3, 5), 1],
                [datetime(2026, 3, 6, 14), 1],
                [date(2026, 3, 7), 1],
            ),
            [72, 110, 144],
        ),
        (
            workbook(
                ["Due", "Ship time", "Qty"],
                [date(2026, 3, 5), 1, 1],
                [date(2026, 3, 6), time(14), 1],
                B2="hh:mm",
            ),
            [96, 110],
        ),
    ],
)
def test_a_midnight_that_is_written_is_that_very_time(check, book, dues):
    assert [order["due"] for order in check(book).orders] == dues


def test_any_other_encoding_is_named_beside_the_file(check):
    book = "order,due,qty\n注文・一,30,5".encode("shift_jis")
    assert 'encoding = "cp1251"' in refusal(check, book)
    assert check(book, 'encoding = "shift_jis"').orders[0]["name"] == "注文・一"


@pytest.mark.parametrize(("header", "word"), [("Line status", "Storniert"), ("Type", "Quote")])
def test_a_second_column_that_may_close_a_row_is_asked_about(check, header, word):
    book = f"due,qty,Status,{header}\n30,1,Open,\n30,2,Open,{word}"
    assert 'status = "___"' in entry_of(refusal(check, book))
    both = f'columns.status = "Status+{header}", statuses."Open {word}" = "ignore"'
    assert check(book, both).total_demand == 1
    assert check(book.replace("2,Open", "2,Closed")).total_demand == 1


def test_words_that_recur_may_be_products_unless_their_header_says_otherwise(check):
    book = "due,qty,Bezeichnung\n30,1,Hinge\n30,2,Cord\n30,4,Hinge"
    assert 'product = "___"' in entry_of(refusal(check, book))
    assert check(book.replace("Bezeichnung", "Ship to city")).total_demand == 7


def test_further_lines_are_not_counted_while_their_order_is_not_known(check):
    book = "Beleg,status,due,qty\n1,Cancelled,30,10\n,,30,20\n2,Open,30,1"
    entry = entry_of(refusal(check, book))
    assert check(book, entry.replace("___", "Beleg")).total_demand == 1


def test_the_usual_further_columns_raise_no_question(check):
    header = "due,qty,Order date,Customer,Ship via,Priority,Currency,Unit price,Paid,Notes"
    rows = ["2026-02-01,Acme,Road,High,EUR,2.5,Yes,", "2026-02-02,Bolt,Air,Low,USD,3,No,done"] * 2
    assert check("\n".join([header, *(f"30,1,{row}" for row in rows)])).total_demand == 4


@pytest.mark.parametrize(
    "header", ["Balance", "Sent", "To ship", "Left", "Restmenge", "Qty due", "No. despatched"]
)
def test_numbers_within_the_quantity_may_be_the_pieces_gone_or_left(check, header):
    book = f"due,Menge,{header}\n30,100,40\n30,200,200"
    entry = entry_of(refusal(check, book, 'columns.quantity = "Menge"'))
    assert 'shipped = "___", open_quantity = "___"' in entry
    for shipped, left, pieces in [
        (header, "none", 60),
        ("none", header, 240),
        ("none", "none", 300),
    ]:
        answer = entry.replace("___", shipped, 1).replace("___", left)
        assert check(book, answer).total_demand == pieces


def test_the_columns_that_are_not_read_are_listed(check):
    result = check("due,qty,Line,Price,Weight,Account\n30,100,1,2,5,4711\n30,200,2,3,9,4712")
    assert result.unread_columns == ["Price", "Weight", "Account"]


def test_naming_one_status_does_not_settle_a_second(check):
    book = "due,qty,Stage,Storno\n30,1,Done,\n30,2,Go,\n30,4,Go,2026-02-27 10:00"
    assert '"Stage", "Storno" may hold the status' in refusal(check, book)
    answer = 'statuses = { Go = "open", "Go Storno" = "ignore" }, columns.status = '
    assert '"Storno" may hold the status' in refusal(check, book, f'{answer}"Stage"')
    assert check(book, f'{answer}"Stage+Storno"').total_demand == 2
    assert check(book, f'{answer}"Stage+none"').total_demand == 6


@pytest.mark.parametrize(
    ("header", "values", "column", "more", "pieces"),
    [
        ("ME", ["ST", "KAR"], "unit", "units.KAR = 6", 130),
        ("Pcs per box", ["24", "12"], "factor", "", 480),
        ("Actual ship date", ["2026-02-27", ""], "status", 'statuses."{}" = "ignore"', 20),
        ("Erledigt", ["Ja", ""], "status", 'statuses.Ja = "ignore"', 20),
        ("Notes", ["", "CANCELLED by phone"], "status", "", 10),
    ],
)
def test_the_answer_to_an_unread_column_gives_the_demand(
    check, header, values, column, more, pieces
):
    book = f"due,qty,{header}\n30,10,{values[0]}\n30,20,{values[1]}"
    assert f'{column} = "___"' in entry_of(refusal(check, book))
    answers = filter(None, [f'columns.{column} = "{header}"', more.format(header)])
    assert check(book, ", ".join(answers)).total_demand == pieces


def test_the_date_of_shipping_is_not_preferred_to_a_full_column_of_dates(check):
    book = "Confirmed date,qty,Ship date\n2026-03-03,1,2026-02-27\n2026-03-05,2,"
    entry = entry_of(refusal(check, book))
    assert entry.endswith('{ due = "___", status = "___" } }')


def test_a_name_beside_an_order_number_may_be_the_customer(check):
    book = "Num,Name,due,qty\n101,Acme,30,500\n102,Bolt,30,400"
    entry = entry_of(refusal(check, book))
    assert check(book, entry.replace("___", "Num")).orders[0]["name"] == "101"


def test_a_price_in_words_is_no_unit(check):
    assert check("due,qty,Unit price\n30,1,2.5 EUR\n30,2,3 EUR").total_demand == 3


def test_quantities_cannot_be_joined(check):
    assert "cannot be joined" in refusal(check, "due,A,B\n30,1,200", 'columns.quantity = "A+B"')
