"""The core on JAX's default device, against the same machine's CPU: a table of `speed.py`.

Each kind of work is first checked, and then timed. It needs nothing but jlqgp's own dependencies.
With no accelerator, the CPU is compared with itself.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Array

import jlqgp

from . import batches, simulation_speed
from .plain_scan import DT, vehicle
from .problems import additive, build, draw, each_of
from .timing import Job, Row, once, seconds

DEVICE, CPU = jax.devices()[0], jax.devices("cpu")[0]
SCALE = 1 if DEVICE == CPU else 32  # an accelerator is idle on batches that keep a CPU busy
RTOL = 1e-8


class Work(NamedTuple):
    """A job whose arrays are on the default device, and how closely two devices must agree."""

    name: str
    job: Callable[[], Array]
    tolerance: float  # as a share of the largest entry
    peer: Callable[[], Array] | None = None  # plain Diffrax under `vmap`, at the same tolerance
    is_short: bool = True  # whether it can be run several times


def _solve() -> Work:
    problem = build(each_of(draw(1, 22))[0])
    S = jax.jit(lambda problem: jlqgp.solve(problem, ts=[0.7], throw=False).S(0.7))
    return Work("a solve, 22 states", partial(S, problem), 1e-7)


def _doubling() -> Work:
    count = 16 * SCALE
    problems = jax.vmap(lambda data: additive(data, 50.0))(draw(count, 22))

    def job() -> Array:
        return jlqgp.solve_batch(problems, ts=[0.0], solver="doubling").gain(0.0)

    return Work(f"{count:,} solves by doubling, 22 states", job, 1e-7)


def _batch() -> Work:
    data = jax.device_put(draw(512 * SCALE, 2))
    own, peer = batches.values, partial(batches.plain_values, solver="Dopri8")
    name = f"{512 * SCALE:,} solves, 2 states"
    return Work(name, partial(own, data, RTOL), 1e-6, partial(peer, data, RTOL))


def _gradient() -> Work:
    data = jax.device_put(draw(512 * SCALE, 2))
    return Work(
        "their gradient",
        lambda: batches.gradient(data, RTOL)["A"],
        1e-5,
        lambda: batches.plain_gradient(data, RTOL, "Dopri8")["A"],
    )


def _simulate() -> Work:
    v, paths = vehicle(6), 8192 * SCALE
    policy, key = jlqgp.solve(v.problem()), jax.random.key(0)

    def job() -> Array:
        return simulation_speed.simulated(v, policy, key, paths=paths, dt=DT).cost

    # Normal numbers are made in float32, where two devices may round a logarithm differently.
    return Work(f"`simulate`, {paths:,} paths", job, 1e-4)


def _tune() -> Work:
    v, key, optimizer = vehicle(2), jax.random.key(0), optax.adam(0.05)

    def loss(weights: simulation_speed.Weights, key: Array) -> Array:
        return simulation_speed.our_loss(1024, weights, v, key)

    def job() -> Array:
        return jlqgp.tune(loss, (v.Q2, v.R2), key=key, optimizer=optimizer, steps=20).weights[0]

    return Work("`tune`, 20 steps on 1,024 paths", job, 1e-3)


def _optimize() -> Work:
    drift = jlqgp.state_dependent(lambda t, x: x - x**3)
    dynamics = jlqgp.Dynamics(A=0.0, B=1.0, C=drift, G=0.4)
    problem = jlqgp.Problem(dynamics, jlqgp.Cost.tracking(x_ref=1.0, Q2=1.0, R2=1.0), tf=3.0)

    def job() -> Array:
        best = jlqgp.optimize(problem, -1.0, key=jax.random.key(0), bounds=(-1, 1), budget=0.25)
        return jax.numpy.asarray(best.cost)

    # The search may take another turn after a rounding error, so only its cost is compared.
    return Work("`optimize`, with compiling", job, 0.02, is_short=False)


WORK = {
    "solve": _solve,
    "doubling": _doubling,
    "batch": _batch,
    "gradient": _gradient,
    "simulate": _simulate,
    "tune": _tune,
    "optimize": _optimize,
}


def _first_run(job: Job) -> tuple[np.ndarray, float]:
    results = []
    wait = once(lambda: results.append(np.asarray(job())))
    return results[0], wait


def _measured(case: str, device: jax.Device) -> tuple[Work, np.ndarray, float]:  # pyright: ignore
    """The work, its result and its time on one device."""
    with jax.default_device(device):
        work = WORK[case]()
        result, wait = _first_run(work.job)
        return work, result, seconds(work.job, rounds=2)[0] if work.is_short else wait


def _difference(result: np.ndarray, expected: np.ndarray) -> float:
    return float(np.abs(result - expected).max() / np.abs(expected).max())


def gpu(case: str) -> Row:
    (work, result, own), (_, expected, on_cpu) = (_measured(case, d) for d in (DEVICE, CPU))
    difference, speed_up = _difference(result, expected), ""
    if work.peer is not None:
        difference = np.maximum(difference, _difference(result, _first_run(work.peer)[0]))
        speed_up = seconds(work.peer, rounds=2)[0] / own
    return {
        "work": work.name,
        "device": DEVICE.device_kind,
        "difference": f"{difference:.1e}",
        "agrees": "yes" if difference <= work.tolerance else "NO",
        "ms": 1e3 * own,
        "× the CPU": on_cpu / own,
        "× plain Diffrax": speed_up,
    }
