import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlqgp.production import LineState, files

from .conftest import EXAMPLES, refusal

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

NOW = "time = 10\nstock = [1, 2]\n"


@pytest.fixture(scope="module")
def paper():
    return files.read_plant(EXAMPLES / "paper.toml")


@pytest.fixture(scope="module")
def five_stage():
    return files.read_plant(EXAMPLES / "five-stage.toml")


def test_the_example(five_stage):
    state = files.read_status(EXAMPLES / "five-stage-status.toml", five_stage)
    assert state.time == 51
    assert state.stock.tolist() == [150, 90, 70, 40, 880]
    assert state.status.tolist() == [0, 0, 0, 1] + [0] * 7
    assert state.age[2] == 55
    since, until = np.asarray(state.since), np.asarray(state.until)
    assert (since[3], until[3]) == pytest.approx((50 + 1 / 6, 55))
    assert np.isnan(np.delete([since, until], 3, axis=1)).all()
    assert (state.rates, state.timer) == (None, None)


@st.composite
def states(draw):
    def floats(low, high, count):
        return np.array(draw(st.lists(st.floats(low, high), min_size=count, max_size=count)))

    def maybe(value):
        return jnp.asarray(value) if draw(st.booleans()) else None

    time = draw(st.floats(0, 79))
    status = np.array(draw(st.lists(st.integers(0, 2), min_size=5, max_size=5)))
    known = (status > 0) & (floats(0, 1, 5) > 0.3)
    until = time + floats(0, 9, 5) + draw(st.sampled_from([0, math.inf]))
    return LineState(
        time=jnp.asarray(time),
        stock=jnp.asarray(np.r_[floats(-1e-12, 1e6, 1), floats(-1e6, 1e6, 1)]),
        status=jnp.asarray(status),
        age=jnp.asarray(floats(0, 169, 5)),
        since=maybe(np.where(known, time - floats(0, 99, 5), np.nan)),
        until=maybe(np.where(known, until, np.nan)),
        rates=maybe(floats(0, 300, 2)),
        timer=maybe(draw(st.floats(0, 99) | st.sampled_from([math.inf, -math.inf, math.nan]))),
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(state=states())
def test_every_field_comes_back_exactly(paper, tmp_path_factory, state):
    path = tmp_path_factory.mktemp("status") / "status.toml"
    files.write_status(path, paper, state)
    again = files.read_status(path, paper)
    assert jax.tree.structure(again) == jax.tree.structure(state)
    for a, b in zip(jax.tree.leaves(again), jax.tree.leaves(state), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_at_time_0_the_plant_supplies_what_is_left_out(five_stage, save):
    state = files.read_status(save("time = 0\nstock = { milling = 5 }"), five_stage)
    assert state.stock.tolist() == [120, 5, 60, 60, 150]
    assert state.age.tolist() == five_stage.workstations.age.tolist()


def test_an_age_that_matters_is_never_assumed_in_silence(five_stage, save):
    text = "time = 26\nstock = [0, 0, 0, 0, 0]\nworkstation = { name = 'Mill 2', status = 'PM' }"
    with pytest.warns(UserWarning, match=r"given for Mill 1 \(38 h\), Mill 3 \(23 h\), Drill 1"):
        state = files.read_status(save(text), five_stage)
    assert state.age[2] == 20 + 18  # 26 hours on the clock are 18 of work
    assert state.status[3] == 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stock = [1, 2]", ["time is missing"]),
        ("format = 3", ["format 1 or 2, not 3"]),
        ("time = -1\nstock = [1, 2]", ["time", "outside the plan"]),
        ("time = 80\nstock = [1, 2]", ["time", "outside the plan"]),
        ("time = 2026-03-02\nstock = [1, 2]", ["time", "no start"]),
        ("time = 10", ['stock, stage "Stage 1"', "missing"]),
        ("time = 10\nstock = [1]", ["stock", "each of the stages"]),
        ("time = 10\nstock = [-1, 2]", ['"Stage 1"', "negative"]),
        ("time = 10\nstock = [1, 'many']", ["stock, Stage 2", "not a number"]),
        ("time = 10\n[stock]\n'Stag 1' = 1", ['mean "Stage 1"']),
        ("[stock]\ntime = 10", ["Move time above"]),
        (NOW + "rates = { 'Stage 1' = 3 }", ["rates", '"Stage 2" is missing']),
        (NOW + "workstation = [{ name = '1.10' }]", ['"1.10"', 'mean "1.1"']),
        (NOW + "workstation = [{ name = '1.1' }, { name = '1.1' }]", ["twice"]),
        (NOW + "workstation = [{ name = '1.1', status = 'faild' }]", ['mean "failed"']),
        (NOW + "workstation = [{ name = '1.1', age = 170 }]", ['"1.1"', "max_life 170"]),
        (NOW + "workstation = [{ name = '1.1', until = 12 }]", ['"1.1"', "Add status"]),
        (NOW + "workstation = [{ name = '1.1', status = 'down', until = 2 }]", ["how long"]),
        (
            NOW + "workstation = [{ name = '1.1', status = 'down', since = 12 }]",
            ["since, hour 12, is not by hour 10"],
        ),
    ],
    ids=lambda value: str(value)[-40:],
)
def test_bad_status_files(paper, save, text, words):
    message = refusal(files.read_status, save(text, "status.toml"), paper)
    assert all(word in message for word in ["status.toml", *words]), message


def test_stock_must_fit_the_buffer(five_stage, save):
    path = save("time = 1\nstock = [401, 0, 0, 0, 0]")
    assert "buffer of 400" in refusal(files.read_status, path, five_stage)
