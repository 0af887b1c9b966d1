"""The peer of `jlqgp.solve_batch` and its gradient: the same equations in plain Diffrax.

It integrates P = [[S, D], [Dᵀ, 2E]] in time to go, with the constants computed once.
"""

import diffrax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .problems import TF, Data

SOLVERS = {"Tsit5": diffrax.Tsit5(), "Dopri8": diffrax.Dopri8()}


def _product(a: Float[Array, "*batch i k"], b: Float[Array, "*batch k j"]) -> Array:
    """Under `vmap`, XLA multiplies very small matrices far sooner as sums than by `@`."""
    return (a[..., None] * b[..., None, :, :]).sum(-2) if a.shape[-1] <= 8 else a @ b


def _terms(data: Data) -> tuple[Array, ...]:
    """The drift and the cost in (x, 1, u), the noise, and each H times the root of its weight."""
    mean, scaled = [], []
    for k in "123":
        H = data["H" + k].reshape(*data["H" + k].shape[:2], -1)
        rate, mark, variance = (data[x + k][:, None, None] for x in ("rate", "mean", "variance"))
        mean.append((rate * mark * H).sum(0))
        scaled.append(jnp.sqrt(rate * (variance + mark**2)) * H)
    drift = jnp.hstack([data["A"] + mean[0], data["C"][:, None] + mean[2], data["B"] + mean[1]])
    Q1, R1, cross = data["Q1"][:, None], data["R1"][:, None], data["C2"] / 2
    C0 = 2 * data["C0"][None, None]
    cost = jnp.block([[data["Q2"], Q1, cross], [Q1.T, C0, R1.T], [cross.T, R1, data["R2"]]])
    noise = data["G"] @ data["G"].T + (scaled[2] @ scaled[2].mT).sum(0)
    return drift, cost, noise, scaled[0], scaled[1]


def _slope(_: Array, P: Float[Array, "z z"], terms: tuple[Array, ...]) -> Float[Array, "z z"]:
    drift, cost, noise, H1, H2 = terms
    m, z = len(drift), len(P)
    S, flow = P[:m, :m], _product(P[:, :m], drift)
    by_state, by_control = (_product(H.mT, _product(S, H)).sum(0) for H in (H1, H2))
    cross, R = cost[:z, z:] + flow[:, z:], cost[z:, z:] + by_control
    K = cross.T / R if len(R) == 1 else jnp.linalg.solve(R, cross.T)
    slope = cost[:z, :z] + 2 * flow[:, :z] - _product(cross, K) + jnp.pad(by_state, (0, 1))
    slope = slope.at[m, m].add(jnp.sum(noise * S))
    return (slope + slope.T) / 2


def at_start(data: Data, rtol: float, solver: str = "Dopri8") -> Float[Array, "z z"]:
    """P at t = 0 for one problem of `draw`."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_slope),
        SOLVERS[solver],
        0.0,
        TF,
        TF / 32,
        jnp.pad(data["Sf"], (0, 1)),
        _terms(data),
        stepsize_controller=diffrax.PIDController(rtol, rtol / 100),
        adjoint=diffrax.RecursiveCheckpointAdjoint(32),
        throw=False,
    )
    return solution.ys[0]  # pyright: ignore[reportOptionalSubscript]
