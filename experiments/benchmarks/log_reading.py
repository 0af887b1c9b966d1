"""How long `fit` takes on a large downtime log, and how that grows with the rows.

python experiments/benchmarks/log_reading.py [CHECKOUT]

With the folder of another checkout, it compares the two on 100,000 rows instead.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import openpyxl

from jlqgp.production import files

WORKSTATIONS = 100
HEADER = ["workstation", "start", "end", "event"]


def write_log(path: Path, rows: int, spelling: str | None) -> None:
    """A log in random order: text with dates in the given spelling, or else a workbook."""
    rng = np.random.default_rng(0)
    size = (WORKSTATIONS, rows // WORKSTATIONS)
    lives, stops = np.minimum(20 * rng.weibull(2, size), 16), rng.exponential(1, size)
    ends = np.cumsum(lives + stops, axis=1)
    table = []
    for w, i in zip(*np.unravel_index(rng.permutation(rows), size), strict=True):
        hours = (ends[w, i] - stops[w, i], ends[w, i])
        times = [datetime(2000, 1, 1) + timedelta(seconds=round(3600 * float(h))) for h in hours]
        cells = [time.strftime(spelling) for time in times] if spelling else times
        table.append([f"M{w:03}", *cells, "failure" if lives[w, i] < 16 else "maintenance"])
    if spelling:
        return files.write_csv(path, HEADER, table)
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()
    for row in [HEADER, *table]:
        sheet.append(row)
    book.save(path)


def seconds(path: Path, rows: int, spelling: str | None) -> float:
    """Processor time, which other work on the machine disturbs less than it does the clock."""
    write_log(path, rows, spelling)
    start = time.process_time()
    result = files.fit(path)
    assert result.rows == rows
    return time.process_time() - start


def seconds_in(checkout: Path, path: Path) -> float:
    """The same for the jlqgp of some checkout, in a process of its own, less most imports."""
    code = (
        "import sys, time, openpyxl, scipy.optimize; from jlqgp.production import fit; "
        "start = time.process_time(); fit(sys.argv[1]); print(time.process_time() - start)"
    )
    command = [sys.executable, "-P", "-W", "ignore", "-c", code, path]
    return float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(checkout)}))


def compare(other: Path, path: Path, title: str, spelling: str | None) -> None:
    """The best of three runs of each checkout, taken in turn."""
    write_log(path, 100_000, spelling)
    checkouts = (Path(__file__).parents[2], other)
    here, there = np.min([[seconds_in(c, path) for c in checkouts] for _ in range(3)], axis=0)
    print(f"{title}: {here:.1f} s against {there:.1f} s, a ratio of {here / there:.2f}", flush=True)


def main() -> None:
    warnings.simplefilter("ignore")
    cases = [
        ("CSV, 2026-03-31 14:30:00", "%Y-%m-%d %H:%M:%S", [10_000, 100_000, 1_000_000]),
        ("CSV, 3/31/2026 2:30:00 PM", "%m/%d/%Y %I:%M:%S %p", [10_000, 100_000]),
        ("xlsx", None, [10_000, 100_000]),
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log"
        seconds(path, 1000, None)  # the imports are not what is measured
        for title, spelling, sizes in cases:
            if sys.argv[1:]:
                compare(Path(sys.argv[1]), path, title, spelling)
                continue
            before = None
            for rows in sizes:
                taken = seconds(path, rows, spelling)
                growth = f", {taken / before:.1f} times as long" if before else ""
                print(f"{title}: {rows:,} rows in {taken:.1f} s{growth}", flush=True)
                before = taken


if __name__ == "__main__":
    main()
