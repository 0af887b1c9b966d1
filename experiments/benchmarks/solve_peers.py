"""The peers of `solve_speed.py`: DOP853 from SciPy on NumPy and as a Numba loop, and Drake.

The first two integrate P = [[S, D], [Dᵀ, 2E]] in time to go, with constants computed once.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numba
import numpy as np
from jaxtyping import Float
from scipy.integrate import DOP853, solve_ivp

from .problems import Data

A, B, E3, E5 = (np.ascontiguousarray(x) for x in (DOP853.A, DOP853.B, DOP853.E3, DOP853.E5))
compiled = numba.njit(fastmath=True, nogil=True, error_model="numpy")
inlined = numba.njit(fastmath=True, nogil=True, error_model="numpy", inline="always")


class Terms(NamedTuple):
    """With z = m + 1 and w = z + n. Each H is scaled by the root of its λ (σ + z̄²)."""

    drift: Float[np.ndarray, "*batch m w"]
    cost: Float[np.ndarray, "*batch w w"]
    noise: Float[np.ndarray, "*batch m m"]
    H1: Float[np.ndarray, "*batch channels m m"]
    H2: Float[np.ndarray, "*batch channels m n"]
    final: Float[np.ndarray, "*batch z z"]


def prepare(data: Data) -> Terms:
    """The constant terms of a batch of problems."""
    mean, scaled = [], []
    for k in "123":
        H = data["H" + k].reshape(*data["H" + k].shape[:3], -1)
        rate, mark, variance = (data[x + k][..., None, None] for x in ("rate", "mean", "variance"))
        mean.append((rate * mark * H).sum(1))
        scaled.append(np.sqrt(rate * (variance + mark**2)) * H)
    drift = np.block([data["A"] + mean[0], data["C"][..., None] + mean[2], data["B"] + mean[1]])
    Q1, R1, cross = data["Q1"][..., None], data["R1"][..., None], data["C2"] / 2
    C0 = 2 * data["C0"][:, None, None]
    cost = np.block([[data["Q2"], Q1, cross], [Q1.mT, C0, R1.mT], [cross.mT, R1, data["R2"]]])
    noise = data["G"] @ data["G"].mT + (scaled[2] @ scaled[2].mT).sum(1)
    final = np.pad(data["Sf"], ((0, 0), (0, 1), (0, 1)))
    return Terms(*map(np.ascontiguousarray, (drift, cost, noise, scaled[0], scaled[1], final)))


def by_scipy(terms: Terms, tf: float, rtol: float) -> Float[np.ndarray, "batch z z"]:
    return np.array([_scipy_one(Terms(*one), tf, rtol) for one in zip(*terms, strict=True)])


def _scipy_one(terms: Terms, tf: float, rtol: float) -> Float[np.ndarray, "z z"]:
    drift, cost, noise, H1, H2, final = terms
    m, z, n = len(drift), len(final), H2.shape[-1]
    tall1, tall2 = H1.reshape(-1, m).T, H2.reshape(-1, n).T

    def slope(_: float, y: Float[np.ndarray, " z*z"]) -> Float[np.ndarray, " z*z"]:
        P = y.reshape(z, z)
        S, flow = P[:m, :m], P[:, :m] @ drift
        cross = cost[:z, z:] + flow[:, z:]
        K = np.linalg.solve(cost[z:, z:] + tall2 @ (S @ H2).reshape(-1, n), cross.T)
        out = cost[:z, :z] + 2 * flow[:, :z] - cross @ K
        out[:m, :m] += tall1 @ (S @ H1).reshape(-1, m)
        out[m, m] += np.vdot(noise, S)
        return (out + out.T).ravel() / 2

    solution = solve_ivp(slope, (0, tf), final.ravel(), "DOP853", rtol=rtol, atol=rtol / 100)
    return solution.y[:, -1].reshape(z, z)


def by_drake(data: Data, tf: float, accuracy: float) -> Float[np.ndarray, "batch z z"]:
    """Drake's finite-horizon regulator, with the most accurate of its explicit integrators."""
    from pydrake.systems import analysis, controllers, primitives

    options, results = controllers.FiniteHorizonLinearQuadraticRegulatorOptions(), []
    options.simulator_config = analysis.SimulatorConfig(
        integration_scheme="runge_kutta5", accuracy=accuracy, max_step_size=tf
    )
    for A, B, Q, R, final in zip(*(data[k] for k in ("A", "B", "Q2", "R2", "Sf")), strict=True):
        system, options.Qf = primitives.LinearSystem(A=A, B=B), final
        context = system.CreateDefaultContext()
        system.get_input_port().FixValue(context, np.zeros(len(R)))
        found = controllers.FiniteHorizonLinearQuadraticRegulator(
            system, context, 0, tf, Q, R, options
        )
        results.append(np.pad(found.S.value(0), (0, 1)))
    return np.array(results)


