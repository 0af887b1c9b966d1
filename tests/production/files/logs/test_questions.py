"""All that is in doubt about a log comes in one message, with a blank for each answer."""

import re
import shlex
from pathlib import Path

import openpyxl
import pytest

from jlqgp.production import files
from tests.production.files.conftest import refusal

from .histories import FIRST, HEADER, MINUTE, changes, samples, simulated, text, with_running

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STOPS = simulated(0, ("Saw", "Drill"), count=14, due=80)
GERMAN = {"failure": "Störung", "maintenance": "Wartung", "Running": "Läuft"}
FINNISH = {"failure": "Vika", "maintenance": "Vika", "Running": "Käy"}
CODES = {"failure": 0, "maintenance": 0, "Running": 1}
SAMPLES = Path(__file__).with_name("samples")
PEOPLE = ["Ada Quill", "Bo Wren", "Cy Marsh"]


def worded(rows, words):
    return [(*row[:-1], words[row[-1]]) for row in rows]


def blanks(message):
    """The columns and the words that a message asks about. It must propose no answer."""
    tokens = shlex.split(message.rpartition("and add: ")[2])
    assert all(token.endswith("=___") for token in tokens[1::2]), message
    pairs = list(zip(tokens[::2], (token[:-4] for token in tokens[1::2]), strict=True))
    return [{name for flag, name in pairs if flag == wanted} for wanted in ("--column", "--event")]


def totals(result):
    w = result.workstations["Saw"]
    return w.failures + w.maintenances, round(w.running_hours)


def in_minutes(*more):
    return [(s.machine, s.start, *(s.end for _ in more), round(60 * s.hours)) for s in STOPS]


MEANINGS = {"Störung": "failure", "Wartung": "maintenance", "Vika": "failure", "0": "failure"}
MEANINGS |= dict.fromkeys(["Läuft", "Käy", "1", "Repair"], "running")


@pytest.mark.parametrize(
    ("header", "rows", "columns"),
    [
        (
            "Anlage,Beginn,Ende,Art",
            worded(STOPS, GERMAN),
            {"workstation": "Anlage", "start": "Beginn", "end": "Ende", "event": "Art"},
        ),
        ("machine,start,end,Art", worded(STOPS, GERMAN), {"event": "Art"}),
        ("machine,start,end,Tila", worded(with_running(STOPS), FINNISH), {"event": "Tila"}),
        ("machine,start,end,Z", worded(with_running(STOPS), CODES), {"event": "Z"}),
        ("machine,time,Tila", worded(changes(STOPS), FINNISH), {"event": "Tila"}),
        ("machine,time,event", list(changes(STOPS, "Repair")), {}),
        (
            "machine,Datum,Von,Dauer (min)",
            [(s.machine, s.start.date(), s.start.time(), round(60 * s.hours)) for s in STOPS],
            {"start": "Von", "start_date": "Datum", "duration": "Dauer (min)", "end": "none"},
        ),
        (
            "machine,date,Von,minutes",
            [(s.machine, s.start.date(), s.start.time(), round(60 * s.hours)) for s in STOPS],
            {"start": "Von"},
        ),
        ("machine,start,Dauer", in_minutes(), {"duration": "Dauer (min)"}),
        ("machine,start,downtime", in_minutes(), {"duration": "downtime (min)"}),
        ("machine,start,Klar,downtime", in_minutes("end"), {"duration": "downtime (min)"}),
        (
            "machine,Stop time,Start time",
            [s[:3] for s in STOPS],
            {"start": "Stop time", "end": "Start time"},
        ),
        (
            "machine,start,end,event",
            [(*s[:3], ["", "a=b", "it's $5"][i % 3]) for i, s in enumerate(STOPS)],
            {},
        ),
    ],
    ids=lambda value: ascii(value) if isinstance(value, str) else "",
)
def test_filling_in_the_blanks_settles_a_log(fit, header, rows, columns):
    log = text([header], rows)
    asked, words = blanks(refusal(fit, log))
    assert asked == columns.keys()
    if "event" in asked:  # its words can be asked about only once it is known
        words = blanks(refusal(fit, log, columns=columns))[1]
    events = {word: MEANINGS.get(word, "failure") for word in words}
    assert totals(fit(log, columns=columns, events=events)) == totals(fit(text(HEADER, STOPS)))


def test_a_blank_that_is_left_is_refused(fit):
    log = text(HEADER, STOPS)
    assert "in place of ___" in refusal(fit, log, events={"Jam": "___"})
    assert "in place of ___" in refusal(fit, log, columns={"end": "___"})


