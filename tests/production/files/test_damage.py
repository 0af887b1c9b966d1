"""However a file is damaged, it is read or refused. Nothing else is raised."""

import re
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlqgp.production import InputError, files

from .conftest import EXAMPLES, plant_text

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]

SCRAPS = [
    *("", "0", "-1", "1e14", "1e-14", "1e400", "inf", "-inf", "nan", "true", "[]", "{}", "[[]]"),
    *('""', '"', "'", ",", ";", "\n", "\0", ".", "1,234", "²", "٣", "Total", "open", "12:00:00"),
    *('"x"', '"5 min"', '"1/h"', '"0/0 h"', '"25:61"', "[1, 2]", "{ a = 1 }", "9" * 400),
    *("0001-01-01", "9999-12-31", "2026-03-04T09:00:00+05:00", "03/04/26", "46083.5"),
]
LOG = "".join((EXAMPLES / "five-stage-log.csv").read_text().splitlines(keepends=True)[:12])
TABLE = "stage,name,rate,mtbf,mttr,pm_interval,pm_duration\n1,a,5,9,1,4,1\n2,b,5,9,1,,"
BOOK = "order,status,due,ship time,qty,shipped,uom,conversion factor,late fee\n"
BOOK += "A,Open,2026-03-04,14:00,9,1,Box,12,50\n,,2026-03-05,,5,0,pcs,1,\nB,Closed,30,,4,4,pcs,1,"


@st.composite
def damaged(draw, text):
    text = re.sub("#.*", "", text)
    for _ in range(draw(st.integers(1, 3))):
        tokens = list(re.finditer(r'"[^"\n]*"|[\w.:-]+(?: \d[\d:]*)?', text))
        values = [token for token in tokens if not text.startswith(" =", token.end())]
        start, end = draw(st.sampled_from([token.span() for token in values]))
        text = text[:start] + draw(st.sampled_from(SCRAPS)) + text[end:]
    return text


@pytest.fixture(scope="module")
def readers(tmp_path_factory):
    path = tmp_path_factory.mktemp("damage") / "file"
    shifts = EXAMPLES / "five-stage.toml"
    plant, owner = files.read_plant(shifts), path.with_name("plant.toml")
    owner.write_text('horizon = 8\ndemand = 1\nworkstations = "file"')
    seller = path.with_name("seller.toml")
    seller.write_text(plant_text('orders = "file"', end="[calendar]\nstart = 2026-03-02"))
    return path, {
        "orders": lambda: files.check(seller),
        "plant": lambda: files.check(path),
        "table": lambda: files.check(owner),
        "status": lambda: files.read_status(path, plant),
        "events": lambda: files.read_events(path, plant),
        "log": lambda: (files.fit(path), files.fit(path, calendar=shifts)),
    }


@pytest.mark.parametrize(
    ("reader", "text"),
    [
        ("plant", (EXAMPLES / "five-stage.toml").read_text()),
        ("status", (EXAMPLES / "five-stage-status.toml").read_text()),
        ("table", TABLE),
        ("orders", BOOK),
        ("events", LOG.replace("2025-09-0", "2026-03-0")),
        ("log", LOG),
        ("log", "workstation,start,duration\n" + "".join(f"a,{i * i},1\n" for i in range(2, 11))),
    ],
    ids=lambda value: value[:6],
)
@settings(max_examples=100, deadline=None, derandomize=True)
@given(data=st.data())
def test_a_damaged_file_never_gives_a_traceback(readers, reader, text, data):
    path, read = readers
    path.write_text(text, "utf-8")
    read[reader]()
    path.write_text(data.draw(damaged(text)), "utf-8")
    with suppress(InputError):
        read[reader]()
