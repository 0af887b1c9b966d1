"""How far each kind of policy is from the true optimum, and how long `jlqgp.optimize` takes.

    python experiments/optimality_gaps.py [TABLE ...] [--write]

It prints tables, and with --write renews those that docs/optimize.md has. Each problem runs in a
process of its own, so that its first call is cold. All tables take about half an hour.
"""

import argparse
import json
import resource
import subprocess
import sys
import time

import jax
import numpy as np
from hard_problems import OTHERS, ROTATION, SIX, Case, Units, cart, in_units, stock, twelve
from hjb_grid import Grid
from speed import DOCS, markdown, write_table

import jlqgp

jax.config.update("jax_enable_x64", True)

Row = dict[str, object]
FRESH = jax.random.key(2**20)  # no search has seen its paths
# Each unit is once a thousand times as large, and once as small.
UNITS = Units(1e3, 1e-3, 1e-3, 1e3), Units(1e-3, 1e3, 1e3, 1e-3)


def saved_paths(
    case: Case,
    policy: object,
    ts: np.ndarray,
    paths: int = 1920,
    steps: int = 1600,
    **options: object,
) -> list[np.ndarray]:
    dt = float(case.problem.tf) / steps
    found = jlqgp.simulate(
        case.problem, policy, case.x0, key=FRESH, paths=paths, ts=ts, dt=dt, **options
    )
    return [np.asarray(x) for x in (found.x, found.u, found.regime)]


def gap(
    grid: Grid, case: Case, policy: object, units: Units | None = None, **options: object
) -> np.ndarray:
    """The policy's cost above the optimum in percent, and its standard error."""
    stated, units = in_units(case, units) if units else case, units or Units()
    x, u, regime = saved_paths(stated, policy, grid.ts * units.t, **options)
    return percent(grid.excess(x / units.x, u / units.u, regime), grid.optimum(case.x0))


def percent(excess: np.ndarray, optimum: float) -> np.ndarray:
    return 100 * np.array([excess.mean(), excess.std(ddof=1) / len(excess) ** 0.5]) / abs(optimum)


def shown(gap: np.ndarray) -> str:
    digits = max(0, -int(np.floor(np.log10(max(gap[1], gap[0] / 100)))))
    return f"{gap[0]:.{digits}f} ± {gap[1]:.{digits}f}"


def timed(case: Case, seed: int) -> tuple[jlqgp.OptimizedPolicy, float]:
    began = time.perf_counter()
    best = jlqgp.optimize(case.problem, case.x0, key=jax.random.key(seed), bounds=case.bounds)
    assert best.settled
    return best, time.perf_counter() - began


def peak() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def disagreement(case: Case, best: jlqgp.OptimizedPolicy) -> float:
    """The reported cost less that of a simulation with its own steps, in standard errors."""
    other = jlqgp.simulate(case.problem, best, case.x0, key=FRESH, paths=20_000)
    return float(
        (best.cost - other.expected_cost) / np.hypot(best.standard_error, other.standard_error)
    )


def six(name: str) -> Row:
    case = SIX[name]()
    # Stated like this, it shares its compiled code with the problem in other units.
    plain = in_units(case, Units())
    (best, cold), memory = timed(plain, 0), peak()
    later = [timed(plain, seed) for seed in range(1, 5)]
    rescaled = [timed(in_units(case, units), 5 + i)[0] for i, units in enumerate(UNITS)]
    grid = Grid(case.problem, case.bounds, case.axes)
    gaps = [gap(grid, plain, policy)[0] for policy in (best, *(policy for policy, _ in later))]
    return {
        "problem": name,
        "gap over 5 keys, %": f"{min(gaps):.2f} to {max(gaps):.2f}",
        "in other units": ", ".join(
            f"{gap(grid, case, *pair)[0]:.2f}" for pair in zip(rescaled, UNITS, strict=True)
        ),
        "`cost`": f"{best.cost:.4g} ± {best.standard_error:.1g}",
        "its z": f"{disagreement(plain, best):+.1f}",
        "cold, s": round(cold),
        "warm, s": round(float(np.median([seconds for _, seconds in later]))),
        "GB": round(memory, 1),
    }


