"""The table `gpu` of `speed.py`: many kinds of work within a short loan of a machine.

Most of the time is compiling. So several kinds do that side by side, each in a process of its own,
and are then timed one after another, while the others wait.
"""

import json
import os
import subprocess
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from .timing import CORES, Row

SECONDS = 470  # after which the kinds that have not finished are given up
_CORES_FOR_EACH = 2  # kind, while it compiles for two devices


def measure_parts(parts: Sequence[str], scale: float) -> Iterator[Row]:
    """A row for each of these kinds of work, as soon as it is known. No failure stops the rest."""
    deadline = time.monotonic() + SECONDS
    width = max(CORES // _CORES_FOR_EACH, 1)
    for first in range(0, len(parts), width):
        running = {name: _start(name, scale, deadline) for name in parts[first : first + width]}
        for process in running.values():
            process.stdout.readline()  # pyright: ignore[reportOptionalMemberAccess]
        for name, process in running.items():
            printed, _ = process.communicate("\n")
            if process.returncode == 0:
                yield {"part": name} | json.loads(printed)
            else:
                cause = "out of time" if time.monotonic() >= deadline else "failed"
                yield {"part": name, "work": cause, "agrees": "NO"}


def _start(name: str, scale: float, deadline: float) -> subprocess.Popen[str]:
    paths = [str(Path(__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    process = subprocess.Popen(
        [sys.executable, "-m", "benchmarks.gpu_speed", name, str(scale)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
        text=True,
    )
    timer = threading.Timer(deadline - time.monotonic(), process.kill)
    timer.daemon = True
    timer.start()
    return process
