"""Write the synthetic downtime log of the five-stage example, from that plant's own figures.

python experiments/example_log.py > jlqgp/production/examples/five-stage-log.csv
"""

import math
import tempfile
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from jlqgp.production import files

FIRST_SHIFT = datetime(2025, 9, 1, 6)
WORKING_HOURS = 26 * 80  # 26 weeks of two shifts, Monday to Friday


def date_of(worked: float) -> datetime:
    weeks, rest = divmod(worked, 80)
    days, hours = divmod(rest, 16)
    return FIRST_SHIFT + timedelta(weeks=weeks, days=days, minutes=round(60 * hours))


def stops(w: dict[str, Any], rng: np.random.Generator) -> Iterator[tuple[float, float, str]]:
    """The stops of one workstation in working hours, with no waiting for a crew."""
    scale, now = w["mtbf"] / math.gamma(1 + 1 / w["weibull_shape"]), 0.0
    while True:
        life, due = scale * rng.weibull(w["weibull_shape"]), w["pm_interval"] or math.inf
        mean, cv = (w["mttr"], w["repair_cv"]) if life < due else (w["pm_duration"], w["pm_cv"])
        start = now + min(life, due)
        now = start + rng.gamma(cv**-2, mean * cv**2)
        if now >= WORKING_HOURS:
            return
        yield start, now, "failure" if life < due else "maintenance"


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        plant = files.check(files.init("five-stage", out=folder).plant)
    rng = np.random.default_rng(0)
    stations = [station for stage in plant.stages for station in stage["workstations"]]
    rows = sorted((*stop, w["name"]) for w in stations for stop in stops(w, rng))
    print("A synthetic downtime log: random draws from the figures of the five-stage example.\n")
    print("workstation,start,end,event")
    for start, end, event, name in rows:
        print(f"{name},{date_of(start):%Y-%m-%d %H:%M},{date_of(end):%Y-%m-%d %H:%M},{event}")


if __name__ == "__main__":
    main()