@pytest.mark.parametrize(
    ("file", "options", "asked", "shown"),
    [
        ("go-stop.csv", {"columns": {"event": "Mode"}}, [set(), {"PLAY"}], '"PLAY" (36)'),
        ("go-stop.csv", {}, [{"event"}, set()], '"Mode" holds "PLAY" (36), "STOP" (12)'),
        ("loss-reasons.csv", {}, [{"event"}, set()], '"Performance" (12)'),
        ("loss-reasons.csv", {}, [{"event"}, set()], '"Reduced Speed" (12)'),
        ("piece-count.csv", {}, [{"start"}, set()], '"ts" holds dates with times'),
        ("batch-log.csv", {}, [{"event"}, set()], "fill the day"),
    ],
)
def test_exports_whose_meaning_is_asked(file, options, asked, shown):
    message = refusal(files.fit, SAMPLES / file, **options)
    assert blanks(message) == asked
    assert shown in message


@pytest.mark.parametrize("pause", [0, 20])
def test_rows_of_production_are_not_taken_for_stops(fit, pause):
    starts = [FIRST + (1440 * day + 150 * i) * MINUTE for day in range(5) for i in range(3)]
    log = text(HEADER[:3], [("Saw", start, start + (150 - pause) * MINUTE) for start in starts])
    assert "fill the day" in refusal(fit, log)
    assert fit(log, columns={"event": "none"}).rows == 15


def test_a_summary_beside_the_stops_is_asked_about():
    message = refusal(files.fit, SAMPLES / "summary-and-events.xlsx")
    assert re.search('"per_hour" .*"stop_events" .*--sheet "___"', message)
    assert '"*"' not in message  # which would count the stops twice
    assert 'no sheet "___"' in refusal(files.fit, SAMPLES / "summary-and-events.xlsx", sheet="___")


def test_samples_in_codes_are_asked_about(fit):
    log = text(["machine", "time", "Z"], worded(samples(STOPS, 60 * MINUTE), CODES))
    assert "event" in blanks(refusal(fit, log))[0]
    assert blanks(refusal(fit, log, columns={"event": "Z"})) == [set(), {"0", "1"}]


@pytest.mark.parametrize(
    ("header", "beside", "options"),
    [
        ("State", {"Vika": "Running", "Käy": "Down"}, {"columns": {"event": "event"}}),
        ("State", {"Vika": "Running", "Käy": "Down"}, {}),
        ("Reason", {"Vika": "Changeover", "Käy": ""}, {}),
        ("Before", {"Vika": "Käy", "Käy": "Vika"}, {}),
    ],
)
def test_no_other_column_overrules_an_option(fit, header, beside, options):
    rows = [(*row, beside[row[-1]]) for row in worded(with_running(STOPS), FINNISH)]
    events = {"Vika": "failure", "Käy": "running"}
    assert (
        fit(text([*HEADER, header], rows), events=events, **options).workstations["Saw"].failures
        == 14
    )


def test_missing_columns_and_unknown_words_come_together_with_the_sheet(tmp_path):
    book = openpyxl.Workbook()
    book.active.title = "March"
    book.active.append(["Tag", "Begun", "end", "event"])
    for i, stop in enumerate(STOPS[:7]):
        book.active.append([f"M{i % 2}", stop.start, stop.end, ["Jam", "Leak", "PM"][i % 3]])
    book.save(tmp_path / "log.xlsx")
    message = refusal(files.fit, tmp_path / "log.xlsx")
    words = ['sheet "March"', "no column start", "no column workstation", '"Jam" (3), "Leak" (2)']
    assert all(word in message for word in words), message


def test_dates_that_read_two_ways_are_in_the_same_round(fit):
    message = refusal(fit, "machine,start,hours,event\nSaw,03/04/2026 08:00,1,Jam")
    assert all(words in message for words in ["--dates dmy", '--dates "___"', '"Jam=___"'])


@pytest.mark.parametrize(
    "header",
    [
        [],
        ["Wer", "Anlage", "Beginn", "Ende"],
        ["Wer", "", "", ""],
        ["Downtime"],
        ["a", "b", "c", "end"],
    ],
    ids=str,
)
@pytest.mark.parametrize("machine", ["Saw", "Machine"])
def test_a_missing_header_quotes_no_data_row(fit, header, machine):
    rows = [(PEOPLE[i % 3], machine, *stop[1:3]) for i, stop in enumerate(STOPS)]
    message = refusal(fit, text(header, rows))
    message = message.replace(f'holds "Saw" ({len(rows)})', "")  # what a whole column holds is told
    assert not any(word in message for word in [*PEOPLE, "Saw", "2026"]), message


def test_a_star_takes_only_the_unknown_words(fit):
    words = ["Jam", "PM", "E12", "Lunch", "Wartung"]
    log = text(HEADER, [stop._replace(event=words[i % 5]) for i, stop in enumerate(STOPS[:10])])
    result = fit(log, events={"*": "failure", "e1*": "maintenance", "lunch": "ignore"})
    assert (result.workstations["Saw"].failures, result.workstations["Saw"].maintenances) == (4, 4)


