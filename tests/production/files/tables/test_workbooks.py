"""What the formats and the variants of a workbook mean."""

import re
import zipfile
from datetime import date, datetime, timedelta

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from jlqgp.production import files
from jlqgp.production.files.plant._plant_file import load_plant
from tests.production.files.conftest import plant_text, refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

HEADER = ["time", "workstation", "event", "duration"]


@pytest.fixture
def workbook(tmp_path):
    def write(rows, formats=None, epoch=None, edit=lambda part, xml: xml):
        book = openpyxl.Workbook()
        book.epoch = epoch or book.epoch
        for row in rows:
            book.active.append(row)
        for cell, style in (formats or {}).items():
            book.active[cell].number_format = style
        book.save(tmp_path / "plain.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "plain.xlsx") as plain,
            zipfile.ZipFile(tmp_path / "table.xlsx", "w") as edited,
        ):
            for part in plain.namelist():
                edited.writestr(part, edit(part, plain.read(part).decode()))
        return tmp_path / "table.xlsx"

    return write


@pytest.fixture
def station(workbook, save):
    def read(header, value, style="General", **options):
        rows = [["stage", "name", "rate", "mtbf", "mttr", "pm_duration"], [1, "Saw", 9, 9, 1, 1]]
        column = rows[0].index(header) if header in rows[0] else len(rows[0])
        rows[0][column : column + 1], rows[1][column : column + 1] = [header], [value]
        workbook(rows, {f"{'ABCDEFG'[column]}2": style}, **options)
        plant = save('horizon = 8\ndemand = 1\nworkstations = "table.xlsx"', "plant.toml")
        return load_plant(plant).file.stage[0].workstation[0]

    return read


@pytest.fixture
def stops(workbook, save):
    text = plant_text(horizon=500, end="[calendar]\nstart = 2026-03-12")
    plant = files.read_plant(save(text, "plant.toml"))

    def read(*rows, **options):
        found = files.read_events(workbook(rows, **options), plant)
        return list(zip(found.time.tolist(), found.duration.tolist(), strict=True))

    return read


@pytest.mark.parametrize(
    ("header", "value", "style", "expected"),
    [
        ("mttr", 90, '0 "min"', 1.5),
        ("mttr", 90, r"#,##0\ \m\i\n_);\(#,##0\)", 1.5),
        ("mttr", 90, 'General" Min."', 1.5),
        ("mtbf", 2.5, '[Blue]0.0 "days"', 60),
        ("mtbf", 2500, "0.0E+00", 2500),
        ("mttr", 27 / 24, "hh:mm", 27),
        ("mttr", 27 / 24, "[h]:mm", 27),
        ("mtbf", 75.5, "d hh:mm", 75.5 * 24),
        ("rate", 2, '0 "pcs/min"', 120),
        ("rate", 2, '0 "pcs"', 2),
        ("rate", 12000, '0,"k"', 12000),
        ("pm_capacity (%)", 0.5, "0.0%_);(0.0%)", 0.5),
        ("pm_capacity", 50, '0"%"', 0.5),
        ("name", 7, '"M-"000', "M-007"),
        ("name", "Saw_x000D_", "General", "Saw"),
    ],
)
def test_a_cell_means_what_its_format_shows(station, header, value, style, expected):
    assert getattr(station(header, value, style), header.split()[0]) == pytest.approx(expected)


def test_a_unit_in_a_format_that_is_not_known(station):
    assert 'format shows "tage"' in refusal(station, "mtbf", 3, '0 "Tage"')


def saved(value, kind="n"):
    def edit(part, xml):
        pattern = r'<c r="G2"[^>]*>(<f>.*?</f>)<v ?/?>(?:</v>)?'
        return re.sub(pattern, rf'<c r="G2" t="{kind}">\1<v>{value}</v>', xml)

    return edit


def test_a_formula_needs_its_saved_value(station):
    for edit in (saved(""), saved(0)):
        message = refusal(station, "pm_interval", "=D2/2", edit=edit)
        assert all(words in message for words in ["cell G2", '"=D2/2" has no saved value'])
    assert station("pm_interval", "=D2/2", edit=saved(4.5)).pm_interval == 4.5
    assert station("pm_interval", '=""', edit=saved("", "str")).pm_interval == float("inf")


def test_a_formula_that_is_not_needed_needs_no_value(stops):
    assert stops([*HEADER, "end"], [1, "Saw", "pm", "=E2-A2", 3]) == [(1, 2)]


def test_the_1904_system(stops):
    serial = (date(2026, 3, 13) - date(1904, 1, 1)).days + 0.25
    rows = [HEADER, [serial, "Saw", "pm", 27 / 24]]
    assert stops(*rows, formats={"D2": "hh:mm"}, epoch=CALENDAR_MAC_1904) == [(30, 27)]


def test_times_of_day_in_a_format_for_lengths(stops):
    row = [date(2026, 3, 13), timedelta(hours=22), timedelta(hours=25.5), "Saw", "pm"]
    header = ["date", "from", "to", "machine", "event"]
    assert stops(header, row, formats={"B2": "[h]:mm:ss", "C2": "[h]:mm:ss"}) == [(46, 3.5)]
    assert stops(HEADER, [timedelta(hours=30), "Saw", "pm", 1]) == [(30, 1)]


def test_strict_open_xml(stops):
    def strict(part, xml):
        usual = r"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument|drawingml)/2006/"
        xml = re.sub(usual, r"http://purl.oclc.org/ooxml/\1/", xml)
        xml = re.sub(r't="n"><v>46094.25<', 't="d"><v>2026-03-13T06:00:00<', xml)
        return xml.replace("<workbook ", '<workbook conformance="strict" ')

    assert stops(HEADER, [datetime(2026, 3, 13, 6), "Saw", "pm", 2], edit=strict) == [(30, 2)]


def test_drop_down_lists_are_passed_over_in_silence(stops):
    lists = '<extLst><ext uri="{CCE6A557-97BC-4b89-ADB6-D9C93CAAB3DF}"/></extLst></worksheet>'
    rows = [HEADER, [1, "Saw", "pm", 2]]
    assert stops(*rows, edit=lambda part, xml: xml.replace("</worksheet>", lists)) == [(1, 2)]


def test_a_duration_that_is_not_known_is_refused(stops):
    message = refusal(stops, HEADER, [1, "Saw", "pm", "n/a"])
    assert all(words in message for words in ["cell D2", '"n/a" cannot be read'])


@pytest.mark.parametrize(
    ("after", "times", "words"),
    [
        ('<autoFilter ref="A1:D4"/>', [1, 9], "1 row left out as hidden by a filter: row 3"),
        ("", [1, 5, 9], "1 row hidden, not by a filter"),
    ],
)
def test_rows_that_a_filter_hides_are_left_out(stops, after, times, words):
    def hide(part, xml):
        return xml.replace('<row r="3"', '<row r="3" hidden="1"').replace(
            "</sheetData>", f"</sheetData>{after}"
        )

    with pytest.warns(UserWarning, match=words):
        found = stops(HEADER, *([time, "Saw", "pm", 1] for time in (1, 5, 9)), edit=hide)
    assert [time for time, _ in found] == times


def test_a_last_row_of_formulas_with_no_values_is_not_lost(stops):
    assert "no saved value" in refusal(
        stops, HEADER, [1, "Saw", "pm", 2], ["=A2+9", "=B2", "=C2", "=D2"]
    )


def test_a_stray_cell_far_away_is_refused_at_once(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(tmp_path / "log.xlsx")
    assert "past the limits" in refusal(files.fit, tmp_path / "log.xlsx")
