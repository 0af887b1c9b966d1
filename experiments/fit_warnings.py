"""How often `fit` doubts a sound log, and how often it notices a fault that was put into one.

python experiments/fit_warnings.py
"""

import math
import re
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from jlqgp.production import files

RUNS = 400
# The words by which each check's warning is known.
CHECKS = {
    "joined": "joined to the stop|If the plant is closed in between",
    "stray": "Check the year",
    "retired": "no stop in the last",
    "short life": "one stop in pieces",
    "long life": "the life of .* outweighs",
    "long stop": "the (repair|maintenance) of .* outweighs",
    "mean": "do not follow a Weibull",
    "drift": "drifts",
    "mixture": "mix two kinds",
    "availability": "runs for only",
}
# Workstations, failures of each, mtbf, shape, the share of lives that maintenance ends, repairs.
SOUND = [
    (1, 10, 100, 1.0, 0.0, "exponential"),
    (1, 10, 100, 0.7, 0.0, "lognormal"),
    (1, 30, 100, 2.5, 0.8, "gamma"),
    (1, 30, 100, 0.5, 0.0, "lognormal"),
    (1, 300, 100, 0.7, 0.5, "lognormal"),
    (1, 1000, 0.75, 1.0, 0.0, "exponential"),
    (10, 12, 100, 1.0, 0.0, "lognormal"),
    (10, 30, 100, 1.5, 0.5, "exponential"),
]
FAULTS = ["stray", "retired", "long life", "long stop", "drift", "mixture"]
Case = tuple[int, int, float, float, float, str]


def repair_times(rng: np.random.Generator, law: str, count: int) -> np.ndarray:
    """Times with a mean of 1."""
    if law == "lognormal":
        return rng.lognormal(-0.5, 1, count)
    return rng.gamma(4, 1 / 4, count) if law == "gamma" else rng.exponential(1, count)


def stops(rng: np.random.Generator, case: Case, fault: str | None) -> Iterator[list[object]]:
    """The rows of one log. A fault goes into its first workstation."""
    workstations, failures, mtbf, shape, maintained, law = case
    scale, cycles = mtbf / math.gamma(1 + 1 / shape), round(failures / (1 - maintained))
    due = scale * (-math.log(maintained)) ** (1 / shape) if maintained else math.inf
    close = None
    for w in range(workstations):
        lives, own = scale * rng.weibull(shape, 4 * cycles), fault if w == 0 else None
        lengths = mtbf / 25 * repair_times(rng, law, len(lives))
        if own == "drift":
            lives[cycles // 2 :] /= 4
        if own == "long life":
            lives[cycles // 2] += 30 * mtbf
        if own == "long stop":
            lengths[cycles // 2] += 3 * mtbf
        if own == "mixture":
            lengths[rng.random(len(lengths)) < 0.7] /= 60
        ends = np.cumsum(np.minimum(lives, due) + lengths)
        close = close or ends[cycles - 1] * (3 if own == "retired" else 1)
        for i in np.flatnonzero(ends[: cycles if own == "retired" else None] <= close):
            slip = 8760 * (own == "stray" and i == cycles // 2)
            hours = np.array([ends[i] - lengths[i], ends[i]]) + slip
            times = (datetime(2026, 1, 1) + timedelta(seconds=round(3600 * h)) for h in hours)
            yield [f"W{w}", *times, "failure" if lives[i] < due else "maintenance"]


def fired(path: Path, case: Case, fault: str | None, runs: int) -> Counter[str]:
    """In how many of the logs each check warns, and under "any" in how many one does."""
    rng, counts = np.random.default_rng(0), Counter()
    for _ in range(runs):
        files.write_csv(path, ["workstation", "start", "end", "event"], stops(rng, case, fault))
        text = "\n".join(files.fit(path).warnings)
        found = [check for check, words in CHECKS.items() if re.search(words, text)]
        counts.update(found + ["any"] * bool(found))
    return counts


def main() -> None:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "log.csv"
        print("| workstations | failures | mtbf | shape | maintained | repairs | warned | of |")
        for case in SOUND:
            counts = fired(path, case, None, RUNS)
            share = f"{counts.pop('any', 0) / RUNS:.1%}"
            print(f"| {' | '.join(map(str, case))} | {share} | {dict(counts)} |", flush=True)
        print("| fault | noticed |")
        for fault in FAULTS:
            counts = fired(path, (3, 40, 50, 1.5, 0.0, "exponential"), fault, RUNS // 4)
            print(f"| {fault} | {counts[fault] / (RUNS // 4):.0%} |", flush=True)


if __name__ == "__main__":
    main()
