"""Each call as a script makes it, with default arguments, against what a user would write."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.linalg
from jaxtyping import Array, PyTree

import jlqgp

from . import script_peers as peers
from .timing import Job, Row, once, seconds

TF, SAMPLES, PLANTS = 2.0, 300, 500
KEY = jax.random.key(0)
MACHINE = [[-0.2, 0.2], [1.0, -1.0]]


class Plant(NamedTuple):
    """Dense matrices with a third as many controls as states. The weights are identities."""

    A: np.ndarray
    B: np.ndarray
    G: np.ndarray
    Q: np.ndarray
    R: np.ndarray

    def state(self, jumps: tuple = ()) -> jlqgp.Problem:
        dynamics = jlqgp.Dynamics(self.A, self.B, G=self.G, jumps=jumps)
        return jlqgp.Problem(dynamics, jlqgp.Cost(Q2=self.Q, R2=self.R), TF)

    def solve(self) -> peers.Dense:
        return peers.solve_riccati(self.A, self.B, self.Q, self.R, TF)


def draw(m: int) -> Plant:
    rng, n = np.random.default_rng(m), max(m // 3, 1)
    A = rng.normal(size=(m, m)) / np.sqrt(m) - 0.5 * np.eye(m)
    return Plant(A, rng.normal(size=(m, n)) / np.sqrt(n), 0.3 * np.eye(m), np.eye(m), np.eye(n))


def draw_machines(count: int, m: int) -> tuple[jlqgp.Regimes, np.ndarray]:
    """A plant whose controls lose strength with each machine that is down, and each regime's B."""
    plant = draw(m)
    generator, down = jlqgp.product_chain([MACHINE] * count)
    losses = np.random.default_rng(count).uniform(0, 1 / count, (count, len(plant.R)))
    Bs = plant.B * (1 - np.asarray(down) @ losses)[:, None, :]
    return jlqgp.Regimes(jax.vmap(lambda B: plant._replace(B=B).state())(Bs), generator), Bs


class Case(NamedTuple):
    call: Callable[[PyTree], PyTree]
    argument: PyTree
    peer: Job
    read: Callable[[PyTree], Array]  # what is checked, and differentiated
    expected: Callable[[PyTree], np.ndarray]  # the same from the peer's result


def _solve(m: int) -> Case:
    plant = draw(m)
    return Case(jlqgp.solve, plant.state(), plant.solve, lambda s: s.S(0.0), lambda S: S(TF))


def _regimes(machines: int) -> Case:
    (problem, Bs), plant = draw_machines(machines, 6), draw(6)
    generator = np.asarray(problem.generator)
    return Case(
        jlqgp.solve,
        problem,
        lambda: peers.solve_coupled(plant.A, Bs, plant.Q, generator, TF),
        lambda solution: solution.S(0.0),
        lambda S: S(TF),
    )


def _hold(m: int) -> Case:
    A, B, _, Q, R = plant = draw(m)
    return Case(
        lambda problem: jlqgp.solve(problem, hold=TF / SAMPLES),
        plant.state(),
        lambda: peers.solve_held(A, B, Q, R, TF / SAMPLES, SAMPLES),
        lambda solution: solution.gain(0.0),
        lambda gains: gains[0],
    )


def _output_feedback(m: int) -> Case:
    plant = draw(m)
    sensor, x0 = jlqgp.Sensor(plant.B.T, plant.R), np.ones(m)
    dual = plant._replace(A=plant.A.T, Q=plant.G @ plant.G.T)
    return Case(
        lambda problem: jlqgp.output_feedback(problem, sensor, x0),
        plant.state(),
        lambda: (plant.solve(), dual.solve()),
        lambda design: design.error_covariance(TF),
        lambda both: both[1](TF),
    )


def _moments(m: int) -> Case:
    plant, x0 = draw(m), np.ones(m)
    solution, S = jlqgp.solve(plant.state()), plant.solve()
    return Case(
        lambda problem: jlqgp.moments(problem, solution, x0),
        plant.state(),
        lambda: peers.find_cost(plant.A, plant.B, plant.G, S, x0, TF),
        lambda moments: moments.cost,
        np.asarray,
    )


def _steady_state(m: int) -> Case:
    A, B, _, Q, R = plant = draw(m)
    return Case(
        jlqgp.steady_state,
        plant.state(),
        lambda: scipy.linalg.solve_continuous_are(A, B, Q, R),
        lambda steady: steady.S,
        np.asarray,
    )


def _control(m: int) -> Case:
    plant = draw(m)
    solution, S = jlqgp.solve(plant.state()), plant.solve()
    x = np.ones(m)
    return Case(
        lambda x: solution.control(0.3, x),
        x,
        lambda: -plant.B.T @ (S(TF - 0.3) @ x),
        lambda u: u,
        np.asarray,
    )


