"""Doubling against the default solver and SciPy, at equal measured error: tables of `speed.py`."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Array, Float
from scipy.integrate import solve_ivp

import jlqgp

from .problems import additive, calibrated, draw, each_of
from .timing import Row, compiling, seconds

REFERENCE = Path(__file__).parents[3] / "shared" / "reference"
RAIL_TRACES = {109: 4047.437553, 371: 1948.373951}  # of S(0), as published to ten digits


def gain_by_scipy(problem: jlqgp.Problem, rtol: float) -> Float[np.ndarray, "n m"]:
    """DOP853 on S alone, with a right side of one full product and two thin ones."""
    A, B, cost = np.asarray(problem.dynamics.A), np.asarray(problem.dynamics.B), problem.cost
    V = np.linalg.inv(np.linalg.cholesky(cost.R2))
    push, cross, Q2 = V @ B.T, V @ np.asarray(cost.C2).T / 2, np.asarray(cost.Q2)

    def slope(_: float, y: Float[np.ndarray, " m*m"]) -> Float[np.ndarray, " m*m"]:
        S = y.reshape(A.shape)
        flow, root = S @ A, push @ S + cross
        return (Q2 + flow + flow.T - root.T @ root).ravel()

    span, start = (0, float(problem.tf)), np.ravel(cost.Sf)
    S = solve_ivp(slope, span, start, "DOP853", rtol=rtol, atol=rtol / 100).y[:, -1]
    return V.T @ (push @ S.reshape(A.shape) + cross)


@partial(jax.jit, static_argnames=("solver", "dense"))
def gain(problem: jlqgp.Problem, rtol: float, solver: str | None, dense: bool = False) -> Array:
    ts = None if dense else [0.0]
    return jlqgp.solve(problem, ts=ts, rtol=rtol, solver=solver, throw=False).gain(0.0)


@partial(jax.jit, static_argnames="solver")
def value(problem: jlqgp.Problem, solver: str | None) -> Array:
    solution = jlqgp.solve(problem, ts=[0.0], solver=solver, throw=False)
    return solution.value(0.0, np.ones(len(problem.dynamics.A)))


def doubling(m: int) -> list[Row]:
    data, rows = each_of(draw(8 if m < 50 else 2, m)), []
    methods: list[Callable[..., Array | np.ndarray]] = [
        gain_by_scipy,
        partial(gain, solver=None, dense=True),
        partial(gain, solver=None),
        partial(gain, solver="doubling"),
    ]
    wait = compiling(partial(methods[-1], additive(data[0], 2.0), jax.device_put(1e-8)))
    for tf in (2.0, 50.0):
        problems = [additive(one, tf) for one in data]

        def of_all(method: Callable, rtol: object, problems: list = problems) -> list[Array]:
            return [method(problem, rtol) for problem in problems]

        truth = np.array(of_all(gain_by_scipy, 1e-13))
        rtols = [calibrated(lambda r, f=f: np.array(of_all(f, r)), truth) for f in methods]
        rtols[1:] = map(jax.device_put, rtols[1:])
        jobs = [partial(of_all, f, rtol) for f, rtol in zip(methods, rtols, strict=True)]
        jobs += [partial(of_all, value, solver) for solver in (None, "doubling")]
        times = [1e3 * t / len(data) for t in seconds(*jobs, rounds=15 if m < 50 else 5)]
        scipy, dense, default, own, default_value, own_value = times
        rows.append(
            {
                "states": m,
                "tf": int(tf),
                "doubling, ms": own,
                "× SciPy": scipy / own,
                "× default": dense / own,
                "× default with `ts`": default / own,
                "the value, × default with `ts`": default_value / own_value,
                "compiling, s": wait,
            }
        )
    return rows


def published(name: str) -> Row:
    """A rail model, or all the CAREX cases under `jit` and `vmap`."""
    if not REFERENCE.exists():
        return {"problem": name, "error": "no data", "time, s": "", "first call, s": ""}
    if name == "CAREX":
        cases = json.loads((REFERENCE / "carex.json").read_text()).values()
        worst = max(map(_carex_error, cases))
        return {
            "problem": "CAREX, worst",
            "error": f"{worst:.1e}",
            "time, s": "",
            "first call, s": "",
        }
    states = int(name.removeprefix("rail "))
    M, A, B, C = (np.load(REFERENCE / f"rail{states}.npz")[key] for key in "MABC")
    cost = jlqgp.Cost(Q2=C.T @ C, R2=np.eye(B.shape[1]), Sf=C.T @ C / 100)
    problem = jlqgp.Problem(jlqgp.Dynamics(*(np.linalg.solve(M, X) for X in (A, B))), cost, 4500.0)

    def job() -> Array:
        return jlqgp.solve(problem, solver="doubling", ts=[0.0]).S(0.0)

    wait, (time,) = compiling(job), seconds(job, rounds=3)
    error = abs(np.trace(job()) / RAIL_TRACES[states] - 1)
    return {"problem": name, "error": f"{error:.1e}", "time, s": time, "first call, s": wait + time}


def _carex_error(case: dict) -> float:
    def S(tf: Array) -> Array:
        dynamics = jlqgp.Dynamics(case["A"], case["B"])
        problem = jlqgp.Problem(dynamics, jlqgp.Cost(Q2=case["Q2"], R2=case["R2"]), tf)
        return jlqgp.solve(problem, solver="doubling").S(0.0)

    found = jax.jit(jax.vmap(S))(case["tf"] * np.array([1.0, 1000.0]))
    return float(np.abs(found - np.array(case["X"])).max() / np.abs(case["X"]).max())
