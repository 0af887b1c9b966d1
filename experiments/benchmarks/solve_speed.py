"""The solve against its peers at equal measured error: tables of `speed.py`."""

from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

import jlqgp

from . import batches, plain_diffrax
from .problems import TF, build, calibrated, draw, each_of, first, joined, parts
from .solve_peers import Terms, by_drake, by_numba, by_scipy, prepare
from .timing import CORES, Row, compiling, on_one_core, once, seconds

BATCH, SAMPLE = 4096, 16


@jax.jit
def forward(problem: jlqgp.Problem, rtol: float) -> tuple[Array, Array, Array]:
    return parts(jlqgp.solve(problem, ts=[0.0], rtol=rtol, throw=False))


@jax.jit
@jax.value_and_grad
def backward(problem: jlqgp.Problem, rtol: float) -> Float[Array, ""]:
    return sum(x.sum() for x in forward(problem, rtol))  # pyright: ignore[reportReturnType]


def peers_tolerances(terms: Terms) -> tuple[Float[np.ndarray, "batch z z"], float, float]:
    truth = by_scipy(terms, TF, 1e-13)
    scipy, numba = (calibrated(partial(f, terms, TF), truth) for f in (by_scipy, by_numba))
    return truth, scipy, numba


def own_tolerance(problems: list[jlqgp.Problem], truth: Float[np.ndarray, "batch z z"]) -> Array:
    rtol = calibrated(lambda r: np.array([joined(*forward(p, r)) for p in problems]), truth)
    return jax.device_put(rtol)


def one(m: int) -> Row:
    count = SAMPLE if m < 50 else 2
    data = draw(count, m)
    terms, problems = prepare(data), list(map(build, each_of(data)))
    waits = [compiling(partial(f, problems[0], 1e-8)) for f in (forward, backward)]
    truth, for_scipy, for_numba = peers_tolerances(terms)
    rtol = own_tolerance(problems, truth)
    times = seconds(
        lambda: by_scipy(terms, TF, for_scipy),
        lambda: by_numba(terms, TF, for_numba),
        lambda: [forward(p, rtol) for p in problems],
        lambda: [jlqgp.solve(p, ts=[0.0], rtol=rtol) for p in problems],
        lambda: [backward(p, rtol) for p in problems],
        rounds=30 if m < 50 else 7,
    )
    scipy, numba, own, eager, gradient = (1e3 * t / count for t in times)
    return {
        "states": m,
        "SciPy, ms": scipy,
        "Numba, ms": numba,
        "jlqgp in `jit`, ms": own,
        "outside `jit`, ms": eager,
        "× SciPy": scipy / own,
        "gradient, in solves": gradient / own,
        "compiling, s": waits[0],
        "with gradient, s": waits[1],
    }


def jump_free(m: int) -> Row:
    """The plain regulator, which is all that Drake solves."""
    kept = ("A", "B", "Q2", "R2", "Sf")
    data = {k: x * (k in kept) for k, x in draw(4, m).items()}
    problems = [
        jlqgp.Problem(jlqgp.Dynamics(x["A"], x["B"]), jlqgp.Cost(**{k: x[k] for k in kept[2:]}), TF)
        for x in each_of(data)
    ]
    truth = by_scipy(prepare(data), TF, 1e-13)
    rtol = own_tolerance(problems, truth)
    try:
        accuracy = calibrated(partial(by_drake, data, TF), truth)
    except ImportError:
        return {"states": m, "Drake, ms": "not installed"}
    drake, own = seconds(
        partial(by_drake, data, TF, accuracy),
        lambda: [forward(p, rtol) for p in problems],
        rounds=7,
    )
    ms = 1e3 / len(problems)
    return {"states": m, "Drake, ms": ms * drake, "jlqgp, ms": ms * own, "× Drake": drake / own}


def batch(m: int) -> Row:
    data = draw(BATCH, m)
    problems, sample = jax.jit(jax.vmap(build))(data), prepare(first(SAMPLE, data))
    truth, for_scipy, for_numba = peers_tolerances(sample)
    rtol = own_tolerance(list(map(build, each_of(first(SAMPLE, data)))), truth)
    ours = partial(jlqgp.solve_batch, problems, ts=[0.0], rtol=rtol)
    wait, rounds = compiling(ours), 15 if m < 10 else 3
    scipy, numba, own = seconds(
        lambda: by_scipy(sample, TF, for_scipy),
        lambda: by_numba(prepare(data), TF, for_numba, CORES),
        ours,
        rounds=rounds,
    )
    alone, together = seconds(on_one_core(ours), ours, rounds=rounds)
    scipy, numba, own = 1e6 * scipy / SAMPLE, 1e6 * numba / BATCH, 1e6 * own / BATCH
    return {
        "states": m,
        "SciPy, µs": scipy,
        "Numba, µs": numba,
        "jlqgp, µs": own,
        "× SciPy": scipy / own,
        "× Numba": numba / own,
        "all cores against one": alone / together,
        "compiling, s": wait,
    }


def batch_gradient(case: tuple[int, int]) -> Row:
    m, count = case
    data = draw(count, m)
    sample, data = first(SAMPLE, data), jax.device_put(data)
    truth = by_scipy(prepare(sample), TF, 1e-13)
    rtol = calibrated(partial(batches.values, sample), truth)
    peers = []
    for solver in plain_diffrax.SOLVERS:
        loosest = calibrated(partial(batches.plain_values, sample, solver=solver), truth)
        peers.append(partial(batches.plain_gradient, data, loosest, solver))
    jobs = [partial(batches.values, data, rtol), partial(batches.gradient, data, rtol), *peers]
    waits = [compiling(job) for job in jobs]
    own, theirs = jobs[1]()["A"], peers[0]()["A"]
    assert np.abs(own - theirs).max() < 1e-5 * np.abs(theirs).max()
    forward, backward, *plain = (1e6 * t / count for t in seconds(*jobs, rounds=3))
    return {
        "states": m,
        "problems": count,
        "values, µs": forward,
        "gradient, µs": backward,
        "gradient, in values": backward / forward,
        "plain Diffrax, µs": min(plain),
        "× plain Diffrax": min(plain) / backward,
        "compiling, s": waits[1],
    }


def repeated(count: int) -> jlqgp.Problem:
    """Two-state problems that each have their own A, B and weights, and share the rest."""
    problem, rng = build({k: x[0] for k, x in draw(1, 2).items()}), np.random.default_rng(0)
    return eqx.tree_at(
        lambda p: (p.dynamics.A, p.dynamics.B, p.cost.Q2, p.cost.R2),
        problem,
        replace_fn=lambda x: x * rng.uniform(0.5, 1.5, (count, 1, 1)),
    )


def sweep(count: int) -> Row:
    whole, tenth = (partial(jlqgp.solve_batch, repeated(n), ts=[0.0]) for n in (count, count // 10))
    once(tenth)

    def ten_tenths() -> None:  # as long as the whole, so that a quiet moment favours neither
        for _ in range(10):
            once(tenth)

    times = seconds(whole, ten_tenths, rounds=3)
    return {
        "problems": count,
        "devices": f"{jax.local_device_count()} {jax.default_backend().upper()}",
        "time, s": times[0],
        "µs each": 1e6 * times[0] / count,
        "× the time of a tenth": 10 * times[0] / times[1],
    }
