"""The solve against SciPy and a Numba loop at equal measured error: the tables of docs/batches.md.

python experiments/solve_speed.py [one] [batch] [sweep] [million] [--states 2 6 22 100]

`one` is in processor time on one core. The others are in elapsed time, on all cores and devices.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

CORES = len(os.sched_getaffinity(0))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the batches bring their own threads
if sys.argv[1:2] == ["--pinned"]:  # before JAX sizes its thread pools
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import equinox as eqx  # noqa: E402
import jax  # noqa: E402
import numpy as np  # noqa: E402
from jaxtyping import Array, Float  # noqa: E402
from solve_peers import Data, Terms, by_numba, by_scipy, prepare  # noqa: E402

import jlqgp  # noqa: E402

TF, ERROR, BATCH, SAMPLE = 2.0, 1e-8, 4096, 16
KINDS = {"1": jlqgp.StateJump, "2": jlqgp.ControlJump, "3": jlqgp.AdditiveJump}


def draw(count: int, m: int) -> Data:
    """Dense problems with a third as many controls as states, and two channels of each jump."""
    rng, n = np.random.default_rng(m), max(m // 3, 1)

    def normal(*shape: int) -> Float[np.ndarray, "count ..."]:
        return rng.normal(size=(count, *shape)) / np.sqrt(m)

    def definite(k: int) -> Float[np.ndarray, "count k k"]:
        root = normal(k, m)
        return root @ root.mT + 0.5 * np.eye(k)

    data = {"A": normal(m, m) - 0.5 * np.eye(m), "B": normal(m, n), "C": normal(m)}
    data |= {"G": 0.3 * normal(m, 2), "Q2": definite(m), "R2": definite(n), "Sf": definite(m)}
    data |= {"C2": 0.2 * normal(m, n), "Q1": normal(m), "R1": normal(n), "C0": normal()}
    for k, shape in zip(KINDS, ((m, m), (m, n), (m,)), strict=True):
        data["H" + k] = 0.3 * normal(2, *shape)
        for name, low, high in (("rate", 0.5, 1.5), ("mean", -0.6, 0.6), ("variance", 0.1, 0.3)):
            data[name + k] = rng.uniform(low, high, (count, 2))
    return data


def build(data: dict[str, Any]) -> jlqgp.Problem:
    fields = ("H", "rate", "mean", "variance")
    jumps = [kind(*(data[x + k] for x in fields)) for k, kind in KINDS.items()]
    cost = jlqgp.Cost(**{x: data[x] for x in ("Q2", "R2", "C2", "Q1", "R1", "C0", "Sf")})
    dynamics = jlqgp.Dynamics(data["A"], data["B"], data["C"], data["G"], jumps)
    return jlqgp.Problem(dynamics, cost, TF)


def first(count: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: x[:count], tree)


def parts(sol: jlqgp.Solution) -> tuple[Array, Array, Array]:
    return sol.S(0.0), sol.D(0.0), sol.E(0.0)


@jax.jit
def forward(problem: jlqgp.Problem, rtol: float) -> tuple[Array, Array, Array]:
    return parts(jlqgp.solve(problem, ts=[0.0], rtol=rtol, throw=False))


@jax.jit
@jax.value_and_grad
def backward(problem: jlqgp.Problem, rtol: float) -> Float[Array, ""]:
    return sum(x.sum() for x in forward(problem, rtol))  # pyright: ignore[reportReturnType]


def joined(S: Any, D: Any, E: Any) -> Float[np.ndarray, "*batch z z"]:
    D, E = np.asarray(D)[..., None], np.asarray(E)[..., None, None]
    return np.block([[np.asarray(S), D], [D.mT, 2 * E]])


def calibrated(method: Callable[[float], Any], truth: Float[np.ndarray, "batch z z"]) -> float:
    """The loosest rtol, in quarter decades, at which it and the next keep every member in ERROR."""
    passed = None
    for rtol in 10 ** -np.arange(5, 12, 0.25):
        errors = np.abs(method(rtol) - truth).max((1, 2)) / np.abs(truth).max((1, 2))
        if passed is not None and errors.max() <= ERROR:
            return passed
        passed = float(rtol) if errors.max() <= ERROR else None
    raise RuntimeError("A method does not reach the error.")


def peers_tolerances(terms: Terms) -> tuple[Float[np.ndarray, "batch z z"], float, float]:
    truth = by_scipy(terms, TF, 1e-13)
    scipy, numba = (calibrated(partial(f, terms, TF), truth) for f in (by_scipy, by_numba))
    return truth, scipy, numba


def seconds(
    *jobs: Callable[[], object], rounds: int = 5, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """The best time of each job. They take turns, so that all meet the same machine."""
    best = [np.inf] * len(jobs)
    for _ in range(rounds):
        for index, job in enumerate(jobs):
            began = clock()
            jax.block_until_ready(job())
            best[index] = min(best[index], clock() - began)
    return best


def row(*cells: object) -> None:
    print("|", " | ".join(f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells), "|")


def header(*names: str) -> None:
    print()
    row(*names)
    print("|---" * len(names) + "|")


def one(m: int) -> None:
    count = SAMPLE if m < 50 else 2
    data = draw(count, m)
    terms = prepare(data)
    problems = [build({k: x[i] for k, x in data.items()}) for i in range(count)]
    timed = partial(seconds, clock=time.process_time)
    compiling = timed(*(partial(f, problems[0], 1e-8) for f in (forward, backward)), rounds=1)
    truth, for_scipy, for_numba = peers_tolerances(terms)
    rtol = calibrated(lambda r: np.array([joined(*forward(p, r)) for p in problems]), truth)
    times = timed(
        lambda: by_scipy(terms, TF, for_scipy),
        lambda: by_numba(terms, TF, for_numba),
        lambda: [forward(p, rtol) for p in problems],
        lambda: [jlqgp.solve(p, ts=[0.0], rtol=rtol) for p in problems],
        lambda: [backward(p, rtol) for p in problems],
    )
    ms = [1e3 * t / count for t in times]
    row(m, *ms[:4], ms[0] / ms[2], ms[4] / ms[2], *compiling)


def batch(m: int) -> None:
    data = draw(BATCH if m < 50 else 16, m)
    terms, problems, count = prepare(data), jax.jit(jax.vmap(build))(data), len(data["A"])
    sample = first(SAMPLE if m < 50 else 2, terms)
    truth, for_scipy, for_numba = peers_tolerances(sample)
    few = first(len(truth), problems)
    rtol = calibrated(
        lambda r: joined(*jax.jit(parts)(jlqgp.solve_batch(few, ts=[0.0], rtol=r))), truth
    )
    ours = partial(jlqgp.solve_batch, problems, ts=[0.0], rtol=rtol)
    (compiling,) = seconds(ours, rounds=1)
    scipy, numba, own = seconds(
        lambda: by_scipy(sample, TF, for_scipy),
        lambda: by_numba(prepare(data), TF, for_numba, CORES),
        ours,
        rounds=7 if m < 10 else 2,
    )
    ms = [1e3 * scipy / len(truth), 1e3 * numba / count, 1e3 * own / count]
    (busy,) = seconds(ours, rounds=1, clock=time.process_time)
    row(m, count, *ms, ms[0] / ms[2], ms[1] / ms[2], busy / own, max(compiling - own, 0.0))


def repeated(count: int) -> jlqgp.Problem:
    """Two-state problems that each have their own A, B and weights, and share the rest."""
    problem, rng = build({k: x[0] for k, x in draw(1, 2).items()}), np.random.default_rng(0)
    return eqx.tree_at(
        lambda p: (p.dynamics.A, p.dynamics.B, p.cost.Q2, p.cost.R2),
        problem,
        replace_fn=lambda x: x * rng.uniform(0.5, 1.5, (count, 1, 1)),
    )


def scaling(count: int) -> None:
    job = partial(jlqgp.solve_batch, repeated(count), ts=[0.0])
    (cold,) = seconds(job, rounds=1)
    began = time.process_time()
    (warm,) = seconds(job, rounds=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    row(f"{count:,}", cold, warm, time.process_time() - began, 1e6 * warm / count, peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pinned", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument("tables", nargs="*", default=["one", "sweep", "million", "batch"])
    parser.add_argument("--states", nargs="+", type=int, default=[2, 6, 22, 100])
    given = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if given.pinned:
        names = ("SciPy, ms", "Numba, ms", "jlqgp in `jit`, ms", "outside `jit`, ms", "× SciPy")
        header("states", *names, "gradient, in solves", "compiling, s", "with gradient, s")
        for m in given.states:
            one(m)
        return
    print(
        f"{CORES} cores, load {os.getloadavg()[0]:.1f}, devices {jax.local_devices()}", flush=True
    )
    if "one" in given.tables:
        states = map(str, given.states)
        subprocess.run([sys.executable, __file__, "--pinned", "--states", *states], check=True)
    # Before the large batches, whose data would set the peak.
    counts = [10**k for k in (2, 3, 4) if "sweep" in given.tables]
    if counts := counts + [10**k for k in (5, 6) if "million" in given.tables]:
        header("problems", "first call, s", "next, s", "processor, s", "µs each", "peak memory, GB")
        for count in counts:
            scaling(count)
    if "batch" in given.tables:
        names = ("SciPy, ms", "Numba, ms", "jlqgp, ms", "× SciPy", "× Numba", "cores busy")
        header("states", "problems", *names, "compiling, s")
        for m in given.states:
            batch(m)


if __name__ == "__main__":
    main()
