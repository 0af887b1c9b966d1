"""All that is in doubt about a log comes in one message, with the options that settle it."""

import shlex

import openpyxl
import pytest

from jlqgp.production import files
from tests.production.files.conftest import refusal

from .conftest import remarked
from .histories import FIRST, HEADER, MINUTE, changes, samples, simulated, text, with_running

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STOPS = simulated(0, ("Saw", "Drill"), count=14, due=80)
GERMAN = {"failure": "Störung", "maintenance": "Wartung", "Running": "Läuft"}
FINNISH = {"failure": "Vika", "maintenance": "Vika", "Running": "Käy"}
CODES = {"failure": 0, "maintenance": 0, "Running": 1}
PEOPLE = ["Ada Quill", "Bo Wren", "Cy Marsh"]


def worded(rows, words):
    return [(*row[:-1], words[row[-1]]) for row in rows]


def offered(message):
    """The options at the end of a message, as arguments of `fit`."""
    tokens = shlex.split(message.rpartition("add them: ")[2])
    pairs = list(zip(tokens[::2], (token.split("=") for token in tokens[1::2]), strict=True))
    return {
        argument: dict(value for flag, value in pairs if flag == option)
        for argument, option in [("columns", "--column"), ("events", "--event")]
    }


def totals(result):
    w = result.workstations["Saw"]
    return w.failures + w.maintenances, round(w.running_hours)


@pytest.mark.parametrize(
    "log",
    [
        text(["Anlage", "Beginn", "Ende", "Art"], worded(STOPS, GERMAN)),
        text([*HEADER[:3], "Art"], worded(STOPS, GERMAN)),
        text([*HEADER[:3], "Tila"], worded(with_running(STOPS), FINNISH)),
        text([*HEADER[:3], "Z"], worded(with_running(STOPS), CODES)),
        text(["machine", "time", "Tila"], worded(changes(STOPS), FINNISH)),
        text(["Anlage", "Zeit", "Zustand"], worded(changes(STOPS), GERMAN)),
        text(["machine", "time", "event"], changes(STOPS, "Repair")),
        text(
            ["Anlage", "Datum", "Von", "Dauer (min)"],
            [(s.machine, s.start.date(), s.start.time(), round(60 * s.hours)) for s in STOPS],
        ),
        text(
            ["Anlage", "Beginn", "Dauer"],
            [(s.machine, s.start, round(60 * s.hours)) for s in STOPS],
        ),
        text(["machine", "Stop time", "Start time"], [stop[:3] for stop in STOPS]),
        text(HEADER, [stop._replace(event=f"E{i}") for i, stop in enumerate(STOPS)]),
        text(
            HEADER,
            [stop._replace(event=["", "a=b", "it's $5"][i % 3]) for i, stop in enumerate(STOPS)],
        ),
    ],
    ids=lambda log: ascii(log[:40]),
)
def test_the_options_that_are_offered_settle_it_in_one_round(fit, log):
    assert totals(fit(log, **offered(refusal(fit, log)))) == totals(fit(text(HEADER, STOPS)))


def test_samples_in_codes_are_asked_about(fit):
    log = text(["machine", "time", "Z"], worded(samples(STOPS, 60 * MINUTE), CODES))
    assert offered(refusal(fit, log))["events"] == {"1": "running", "0": "failure"}
    assert '"1=running"' in refusal(fit, log, columns={"event": "Z"}, events={"*": "failure"})


def test_a_star_does_not_make_failures_of_the_running_rows(fit):
    rows = worded(with_running(STOPS), FINNISH | {"maintenance": "Setup"})
    assert '"Käy=running"' in refusal(fit, text(HEADER, rows), events={"*": "failure"})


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
    assert all(words in message for words in ["--dates dmy", '"Jam=failure"'])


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
    assert not any(word in message for word in [*PEOPLE, "Saw", "2026"]), message


def test_a_star_takes_only_the_unknown_words(fit):
    words = ["Jam", "PM", "E12", "Lunch", "Wartung"]
    log = text(HEADER, [stop._replace(event=words[i % 5]) for i, stop in enumerate(STOPS[:10])])
    result = fit(log, events={"*": "failure", "e1*": "maintenance", "lunch": "ignore"})
    assert (result.workstations["Saw"].failures, result.workstations["Saw"].maintenances) == (4, 4)
    assert remarked(result, 'also takes "Wartung" (2)')


@pytest.mark.parametrize(
    ("header", "values", "words"),
    [
        ("Laji", ["Vika", "Huolto"], ['"Vika"', '--column event="Laji"']),
        ("Typ", [1, 2, 3], ['--column event="Typ"']),
        ("Linja", ["A", "B"], ['--column workstation="Linja+machine"']),
        ("Status", ["Closed", "Cancelled"], ['--event "Cancelled=ignore"']),
        ("Priority", ["Emergency", "Normal"], None),
        ("Status", ["Open", "Closed", "Active"], None),
        ("Operator", PEOPLE, None),
    ],
)
def test_no_column_of_kinds_is_passed_over_in_silence(fit, header, values, words):
    rows = [(*stop[:3], values[i % len(values)]) for i, stop in enumerate(STOPS)]
    result = fit(text([*HEADER[:3], header], rows))
    assert result.workstations["Saw"].failures == 14
    assert remarked(result, f'column "{header}"', *words or []) == bool(words)
    assert words or f'Not read: "{header}".' in result.understood


def test_cancelled_work_orders_can_be_left_out(fit):
    rows = [(*stop, "Closed") for stop in STOPS] + [("Saw", FIRST, FIRST, "pm", "Cancelled")]
    result = fit(text([*HEADER, "Status"], rows), events={"cancelled": "ignore"})
    assert totals(result) == totals(fit(text(HEADER, STOPS)))


def test_bare_durations_take_the_unit_that_matches_the_ends(fit):
    rows = [(*stop, round(60 * stop.hours)) for stop in STOPS]
    result = fit(text(["machine", "start", "Klar", "event", "downtime"], rows))
    assert totals(result) == totals(fit(text(HEADER, STOPS)))


def test_a_column_that_may_hold_names_is_asked_about(fit):
    log = text(["Tag", "start", "end"], [stop[:3] for stop in STOPS])
    assert all(words in refusal(fit, log) for words in ['workstation="Tag"', "--name NAME"])
    assert remarked(fit(log, name="Cell"), 'column "Tag"')
    numbered = [(i % 20, *stop[1:3]) for i, stop in enumerate(simulated(0, count=60))]
    assert 'workstation="Nr"' in refusal(fit, text(["Nr", "start", "end"], numbered))


def test_a_column_that_may_hold_ends_is_asked_about(fit):
    log = text(["machine", "start", "Back"], [stop[:3] for stop in STOPS])
    assert offered(refusal(fit, log))["columns"] == {"end": "Back"}
    assert fit(log, columns={"end": "none"}).workstations["Saw"].mttr is None


def test_every_sheet_of_a_workbook(tmp_path, fit):
    book = openpyxl.Workbook()
    for title, event in [("Faults", "failure"), ("PM", "maintenance")]:
        sheet = book.create_sheet(title)
        for row in [HEADER, *(stop for stop in STOPS if stop.event == event)]:
            sheet.append(row[:3])
    book.save(tmp_path / "log.xlsx")
    assert '--sheet "*"' in refusal(files.fit, tmp_path / "log.xlsx")
    result = files.fit(tmp_path / "log.xlsx", sheet="*")
    assert result.workstations == fit(text(HEADER, STOPS)).workstations
