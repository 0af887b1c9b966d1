"""Time and peak memory of `jlqgp plan`, each in a process of its own.

python experiments/main_job.py [paper] [warm] [five-stage] [large]
"""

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


def plan(name: str, plant: Path, cache: Path | None = None) -> None:
    setting = {"XDG_CACHE_HOME": str(cache)} if cache else {"JLQGP_NO_CACHE": "1"}
    command = [sys.executable, "-m", "jlqgp", "plan", str(plant), "--json"]
    began = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, env=os.environ | setting) as process:
        assert process.stdout is not None
        result = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    cost, hedging = result["cost"], result["baselines"]["hedging"]["cost"]["mean"]
    wall, processor = time.perf_counter() - began, usage.ru_utime + usage.ru_stime
    print(
        f"{name:12} {wall:5.1f} s, {processor:5.1f} s of processor, "
        f"{usage.ru_maxrss / 1e6:.2f} GB; {result['policy']} costs {cost['mean']:.0f} "
        f"± {cost['se']:.0f}, {cost['mean'] / hedging:.3f} of hedging, {result['paths']:,} paths",
        flush=True,
    )


if __name__ == "__main__":
    cases = sys.argv[1:] or ["paper", "warm", "five-stage", "large"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        paper = production.init("paper", out=folder).plant
        if "paper" in cases or "warm" in cases:
            plan("paper, cold", paper, folder / "cache")
        if "warm" in cases:
            plan("paper, warm", paper, folder / "cache")
        if "five-stage" in cases:
            plan("five-stage", production.init("five-stage", out=folder).plant)
        if "large" in cases:
            (folder / "large.toml").write_text(large_plant())
            plan("10 × 5", folder / "large.toml")
