"""Every benchmark of speed and memory, each against its peers in the same run.

    python experiments/speed.py [TABLE ...] [--write]
    python experiments/speed.py gpu [--part PART ...] [--scale FACTOR] [--save FILE] [--write]

It prints the tables of docs/speed.md and docs/optimisations.md, and with --write puts them there.
Each case is measured in a process of its own. The batches use whatever devices JAX finds. It needs
Linux. The table `gpu` checks and times jlqgp on an accelerator, within eight minutes.
"""

import argparse
import importlib
import json
import os
import re
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

DOCS = Path(__file__).parents[1] / "docs"


class Table(NamedTuple):
    module: str  # which has a function of the table's name, from a case to a row or several
    cases: list[object]
    one_core: bool = False
    page: str = "speed.md"
    memory: bool = True  # not where a process holds several versions of the same work


_CALLS = [("solve", m) for m in (2, 6, 22, 30, 40, 100, 200)] + [("regimes", 2), ("regimes", 6)]
_CALLS += [(name, m) for name in ("hold", "output_feedback", "moments") for m in (4, 22)]
_CALLS += [("steady_state", m) for m in (4, 20, 100)] + [("control", 4), ("control", 22)]
_MANY = [(2, 6, 0), (6, 6, 0), (10, 2, 0), (0, 6, 5), (0, 6, 200)]  # machines, states and channels

TABLES = {
    "default_calls": Table("default_calls", _CALLS, one_core=True, memory=False),
    "fixed_gain": Table("default_calls", [2, 4, 6, 12], one_core=True, memory=False),
    "many": Table("default_calls", _MANY, one_core=True),
    "new_floats": Table("default_calls", [1000], one_core=True, memory=False),
    "one": Table("solve_speed", [2, 6, 22, 100], one_core=True),
    "jump_free": Table("solve_speed", [2, 6, 22], one_core=True),
    "doubling": Table("doubling_speed", [6, 22, 100], one_core=True, memory=False),
    "published": Table("doubling_speed", ["rail 109", "rail 371", "CAREX"], memory=False),
    "batch": Table("solve_speed", [2, 6, 22]),
    "batch_gradient": Table(
        "solve_speed", [(1, 10_000), (2, 4000), (6, 500), (22, 64)], True, memory=False
    ),
    "sweep": Table("solve_speed", [10**2, 10**4, 10**6]),
    "simulated_paths": Table("simulation_speed", [2, 6, 12], one_core=True, memory=False),
    "simulated_gradient": Table(
        "simulation_speed", [(m, n) for m in (2, 6, 12) for n in (64, 1024)], True, memory=False
    ),
    "variate": Table("simulation_speed", [2, 6, 12], one_core=True, memory=False),
    "million_paths": Table("simulation_speed", [2, 6, 12], one_core=True),
    "line": Table("line_speed", ["paper"], one_core=True),
    "line_gradient": Table("line_speed", [4096], one_core=True),
    "paths": Table("line_speed", [10**7]),
    "growth": Table("line_speed", [(1, 168), (10, 168), (1, 1680), (10, 1680)], one_core=True),
    "long_line": Table("line_speed", [25, 100]),
    "plan": Table("main_job", ["paper", "five-stage", "10 × 5"]),
    "plan_release": Table("main_job", ["939fa6a"], memory=False),
    "first_gradient": Table("release_speed", [2, 6, 22, 100], one_core=True, memory=False),
    "release": Table("release_speed", ["027ab87"], one_core=True, memory=False),
    "in_the_solve": Table("optimisations", [2, 6, 22, 100], True, "optimisations.md", False),
    "in_compiling": Table("optimisations", [40, 100], True, "optimisations.md", False),
    "in_a_simulation": Table("optimisations", [6], True, "optimisations.md", False),
    "in_the_line": Table("optimisations", ["paper", "10 × 5"], True, "optimisations.md", False),
    "in_a_command": Table(
        "optimisations",
        ["replay paper.toml paper-events.csv", "plan paper.toml"],
        page="optimisations.md",
        memory=False,
    ),
}