@pytest.mark.parametrize(
    ("header", "values", "asked"),
    [
        ("Laji", ["Vika", "Huolto"], '"event=___"'),
        ("Typ", [1, 2, 3], '"event=___"'),
        ("Reason", ["Belt", "Late lunch"], '"event=___"'),
        ("Status", ["Closed", "Cancelled"], '--event "Cancelled=___"'),
        ("Reason", ["Belt break", "Blocked nozzle"], None),
        ("Priority", ["Emergency", "Normal"], None),
        ("Status", ["Open", "Closed", "Active"], None),
        ("Operator", PEOPLE, None),
    ],
)
def test_no_column_of_kinds_is_passed_over_in_silence(fit, header, values, asked):
    rows = [(*stop[:3], values[i % len(values)]) for i, stop in enumerate(STOPS)]
    log = text([*HEADER[:3], header], rows)
    if asked:
        assert asked in refusal(fit, log)
    else:
        result = fit(log)
        assert result.workstations["Saw"].failures == 14
        assert f'"{header}"' in " ".join(result.understood)


def test_cancelled_work_orders_can_be_left_out(fit):
    rows = [(*stop, "Closed") for stop in STOPS] + [("Saw", FIRST, FIRST, "pm", "Cancelled")]
    result = fit(text([*HEADER, "Status"], rows), events={"cancelled": "ignore"})
    assert totals(result) == totals(fit(text(HEADER, STOPS)))


def test_a_column_that_may_hold_names_is_asked_about(fit):
    log = text(["Tag", *HEADER[1:]], STOPS)
    assert all(words in refusal(fit, log) for words in ['"workstation=___"', "--name NAME"])
    assert list(fit(log, name="Cell").workstations) == ["Cell"]
    numbered = [(i % 20, *stop[1:3]) for i, stop in enumerate(simulated(0, count=60))]
    assert "workstation" in blanks(refusal(fit, text(["Nr", "start", "end"], numbered)))[0]


def test_a_column_that_may_hold_ends_is_asked_about(fit):
    log = text(["machine", "start", "Back"], [stop[:3] for stop in STOPS])
    assert blanks(refusal(fit, log)) == [{"end"}, set()]
    assert fit(log, columns={"end": "none"}).workstations["Saw"].mttr is None


def test_every_sheet_of_a_workbook(tmp_path, fit):
    book = openpyxl.Workbook()
    for title, event in [("Faults", "failure"), ("PM", "maintenance")]:
        sheet = book.create_sheet(title)
        for row in [HEADER, *(stop for stop in STOPS if stop.event == event)]:
            sheet.append(row[:3])
    book.save(tmp_path / "log.xlsx")
    assert '"*" to read them all' in refusal(files.fit, tmp_path / "log.xlsx")
    result = files.fit(tmp_path / "log.xlsx", sheet="*")
    assert result.workstations == fit(text(HEADER, STOPS)).workstations


def test_a_batch_a_day_is_not_taken_for_a_stop(fit):
    log = text(
        ["Date", "Start", "End"], [(f"2026-03-{d:02}", "06:00", "13:30") for d in range(2, 20)]
    )
    assert "fill the day" in refusal(fit, log)


def test_two_columns_with_the_words_of_the_options_are_asked_about(fit):
    rows = [(*row, 1 - row[-1]) for row in worded(changes(STOPS), CODES)]
    log = text(["machine", "time", "A", "B"], rows)
    assert blanks(refusal(fit, log, events={"0": "failure", "1": "running"})) == [{"event"}, set()]


def test_a_star_leaves_running_rows_alone_and_no_reason_overrules_it(fit):
    rows = [
        (*row, "Changeover")
        for row in worded(with_running(STOPS), FINNISH | {"Running": "Running"})
    ]
    result = fit(text([*HEADER[:3], "Tila", "Reason"], rows), events={"*": "failure"})
    assert result.workstations["Saw"].failures == 14


def test_an_option_for_a_reason_holds_against_the_event(fit):
    log = text([*HEADER, "Reason"], [(*stop[:3], "Planned", "Jam") for stop in STOPS])
    assert fit(log, events={"Jam": "failure"}).workstations["Saw"].failures == 14
    both = {"Jam": "failure", "Planned": "maintenance"}
    assert fit(log, events=both).workstations["Saw"].failures == 0


@pytest.mark.parametrize("columns", [{"duration": "Minutes"}, {"end": "none"}])
def test_no_end_overrules_the_choice_of_the_duration(fit, columns):
    rows = [(s.machine, s.start, s.end.date(), s.end.time(), 15) for s in STOPS]
    log = text(["machine", "start", "End date", "End time", "Minutes"], rows)
    assert fit(log, columns=columns).workstations["Saw"].mttr == pytest.approx(0.25)


def test_the_numbers_of_rows_are_not_asked_about_as_lengths(fit):
    rows = [(i, *stop[:2]) for i, stop in enumerate(STOPS)]
    assert fit(text(["ID", "machine", "start"], rows)).rows == len(STOPS)
    assert blanks(refusal(fit, text(["Dauer", "machine", "start"], rows)))[0] == {"duration"}
