"""A column that could change the fit is read or asked about, and the answer gives the plain fit."""

from datetime import timedelta

import pytest

from tests.production.files.conftest import refusal

from .histories import HEADER, MINUTE, simulated, text

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

STOPS = simulated(0, count=60, mtbf=9, mttr=1.2)
FALSE = [s._replace(start=s.end + 5 * MINUTE, end=s.end + 9 * MINUTE) for s in STOPS[3:-3:7]]


@pytest.fixture
def is_plain(fit):
    def is_plain(log, stops=STOPS, **options):
        results = fit(log, **options), fit(text(HEADER, stops))
        got, plain = (
            (w.failures, w.mtbf, w.mttr) for r in results for w in r.workstations.values()
        )
        return got == pytest.approx(plain)

    return is_plain


def mixed(header, real, false):
    return text(
        [*HEADER[:3], header], [(*s[:3], real if s in STOPS else false) for s in STOPS + FALSE]
    )


@pytest.mark.parametrize(
    ("header", "real", "false", "events"),
    [
        ("Cancelled", "No", "Yes", {}),
        ("Deleted", "FALSE", "TRUE", {}),
        ("Cancelled at", "", "2026-05-01 10:00", {}),
        ("Storniert am", "", "2026-05-01", {"Storniert am": "ignore"}),
        ("Valid", "1", "0", {"Valid 0": "ignore", "Valid 1": "failure"}),
        ("WO Status", "CLOSE", "CAN", {"CAN": "ignore"}),
        ("Stand", "Erledigt", "Storniert", {"Erledigt": "failure", "Storniert": "ignore"}),
    ],
)
def test_cancelled_stops(fit, is_plain, header, real, false, events):
    log = mixed(f"event,{header}", f"failure,{real}", f"failure,{false}").replace('"', "")
    assert '"cancelled=___"' in refusal(fit, log)
    assert fit(log, columns={"cancelled": "none"}).rows == len(STOPS + FALSE)
    for word in events:
        assert f'"{word}=___"' in refusal(fit, log, columns={"cancelled": header})
    assert is_plain(log, columns={"cancelled": header}, events=events)


def test_a_stop_that_is_not_cancelled_keeps_its_event(is_plain):
    stops = simulated(0, due=80)
    log = text([*HEADER, "Stand"], [(*stop, "Erledigt") for stop in stops])
    assert is_plain(log, stops, columns={"cancelled": "Stand"}, events={"Erledigt": "failure"})


def test_harmless_columns_raise_no_question(is_plain):
    more = ["Ann,Early,High,Closed,Belt,0,12.5,tightened", "Bo,Late,Low,Open,Motor,3,7,"]
    header = [*HEADER, "Operator,Shift,Priority,Status,Reason,Rejected,Cost,Remarks"]
    assert is_plain(text(header, [(*s, more[i % 2]) for i, s in enumerate(STOPS)]).replace('"', ""))


@pytest.mark.parametrize("reason", ["No material", "Pause", "Falta de piezas"])
def test_reasons_that_may_be_no_failures(fit, is_plain, reason):
    log = mixed("Reason", "Belt torn", reason)
    assert '"event=___"' in refusal(fit, log)
    assert is_plain(log, columns={"event": "Reason"}, events={reason: "ignore", "*": "failure"})


@pytest.mark.parametrize(("event", "reason"), [("Planned", "Umbau"), ("Down", "No operator")])
def test_a_reason_behind_a_vague_event(fit, is_plain, event, reason):
    log = mixed("event,Reason", "Unplanned,Belt", f"{event},{reason}").replace('"', "")
    assert refusal(fit, log).endswith(f'add: --event "{reason}=___"')
    assert is_plain(log, events={reason: "ignore"})
    assert fit(log, events={event: "failure"}).rows == len(STOPS + FALSE)


def test_a_type_with_one_value_is_asked_about_and_shown(fit):
    message = refusal(fit, mixed("Typ", "Huolto", "Huolto"))
    assert '"event=___"' in message
    assert '"Typ" holds "Huolto"' in message


def test_a_duration_in_two_columns(fit, is_plain):
    minutes = [(s.machine, s.start, round(60 * s.hours)) for s in STOPS]
    rows = [(*row[:2], *divmod(row[2], 60)) for row in minutes]
    log = text(["machine,start,Hours,Minutes"], rows).replace('"', "")
    assert '"Hours+Minutes"' in refusal(fit, log)
    assert is_plain(log, columns={"duration": "Hours+Minutes"})
    log = text(["machine", "start", "A", "B"], rows)
    assert is_plain(log, columns={"duration": "A (h)+B (min)", "event": "none"})
    assert "not a length" in refusal(fit, log, columns={"duration": "A+B", "event": "none"})
    rows = [(*row, "min") if row[2] % 2 else (*row[:2], row[2] / 60, "h") for row in minutes]
    log = text(["machine", "start", "Duration", "Unit"], rows)
    assert is_plain(log)
    assert is_plain(log, columns={"duration": "Duration+Unit"})


def test_the_date_of_the_end_is_read_or_asked_about(fit, is_plain):
    stops = simulated(0, mttr=30)
    rows = [(s.machine, s.start.date(), s.start.time(), s.end.date(), s.end.time()) for s in stops]
    assert is_plain(text(["machine", "Mal. start", "Start (Time)", "Mal.end", "End"], rows), stops)
    log = text(["machine", "Date", "Start", "Bis", "End"], rows)
    assert '"end_date=___"' in refusal(fit, log)
    assert is_plain(log, stops, columns={"end_date": "Bis"})


@pytest.mark.parametrize("header", ["Shift date", "Date"])
def test_nights_that_are_dated_by_their_shift(fit, is_plain, header):
    dawn = timedelta(hours=6)
    rows = [(s.machine, (s.start - dawn).date(), s.start.time(), s.end.time()) for s in STOPS]
    log = text(["machine", header, "Start", "End"], rows)
    assert '"start_date=___"' in refusal(fit, log)
    assert '"start_date=___"' in refusal(fit, log, columns={"start_date": header})
    assert is_plain(log, columns={"start_date": f"{header} (06:00)"})


@pytest.mark.parametrize(
    "spans", [["08:00-09:30"] * 2, ["08:00-09:00", "9:00-11:00", "23:00-01:00"]]
)
def test_spans_that_could_be_offsets(fit, spans):
    rows = [("Saw", f"2026-03-1{day}", span, 30) for day, span in enumerate(spans)]
    assert "a span of time" in refusal(fit, text(["machine", "Date", "Time", "Minutes"], rows))
