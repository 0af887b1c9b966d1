"""Tables as people save them, seen through event lists."""

import math
import zipfile
from datetime import date, datetime, time, timedelta
from pathlib import Path

import openpyxl
import pytest

from jlqgp.production import files
from tests.production.files.conftest import EXAMPLES, plant_text, refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NAMES = ["1.1", "1.10", "007", "Säge", "=A1"]
HEADER = "time,workstation,event,duration\n"
PLAIN = HEADER + "15,1.10,failure,7\n30.5,007,maintenance,1.5\n72,Säge,failure,2\n"
STOPS = [(15, "1.10", 1, 7), (30.5, "007", 2, 1.5), (72, "Säge", 1, 2)]


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    more = [f'[[stage.workstation]]\nname = "{n}"\nrate = 1\nmtbf = inf' for n in NAMES[1:]]
    end = "\n".join([*more, "[calendar]\nstart = 2026-03-12"])
    path = tmp_path_factory.mktemp("plant") / "plant.toml"
    path.write_text(plant_text(name='"1.1"', horizon=2000, end=end), "utf-8")
    return files.read_plant(path)


@pytest.fixture
def read(plant, save):
    def stops(content, **options):
        path = save(content) if isinstance(content, str | bytes) else content
        found = files.read_events(path, plant, **options)
        columns = (found.time, found.workstation, found.status, found.duration)
        return [
            (t, NAMES[w], s, d) for t, w, s, d in zip(*(c.tolist() for c in columns), strict=True)
        ]

    return stops


@pytest.fixture
def workbook(tmp_path):
    def write(formats=None, **sheets):
        book = openpyxl.Workbook()
        for title, rows in sheets.items():
            sheet = book.create_sheet(title)
            for row in rows:
                sheet.append(row)
            for cell, style in (formats or {}).items():
                sheet[cell].number_format = style
        book.save(tmp_path / "table.xlsx")
        return tmp_path / "table.xlsx"

    return write


def test_the_papers_events():
    stops = files.read_events(
        EXAMPLES / "paper-events.csv", files.read_plant(EXAMPLES / "paper.toml")
    )
    assert stops.time.tolist() == [15, 30, 72]
    assert stops.workstation.tolist() == [4, 1, 0]
    assert stops.status.tolist() == [1, 2, 2]
    assert stops.duration.tolist() == [7, 2.5, 2]


@pytest.mark.parametrize(
    "content",
    [
        *(PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252", "utf-32")),
        *(PLAIN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", ",\n", "\n\n", "\n,,,\n")),
        *(PLAIN.replace(",", mark) for mark in (";", "\t", "|", ", ", " ,")),
        PLAIN.replace(",", ";").replace("0.5", "0,5").replace("1.5", "1,5"),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Stops, week 11\nExported by;planning\n\n" + PLAIN,
        PLAIN.upper(),
        PLAIN.replace("ä", "a\u0308").replace("007", '"=""007"""'),
        PLAIN.replace("failure", "Breakdown.").replace("maintenance", "Preventive Maintenance"),
        "note,Duration,EVENT,Machine,Start\nx,2,failure,Säge,72\n,90 min,PM,007,30.5\n"
        '"two\nlines, long",7:00,failure,1.10,15',
        "time,workstation,event,end\n15,1.10,failure,22\n30.5,007,pm,32\n72,Säge,failure,74",
        *(
            f"time,workstation,event,{header}\n15,1.10,cm,420\n30.5,007,pm,90\n72,Säge,cm,2 h"
            for header in ("Duration (min)", "duration_minutes", "DowntimeMinutes", "Minutes")
        ),
        PLAIN.replace(HEADER, HEADER + "-,,,-\n"),
        PLAIN.replace("\n", ",\n").replace("7,\n", "7,a note with no header\n"),
        HEADER + "h,,,[min]\n15,1.10,failure,420\n30.5,007,pm,90\n72,Säge,failure,120",
        "Date,Start time,End time,workstation,event\n2026-03-12,15:00,22:00,1.10,failure\n"
        "2026-03-13,6:30 AM,8 am,007,pm\n2026-03-15,00:00,02:00,Säge,failure",
    ],
    ids=lambda content: ascii(content)[:60],
)
def test_ways_to_save_the_same_stops(read, content):
    assert read(content) == STOPS


@pytest.mark.parametrize(
    "style",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.000", "%Y/%m/%d %H:%M", "%Y%m%dT%H%M%S"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p", "%m/%d/%y %H:%M", "%d.%m.%Y %H.%M"),
        *("%d %b %Y %H:%M", "%d-%b-%y %H:%M:%S", "%A, %B %d, %Y at %I:%M%p", "%Y%m%d%H%M"),
        *("%H:%M %d/%m/%Y", "%a %b %d %H:%M:%S %Y", "%d%b%Y %H:%M", "%Y年%m月%d日 %H:%M"),
        *("%a %d.%m.%y %Hh%M", "%dth of %B %Y, %H:%M"),
    ],
)
def test_spellings_of_dates(read, style):
    text = PLAIN
    for hours, *_ in STOPS:
        moment = datetime(2026, 3, 12) + timedelta(hours=hours)
        text = text.replace(f"\n{hours},", f'\n"{moment:{style}}",')
    assert read(text) == STOPS