def other(name: str) -> Row:
    case = OTHERS[name]()
    (best, _), grid = timed(case, 0), Grid(case.problem, case.bounds, case.axes, case.varies)
    optimum = grid.optimum(case.x0)
    frozen = 100 * (float(best.frozen_cost) - optimum) / abs(optimum)
    return {
        "problem": name,
        "optimum": f"{optimum:.4g}",
        "frozen at x0, %": "no solution" if np.isnan(frozen) else f"{frozen:,.0f}",
        "`optimize`, %": shown(gap(grid, case, best)),
    }


def large(_: str) -> Row:
    """The optimum of independent parts is the sum of theirs, and so is a policy's excess."""
    case = twelve()
    (best, cold), memory = timed(case, 0), peak()
    carts, stocks = (Grid(part.problem, part.bounds, part.axes) for part in (cart(), stock()))
    x, u, regime = saved_paths(case, best, carts.ts)
    x, excess = x @ ROTATION, np.zeros(len(x))
    for i in range(4):
        excess += carts.excess(x[..., 2 * i : 2 * i + 2], u[..., [i]], regime)
        excess += stocks.excess(x[..., [8 + i]], u[..., [4 + i]], regime)
    optimum = 4 * (carts.optimum(cart().x0) + stocks.optimum(stock().x0))
    return {
        "optimum": f"{optimum:.4g}",
        "gap, %": shown(percent(excess, optimum)),
        "`cost`": f"{best.cost:.4g} ± {best.standard_error:.1g}",
        "its z": f"{disagreement(case, best):+.1f}",
        "cold, s": round(cold),
        "GB": round(memory, 1),
    }


def freezing(name: str) -> Row:
    """The solution that is frozen at x0, and the one that is frozen anew wherever the state is."""
    case = SIX[name]()
    grid, options = Grid(case.problem, case.bounds, case.axes), {"bounds": case.bounds}
    at_start = jlqgp.solve(case.problem, state=case.x0)
    # In these problems the coefficients depend on the first state alone.
    first = np.linspace(*case.axes[0][:2], 201)
    width, states = first[1] - first[0], np.zeros((200, len(case.x0)))
    states[:, 0] = first[:-1] + width / 2
    # The edges are moved so that one lies at 0, where a coefficient may step.
    low = np.round(first[0] / width) * width
    states[:, 0] += low - first[0]

    def cell(x: jax.Array) -> jax.Array:
        return jax.numpy.clip((x[0] - low) // width, 0, 199).astype(int)

    anew = jlqgp.QuasiPolicy(case.problem, subdomain=cell, states=states, max_steps=128)
    return {
        "problem": name,
        "optimum": f"{grid.optimum(case.x0):.5g}",
        "frozen at x0, %": shown(gap(grid, case, at_start, **options)),
        "`QuasiPolicy`, %": shown(gap(grid, case, anew, **options)),
    }


TABLES = {
    "freezing": (freezing, SIX),
    "six": (six, SIX),
    "others": (other, OTHERS),
    "large": (large, ["twelve"]),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tables", nargs="*", metavar="TABLE", help=", ".join(TABLES))
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--case", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if unknown := set(given.tables) - set(TABLES):
        parser.error(f"There is no table {', '.join(unknown)}. Use: {', '.join(TABLES)}.")
    for name in given.tables or TABLES:
        measure, cases = TABLES[name]
        if given.case:
            print(json.dumps(measure(given.case)))
            return
        rows = []
        for case in cases:
            rows.append(
                json.loads(
                    subprocess.check_output([sys.executable, __file__, name, "--case", case])
                )
            )
            print(rows[-1], file=sys.stderr, flush=True)
        print(table := markdown(rows), flush=True)
        if given.write:
            write_table(DOCS / "optimize.md", name, table)


if __name__ == "__main__":
    main()
