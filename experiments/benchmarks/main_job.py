"""Time and peak memory of `jlqgp plan`: tables of `speed.py`."""

import io
import json
import os
import random
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import jax
import numpy as np

from jlqgp import production

from .timing import Row

ROOT = Path(__file__).parents[2]
_COLD_ROUNDS, _WARM_ROUNDS = 2, 3
_PAPER_STATUS = """
time = 40
stock = [60, 180]
workstation = [
  { name = "1.1", age = 53 }, { name = "1.2", age = 8 }, { name = "1.3", age = 40 },
  { name = "2.1", status = "failed" }, { name = "2.2", age = 3 },
]
"""


def large_plant(stages: int = 10, each: int = 5, horizon: int = 168) -> str:
    """A long line at about 80% load. Two workstations of each stage wear out and get PM."""
    draw = random.Random(0).uniform
    lines = ["format = 1", f"horizon = {horizon}", "demand = 100"]
    lines.append("costs = { backlog = 2, shortfall = 10 }")
    for k in range(1, stages + 1):
        lines += ["[[stage]]", f'name = "Stage {k}"', f"holding_cost = {0.1 * k / stages}"]
        for i in range(1, each + 1):
            lines += [
                "[[stage.workstation]]",
                f'name = "{k}.{i}"',
                f"rate = {draw(125, 150) / each}",
            ]
            lines += [f"mtbf = {draw(40, 120)}", f"mttr = {draw(2, 8)}", f"age = {draw(0, 50)}"]
            lines += ["weibull_shape = 2", "pm_interval = 60", "pm_duration = 2"] * (i <= 2)
    return "\n".join(lines)


def unpack(commit: str, folder: Path) -> None:
    """Put the package as it was at a commit into the folder."""
    archive = subprocess.check_output(["git", "archive", commit, "jlqgp"], cwd=ROOT)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def _run(name: str, plant: Path, cache: Path, *options: object, checkout: Path = ROOT) -> Row:
    command = [sys.executable, "-m", "jlqgp", "plan", str(plant), "--json", *map(str, options)]
    setting = os.environ | {"XDG_CACHE_HOME": str(cache)}
    setting.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    began = time.perf_counter()
    # The working directory comes first on the path, before an installed jlqgp.
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=setting, cwd=checkout) as process:
        assert process.stdout is not None
        result = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    cost, hedging = result["cost"], result["baselines"]["hedging"]["cost"]["mean"]
    return {
        "line": name,
        "elapsed, s": time.perf_counter() - began,
        "processor, s": usage.ru_utime + usage.ru_stime,
        "paths": result["paths"],
        "error of the cost": f"{cost['se'] / cost['mean']:.2%}",
        "cost, as a share of tuned `hedging`": cost["mean"] / hedging,
        "peak memory, GB": usage.ru_maxrss * 1024 / 1e9,
    }


def _best(rows: list[Row]) -> Row:
    return min(rows, key=lambda row: float(str(row["elapsed, s"])))


def plan(name: str) -> list[Row]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        cache, policy = folder / "cache", folder / "policy.toml"
        if name == "10 × 5":
            plant = folder / "large.toml"
            plant.write_text(large_plant())
            return [_run(f"{name}, cold", plant, cache)]
        plant, status = production.init(name, out=folder).plant, folder / f"{name}-status.toml"
        rows = [_run(f"{name}, cold", plant, cache, "--out", policy)]
        if name == "paper":
            rows.append(_best([_run(f"{name}, warm", plant, cache) for _ in range(_WARM_ROUNDS)]))
            status.write_text(_PAPER_STATUS)
        again = f"{name}, from a status, warm", plant, cache, "--policy", policy, "--status", status
        _run(*again)
        return [*rows, _best([_run(*again) for _ in range(_WARM_ROUNDS)])]


def plan_release(commit: str) -> list[Row]:
    """The paper's line by an earlier commit and by today's code, in turns."""
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        unpack(commit, folder)
        file, checkouts = production.init("paper", out=folder).plant, {commit: folder, "now": ROOT}

        def turn(cache: int) -> list[Row]:
            return [
                _run(
                    name,
                    file,
                    folder / f"{name}-{cache}",
                    "--out",
                    folder / f"{name}.toml",
                    checkout=path,
                )
                for name, path in checkouts.items()
            ]

        turns = {"cold": [turn(cache) for cache in range(_COLD_ROUNDS)]}
        turns["warm"] = [turn(0) for _ in range(_WARM_ROUNDS)]
        plant = production.read_plant(file)
        policies = [production.read_policy(folder / f"{name}.toml", plant) for name in checkouts]
    # Neither version has seen the paths of this key.
    old, new = (
        np.asarray(production.simulate(plant, policy, key=jax.random.key(1), paths=2**20).cost)
        for policy in policies
    )
    rise, rows = 100 * (new - old) / old.mean(), []
    for cache, pairs in turns.items():
        then, now = (_best(list(runs)) for runs in zip(*pairs, strict=True))
        rows.append(
            {
                "cache": cache,
                f"{commit}, s": then["elapsed, s"],
                "now, s": now["elapsed, s"],
                "× as fast": float(str(then["elapsed, s"])) / float(str(now["elapsed, s"])),
                f"processor, {commit}, s": then["processor, s"],
                "processor, now, s": now["processor, s"],
                "error of the cost": now["error of the cost"],
                "its policy's cost": f"{rise.mean():+.3f} ± {rise.std() / rise.size**0.5:.3f}%",
            }
        )
    return rows
