"""Programs and files of every release keep working. `record.py` wrote what each one did."""

import json
import math
import shutil
from pathlib import Path

import jax
import pytest

import jlqgp

from . import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/interface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def pinned(request, tmp_path, monkeypatch):
    """Work in a copy of a release's folder. Gives a function that reads one of its records."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    return lambda name: json.loads(Path(f"{name}.json").read_text())


def list_questions(record_name, names, is_slow):
    """A case for each release, and each of these questions that it has answered."""
    for release in RELEASES:
        file = release / f"{record_name}.json"
        answered = json.loads(file.read_text()) if file.exists() else {}
        for name in filter(answered.__contains__, names):
            marks = pytest.mark.slow if is_slow(name) else ()
            yield pytest.param(release, name, marks=marks, id=f"{release.name}-{name}")


def assert_keeps(now, then, place, same):
    """`now` has all that `then` had, and maybe more keys. `same` judges a pair of values."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), f"{place} has lost {then.keys() - now.keys()}"
        for key in then:
            assert_keeps(now[key], then[key], f"{place}.{key}", same)
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for index, pair in enumerate(zip(now, then, strict=True)):
            assert_keeps(*pair, f"{place}[{index}]", same)
    else:
        assert same(now, then), f"{place} was {then!r}, and is {now!r}"


def close(now, then):
    # Availabilities are integrals, good to about 1e-5. The rest agrees far better.
    return now == (pytest.approx(then, rel=2e-5, abs=1e-7) if isinstance(then, float) else then)


def takes(new, old):
    """A parameter keeps its name, its kind and any default. It may gain a default."""
    return new[:2] == old[:2] and old[2] in ("required", new[2])


def assert_takes_the_same_calls(now, then, place):
    if any(name.startswith("_") for name, _, _ in then):
        return  # a result, which only the library constructs
    for old in then:
        assert any(takes(new, old) for new in now), f"{place}: the parameter {old} has changed"
    by_position = [parameter for parameter in then if parameter[1] in POSITIONAL]
    assert all(takes(new, old) for new, old in zip(now, by_position, strict=False)), place
    required = [p for p in now if p not in then and p[2] == "required" and "VAR_" not in p[1]]
    assert not required, f"{place} has gained {required}"


def test_every_release_is_pinned_and_no_answer_has_lost_its_question():
    assert {"939fa6a", "027ab87"} <= {release.name for release in RELEASES}
    for release in RELEASES:
        answered = json.loads((release / "answers.json").read_text())
        assert answered.keys() <= {"init", *record.EXACT, *record.RANDOM}
        assert {file.name for file in release.glob("*.npz")} <= record.RESULTS.keys()


def test_public_names_keep_their_parameters_and_members(pinned):
    interface = record.interface()
    for name, then in pinned("interface").items():
        now = interface[name]
        if "parameters" in then:
            assert_takes_the_same_calls(now["parameters"], then["parameters"], name)
        for member, old in then.get("members", {}).items():
            assert member in now["members"], f"{name} has lost {member}"
            if isinstance(old, list):
                assert_takes_the_same_calls(now["members"][member], old, f"{name}.{member}")
            else:
                assert now["members"][member] == old, f"{name}.{member}"


def test_commands_keep_their_flags(pinned):
    flags = record.flags()
    for command, then in pinned("flags").items():
        assert {"--json"} <= set(then) <= set(flags[command]), command


def test_stored_files_open_whole(pinned):
    assert_keeps(record.opened(), pinned("opened"), "", lambda now, then: now == then)


def test_init_keeps_its_json(pinned, tmp_path, monkeypatch):
    then = pinned("answers")["init"]
    monkeypatch.chdir(tmp_path)
    assert_keeps(record.answer("init"), then, "init", close)


@pytest.mark.parametrize(
    ("pinned", "name"),
    list(list_questions("answers", record.EXACT, lambda name: "target" in name)),
    indirect=["pinned"],
)
def test_exact_answers_stay(pinned, name):
    now, then = record.answer(record.EXACT[name]), pinned("answers")[name]
    if "warnings" in then:  # their wording may improve, but none may be lost
        assert len(now.pop("warnings")) >= len(then.pop("warnings"))
    for key in then.keys() & record.GUESSES:
        assert same_type(now.pop(key), then.pop(key))
    assert_keeps(now, then, name, close)


@pytest.mark.parametrize(
    ("pinned", "file"),
    list(list_questions("results", record.RESULTS, lambda _: True)),
    indirect=["pinned"],
)
def test_saved_results_give_what_they_gave(pinned, file):
    is_float64 = record.RESULTS[file]
    with jax.enable_x64(is_float64):
        now = record.read_result(jlqgp.load(file))
    tolerance = 1e-9 if is_float64 else 1e-5

    def agrees(now, then):
        return now == (pytest.approx(then, tolerance, tolerance) if type(then) is float else then)

    assert_keeps(now, pinned("results")[file], file, agrees)


def estimates(result, place=""):
    if isinstance(result, dict) and result.keys() == {"mean", "se"}:
        yield place, result
    elif isinstance(result, dict):
        for key, value in result.items():
            yield from estimates(value, f"{place}.{key}")


def same_type(now, then):
    return then is None or type(now) is type(then)


@pytest.mark.parametrize(
    ("pinned", "name"),
    list(list_questions("answers", record.RANDOM, lambda _: True)),
    indirect=["pinned"],
)
def test_answers_on_random_paths_keep_their_keys_and_means(pinned, name):
    now, then = record.answer(record.RANDOM[name]), pinned("answers")[name]
    for result in (now, then):
        del result.get("schedule", [])[1:]  # how often rates change is no part of the format
    assert_keeps(now, then, name, same_type)
    found, before = dict(estimates(now)), dict(estimates(then))
    assert before or name == "promise"  # whose chances follow the time that it finds
    for place, old in before.items():
        error = math.hypot(found[place]["se"], old["se"])
        assert found[place]["mean"] == pytest.approx(old["mean"], abs=4 * error + 1e-6), place
