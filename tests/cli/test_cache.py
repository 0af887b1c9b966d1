"""The program's cache of compiled code."""

import json
import math
import os
import shutil
import subprocess
import sys

import pytest

from jlqgp.cli._cache import trim
from tests.manual import following
from tests.support import ROOT

from .test_process import program, python

COMPILE = program("""
    import jax
    events = []
    jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
    print(jax.jit(lambda x: x + 1)(1), any(event.endswith("cache_hits") for event in events))
""")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    if sys.platform != "linux":
        pytest.skip("moves the cache folder in the way of Linux")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JLQGP_NO_CACHE")
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    return tmp_path / "jlqgp" / "compiled"


@pytest.mark.slow
def test_the_cache_is_used_and_mends_itself(cache):
    assert python(COMPILE) == "2 False\n"
    (entry,) = cache.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    assert python(COMPILE) == "2 False\n"
    assert python(COMPILE) == "2 True\n"
    entry.unlink()
    entry.mkdir()  # which can be neither read, written nor removed, even by root
    assert python(COMPILE) == "2 False\n"


TRACE = program("""
    import os, numpy
    from jlqgp._backend.outer_jit import quick_jit
    traced = []

    @quick_jit
    def scaled(x, options):
        traced.append(1)
        return {"scaled": options["by"] * x, "words": options["words"]}

    x = numpy.arange(2.0)
    for arguments in [(x, 2), (x + 1, 2), (x, 3), (x[:1], 3)]:
        result = scaled(arguments[0], {"by": arguments[1], "words": "kept"})
        print(*result["scaled"], result["words"], end="; ")
    print(len(traced))
""")


@pytest.mark.slow
def test_a_program_is_kept_for_arguments_of_the_same_form_and_made_again_if_damaged(cache):
    results = "0.0 2.0 kept; 2.0 4.0 kept; 0.0 3.0 kept; 0.0 kept; "
    assert python(TRACE) == results + "3\n"
    entry = next(cache.glob("program-*"))
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert python(TRACE) == results + "1\n"
    # The one that was made again can be run too, which it could not if JAX's cache had given it.
    assert python(TRACE) == results + "0\n"
    assert not list(cache.glob("*scaled*"))


NOT_STORED = program("""
    import os, jax, jlqgp, numpy
    from jlqgp._backend.outer_jit import quick_jit

    @quick_jit
    def inverse(x):
        return jax.numpy.linalg.inv(x)

    @quick_jit
    def applied(function, x):
        return function(x)

    by, x = float(os.environ["BY"]), numpy.ones(1)
    print(
        inverse(numpy.array([[1 / by]]))[0, 0],
        applied(lambda x: by * x, x)[0],
        jlqgp.map_batch(lambda x: by * x, x, chunk=1)[0],
    )
""")


@pytest.mark.slow
def test_a_program_that_calls_lapack_or_a_function_with_no_name_is_not_stored(cache, monkeypatch):
    for by in ("2.0", "4.0"):
        monkeypatch.setenv("BY", by)
        assert python(NOT_STORED).split() == [by] * 3
    assert not list(cache.glob("program-*"))


@pytest.mark.slow
def test_programs_run_if_jax_cannot_store_them(cache):
    without = "import sys; sys.modules['jax.experimental.serialize_executable'] = None\n"
    assert python(without + TRACE) == python(TRACE)


@pytest.mark.slow
def test_a_program_of_old_code_is_not_stored_under_an_upgrade(cache, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "jlqgp", tmp_path / "jlqgp", dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)  # so that the copy is imported
    source = "from jlqgp._backend.outer_jit import quick_jit\nf = quick_jit(lambda x: x + {})"
    (tmp_path / "jlqgp" / "added.py").write_text(source.format(1))
    run = "import numpy; from jlqgp.added import f\n{}\nprint(f(numpy.zeros(())))"
    upgrade = f"open('jlqgp/added.py', 'w').write({source.format(20)!r})"
    assert python(program(run.format(upgrade))) == "1.0\n"
    assert python(program(run.format(""))) == "20.0\n"
    assert len(list(cache.glob("program-*"))) == 1


@pytest.mark.slow
def test_a_cache_folder_that_cannot_be_made(cache):
    cache.parent.write_text("a file in the way")
    assert python(COMPILE) == "2 False\n"


def test_the_cache_can_be_turned_off(cache, monkeypatch):
    monkeypatch.setenv("JLQGP_NO_CACHE", "1")
    assert python(COMPILE) == "2 False\n"
    assert not cache.parent.exists()


@pytest.mark.slow
@pytest.mark.parametrize("variable", [None, "JAX_COMPILATION_CACHE_DIR"])
def test_a_folder_that_others_can_write_to_is_not_used(cache, monkeypatch, variable):
    monkeypatch.setenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if variable:
        monkeypatch.setenv(variable, str(cache))
    python(TRACE)
    entries = sorted(cache.iterdir())
    assert entries
    entries.pop().unlink()
    cache.chmod(0o777)
    done = subprocess.run([sys.executable, "-c", TRACE], capture_output=True, text=True, check=True)
    assert done.stdout.endswith("; 3\n")  # all were traced again
    assert f"because other users can write to {cache}." in done.stderr
    assert sorted(cache.iterdir()) == entries


def test_trimming_keeps_what_was_last_used(tmp_path):
    for name, used, made in [("a", 5, 1), ("b", 2, 2), ("c", 3, 3), ("d", 4, 4)]:
        (tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}-cache", (used, made))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "d-cache"]


@pytest.mark.slow
def test_the_readmes_plan_is_the_same_from_an_empty_and_a_full_cache(cache):
    with following("README.md", "sh") as commands:
        tests, plan = (command.words() for command in commands)  # .ci/run runs the first
    *setup, _, command, plant = plan
    assert [word.replace(".[test]", ".") for word in tests[: len(setup)]] == setup

    def run(plant):
        words = [sys.executable, "-m", "jlqgp", command, plant, "--paths", "20000", "--json"]
        result = json.loads(subprocess.check_output(words, cwd=ROOT))
        return result, {entry: entry.stat().st_mtime_ns for entry in cache.glob("*-cache")}

    cold, entries = run(plant)
    assert cold["policy"] == "target"
    saving = cold["baselines"]["hedging"]["saving"]
    assert saving["mean"] > 4 * saving["se"]
    # An independent simulator's cost of the paper's own weights, with its standard error.
    paper = cold["baselines"]["paper"]["cost"]
    assert abs(paper["mean"] - 12043) < 4 * math.hypot(paper["se"], 10)
    assert cold["cost"]["mean"] < 0.35 * paper["mean"]
    assert sum(entry.name.startswith("program-") for entry in entries) > 5
    # Names are no part of a program. Those of the stages seed no draws on a line without noise.
    renamed = cache.parent / "renamed.toml"
    renamed.write_text((ROOT / plant).read_text().replace("Stage ", "Step "))
    warm, kept = run(renamed)
    assert json.dumps(warm) == json.dumps(cold).replace("Stage ", "Step ") != json.dumps(cold)
    assert kept == entries  # nothing was traced or compiled again
