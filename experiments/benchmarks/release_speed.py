"""Today's code against an earlier commit: a table of `speed.py`.

Each version lives in a process of its own. The two take turns at the same work, so that both meet
the same machine. The work uses public names alone, which every release keeps.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from schedules import example

import jlqgp

from .line_speed import mean_and_gradient, simulation
from .main_job import ROOT, unpack
from .problems import build, draw, each_of
from .solve_speed import backward, forward
from .timing import Job, Row, once, seconds

ROUNDS = 20
FIRST_RELEASE = "939fa6a"
_FIRST = "first: "  # before a name, it asks for the time of the first call


def _solve(method: Callable[[jlqgp.Problem, float], object], m: int) -> Job:
    return partial(method, build(each_of(draw(1, m))[0]), jax.device_put(1e-8))


def _eager(problem: jlqgp.Problem, rtol: float) -> jlqgp.Solution:
    return jlqgp.solve(problem, ts=[0.0], rtol=rtol)


def _batch(m: int) -> Job:
    return partial(jlqgp.solve_batch, jax.jit(jax.vmap(build))(draw(4096, m)), ts=[0.0])


WORK: dict[str, Callable[[], Job]] = {
    **{f"a solve, {m} states": partial(_solve, forward, m) for m in (2, 6, 22, 100)},
    **{f"its gradient, {m} states": partial(_solve, backward, m) for m in (2, 6, 22, 100)},
    "a solve outside `jit`, 2 states": partial(_solve, _eager, 2),
    "4,096 solves, 6 states": partial(_batch, 6),
    "the paper's line, 262,144 paths": lambda: simulation(example("paper"), 2**18),
    "its gradient, 4,096 paths": lambda: mean_and_gradient(example("paper"), 4096)[1],
}


def _serve() -> None:
    """For each name on standard input, print how long that work takes once it is compiled."""
    print(Path(jlqgp.__file__).parents[1], flush=True)
    jobs: dict[str, Job] = {}
    for name in map(str.strip, sys.stdin):
        if name.startswith(_FIRST):
            print(once(WORK[name.removeprefix(_FIRST)]()), flush=True)
            continue
        if name not in jobs:
            jobs[name] = WORK[name]()
            once(jobs[name])
        print(*seconds(jobs[name], rounds=1), flush=True)


def _server(checkout: Path) -> subprocess.Popen[str]:
    process = subprocess.Popen(
        [sys.executable, "-m", __name__],
        cwd=checkout,  # which comes first on the path, before an installed jlqgp
        env=os.environ | {"PYTHONPATH": str(ROOT / "experiments"), "PYTHONIOENCODING": "utf-8"},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        encoding="utf-8",
    )
    assert process.stdout is not None
    assert checkout.samefile(process.stdout.readline().strip())
    return process


def _ask(server: subprocess.Popen[str], name: str) -> float:
    assert server.stdin is not None
    assert server.stdout is not None
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def release(commit: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        unpack(commit, Path(folder))
        servers = [stack.enter_context(_server(checkout)) for checkout in (Path(folder), ROOT)]
        rows = []
        for name in WORK:
            turns = [[_ask(server, name) for server in servers] for _ in range(ROUNDS)]
            then, now = (1e3 * np.min(turns, axis=0)).tolist()
            rows.append({"work": name, f"{commit}, ms": then, "now, ms": now, "ratio": now / then})
        return rows


def first_gradient(m: int) -> Row:
    """The first call of a solve with its gradient, by the first release and by today's code."""
    name, waits = f"{_FIRST}its gradient, {m} states", []
    with tempfile.TemporaryDirectory() as folder:
        unpack(FIRST_RELEASE, Path(folder))
        for checkout in 2 * [Path(folder), ROOT]:
            with _server(checkout) as server:
                waits.append(_ask(server, name))
    then, now = min(waits[::2]), min(waits[1::2])
    return {"states": m, f"{FIRST_RELEASE}, s": then, "now, s": now, "× as fast": then / now}


if __name__ == "__main__":
    _serve()
