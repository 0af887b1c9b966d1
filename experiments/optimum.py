"""The exact optimum of small lines by dynamic programming, and each policy's gap to it.

    python experiments/optimum.py [PLANT ...]

A line needs exponential lives and repairs, no PM, constant demand and whole-number rates.
"""

import itertools
import math
import sys
import tempfile
from functools import reduce

import jax
import numpy as np
from scipy.linalg import expm
from scipy.ndimage import minimum_filter1d

from jlqgp import production


def least_cost(plant: production.Plant, dt: float) -> float:
    """The least expected cost when rates and statuses change only every `dt` hours.

    Surpluses live on a grid that every rate moves along exactly, so nothing is interpolated.
    """
    w, stages = jax.tree.map(np.asarray, (plant.workstations, plant.stages))
    demand, K = float(plant.demand.rates[0]), len(stages.names)
    unit = math.gcd(*(round(rate) for rate in (*w.rate, demand)))
    reach = demand * w.mttr.max()
    low = round(min(14 * reach, demand * float(plant.horizon)) / (unit * dt))
    grid = unit * dt * np.arange(-low, round(5 * reach / (unit * dt)))
    s = np.meshgrid(*[grid] * K, indexing="ij", sparse=True)
    owed = np.maximum(-s[-1], 0)
    running = stages.holding_cost[-1] * (s[-1] + owed) + float(plant.costs.backlog) * owed
    allowed = np.ones([len(grid)] * K, bool)
    for k in range(K - 1):
        running = running + stages.holding_cost[k] * (s[k] - s[k + 1])
        allowed &= s[k] >= s[k + 1]

    rates = [
        np.array([[-1 / r, 1 / r], [1 / f, -1 / f]]) for f, r in zip(w.mtbf, w.mttr, strict=True)
    ]
    half = reduce(np.kron, [expm(generator * dt / 2) for generator in rates])
    ups = np.array(list(itertools.product((0, 1), repeat=len(rates))))
    capacity = np.rint((ups * w.rate) @ (np.array(w.stage)[:, None] == np.arange(K)) / unit)
    sold, steps = round(demand / unit), round(float(plant.horizon) / dt)

    value = np.broadcast_to(
        float(plant.costs.shortfall) * owed + running * dt / 2, (len(ups), *allowed.shape)
    )
    whole = half @ half
    for step in range(steps):
        value = np.tensordot(whole, value, 1) if step else value.copy()
        for status, tops in enumerate(capacity.astype(int)):
            best = np.where(allowed, value[status], np.inf)
            for k, top in enumerate(tops):
                # The least over moves from −sold to top − sold cells; past the edge, the edge's.
                padded = np.pad(
                    best, [(sold, top) if axis == k else (0, 0) for axis in range(K)], "edge"
                )
                window = minimum_filter1d(padded, top + 1, k, origin=-((top + 1) // 2))
                best = window[(slice(None),) * k + (slice(len(grid)),)]
            share = 1 if step < steps - 1 else 0.5
            value[status] = np.where(allowed & np.isfinite(best), best, 1e12) + running * dt * share
    return float(half[-1] @ value[(slice(None), *[low] * K)])


def optimum(plant: production.Plant, dt: float) -> tuple[float, float]:
    """The optimum in continuous time, extrapolated from two steps, and the correction made."""
    coarse, fine = least_cost(plant, 2 * dt), least_cost(plant, dt)
    return (4 * fine - coarse) / 3, abs(fine - coarse) / 3  # the error falls with dt²


def report(name: str, plant: production.Plant) -> None:
    best, correction = optimum(plant, 0.1 if len(plant.stages.names) == 1 else 0.25)
    print(f"\n{name}: optimum {best:.1f}, after a correction of {correction:.1f} for the step")
    plan = production.plan(plant, "target", paths=4_000_000)
    for policy, figures in ({"target": plan.figures} | plan.baselines).items():
        gap, error = figures.cost.mean / best - 1, figures.cost.se / best
        print(f"  {policy:10} {figures.cost!s:>20} {gap:+9.2%} ± {error:.2%}")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        examples = (production.init(name, out=folder).plant for name in ("one-stage", "tandem"))
        for path in sys.argv[1:] or examples:
            report(str(path).removeprefix(folder).lstrip("/"), production.read_plant(path))
