"""The random problems of the benchmarks, and the tolerance at which a method solves them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jlqgp

Data = dict[str, np.ndarray]
TF, ERROR = 2.0, 1e-8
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


def additive(data: dict[str, Any], tf: float = TF) -> jlqgp.Problem:
    """The problem without the jumps that multiply the state or the control."""
    whole = build(data)
    A, B, C, G = (data[name] for name in "ABCG")
    return jlqgp.Problem(jlqgp.Dynamics(A, B, C, G, whole.dynamics.jumps[-1]), whole.cost, tf)


def parts(sol: jlqgp.Solution) -> tuple[Array, Array, Array]:
    return sol.S(0.0), sol.D(0.0), sol.E(0.0)


def joined(S: Array, D: Array, E: Array) -> Float[Array, "*batch z z"]:
    """The matrix [[S, D], [Dᵀ, 2E]], which is what the peers return."""
    D, E = D[..., None], E[..., None, None]
    return jnp.block([[S, D], [D.mT, 2 * E]])


def first(count: int, tree: Data) -> Data:
    return jax.tree.map(lambda x: x[:count], tree)


def each_of(data: Data) -> list[dict[str, Any]]:
    return [{k: x[i] for k, x in data.items()} for i in range(len(data["A"]))]


def calibrated(method: Callable[[float], Any], truth: Float[np.ndarray, "batch z z"]) -> float:
    """The loosest rtol, in quarter decades, at which it and the next keep every member in ERROR."""
    passed = None
    for rtol in 10 ** -np.arange(5, 14, 0.25):
        errors = np.abs(method(rtol) - truth).max((1, 2)) / np.abs(truth).max((1, 2))
        if passed is not None and errors.max() <= ERROR:
            return passed
        passed = float(rtol) if errors.max() <= ERROR else None
    raise RuntimeError("A method does not reach the error.")
