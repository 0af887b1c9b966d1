"""A status of the present plant serves its what-ifs, with each assumption stated."""

import warnings

import pytest

from jlqgp import production
from jlqgp.production.report._inputs import differences
from tests.production.plants import plant_from, stage

MACHINE = "rate = 50, mtbf = 50, mttr = 1"
TOP = """horizon = 2026-03-06
order = [{ name = "A", due = 20, quantity = 5 }, { name = "B", due = 90, quantity = 5 }]
[calendar]
start = 2026-03-02 06:00:00
shifts = ["Mon-Fri 06:00-22:00"]
"""
CUT = stage("Cut", MACHINE, fields="buffer = 200")
FORM = stage("Form", MACHINE)
LINE = TOP + CUT + FORM
STATUS = """time = 2026-03-04 09:30:00
shipped = ["A"]
workstation = [{ name = "Form1", status = "failed", since = "unknown", until = 53 }]
stock = [80, 900]
"""


def add_shift(begins, ends):
    return f"{LINE}[[calendar.extra]]\nfrom = {begins}\nto = {ends}\ncost = 400\n"


@pytest.fixture
def read(tmp_path):
    def read(what_if, line=LINE, status=STATUS):
        path = tmp_path / "now.toml"
        path.write_text(status)
        base = plant_from(line)
        plant = plant_from(what_if)
        with warnings.catch_warnings(record=True, action="always") as said:
            state = production.read_status(path, plant, base=base)
        state.check(plant)
        return state, "\n".join(str(warning.message) for warning in said)

    return read


def test_a_faster_machine_of_the_same_name_keeps_the_status(read):
    state, said = read(LINE.replace("rate = 50", "rate = 70"))
    assert (state.status.tolist(), state.stock.tolist(), said) == ([0, 1], [80, 900], "")
    assert (float(state.until[1]), state.shipped) == (53, ("A",))


def test_a_machine_under_a_new_name_is_up_and_new(read):
    state, said = read(LINE.replace("Form1", "New press"))
    assert (state.status.tolist(), state.age.tolist()) == ([0, 0], [35.5, 0])
    assert '"New press" is taken to be up' in said
    assert 'what it says of "Form1" is left out' in said


def test_a_smaller_buffer_starts_full(read):
    state, said = read(LINE.replace("buffer = 200", "buffer = 50"))
    assert state.stock.tolist() == [50, 900]
    assert "starts with 50, and the other 30 are left out" in said


@pytest.mark.parametrize(
    ("stages", "stock", "assumption"),
    [
        (FORM, [900], 'the 80 pieces after "Cut" are left out'),
        (stage("Laser", MACHINE) + FORM, [80, 900], 'are taken to be after "Laser"'),
        (CUT + stage("Wash", MACHINE) + FORM, [80, 0, 900], 'taken to wait after "Wash"'),
        (CUT + FORM + stage("Pack", MACHINE), [80, 0, 900], 'are taken to be after "Pack"'),
    ],
)
def test_stock_follows_its_stage_and_finished_pieces_stay_so(read, stages, stock, assumption):
    state, said = read(TOP + stages)
    assert state.stock.tolist() == stock
    assert assumption in said


def test_a_what_if_need_not_list_an_order_that_has_left(read):
    state, _ = read(LINE.replace('{ name = "A", due = 20, quantity = 5 }, ', ""))
    assert state.shipped == ()


def test_a_kind_of_failure_that_is_designed_out_still_has_to_be_repaired_today(read):
    jams = stage("Form", MACHINE + ', failure = [{ name = "Jam", mtbf = 9, mttr = 1 }]')
    status = STATUS.replace("until = 53", 'failure = "Jam", failure_ages = { Jam = 3 }')
    state, said = read(LINE, TOP + CUT + jams, status)
    assert state.status.tolist() == [0, 1]
    assert 'has no failure "Jam" in this what-if' in said


def test_an_extra_shift_in_the_past_is_said_not_to_count_and_ages_nothing(read):
    night = add_shift("2026-03-03 22:00:00", "2026-03-04 06:00:00")
    state, said = read(night)
    assert "neither worked nor charged" in said
    assert float(state.age[0]) == 35.5
    assert read(night, line=night)[1] == ""
    (change,) = differences(plant_from(LINE), plant_from(night), 51.5)
    assert change.endswith("is over by the status's time, and does not count")


def test_only_the_rest_of_an_extra_shift_that_has_begun_counts(read):
    night = add_shift("2026-03-03 22:00:00", "2026-03-04 06:00:00")
    _, said = read(night, status=STATUS.replace("09:30", "04:00"))
    assert "only its last 2 h are worked and charged" in said
    changes = differences(plant_from(LINE), plant_from(night), 46)
    assert changes[0] == "working time left 48 h → 50 h"
