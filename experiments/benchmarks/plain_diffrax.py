"""The peer of `jlqgp.solve_batch` and its gradient: the same equations in plain Diffrax.

It integrates S, D and E in time to go, with the constants computed once.
"""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .problems import TF, Data

SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}
Value = tuple[Float[Array, "m m"], Float[Array, "m 1"], Float[Array, ""]]


def _product(a: Float[Array, "i k"], b: Float[Array, "k j"]) -> Float[Array, "i j"]:
    """Under `vmap`, XLA multiplies very small matrices far sooner term by term than by `@`."""
    return a @ b if len(b) > 2 else sum(a[:, k, None] * b[k] for k in range(len(b)))  # pyright: ignore


def _constants(data: Data) -> dict[str, Array]:
    """The coefficients with the jumps' means in the drift, and each H times its weight's root."""
    mean, scaled = [], []
    for k in "123":
        H = data["H" + k].reshape(*data["H" + k].shape[:2], -1)
        rate, mark, variance = (data[x + k][:, None, None] for x in ("rate", "mean", "variance"))
        mean.append((rate * mark * H).sum(0))
        scaled.append(jnp.sqrt(rate * (variance + mark**2)) * H)
    return {
        **{name: data[name] for name in ("Q2", "R2", "C0")},
        **{name: data[name][:, None] for name in ("Q1", "R1")},
        "A": data["A"] + mean[0],
        "B": data["B"] + mean[1],
        "C": data["C"][:, None] + mean[2],
        "cross": data["C2"].T / 2,
        "noise": data["G"] @ data["G"].T + (scaled[2] @ scaled[2].mT).sum(0),
        "H1": list(scaled[0]),
        "H2": list(scaled[1]),
    }  # pyright: ignore[reportReturnType]


def _slope(_: Array, value: Value, c: dict[str, Array]) -> Value:
    S, D, _ = value
    by_state, by_control = (sum(_product(H.T, _product(S, H)) for H in c[k]) for k in ("H1", "H2"))
    R, flow = c["R2"] + by_control, _product(S, c["A"])
    cross, push = c["cross"] + _product(c["B"].T, S), c["R1"] + _product(c["B"].T, D)
    if len(R) == 1:
        K, k = cross / R, push / R
    else:
        K, k = jnp.split(jnp.linalg.solve(R, jnp.hstack([cross, push])), [len(S)], axis=1)
    of_S = c["Q2"] + 2 * flow + by_state - _product(cross.T, K)
    of_D = c["Q1"] + _product(c["A"].T, D) + _product(S, c["C"]) - _product(cross.T, k)
    of_E = c["C0"] + jnp.sum(c["C"] * D) + (jnp.sum(c["noise"] * S) - jnp.sum(push * k)) / 2
    return (of_S + of_S.T) / 2, of_D, of_E


def at_start(data: Data, rtol: float, solver: str = "Dopri8") -> Float[Array, "z z"]:
    """P = [[S, D], [Dᵀ, 2E]] at t = 0 for one problem of `draw`."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_slope),
        SOLVERS[solver],
        0.0,
        TF,
        TF / 32,
        # Only the symmetric part of Sf counts, and so only that part has a gradient.
        ((data["Sf"] + data["Sf"].T) / 2, jnp.zeros((len(data["Sf"]), 1)), jnp.zeros(())),
        _constants(data),
        stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
        adjoint=diffrax.RecursiveCheckpointAdjoint(32),
        throw=False,
    )
    S, D, E = (x[0] for x in solution.ys)  # pyright: ignore[reportOptionalIterable]
    return jnp.block([[S, D], [D.T, 2 * E[None, None]]])