def measure(name: str, case: object) -> list[dict[str, object]]:
    """Run one case, and add the peak memory of its process, peers included."""
    cores = os.sched_getaffinity(0)
    with subprocess.Popen(
        [sys.executable, __file__, name, "--case", json.dumps(case)],
        stdout=subprocess.PIPE,
        # The batches bring their own threads.
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "JAX_ENABLE_X64": "1"},
        preexec_fn=lambda: os.sched_setaffinity(
            0, {max(cores)} if TABLES[name].one_core else cores
        ),
    ) as process:
        assert process.stdout is not None
        printed = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"The case {case} of the table {name} failed.")
    rows = json.loads(printed)
    peak = {"peak memory, GB": usage.ru_maxrss * 1024 / 1e9} if TABLES[name].memory else {}
    return [row | peak | row for row in (rows if isinstance(rows, list) else [rows])]


def markdown(rows: list[dict[str, object]]) -> str:
    def cell(x: object) -> str:
        if isinstance(x, float):
            return f"{x:.3g}" if x < 1000 else f"{float(f'{x:.3g}'):,.0f}"
        return f"{x:,}" if isinstance(x, int) else str(x)

    columns = max(rows, key=len)  # A case that failed has only some of them.
    cells = [columns, *([row.get(name, "") for name in columns] for row in rows)]
    lines = ["| " + " | ".join(map(cell, row)) + " |" for row in cells]
    return "\n".join([lines[0], "|---" * len(columns) + "|", *lines[1:]])


def write_table(page: Path, name: str, table: str) -> None:
    """Put the table in the place of the one that follows the page's comment of this name."""
    old = re.compile(rf"(?<=<!-- {name} -->\n)(\|.*\n)*")
    page.write_text(old.sub(table + "\n", page.read_text("utf-8"), 1), "utf-8")


def check_gpu(parts: list[str] | None, scale: float, file: Path | None, write: bool) -> None:
    """Run the table `gpu`. Each row is printed, and added to the file, as soon as it is known."""
    # Several processes share one card, of which each would otherwise take three quarters.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    from benchmarks.gpu_table import measure_parts
    from benchmarks.gpu_work import check_parts

    rows = []
    for row in measure_parts(check_parts(parts), scale):
        rows.append(row)
        print(line := json.dumps(row, ensure_ascii=False), flush=True)
        if file is not None:
            with file.open("a", encoding="utf-8") as saved:
                print(line, file=saved)
    print(table := markdown(rows))
    if failed := [str(row["part"]) for row in rows if row["agrees"] != "yes"]:
        sys.exit(f"These parts failed, ran out of time or gave other results: {' '.join(failed)}")
    if write:
        write_table(DOCS / "gpu.md", "gpu", table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join([*TABLES, "gpu"]))
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--case", type=json.loads, help=argparse.SUPPRESS)
    parser.add_argument("--part", nargs="+", help="the kinds of work for gpu; by default all")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on their sizes")
    parser.add_argument("--save", type=Path, help="a file that gets each row as a line of JSON")
    given = parser.parse_args()
    if given.tables == ["gpu"]:
        return check_gpu(given.part, given.scale, given.save, given.write)
    if unknown := set(given.tables) - set(TABLES):
        parser.error(
            f"There is no table {', '.join(unknown)}. Use gpu alone, or: {', '.join(TABLES)}."
        )
    for name in given.tables or TABLES:
        if given.case is not None:
            function = getattr(importlib.import_module(f"benchmarks.{TABLES[name].module}"), name)
            print(json.dumps(function(given.case)))
            return
        print(f"\n{name}, at a load of {os.getloadavg()[0]:.1f}:", flush=True)
        rows = [row for case in TABLES[name].cases for row in measure(name, case)]
        print(table := markdown(rows), flush=True)
        if given.write:
            write_table(DOCS / TABLES[name].page, name, table)


if __name__ == "__main__":
    main()