def test_a_spreadsheets_day_numbers(read):
    assert read(HEADER + "46093.625,1.10,failure,7") == STOPS[:1]


def test_ambiguous_dates_are_settled_by_the_file_or_the_user(read):
    text = HEADER + "03/04/2026 00:00,1.1,failure,1\n"
    message = refusal(read, text)
    assert all(x in message for x in ["cell A2", "3 April 2026 (--dates dmy)", "--dates mdy"])
    assert read(text, dates="dmy")[0][0] == 22 * 24
    assert read(text + "13/04/2026,1.1,failure,1")[0][0] == 22 * 24
    assert "cell A4" in refusal(read, text + "13/04/2026,1.1,pm,1\n04/14/2026,1.1,pm,1")
    assert "does not fit --dates mdy" in refusal(
        read, HEADER + "13/04/2026,1.1,failure,1", dates="mdy"
    )
    with pytest.warns(UserWarning, match="cell A2.*--dates mdy"):
        assert read(text.replace("/", "."))[0][0] == 22 * 24


@pytest.mark.parametrize("number", ["1,234", "1.234"])
def test_ambiguous_numbers_are_settled_by_the_file_or_the_user(read, number):
    text = f"time;workstation;event;duration\n1;1.10;failure;{number}\n"
    by_point, by_comma = (1234, 1.234) if "," in number else (1.234, 1234)
    message = refusal(read, text)
    assert all(x in message for x in ["cell D2", "1.234 or 1234", "--decimal comma"])
    assert read(text, decimal="point")[0][3] == read(text + "2.5;007;pm;1")[0][3] == by_point
    assert read(text, decimal="comma")[0][3] == read(text + "2,5;007;pm;1")[0][3] == by_comma
    assert "cell D2" in refusal(read, text + "2,5;007;pm;1.5")


@pytest.mark.parametrize(
    ("extra", "reason"),
    [
        ("Total,,,10.5", "as a total"),
        ("117.5,TOTAL,,10.5", "as a total"),
        (",007 Total,,1.5", "as a total"),
        (HEADER, "as a repeat of the header"),
        ("Printed by the planning office", "as a note"),
    ],
)
def test_rows_that_are_no_data_are_counted(read, extra, reason):
    with pytest.warns(UserWarning, match=f"1 row left out {reason}: row 5"):
        assert read(PLAIN + extra) == STOPS


