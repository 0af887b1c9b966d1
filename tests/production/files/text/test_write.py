import csv
import errno
import os

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jlqgp.production import InputError, files
from jlqgp.production.files.text._formulas import guard_formulas, remove_guards
from tests.production.files.conftest import EXAMPLES, refusal


@pytest.mark.parametrize("step", ["fsync", "replace"])
@pytest.mark.parametrize(
    ("fault", "raised"),
    [
        (OSError(errno.ENOSPC, "No space left"), InputError),
        (KeyboardInterrupt(), KeyboardInterrupt),
    ],
)
def test_a_failed_write_leaves_the_old_file_whole(save, monkeypatch, step, fault, raised):
    def fail(*_):
        raise fault

    path = save("old")
    monkeypatch.setattr(os, step, fail)
    with pytest.raises(raised):
        files.write_text(path, "new")
    assert path.read_text() == "old"
    assert list(path.parent.iterdir()) == [path]


def test_a_write_keeps_links_and_permissions(save, tmp_path):
    path, link = save("old"), tmp_path / "link"
    path.chmod(0o640)
    link.symlink_to(path)
    files.write_text(link, "Säge")
    assert link.is_symlink()
    assert (path.read_text("utf-8"), path.stat().st_mode & 0o777) == ("Säge", 0o640)


@pytest.mark.parametrize("write", [files.check_writable, lambda path: files.write_text(path, "")])
def test_paths_that_cannot_be_written(tmp_path, write):
    assert "no folder" in refusal(write, tmp_path / "absent" / "out.txt")
    assert "is a folder" in refusal(write, tmp_path)
    assert "cannot write" in refusal(write, tmp_path / ("x" * 300))


def test_checking_changes_nothing(save, tmp_path):
    path = save("old")
    files.check_writable(path)
    files.check_writable(tmp_path / "new.txt")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_in_a_csv_file_text_is_never_a_formula(tmp_path):
    row = [
        "=1+1",
        "+a",
        "-2",
        "@b",
        " =c",
        'x,"y"',
        -2,
        np.float64(-0.1),
        jnp.array(1.5),
        None,
        np.nan,
    ]
    files.write_csv(tmp_path / "out.csv", ["=h"], [row])
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=h"],
            ["'=1+1", "'+a", "'-2", "'@b", "' =c", 'x,"y"', "-2", "-0.1", "1.5", "", ""],
        ]


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["paper", "five-stage", "one-stage", "tandem"])
def test_every_example_is_a_plant(tmp_path, name):
    example = files.init(name, out=tmp_path)
    assert example.plant == tmp_path / f"{name}.toml"
    assert sorted(tmp_path.iterdir()) == sorted(example.files)
    assert "illustrative" in example.plant.read_text()
    assert 0.6 < max(stage["load"] for stage in files.check(example.plant).stages) < 0.85


def test_init_replaces_nothing_in_silence(tmp_path):
    plant, events = files.init(out=tmp_path / "mine.toml").files
    files.init(out=plant)  # nothing would be lost
    events.write_text("my own")
    plant.unlink()
    assert "mine-events.csv: the file exists" in refusal(files.init, out=plant)
    assert (plant.exists(), events.read_text()) == (False, "my own")
    files.init(out=plant, force=True)
    assert events.read_text() == (EXAMPLES / "paper-events.csv").read_text()
    assert 'mean "five-stage"' in refusal(files.init, "fivestage", out=tmp_path)


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
def test_no_separator_splits_a_formula_out_of_a_name(tmp_path, separator):
    names = [f"Saw{s}{pad}{x}1+1{s}" for s in ",;\t|\n" for pad in ("", " ", '"') for x in "=+-@"]
    files.write_csv(tmp_path / "out.csv", ["n", "name"], list(enumerate(names)))
    with open(tmp_path / "out.csv", encoding="utf-8-sig", newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert len(cells) > len(names)
    assert [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))] == []


@given(st.text("a=+-@'\" ,;:|\t\n", max_size=8))
@settings(max_examples=500, derandomize=True, database=None)
def test_guards_come_off_again(text):
    assert remove_guards(guard_formulas(text)) == text


def test_ordinary_names_get_no_guard():
    for name in ("Line - east", "SO-7/10", "O'Brien, J.", "Oven +200", "a; b", "06:00-14:00"):
        assert guard_formulas(name) == name