def by_numba(
    terms: Terms, tf: float, rtol: float, cores: int = 1
) -> Float[np.ndarray, "batch z z"]:
    if cores == 1:
        return _loop(*terms, tf, rtol)
    parts = zip(*(np.array_split(x, cores) for x in terms), strict=True)
    with ThreadPoolExecutor(cores) as pool:
        return np.concatenate(list(pool.map(lambda part: by_numba(Terms(*part), tf, rtol), parts)))


@inlined
def _multiply(a: Float[np.ndarray, "i k"], b: Float[np.ndarray, "k j"], out: np.ndarray) -> None:
    if a.size * b.shape[1] > 200:
        np.dot(a, b, out)
        return
    for i in range(a.shape[0]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(a.shape[1]):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@inlined
def _slope(P: np.ndarray, terms: tuple, work: tuple, out: np.ndarray) -> None:
    drift, cost, noise, H1, H2 = terms
    S, flow, SH1, SH2, form1, form2, W, square = work
    m, z, n = len(S), len(P), len(W)
    trace = 0.0
    for i in range(m):
        for j in range(m):
            S[i, j] = P[i, j]
            trace += noise[i, j] * P[i, j]
    _multiply(drift.T, P[:m], flow)
    for c in range(len(H1)):
        _multiply(S, H1[c], SH1[c])
    for c in range(len(H2)):
        _multiply(S, H2[c], SH2[c])
    _multiply(H1.reshape(-1, m).T, SH1.reshape(-1, m), form1)
    _multiply(H2.reshape(-1, n).T, SH2.reshape(-1, n), form2)
    # Cholesky's L in place of R̂, and W = L⁻¹ [B̂, D̂].
    for i in range(n):
        for j in range(z):
            W[i, j] = cost[z + i, j] + flow[z + i, j]
        for j in range(i + 1):
            entry = cost[z + i, z + j] + form2[i, j]
            for k in range(j):
                entry -= form2[i, k] * form2[j, k]
            if j < i:
                factor = form2[i, j] = entry * form2[j, j]
                for k in range(z):
                    W[i, k] -= factor * W[j, k]
            else:
                factor = form2[i, i] = 1 / np.sqrt(entry)
                for k in range(z):
                    W[i, k] *= factor
    _multiply(W.T, W, square)
    for i in range(z):
        for j in range(i + 1):
            entry = cost[i, j] + flow[i, j] + flow[j, i] - square[i, j]
            out[i, j] = out[j, i] = entry + form1[i, j] if i < m else entry
    out[m, m] += trace


@compiled
def _loop(
    drift: np.ndarray,
    cost: np.ndarray,
    noise: np.ndarray,
    H1: np.ndarray,
    H2: np.ndarray,
    final: np.ndarray,
    tf: float,
    rtol: float,
) -> Float[np.ndarray, "batch z z"]:
    m, z, n = drift.shape[1], final.shape[1], H2.shape[-1]
    work = (
        np.empty((m, m)), np.empty((z + n, z)), np.empty_like(H1[0]), np.empty_like(H2[0]),
        np.empty((m, m)), np.empty((n, n)), np.empty((n, z)), np.empty((z, z)),
    )  # fmt: skip
    result, stage, slopes = final.copy(), np.empty((z, z)), np.empty((13, z, z))
    trial, k = stage.reshape(-1), slopes.reshape(13, -1)
    for member in range(len(final)):
        terms = drift[member], cost[member], noise[member], H1[member], H2[member]
        y, t, h, first = result[member].reshape(-1), 0.0, tf / 32, 0
        while t < tf:
            h = min(h, tf - t)
            for s in range(first, 13):
                for i in range(z * z):
                    trial[i] = y[i]
                for r in range(s):
                    weight = h * (A[s, r] if s < 12 else B[r])
                    if weight != 0:
                        for i in range(z * z):
                            trial[i] += weight * k[r, i]
                _slope(stage, terms, work, slopes[s])
            first, fifth, third = 1, 0.0, 0.0
            for i in range(z * z):
                e5 = e3 = 0.0
                for r in range(13):
                    e5 += E5[r] * k[r, i]
                    e3 += E3[r] * k[r, i]
                scale = rtol * (0.01 + max(abs(y[i]), abs(trial[i])))
                fifth += (e5 / scale) ** 2
                third += (e3 / scale) ** 2
            error = h * fifth / np.sqrt((fifth + 0.01 * third) * z * z + 1e-300)
            if error < 1:
                t += h
                for i in range(z * z):
                    y[i], k[0, i] = trial[i], k[12, i]
            h *= min(10.0, max(0.2, 0.9 * (error + 1e-30) ** -0.125))
    return result