def test_other_headers(read):
    text = PLAIN.replace("workstation", "Tag ID").replace("duration", "Gone (h)")
    assert '--column "workstation=___" --column "duration=___"' in refusal(read, text)
    assert read(text, columns={"workstation": "tag id", "duration": "Gone"}) == STOPS
    assert '"Tag ID"' in refusal(read, text, columns={"workstation": "Tag no"})
    assert 'mean "workstation"' in refusal(read, text, columns={"workstatoin": "Tag ID"})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", ["the table is empty"]),
        ("time,workstation,duration\n1,007,1", ["no column event"]),
        (HEADER.replace("\n", ",Time\n"), ["both", "Rename one"]),
        (
            HEADER.replace("duration", "duration (shifts)") + "1,007,pm,1",
            ['"shifts" is not a unit'],
        ),
        (HEADER + "1,7,failure,1", ["cell B2", 'no workstation "7"']),
        (HEADER + "1,Sage,failure,1", ["cell B2", 'mean "Säge"']),
        (HEADER + "1,,failure,1", ["cell B2", "missing"]),
        (HEADER + ",007,failure,1", ["cell A2", "missing"]),
        (HEADER + "1,007,lunch,1", ["cell C2", '"lunch=___"']),
        (HEADER + "1,007,failure,-1", ["cell D2", "negative"]),
        (HEADER + "1,007,failure,about 2", ["cell D2", "not a length of time"]),
        (HEADER + "1,007,failure,#DIV/0!", ["cell D2", "not a length of time"]),
        (HEADER + "1,007,failure,2,5", ["row 2", "more cells than the header"]),
        (HEADER[:-1] + ",note\n1,007,pm,2,\n5,007,pm,2,5,", ["row 3", "more cells"]),
        (HEADER + "h,,,kg\n1,007,pm,2", ['"kg" is not a unit of duration']),
        (HEADER + "-1,007,failure,2", ["cell A2", "from 0 to 2000"]),
        (HEADER + "2001,007,failure,2", ["cell A2", "from 0 to 2000"]),
        (HEADER + "2026-02-30 10:00,007,failure,2", ["cell A2", "not a date"]),
        (HEADER + "4 März 2026,007,failure,2", ["cell A2", "not a date"]),
        (HEADER + "10:00,007,failure,2", ["cell A2", "no date"]),
        (HEADER + "5,007,pm,1\n1,007,failure,4.5", ["row 2", '"007"', "overlaps", "row 3"]),
        (HEADER + "1,007,pm,1\n1,007,pm,1", ["row 3", "overlaps"]),
        ("time,workstation,event,end\n5,007,pm,4", ["cell D2", "before it starts"]),
        (HEADER[:-1] + ',note\n1,007,pm,1,"big\n5,007,pm,1,x', ["line 2", "quotation mark"]),
        (HEADER + "\n" * 2_000_000, ["2,000,000 rows"]),
        (HEADER[:-1] + ",x" * 10_000 + "\n1,007,pm,1" * 4000, ["30,000,000 cells"]),
    ],
    ids=lambda value: ascii(value)[-40:],
)
def test_bad_tables(read, text, words):
    message = refusal(read, text)
    assert all(word in message for word in ["table.csv", *words]), message


