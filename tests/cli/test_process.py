"""The program as a process: what it loads, and how it ends."""

import os
import shlex
import signal
import subprocess
import sys
import textwrap

import pytest

from tests.production.plants import EXAMPLES

LOG = "workstation,event,start,end\n" + "".join(
    f"saw,failure,{50 * i + i * i},{50 * i + i * i + 1 + i % 3}\n" for i in range(1, 12)
)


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


def in_a_shell(folder, line):
    """Run `jlqgp` with a shell's redirections. Return the exit code and the standard error."""
    command = f"{shlex.quote(sys.executable)} -m jlqgp {line}"
    done = subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)
    return done.returncode, done.stderr


needs_devices = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
PLANT = shlex.quote(str(EXAMPLES / "tandem.toml"))


@needs_devices
@pytest.mark.parametrize("redirection", ["> /dev/full", ">&-"])
@pytest.mark.parametrize("arguments", [f"check {PLANT}", f"check {PLANT} --json", "--help"])
def test_output_that_cannot_be_written_gives_one_message(tmp_path, arguments, redirection):
    code, errors = in_a_shell(tmp_path, f"{arguments} {redirection}")
    assert (code, len(errors.splitlines())) == (2, 1)
    assert "cannot write to standard output" in errors


@needs_devices
@pytest.mark.parametrize("redirection", ["2> /dev/full", "2>&-"])
def test_errors_that_cannot_be_written_change_no_exit_code(tmp_path, redirection):
    assert in_a_shell(tmp_path, f"check absent.toml > out {redirection}") == (2, "")
    assert (tmp_path / "out").read_text() == ""
    assert in_a_shell(tmp_path, f"check {PLANT} {redirection}") == (0, "")


@needs_devices
@pytest.mark.slow
def test_a_file_that_the_shell_has_opened_is_never_replaced(tmp_path):
    (tmp_path / "log.csv").write_text(LOG)
    kept = tmp_path / "all.txt"
    kept.write_text("earlier\n")
    assert in_a_shell(tmp_path, "fit log.csv --out /dev/stdout >> all.txt")[0] == 0
    assert in_a_shell(tmp_path, "fit log.csv --out /dev/fd/3 3>> all.txt")[0] == 0
    text = kept.read_text()
    assert text.startswith("earlier\n")
    assert text.count("name,mtbf") == 2
    code, errors = in_a_shell(tmp_path, "fit log.csv --out all.txt >> all.txt")
    assert (code, kept.read_text()) == (2, text)
    assert "already goes to that file" in errors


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