CALLS = {
    "solve": _solve,
    "regimes": _regimes,
    "hold": _hold,
    "output_feedback": _output_feedback,
    "moments": _moments,
    "steady_state": _steady_state,
    "control": _control,
}
_NAMES = {"regimes": "`solve`", "hold": "`solve` with `hold`", "control": "`solution.control`"}


def default_calls(case: tuple[str, int]) -> Row:
    name, size = case
    call, argument, peer, read, expected = CALLS[name](size)
    first = once(lambda: call(argument))
    truth = expected(peer())
    np.testing.assert_allclose(read(call(argument)), truth, 0, 1e-6 * np.abs(truth).max())
    compiled = jax.jit(call)
    gradient = jax.jit(jax.grad(lambda argument: read(call(argument)).sum()))
    jobs = peer, lambda: call(argument), lambda: compiled(argument), lambda: gradient(argument)
    for job in jobs:
        once(job)
    theirs, plain, inside, slope = (1e3 * t for t in seconds(*jobs, rounds=5))
    return {
        "call": _NAMES.get(name, f"`{name}`"),
        "states": f"6, in {2**size} regimes" if name == "regimes" else size,
        "peer, ms": theirs,
        "jlqgp, ms": plain,
        "× peer": theirs / plain,
        "in `jit`, ms": inside,
        "gradient in `jit`, ms": slope,
        "first call, s": first,
    }


def fixed_gain(m: int) -> Row:
    plant = draw(m)
    gain = jlqgp.steady_state(plant.state()).gain
    As = jax.numpy.asarray(plant.A + 0.01 * np.random.default_rng(0).normal(size=(PLANTS, m, m)))

    def ours(A: Array, K: Array) -> Array:
        return jlqgp.steady_moments(plant._replace(A=A).state(), lambda t, x: -K @ x).average_cost

    def theirs(A: Array, K: Array) -> Array:
        return peers.find_average_cost(A, plant.B, plant.G, K)

    def differentiate(cost: Callable[[Array, Array], Array]) -> Job:
        slope = jax.jit(jax.grad(lambda K, As: jax.vmap(cost, (0, None))(As, K).mean()))
        return lambda: slope(1.1 * gain, As)

    jobs = differentiate(theirs), differentiate(ours)
    first = once(jobs[1])
    np.testing.assert_allclose(jobs[1](), jobs[0](), rtol=1e-7)
    peer, own = (1e3 * t for t in seconds(*jobs, rounds=5))
    times = {"peer, ms": peer, "jlqgp, ms": own, "× peer": peer / own}
    return {"states": m, **times, "first call, s": first}


def many(case: tuple[int, int, int]) -> Row:
    machines, m, channels = case
    rng = np.random.default_rng(0)
    sizes = rng.normal(size=(channels, m))
    jumps = tuple(jlqgp.AdditiveJump(H, 10 / channels, 0.0, 0.01) for H in sizes)
    problem = draw_machines(machines, m)[0] if machines else draw(m).state(jumps)
    solving = once(lambda: jlqgp.solve(problem))
    solution, x0 = jlqgp.solve(problem), np.ones(m)
    drawing = once(lambda: jlqgp.simulate(problem, solution, x0, key=KEY))
    jobs = lambda: jlqgp.solve(problem), lambda: jlqgp.simulate(problem, solution, x0, key=KEY)
    solve, simulate = (1e3 * t for t in seconds(*jobs, rounds=2))
    paths = jobs[1]()
    assert abs(paths.expected_cost - solution.value(0.0, x0).ravel()[0]) < 4 * paths.standard_error
    return {
        "regimes": 2**machines,
        "channels": channels,
        "states": m,
        "`solve`, ms": solve,
        "its first call, s": solving,
        "`simulate`, ms": simulate,
        "its first, s": drawing,
    }


def new_floats(calls: int) -> Row:
    problem = draw(2).state()

    def run(k: float) -> float:
        began = time.perf_counter()
        jlqgp.simulate(problem, lambda t, x: -k * x[:1], np.ones(2), key=KEY).expected_cost.item()
        return time.perf_counter() - began

    def resident() -> float:
        return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    first, before = run(0.5), resident()
    times = [run(k) for k in np.linspace(0.6, 1.6, calls).tolist()]
    return {
        "calls": calls,
        "first, s": first,
        "mean of the others, ms": 1e3 * float(np.mean(times)),
        "longest, ms": 1e3 * max(times),
        "memory gained, MB": (resident() - before) / 1e6,
    }