def test_a_file_past_the_size_limit(read, tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(100_000_001)
    assert "limit of 100 MB" in refusal(read, tmp_path / "huge.csv")


def test_stops_that_touch_do_not_overlap(read):
    first, second = read(HEADER + "0.1,007,failure,0.2\n0.3,007,pm,1")
    assert first[0] + first[3] <= second[0]
    assert first[3] == pytest.approx(0.2)


def test_no_stops(read):
    assert read(HEADER) == []


def test_a_stop_with_no_end_goes_on(read):
    with pytest.warns(UserWarning, match="1 stop with no end.*row 2"):
        assert read(HEADER + "1,007,failure,") == [(1, "007", 1, math.inf)]


def test_an_end_that_contradicts_the_duration_is_remarked_on(read):
    with pytest.warns(UserWarning, match="1 stop whose duration.*row 3"):
        stops = read("time,end,duration,workstation,event\n1,2,1,007,pm\n5,7,3,007,pm")
    assert [stop[3] for stop in stops] == [1, 2]


def test_a_dated_list_may_cover_more_than_the_plan(read):
    rows = ["2026-01-01 00:00,007,pm,2", "2026-03-11 23:00,007,pm,3", "2027-01-01 00:00,007,pm,1"]
    with pytest.warns(UserWarning, match="2 stops left out.*rows 2, 4"):
        assert read(HEADER + "\n".join(rows)) == [(0, "007", 2, 2)]


def test_our_own_csv_reads_back(read, tmp_path):
    files.write_csv(tmp_path / "own.csv", HEADER.strip().split(","), [[1e-5, "=A1", "pm", 1.234]])
    assert read(tmp_path / "own.csv") == [(1e-5, "=A1", 2, 1.234)]


def test_the_guards_inside_a_name_come_off_again(tmp_path):
    files.write_csv(tmp_path / "own.csv", ["name", "start", "end"], [["Saw;=1+1;", 1, 2]])
    with pytest.warns(UserWarning, match="no failure follows"):
        assert list(
            files.fit(tmp_path / "own.csv", columns={"workstation": "name"}).workstations
        ) == ["Saw;=1+1;"]


def test_a_workbook(read, workbook):
    rows = [
        ["Stops"],
        [],
        [None, "Time", "Workstation", "Event", "Duration"],
        [None, datetime(2026, 3, 12, 15), 1.1, "failure", timedelta(hours=7)],
        [None, 30.5, 7, "maintenance", time(1, 30)],
        [None, date(2026, 3, 15), "Säge", "failure", 2],
    ]
    assert read(workbook({"C4": "0.00", "C5": "000"}, Notes=[["x"]], Stops=rows)) == STOPS


def test_names_that_a_workbook_made_numbers(read, workbook):
    header = HEADER.strip().split(",")
    assert read(workbook(A=[header, [1, 7, "pm", 1]])) == [(1, "007", 2, 1)]
    assert read(HEADER + "1,7.00E+00,pm,1") == [(1, "007", 2, 1)]
    with pytest.warns(UserWarning, match="stored as a number"):
        message = refusal(read, workbook(A=[header, [1, 1.1, "pm", 1]]))
    assert 'sheet "A": row 2' in message
    assert '"1.1" or "1.10"' in message
    assert "became a date" in refusal(read, workbook(A=[header, [1, date(2026, 1, 10), "pm", 1]]))


def test_two_sheets_of_stops_need_a_choice(read, workbook):
    header = HEADER.strip().split(",")
    path = workbook(March=[header, [1, "007", "pm", 1]], April=[header, [2, "007", "pm", 1]])
    assert "--sheet" in refusal(read, path)
    assert read(path, sheet="april") == [(2, "007", 2, 1)]
    assert 'mean "April"' in refusal(read, path, sheet="Apirl")


def test_workbooks_that_cannot_be_read(read, workbook, tmp_path):
    assert "Save it again" in refusal(read, workbook(A=[["x"]]).read_bytes()[:900])
    assert "with no password" in refusal(read, b"\xd0\xcf\x11\xe0" + bytes(600))
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("a.txt", "x")
    assert "Save it again" in refusal(read, tmp_path / "other.zip")
    error = workbook(A=[HEADER.strip().split(","), [1, "007", "pm", "#REF!"]])
    assert "cell D2" in refusal(read, error)


@pytest.mark.parametrize("name", ["stops.xls", "stops.ods"])
def test_older_and_open_workbooks(read, name):
    assert read(Path(__file__).with_name("samples") / name) == STOPS


def test_any_other_encoding_is_named(read):
    text = PLAIN.replace("failure", "Поломка").replace("Säge", "1.1")
    options = {"events": {"Поломка": "failure"}}
    assert "--encoding cp1251" in refusal(read, (PLAIN[:-20] + "、故障").encode("shift_jis"))
    assert read(text.encode("cp1251"), encoding="cp1251", **options)[:2] == STOPS[:2]
    assert read(PLAIN.encode("cp850"), encoding="cp850") == STOPS
    assert 'called "klingon"' in refusal(read, PLAIN, encoding="klingon")


@pytest.mark.parametrize("text", ["1.5.3", "13/13/2026", "March 2026", "Mon 14:30", "3 Mai 2026"])
def test_no_part_of_a_date_is_made_up(read, text):
    assert "is not a date" in refusal(read, f"{HEADER}{text},007,pm,1")


@pytest.mark.parametrize("mark", [";", "\t"])
def test_remarks_and_decimal_commas_do_not_hide_the_separator(read, mark):
    notes = ["belt, torn", "l'été, d'où", "see C:\\tmp, #12 @ 3%", "~ok~ & *fine*!", "oil, fuse"]
    rows = [[f"{2 * i},5", "007", "pm", "1,5", notes[i % 5]] for i in range(30)]
    text = "\n".join(map(mark.join, [[*HEADER.strip().split(","), "note"], *rows]))
    assert read(text) == [(2 * i + 0.5, "007", 2, 1.5) for i in range(30)]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Ü1", "utf-8"),
        ("Ü1", "utf-8-sig"),
        ("Ü1", "utf-16"),
        ("Ü€→✓", "utf-8"),
        ("Пресс", "utf-16-le"),
    ],
)
def test_unicode_is_read_however_little_it_looks_like_a_language(save, name, encoding):
    text = "machine,start,end" + "".join(f"\n{name},{10 * i},{10 * i + 1}" for i in range(9))
    with pytest.warns(UserWarning, match=f"{name}: too few failures"):
        files.fit(save(text.encode(encoding)))
