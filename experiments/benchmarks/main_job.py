"""Time and peak memory of `jlqgp plan`: a table of `speed.py`."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from jlqgp import production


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


def _run(name: str, plant: Path, cache: Path) -> dict[str, object]:
    command = [sys.executable, "-m", "jlqgp", "plan", str(plant), "--json"]
    setting = os.environ | {"XDG_CACHE_HOME": str(cache)}
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=setting) as process:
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


def plan(name: str) -> list[dict[str, object]]:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if name == "10 × 5":
            plant = folder / "large.toml"
            plant.write_text(large_plant())
        else:
            plant = production.init(name, out=folder).plant
        rows = [_run(f"{name}, cold", plant, folder / "cache")]
        if name == "paper":
            warm = [_run(f"{name}, warm", plant, folder / "cache") for _ in range(5)]
            rows.append(min(warm, key=lambda row: row["elapsed, s"]))
        return rows
