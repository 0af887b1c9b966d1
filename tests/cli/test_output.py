import io
import json
import math
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from jlqgp.cli._output import print_json, print_table, progress_bar, say

NAMES = ["[red]x[/red]", "[/b]", ":smile:", "$x_1$", "<script>alert(1)</script>"]


def test_json_is_strict(capsys):
    print_json({"a": [math.nan, (np.float32(0.5), -math.inf)], "b": {"c": jnp.array([1, jnp.inf])}})
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert result == {"a": [None, [0.5, None]], "b": {"c": [1, None]}}


@pytest.mark.parametrize("name", NAMES)
def test_names_stay_text(capsys, name):
    print_table(name, [name, "long " * 30], [[name, 1.0]])
    say(name)
    assert capsys.readouterr().out.count(name) == 4


def test_control_characters_are_shown_and_not_obeyed(capsys):
    say("a\x1b[2Jb")
    assert capsys.readouterr().out == "a\\x1b[2Jb\n"


def test_a_stream_that_knows_only_ascii(monkeypatch):
    raw = io.BytesIO()
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(raw, "ascii", write_through=True))
    print_table("", ["name", "cost"], [["Säge", "3 ± 1"]])
    assert b"S\\xe4ge" in raw.getvalue()
    assert b"3 +/- 1" in raw.getvalue()


@pytest.mark.parametrize("terminal", [True, False])
def test_progress_is_drawn_on_a_terminal_only(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as report:
        report("[red]Tuning", 1, 2)
    out, err = capsys.readouterr()
    assert out == ""
    assert "[red]Tuning" in err if terminal else err == ""
