"""The program as a process: what it loads, how it ends, and its cache."""

import os
import signal
import subprocess
import sys
import textwrap

import pytest

from jlqgp.cli._cache import trim
from tests.production.plants import EXAMPLES


def python(code):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def program(body):
    """The program with one more command, which has this body."""
    head = "from jlqgp.cli import _app, run\n@_app.app.command\ndef probe():\n"
    tail = "\nimport sys\nsys.argv[1:] = ['probe']\nrun()"
    return head + textwrap.indent(textwrap.dedent(body), "    ") + tail


@pytest.mark.parametrize("arguments", [["plan", "--help"], ["check", EXAMPLES / "five-stage.toml"]])
def test_quick_commands_load_no_heavy_library(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jlqgp", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "cyclopts" in loaded
    assert not loaded & {"jax", "scipy", "matplotlib", "openpyxl"}


def test_every_public_name_can_be_first_used_inside_jit():
    code = """
import jax, jlqgp, jlqgp.production
def use():
    for package in (jlqgp, jlqgp.production):
        assert set(package.__all__) <= set(dir(package))
        assert all(callable(getattr(package, name)) for name in package.__all__)
print(len(jax.make_jaxpr(use)().eqns))
"""
    assert python(code) == "0\n"  # an array made on import would be traced, and leak


def test_files_are_written_though_the_reader_has_left(tmp_path):
    body = """
        from jlqgp.cli._output import print_json, print_table, say
        print_table("", ["a"], [[1]]), say("b"), print_json({})
        open("written", "w").close()
    """
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "w") as out:
        command = [sys.executable, "-c", program(body)]
        done = subprocess.run(command, cwd=tmp_path, stdout=out, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr, os.listdir(tmp_path)) == (0, b"", ["written"])


# Each is stuck for hours where Python's handler cannot end it, once it has said "ready".
STUCK = {
    "in native code": """
        import hashlib
        print("ready", flush=True)
        hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 6400)
    """,
    "in a worker": """
        import concurrent.futures, time
        with concurrent.futures.ThreadPoolExecutor() as pool:
            pool.submit(lambda: (print("ready", flush=True), time.sleep(9999))).result()
    """,
    "in a callback": """
        import time
        class Slow:
            def __del__(self):
                print("ready", flush=True)
                time.sleep(9999)
        Slow()
        time.sleep(9999)
    """,
    "in a write": """
        import hashlib, os
        from jlqgp.production.files import write_text
        def fsync(_):
            print("ready", flush=True)
            hashlib.pbkdf2_hmac("sha512", b"", b"", 2**31 - 1, 6400)
        os.fsync = fsync
        write_text("report.html", "new")
    """,
}


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("where", STUCK)
def test_ctrl_c_ends_it_quietly_and_leaves_files_whole(tmp_path, where):
    (tmp_path / "report.html").write_text("old")
    # A test run in the background would hand down an ignored SIGINT.
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", code + program(STUCK[where])]
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=120) == ("", "")
        finally:
            process.kill()
    assert process.returncode == 130
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"report.html": "old"}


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
    from jlqgp._backend.quick_jit import quick_jit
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


def test_a_trace_is_kept_for_arguments_of_the_same_form_and_made_again_if_damaged(cache):
    results = "0.0 2.0 kept; 2.0 4.0 kept; 0.0 3.0 kept; 0.0 kept; "
    assert python(TRACE) == results + "3\n"
    entry = next(cache.glob("trace-*"))
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert python(TRACE) == results + "1\n"


def test_a_cache_folder_that_cannot_be_made(cache):
    cache.parent.write_text("a file in the way")
    assert python(COMPILE) == "2 False\n"


def test_the_cache_can_be_turned_off(cache, monkeypatch):
    monkeypatch.setenv("JLQGP_NO_CACHE", "1")
    assert python(COMPILE) == "2 False\n"
    assert not cache.parent.exists()


def test_trimming_keeps_what_was_last_used(tmp_path):
    for name, used, made in [("a", 5, 1), ("b", 2, 2), ("c", 3, 3), ("d", 4, 4)]:
        (tmp_path / f"{name}-cache").write_bytes(bytes(100))
        os.utime(tmp_path / f"{name}-cache", (used, made))
    trim(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-cache", "d-cache"]
