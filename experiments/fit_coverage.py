"""How often the 95% intervals of `fit` hold the truth, on simulated logs with much maintenance.

python experiments/fit_coverage.py
"""

import math
import tempfile
import warnings
from pathlib import Path

import numpy as np
from scipy import stats

from jlqgp.production import files

RUNS = 1000  # one workstation each
MTBF, MTTR = 100.0, 4.0
REPAIRS = {
    "exponential": stats.expon(scale=MTTR),
    "gamma, cv 0.5": stats.gamma(4, scale=MTTR / 4),
    "lognormal, cv 1.3": stats.lognorm(1, scale=MTTR * math.exp(-0.5)),
}
# The Weibull shape, the share of lives that maintenance ends, the expected failures, the repairs.
CASES = [
    (2.5, 0.8, 10, "exponential"),
    (2.5, 0.8, 30, "exponential"),
    (2.5, 0.95, 20, "gamma, cv 0.5"),
    (1.0, 0.7, 30, "lognormal, cv 1.3"),
    (0.7, 0.5, 100, "lognormal, cv 1.3"),
]


def write_log(path: Path, shape: float, censored: float, failures: int, repairs: str) -> float:
    """Write the log of many like workstations, and give the time at which it was closed."""
    rng = np.random.default_rng(0)
    life = stats.weibull_min(shape, scale=MTBF / math.gamma(1 + 1 / shape))
    cycles, due = round(failures / (1 - censored)), life.isf(censored)
    lives = np.minimum(life.rvs((RUNS, 2 * cycles), rng), due)
    stops = np.where(lives < due, REPAIRS[repairs].rvs(lives.shape, rng), 1)
    ends = np.cumsum(lives + stops, axis=1)
    starts, close = ends - stops, float(ends[:, cycles].mean())
    events, ends = np.where(lives < due, "failure", "pm"), np.where(ends < close, ends, np.nan)
    seen = zip(*np.nonzero(starts < close), strict=True)
    rows = ([f"W{w}", starts[w, i], ends[w, i], events[w, i]] for w, i in seen)
    files.write_csv(path, ["workstation", "start", "end", "event"], rows)
    return close


def main() -> None:
    warnings.simplefilter("ignore")
    print("| shape | censored | failures | repairs | mtbf | weibull_shape | mttr |")
    for shape, censored, failures, repairs in CASES:
        with tempfile.TemporaryDirectory() as folder:
            close = write_log(Path(folder) / "log.csv", shape, censored, failures, repairs)
            runs = files.fit(Path(folder) / "log.csv", end=close).to_dict()["workstations"]
        cells = [f"{shape:g}", f"{censored:.0%}", str(failures), repairs]
        for figure, truth in [("mtbf", MTBF), ("weibull_shape", shape), ("mttr", MTTR)]:
            # A run that gives no interval counts as a miss.
            bounds = [(run[f"{figure}_low"], run[f"{figure}_high"]) for run in runs.values()]
            hits = [(low or math.inf) <= truth <= (high or math.inf) for low, high in bounds]
            cells.append(f"{np.mean(hits):.1%}")
        print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
